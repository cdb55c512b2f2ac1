"""The likelihood-ratio test between nested mixed models."""

import numpy as np
from scipy import special

from agreemod.data._errors import DataError, listing
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._problem import LinearFit


def _size(fit: LinearFit) -> int:
    return len(fit.theta) + len(fit.beta)


def _same_grouping(first: Array, second: Array) -> bool:
    joint = len(np.unique(first * (second.max() + 1) + second))
    return joint == first.max() + 1 == second.max() + 1


def _contains(large: Structure, small: Structure) -> bool:
    shared = all(
        name in large.components and _same_grouping(factor.codes, large.components[name].codes)
        for name, factor in small.components.items()
    )
    errors = small.error is None or (
        large.error is not None and _same_grouping(small.error.codes, large.error.codes)
    )
    return shared and errors and (small.serial is None or large.serial is not None)


def _recoding(large: Array, small: Array) -> Array | None:
    """Return M with ``small = large @ M``, if there is one."""
    lengths = np.linalg.norm(large, axis=0)
    mapping = np.linalg.lstsq(large / lengths, small, rcond=None)[0] / lengths[:, None]
    lost = np.linalg.norm(small - large @ mapping, axis=0) / np.linalg.norm(small, axis=0)
    return mapping if lost.max() < 1e-9 else None


def _mixture_weights(small: LinearFit, large: LinearFit, added: list[str]) -> list[float]:
    """Return the chances that 0, 1, ... of the added variances are positive under the null."""
    if len(added) < 2:
        return [0.5, 0.5] if added else [1.0]
    # Self and Liang (1987), case 7: the weights depend on the two estimates' correlation.
    names = large.structure.names
    null = dict(zip(small.structure.names, small.theta, strict=True))
    theta = [null.get(name, null.get(name.partition("[")[0], 0.0)) for name in names]
    where = [names.index(name) for name in added]
    cov = LinearFit(large.problem, np.array(theta), large.reml, True).cov_theta[
        np.ix_(where, where)
    ]
    neither = float(np.arccos(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])) / (2 * np.pi))
    return [neither, 0.5, 0.5 - neither]


def likelihood_ratio_test(first: LinearFit, second: LinearFit, alpha: float) -> HypothesisTest:
    """Test the smaller of two nested fits against the larger."""
    small, large = sorted((first, second), key=_size)
    subjects = small.structure.subject.codes, large.structure.subject.codes
    if not (np.array_equal(small.problem.y, large.problem.y) and _same_grouping(*subjects)):
        raise DataError(
            "The two models must be fitted to the same rows, in the same order, with the same "
            f"response and subjects (they have {len(subjects[0]):,} and {len(subjects[1]):,} rows)."
        )
    if small.reml != large.reml:
        raise DataError("The two models must use the same estimator, but one is REML and one ML.")
    extra = len(large.beta) - len(small.beta)
    mapping = _recoding(large.problem.exog, small.problem.exog)
    if large.reml and (extra or mapping is None):
        raise DataError(
            "REML likelihoods cannot be compared between different fixed effects: use one "
            'formula for both models, or fit both with estimator="ml".'
        )
    df = _size(large) - _size(small)
    if mapping is None or not df or not _contains(large.structure, small.structure):
        raise DataError(
            "Neither model is a special case of the other: one has "
            f"{listing(small.structure.names)}, the other {listing(large.structure.names)}, "
            "and the fixed effects must be nested too. Compare their aic instead."
        )
    # A REML likelihood shifts when the same fixed effects are coded another way.
    shift = np.linalg.slogdet(mapping)[1] if large.reml else 0.0
    statistic = max(2 * (large.llf - small.llf - shift), 0.0)
    statistic = statistic if statistic > 1e-7 else 0.0
    added = [name for name in large.structure.components if name not in small.structure.components]
    weights = _mixture_weights(small, large, added)
    dfs = range(df - len(added), df + 1)
    tails = [special.chdtrc(d, statistic) if d else float(statistic == 0) for d in dfs]
    reference = f"chi-square on {df} df"
    if added:
        reference = f"mixture of chi-squares on {listing(dfs)} df"
    pvalue = float(np.dot(weights, tails))
    null = "the smaller model holds"
    return HypothesisTest(
        float(statistic), pvalue, alpha, null, f"likelihood ratio, {reference}", df
    )
