"""The FDA's (2001) population and individual criteria, bounded by Hyslop's linearisation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agreemod.bioequivalence._anova import Contrast, MeanSquare, ratio_of
from agreemod.bioequivalence._comparison import Comparison
from agreemod.bioequivalence._completers import REFERENCE, TEST, Completers, Terms, combined
from agreemod.bioequivalence._outcomes import ScaledBioequivalence
from agreemod.data._errors import DataError
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import materially_wider, robust_words, wider_note
from agreemod.report._format import number, percent

# The reference's variance below which a criterion is scaled by this constant instead.
CHANGEOVER = 0.04
LIMITS = {
    "population": (np.log(1.25) ** 2 + 0.02) / CHANGEOVER,
    "individual": (np.log(1.25) ** 2 + 0.05) / CHANGEOVER,
}


def linearised_bound(
    difference: Contrast,
    squares: Sequence[tuple[float, MeanSquare]],
    estimate: float,
    square: float,
    used: Array,
    alpha: float,
    robust: bool,
) -> tuple[dict[str, Any], list[Note]]:
    """Bound the `estimate` of a squared difference, itself put at `square`, plus some variances.

    Each term's distance to its own bound is added in quadrature; the robust bound is the further
    of that and the jackknife's. Returns a verdict's fields, and a note if the robust bound, which
    was not asked for, is materially higher.
    """
    parts = [(w * (s.limits(alpha) - s.value)).max() for w, s in squares]
    usual = math.hypot((difference.limits(alpha) ** 2).max() - square, *parts)
    moves = difference.left_out**2 + sum(w * s.left_out for w, s in squares)
    own = Jackknife([Parameter("", "")], np.zeros(1), moves[used, None]).limits(alpha)[0, 1]
    reaches = (usual, float(np.fmax(own, usual)))
    notes = []
    if not robust and materially_wider(reaches[1], reaches[0], used.sum()):
        what = f"{percent(1 - alpha)} upper bound of the linearised criterion"
        notes.append(wider_note(what, number(estimate + reaches[1]), "subject", "bound"))
    name = "Howe's linearisation" + f", with a {robust_words('subject')}" * robust
    fields = {"estimate": float(estimate), "upper": float(estimate + reaches[robust])}
    return {**fields, "alpha": alpha, "inference": name}, notes


def _parts(sample: Completers, kind: str) -> tuple[Terms, Terms, dict[str, Terms]]:
    """Return a criterion's variance terms, the variance that scales it, and its components."""
    if kind == "population":
        reference, test = sample.total(REFERENCE), sample.total(TEST)
        named = {"var_total_ref": reference, "var_total_test": test}
        return combined((1, test), (-1, reference)), reference, named
    reference = sample.within(REFERENCE)
    variances = sample.interaction((-1, 1))
    named = {"var_within_ref": reference}
    if TEST in variances:
        named |= {"var_within_test": sample.within(TEST), "var_interaction": sample.interaction()}
    else:
        # An unreplicated test formulation gives only the sum, which is all the criterion needs.
        named["var_interaction_and_test"] = sample.interaction((0, 1))
    return variances, reference, named


def scaled_criterion(
    pair: Comparison,
    kind: str,
    alpha: float,
    limit: float,
    scaling: str,
    robust: bool,
    cautions: Sequence[Note],
) -> ScaledBioequivalence:
    """Bound ``difference**2 + variances - limit * scale``, which is negative under equivalence."""
    sample = Completers(pair.data, pair.code)
    variances, reference, named = _parts(sample, kind)
    difference, own = sample.difference(), sample.value(reference)
    scaled = own > CHANGEOVER if scaling == "mixed" else scaling == "reference"
    if scaled and own == 0:
        raise DataError('The reference has no variance to scale by: use scaling="constant".')
    scale = own if scaled else CHANGEOVER
    terms = combined((1, variances), (-limit * scaled, reference))
    numerator = difference.value**2 + sample.value(variances)
    estimate, squares = numerator - limit * scale, sample.weighted(terms)
    bound, wider = linearised_bound(
        difference, squares, estimate, difference.value**2, sample.used, alpha, robust
    )
    components = {"mean_diff": difference.value, **{k: sample.value(t) for k, t in named.items()}}
    ratio, notes = (
        float(ratio_of(difference.value)),
        [*cautions, *pair.doubts(robust, pooled=False), *sample.notes, *wider],
    )
    if not 0.8 <= ratio <= 1.25:
        finding = (
            f"The ratio of geometric means, {ratio:.4g}, is outside 0.80 to 1.25. This "
            "criterion can pass all the same, but a regulator may ask for both."
        )
        notes.append(Note("ratio_outside", finding, caution=True))
    if min(components.get(key, 0) for key in ("var_interaction", "var_interaction_and_test")) < 0:
        finding = "The interaction's estimate is negative; the FDA's bound keeps it so."
        notes.append(Note("negative_variance", finding))
    return ScaledBioequivalence(
        name=f"{kind.capitalize()} bioequivalence: {pair.direction}",
        **bound,
        criterion=float(numerator / scale),
        limit=float(limit),
        scaling="reference" if scaled else "constant",
        components=pd.Series(components),
        **pair.usage(sample.used, "this criterion needs every period", notes),
    )
