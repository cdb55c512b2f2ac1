"""Tests of whether the raters use the categories equally often."""

import numpy as np
from scipy import sparse, special

from agreemod.categorical._ratings import Ratings
from agreemod.data._errors import DataError, counted
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._outcomes import HypothesisTest

_NULL = "the raters use each category equally often"
_MOST_CELLS = 4000
_FEW_DISAGREEMENTS = 10


def _score(ratings: Ratings) -> tuple[Array, Array]:
    """Return the raters' counts minus their means, and their covariance, if a subject's ratings
    are equally likely to have come from its raters in any order.
    """
    q, width, sizes = len(ratings.scale), ratings.choices.shape[1], ratings.sizes
    # Subjects with one category carry no information, and would only add rounding error.
    frequency = ratings.frequency * (ratings.counts.getnnz(axis=1) > 1)
    each = ratings.counts[ratings.unit].tocoo()
    unit, rater = ratings.unit[each.row], ratings.rater[each.row]
    entries = (each.data / sizes[unit], (unit, rater * q + each.col))
    expected = sparse.csr_matrix(entries, shape=ratings.choices.shape)
    weights = frequency / np.maximum(sizes - 1, 1)

    def crossed(left: sparse.csr_matrix, by: Array) -> Array:
        return (left.T @ sparse.diags(by) @ expected).toarray()

    same_rater, same_category = (np.equal.outer(c, c) for c in np.divmod(np.arange(width), q))
    cov = np.diag((weights * sizes) @ expected) + crossed(expected, weights)
    cov -= same_rater * crossed(expected, weights * sizes)
    cov -= same_category * crossed(expected.sign(), weights)
    return frequency @ (ratings.choices - expected), cov


def marginal_homogeneity(ratings: Ratings, alpha: float) -> HypothesisTest:
    """Run the Cochran-Mantel-Haenszel test with subjects as strata.

    McNemar's, Stuart and Maxwell's, and Cochran's Q are its special cases.
    """
    k, q = len(ratings.raters), len(ratings.scale)
    if k * q > _MOST_CELLS:
        raise DataError(
            f"{k:,} raters and {q:,} categories are too many for one test of their margins. "
            "Test fewer raters, or merge categories."
        )
    excess, cov = _score(ratings)
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-12 * max(values[-1], 1)
    statistic, df = float(((excess @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
    name = "McNemar" if q == 2 else "Stuart-Maxwell"
    if k > 2:
        name = "Cochran's Q" if q == 2 and ratings.sizes.min() == k else "Cochran-Mantel-Haenszel"
    notes, disagreeing = [], int(ratings.frequency @ (ratings.counts.getnnz(axis=1) > 1))
    if not disagreeing:
        notes.append(
            Note("no_disagreement", "The raters never disagree, so there is no sign of bias.")
        )
    elif disagreeing < _FEW_DISAGREEMENTS:
        finding = (
            f"With disagreement on only {counted(disagreeing, 'subject')}, the p-value is rough."
        )
        notes.append(Note("few_disagreements", finding, caution=True))
    pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
    inference = f"{name}, chi-square on {df} df"
    return HypothesisTest(statistic, pvalue, alpha, _NULL, inference, df, tuple(notes))


def exact_mcnemar(ratings: Ratings, alpha: float) -> HypothesisTest:
    """Refer the smaller count of disagreements to the binomial distribution."""
    from statsmodels.stats.contingency_tables import mcnemar

    found = mcnemar(ratings.table(0, 1), exact=True)
    statistic, pvalue = float(found.statistic), float(found.pvalue)
    return HypothesisTest(statistic, pvalue, alpha, _NULL, "McNemar, exact")
