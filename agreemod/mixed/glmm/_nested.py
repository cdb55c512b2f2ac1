"""The likelihood-ratio test between nested count models."""

import numpy as np

from agreemod.data._errors import DataError
from agreemod.inference._outcomes import HypothesisTest
from agreemod.mixed._likelihood_ratio import (
    boundary_weights,
    likelihood_ratio,
    recoding,
    same_grouping,
)
from agreemod.mixed.glmm._fit import CountFit


def _check_same_counts(small: CountFit, large: CountFit) -> None:
    first, second = small.data, large.data
    same = np.array_equal(first.restore(first.y), second.restore(second.y))
    if not (same and same_grouping(*(d.restore(d.whole.codes) for d in (first, second)))):
        raise DataError(
            "The two models must be fitted to the same rows, in the same order, with the same "
            f"counts and subjects (they have {first.nobs:,} and {second.nobs:,} rows)."
        )


def _contains(large: CountFit, small: CountFit) -> bool:
    structure = large.structure
    for name in structure.names:
        structure = structure if name in small.structure.names else structure.without(name)
    outer, inner = large.data, small.data
    if structure != small.structure or (
        structure.interaction
        and not same_grouping(*(d.restore(d.whole.cells.codes) for d in (outer, inner)))
    ):
        return False
    # An offset is a term whose coefficient is held at 1.
    shift = inner.restore(inner.whole.offset) - outer.restore(outer.whole.offset)
    terms = np.column_stack([inner.restore(inner.whole.exog), *[shift] * bool(shift.any())])
    return recoding(outer.restore(outer.whole.exog), terms) is not None


def likelihood_ratio_test(first: CountFit, second: CountFit, alpha: float) -> HypothesisTest:
    """Test the smaller of two nested fits against the larger."""
    small, large = sorted((first, second), key=lambda fit: len(fit.theta))
    _check_same_counts(small, large)
    df = len(large.theta) - len(small.theta)
    if not df or not _contains(large, small):
        raise DataError(
            "Neither model is a special case of the other. The larger must have all the "
            "smaller's fixed effects, its offset and its options, and the same family unless the "
            "smaller is Poisson. Compare their aic instead."
        )
    names = enumerate(large.structure.names, large.data.width)
    added = [position for position, name in names if name not in small.structure.names]
    weights = boundary_weights(large.cov[np.ix_(added, added)])
    return likelihood_ratio(large.llf - small.llf, df, weights, alpha)
