"""Average bioequivalence: two one-sided tests of the ratio of geometric means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from agreemod.bioequivalence._anova import Contrast
from agreemod.bioequivalence._comparison import SINGLE, Comparison
from agreemod.bioequivalence._outcomes import AverageBioequivalence
from agreemod.bioequivalence._source import METHODS, ratio_estimand
from agreemod.data._errors import DataError, check_between, show
from agreemod.data._notes import Note
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import materially_wider, wider_note
from agreemod.report._format import confidence, number

USUAL = (0.8, 1.25)


def ratio_limits(limits: Any) -> tuple[float, float]:
    """Check the user's acceptable ratios."""
    ends = list(limits) if np.ndim(limits) == 1 else []
    if len(ends) == 2:
        low, high = (check_between("Each limit", end, 0, np.inf) for end in ends)
        if low < 1 < high:
            return low, high
    raise DataError(
        f"limits must be two ratios, one each side of 1, such as (0.8, 1.25), not {show(limits)}."
    )


def _t_test(contrast: Contrast, limit: float, side: int, alpha: float) -> HypothesisTest:
    gap, se, df = contrast.value - np.log(limit), contrast.se, contrast.df
    statistic = float(gap / se if se else np.copysign(np.inf, gap))
    null = f"ratio {'<=' if side < 0 else '>='} {limit:g}"
    pvalue = float(special.stdtr(df, side * statistic))
    return HypothesisTest(statistic, pvalue, alpha, null, "Student's t", df)


def average_test(
    pair: Comparison,
    model: str,
    alpha: float,
    limits: tuple[float, float],
    robust: bool,
    cautions: Sequence[Note],
) -> AverageBioequivalence:
    """Set the ``1 - 2 alpha`` interval of the ratio against its limits."""
    contrast, used, notes = pair.contrast, pair.used, [*cautions, *pair.exact]
    # Without any error, the subjects' own comparisons leave nothing for a mixed model to add.
    if model != "fixed" and not pair.exact:
        mixed = pair.mixed(model)
        contrast, used, notes = mixed.contrast, np.ones_like(used), notes + mixed.notes
    notes += pair.doubts(robust, pooled=model != "fda")
    estimand, options = ratio_estimand(contrast, used), MonteCarlo()
    # The ratio of unlogged readings can be infinite.
    with np.errstate(over="ignore", invalid="ignore"):
        both = [method.held(estimand, alpha, options) for method in METHODS]
        found, (usual, wider) = both[robust], (each.array()[0] for each in both)
        shown = not robust and materially_wider(np.ptp(wider), np.ptp(usual), used.sum())
    notes += found.notes
    if shown:
        what = f"{confidence(2 * alpha)} of the ratio of geometric means"
        notes.append(wider_note(what, " to ".join(map(number, wider)), "subject"))
    tests = [_t_test(contrast, limits[0], -1, alpha), _t_test(contrast, limits[1], 1, alpha)]
    for i, side in enumerate(["larger", "smaller"] * robust):
        own = METHODS[1].test(estimand, "ratio", limits[i], side, alpha, options)
        tests[i] = replace(own, null=tests[i].null)
    lower, upper = found.array()[0].tolist()
    return AverageBioequivalence(
        name=f"Average bioequivalence: {pair.direction}",
        estimate=float(estimand.estimate[0]),
        lower=lower,
        upper=upper,
        alpha=alpha,
        inference=found.name,
        model=model,
        limits=limits,
        tests=(tests[0], tests[1]),
        **pair.cvs,
        **pair.usage(used, SINGLE, notes),
    )
