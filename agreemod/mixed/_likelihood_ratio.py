"""What the likelihood-ratio tests of all mixed models share."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from agreemod.data._errors import listing
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest


def same_grouping(first: Array, second: Array) -> bool:
    """Tell whether two vectors of codes group the rows alike."""
    joint = len(np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second))
    return bool(joint == first.max() + 1 == second.max() + 1)


def recoding(large: Array, small: Array) -> Array | None:
    """Return M with ``small = large @ M``, if there is one."""
    lengths = np.linalg.norm(large, axis=0)
    mapping = np.linalg.lstsq(large / lengths, small, rcond=None)[0] / lengths[:, None]
    lost = np.linalg.norm(small - large @ mapping, axis=0) / np.linalg.norm(small, axis=0)
    return mapping if lost.max() < 1e-9 else None


def _all_positive(cov: Array) -> float:
    """Return the chance that two or three centred normal variables are all positive."""
    sd, n = np.sqrt(np.diag(cov)), len(cov)
    angles = np.arcsin(np.clip(cov / sd / sd[:, None], -1, 1))[np.triu_indices(n, 1)]
    return float((1 + angles.sum() * 2 / np.pi) / 2**n)


def boundary_weights(cov: Array) -> list[float]:
    """Return the chances that 0, 1, ... of up to three variances that are zero get estimates above.

    `cov` is the estimates' covariance (Kudô 1963; Self and Liang 1987).
    """
    if len(cov) < 2:
        return [0.5, 0.5] if len(cov) else [1.0]
    none, every = _all_positive(np.linalg.pinv(cov, 0, hermitian=True)), _all_positive(cov)
    return [none, 0.5, every] if len(cov) == 2 else [none, 0.5 - every, 0.5 - none, every]


def likelihood_ratio(
    gain: float, df: int, weights: Sequence[float], alpha: float
) -> HypothesisTest:
    """Refer twice a `gain` in log-likelihood to chi-squares on up to `df` degrees of freedom."""
    statistic = 2 * gain if gain > 5e-8 else 0.0
    dfs = range(df - len(weights) + 1, df + 1)
    tails = [special.chdtrc(d, statistic) if d else float(statistic == 0) for d in dfs]
    reference = f"chi-square on {df} df"
    if len(weights) > 1:
        reference = f"mixture of chi-squares on {listing(dfs)} df"
    pvalue, null = float(np.dot(weights, tails)), "the smaller model holds"
    return HypothesisTest(
        float(statistic), pvalue, alpha, null, f"likelihood ratio, {reference}", df
    )
