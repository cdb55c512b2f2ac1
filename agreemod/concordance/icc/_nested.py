"""The likelihood-ratio test between nested ICC models."""

import numpy as np

from agreemod.concordance.icc._variances import MixedVariances
from agreemod.data._errors import DataError
from agreemod.inference._outcomes import HypothesisTest
from agreemod.mixed._likelihood_ratio import (
    boundary_weights,
    likelihood_ratio,
    recoding,
    same_grouping,
)


def nested_test(first: MixedVariances, second: MixedVariances, alpha: float) -> HypothesisTest:
    """Test covariates, or the raters' variances, by leaving them out."""
    small, large = sorted((first, second), key=lambda fit: len(fit.point) + len(fit.beta))
    if not np.array_equal(small.layout.data.y, large.layout.data.y):
        raise DataError("The two models must be fitted to the same ratings, in the same order.")
    if small.reml != large.reml:
        raise DataError("Only one of the two fits has reml=False. Fit both in the same way.")
    extra, mapping = (
        len(large.beta) - len(small.beta),
        recoding(large.layout.exog, small.layout.exog),
    )
    if large.reml and (extra or mapping is None):
        raise DataError(
            "REML likelihoods cannot be compared between different covariates: use the same ones "
            "in both models, or fit both with reml=False."
        )
    own, others = (fit.layout.groupings(fit.crossed) for fit in (large, small))
    added = [i for i, a in enumerate(own) if not any(same_grouping(a, b) for b in others)]
    if mapping is None or len(own) != len(others) + len(added) or not extra + len(added):
        raise DataError(
            "Neither model is a special case of the other: the larger must have the subjects, "
            "raters and covariates of the smaller, and something more. Compare their aic instead."
        )
    # A REML likelihood shifts when the same fixed effects are coded another way.
    shift = np.linalg.slogdet(mapping)[1] if large.reml else 0.0
    weights = boundary_weights(large.cov_point[np.ix_(added, added)])
    return likelihood_ratio(large.llf - small.llf - shift, extra + len(added), weights, alpha)
