"""Power and sample size for average bioequivalence in a crossover."""

import math
import re
from collections.abc import Sequence

import numpy as np
from scipy import special

from agreemod.bioequivalence._outcomes import USUAL
from agreemod.bioequivalence._procedures import ratio_limits
from agreemod.data._errors import DataError, check_between, check_count, listing, show
from agreemod.data._types import Array
from agreemod.inference._exact_deviation import sd_quadrature
from agreemod.power._search import FEWEST_SUBJECTS, check_subjects, fewest_subjects

# A design's name counts its formulations, its sequences and its periods.
_DESIGNS = {
    "2x2": "TR/RT",
    "2x2x2": "TR/RT",
    "2x2x3": "TRT/RTR",
    "2x2x4": "TRTR/RTRT",
    "2x3x3": "TRR/RTR/RRT",
    "2x4x4": "TRTR/RTRT/TRRT/RTTR",
}
# No drug's within-subject CV is near this, so a larger value is a percentage.
_LARGEST_CV = 4


def _sequences(design: str) -> Array:
    """Return 1 where a sequence (row) takes the test formulation in a period (column)."""
    text = str(design).replace("×", "x").replace(" ", "")
    orders = re.split("[/|]", _DESIGNS.get(text.lower(), text.upper()))
    valid = all(re.fullmatch("[TR]{2,}", order) for order in orders)
    if valid and len(set(map(len, orders))) == 1:
        test = np.array([[letter == "T" for letter in order] for order in orders], dtype=float)
        if _information(test, np.ones(len(test))) > 1e-9:
            return test
    raise DataError(
        f"design must be {listing(_DESIGNS, last='or')}, or sequences of one length that take T "
        f"and R in different orders, such as 'TRT/RTR'; not {show(design)}."
    )


def _information(test: Array, sizes: Array) -> float:
    """Return the error variance over the variance of the difference, given subjects and periods."""
    within = test - test.mean(1, keepdims=True)
    return float(sizes @ ((within - sizes @ within / sizes.sum()) ** 2).sum(1))


def _check_plan(cv: float, ratio: float, alpha: float) -> tuple[float, float, float]:
    if check_between("cv", cv, 0, np.inf) > _LARGEST_CV:
        raise DataError(f"cv is a fraction: for {cv:g}%, pass cv={cv / 100:g}.")
    return cv, check_between("ratio", ratio, 0, np.inf), check_between("alpha", alpha, 0, 0.5)


def bioequivalence_power(
    n_subjects: int | Sequence[int],
    cv: float,
    ratio: float = 0.95,
    *,
    design: str = "2x2",
    limits: tuple[float, float] = USUAL,
    alpha: float = 0.05,
) -> float:
    """Give the power of ``res.average()``, the two one-sided tests of the fixed-effects model.

    It is exact for log-normal readings with one within-subject variance, no
    subject-by-formulation interaction and no dropouts.

    Parameters
    ----------
    n_subjects : int or list of int
        The total, shared as evenly as it can be among the sequences, or the number in each.
    cv : float
        The true within-subject coefficient of variation: 0.3 for 30%.
    ratio : float
        The true ratio of geometric means, test over reference.
    design : str
        The sequences, such as ``"TRTR/RTRT"``, or one of ``"2x2"``, ``"2x2x3"``, ``"2x2x4"``,
        ``"2x3x3"`` (the partial replicate) and ``"2x4x4"``.
    limits : pair of float
        The acceptable ratios.
    alpha : float
        The level of each one-sided test: 0.05 goes with the 90% interval.

    Returns
    -------
    float

    Examples
    --------
    >>> import agreemod as am
    >>> round(am.power.bioequivalence_power(40, cv=0.3, ratio=0.95), 3)
    0.816
    """
    (cv, ratio, alpha), test = _check_plan(cv, ratio, alpha), _sequences(design)
    groups, periods = test.shape
    if np.ndim(n_subjects):
        sizes = np.array([check_count("Each of n_subjects", n) for n in np.ravel(n_subjects)])
        if len(sizes) != groups:
            raise DataError(
                f"n_subjects must be a total, or one number for each of {groups} sequences."
            )
    else:
        total = check_count("n_subjects", n_subjects, groups)
        sizes = total // groups + (np.arange(groups) < total % groups)
    df = (check_subjects(int(sizes.sum())) - 1) * (periods - 1) - 1
    se = np.sqrt(np.log1p(cv**2) / _information(test, sizes))
    low, high = (np.log(ratio_limits(limits)) - np.log(ratio)) / se
    # Owen (1965): integrate over the error's SD, up to where the interval no longer fits.
    factor = -special.stdtrit(df, alpha) * np.sqrt((df + 1) / df)
    sds, mass = sd_quadrature(df + 1, (high - low) / (2 * factor))
    inside = special.ndtr(high - factor * sds) - special.ndtr(low + factor * sds)
    return float(np.clip(mass @ inside, 0, 1))


def bioequivalence_sample_size(
    cv: float,
    ratio: float = 0.95,
    *,
    power: float = 0.8,
    design: str = "2x2",
    limits: tuple[float, float] = USUAL,
    alpha: float = 0.05,
) -> int:
    """Find the fewest subjects, in equal sequences, for which the power reaches `power`.

    Regulators ask for at least 12 subjects who complete the study, whatever this gives.

    Parameters
    ----------
    cv, ratio : float
        The true within-subject coefficient of variation, and ratio of geometric means.
    power : float
        The target power.
    design, limits, alpha
        As for `bioequivalence_power`.

    Returns
    -------
    int
        The total over all sequences.

    Examples
    --------
    >>> import agreemod as am
    >>> am.power.bioequivalence_sample_size(cv=0.3, ratio=0.95)
    40
    >>> am.power.bioequivalence_sample_size(cv=0.3, ratio=0.95, design="TRTR/RTRT")
    20
    """
    (cv, ratio, alpha), groups = _check_plan(cv, ratio, alpha), len(_sequences(design))
    (low, high), power = ratio_limits(limits), check_between("power", power, alpha, 1)
    if not low < ratio < high:
        raise DataError(
            f"ratio ({ratio:g}) must lie between the limits, {low:g} and {high:g}, or no sample "
            "size is enough."
        )

    def enough(n: int) -> bool:
        achieved = bioequivalence_power(n, cv, ratio, design=design, limits=limits, alpha=alpha)
        return achieved >= power

    least = groups * math.ceil(FEWEST_SUBJECTS / groups)
    return fewest_subjects(enough, "ratio is too close to a limit", least, groups)
