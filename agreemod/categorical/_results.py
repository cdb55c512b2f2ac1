"""The results of a kappa model, with their notes and their test of the raters' bias."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from typing_extensions import Self, override

from agreemod.base._analysis import Wording
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel
from agreemod.base._pairwise import MOST_PAIRS
from agreemod.base._results import AgreementResults
from agreemod.base._rows import Request, lazy_table
from agreemod.categorical._clusters import CLUSTER_METHODS, ClusteredRatingsSource
from agreemod.categorical._coefficients import (
    KAPPA_INTRA,
    SPECIFIC,
    citation,
    coefficient_labels,
    in_words,
)
from agreemod.categorical._intervals import METHODS, KappaEstimand, RatingsSource
from agreemod.categorical._plots import agreement_chart, margins_plot
from agreemod.categorical._ratings import MIN_SUBJECTS, UNNAMED_RATERS, Ratings
from agreemod.data._clusters import few_clusters_notes
from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, check_between, check_choice, counted, listing, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Array, Seed
from agreemod.inference._intervals import normal_pvalue, sidedness
from agreemod.inference._outcomes import HypothesisTest
from agreemod.report._document import Table
from agreemod.report._format import number, series, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Larger tables do not fit a page.
_MOST_COLUMNS, _MOST_ROWS = 8, 20


class KappaResults(AgreementResults[AgreementModel]):
    """Fitted coefficients of agreement for categorical ratings.

    `params` holds ``kappa`` (Cohen's for two raters, Conger's for more); ``fleiss`` (Scott's pi
    for two); ``gwet`` (AC1, or AC2 with weights); ``brennan_prediger``; ``krippendorff``; the
    observed ``agreement``; and, for two raters and two categories, ``phi``. The weights apply to
    all of them. Two categories add ``positive_agreement`` and ``negative_agreement``: the chance
    that another rater gives that rating when one has. A model from `KappaModel.from_counts` knows
    no raters, so it lacks ``kappa`` and ``phi``. Repeated sessions add the agreement within
    raters: ``kappa_intra``, ``agreement_intra``, and for up to ten raters ``kappa_intra[A]``.

    The choices of ``inference`` are:

    - ``"wald"`` (default): estimate ± z · SE, with the general (not the null) standard error.
    - ``"wilson"``: Wilson's score interval for the share of disagreement, at an effective sample
      size. The choice for fewer than 100 subjects, high agreement or a rare category.
    - ``"robust"``: the jackknife's interval, extended to contain Wilson's.
    - ``"bootstrap"``, ``"bca"``: resample subjects.

    With ``cluster=`` or ``time=``, standard errors are those of a jackknife of the clusters (or of
    the subjects, with all their sessions), and the bootstraps resample them. The default is then
    ``"wilson"``, and both it and ``"wald"`` use Student's t.

    The kinds of `plot` are ``"agreement"``, Bangdiwala's chart, which takes ``pair``; and
    ``"margins"``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.KappaModel.from_table([[19, 16], [1, 15]]).fit()
    >>> res.params[["kappa", "phi", "agreement"]].round(3).tolist()
    [0.383, 0.457, 0.667]
    """

    def __init__(
        self,
        model: AgreementModel,
        ratings: Ratings,
        notes: Sequence[Note],
        cov_type: CovType,
        headline: str | None = None,
    ) -> None:
        independent = ratings.clusters is None
        self._ratings = ratings
        self._source = (RatingsSource if independent else ClusteredRatingsSource)(ratings)
        self._headline_key = headline or ("fleiss" if ratings.anonymous else "kappa")
        super().__init__(
            model,
            Estimates(
                KappaEstimand(self._source), METHODS if independent else CLUSTER_METHODS, cov_type
            ),
            estimator="moments",
            notes=notes,
            nobs=int(ratings.frequency @ ratings.sizes) if independent else None,
            n_groups=ratings.n if independent else None,
        )

    @property
    def kappa(self) -> float:
        """Cohen's kappa for two raters, Conger's for more, or Fleiss's for a table of counts."""
        return float(self._params["fleiss" if self._ratings.anonymous else "kappa"])

    @property
    def kappa_intra(self) -> float:
        """The raters' agreement with themselves at another session; only with ``time=``.

        Examples
        --------
        >>> import agreemod as am
        >>> data = {
        ...     "subject": [1, 2, 3, 4] * 4,
        ...     "rater": ["A"] * 8 + ["B"] * 8,
        ...     "session": ([1] * 4 + [2] * 4) * 2,
        ...     "grade": [0, 0, 1, 1] * 2 + [0, 1, 1, 1] * 2,
        ... }
        >>> spec = am.KappaModel.from_formula("grade ~ rater", groups="subject", time="session")
        >>> spec.fit(data).kappa_intra
        1.0
        """
        if KAPPA_INTRA not in self._params:
            raise AttributeError(
                "kappa_intra needs a rater who rated subjects again, and time= naming the sessions."
            )
        return float(self._params[KAPPA_INTRA])

    # Tests.

    @override
    def test(
        self,
        value: float = 0.0,
        *,
        key: str | None = None,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test kappa, or another coefficient, against a stated value.

        The test inverts `conf_int`, with one exception: the Wald test that ``kappa`` is zero uses
        the standard error of independent raters, provided that every rater rated every subject
        once, and that there are no clusters.

        Parameters
        ----------
        value : float
            The coefficient under the null hypothesis.
        key : str, optional
            Which of `params` to test. By default kappa.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether the coefficient exceeds `value`.
        alpha, inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest
            Its statistic is a standard normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.KappaModel.from_table([[19, 16], [1, 15]]).fit()
        >>> res.test().reject, res.test(0.4).reject
        (True, False)
        """
        key, wald = key or self._headline_key, self._estimates.method(inference).key == "wald"
        test = super().test(
            value,
            key=key,
            alternative=alternative,
            alpha=alpha,
            inference=inference,
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        of_chance = key == "kappa" and value == 0 and wald and self._ratings.clusters is None
        se = self._source.fit.null_se() if of_chance else None
        if se is not None:
            statistic = self.kappa / se if se else 0.0
            pvalue = normal_pvalue(statistic, sidedness(alternative)) if se else 1.0
            name = "Wald, with the standard error of independent raters"
            return replace(test, statistic=statistic, pvalue=pvalue, inference=name)
        return test

    def bias_test(self, *, alpha: float = 0.05, exact: bool | None = None) -> HypothesisTest:
        """Test whether the raters use the categories equally often.

        This is McNemar's test for two raters and two categories, Stuart and Maxwell's for more
        categories, and Cochran's Q for more raters. Any other design, missing ratings included,
        gets their generalisation, the Cochran-Mantel-Haenszel test. Weights play no part.
        With clusters or sessions, the variance comes from the clusters' (or the subjects') totals.

        Parameters
        ----------
        alpha : float
            The level of the test.
        exact : bool, optional
            Whether McNemar's test is the exact binomial one (the default), whose statistic is the
            smaller count of disagreements, or the chi-square one without continuity correction.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> am.KappaModel.from_table([[19, 16], [1, 15]]).fit().bias_test().pvalue < 0.001
        True
        """
        self._need_raters("bias_test")
        alpha, two_by_two = check_between("alpha", alpha), "phi" in self._params
        check_choice("exact", exact, (True, False, None))
        if exact and not two_by_two:
            raise DataError("The exact test is for two raters and two categories: drop exact=.")
        independent = self._ratings.clusters is None
        if exact and not independent:
            raise DataError(
                "The exact test needs independent pairs of ratings, which cluster= and time= rule "
                "out: drop exact=."
            )
        use_exact = two_by_two and independent if exact is None else exact
        test = (exact_mcnemar if use_exact else marginal_homogeneity)(self._ratings, alpha)
        return replace(test, notes=merged(test.notes, positions_note(self._ratings)))

    def _need_raters(self, name: str) -> None:
        if self._ratings.anonymous:
            raise DataError(
                f"{name}() compares raters, and a table of counts does not say who gave which "
                "rating. Build the model from the ratings, with from_wide or from_formula."
            )

    # Tables of other fits.

    @override
    def _pairs(self) -> list[tuple[Any, Any]]:
        self._need_raters("pairwise")
        raters = self._ratings.raters
        compared = np.ones((len(raters),) * 2, bool)
        if len(raters) * (len(raters) - 1) > 2 * MOST_PAIRS:
            # Among many raters most pairs share no subjects, and would fill the table with NaN.
            compared = self._ratings.shared_subjects() >= MIN_SUBJECTS
        first, second = np.nonzero(np.triu(compared, 1))
        if not len(first):
            name = show(self._data.method.name)
            raise DataError(f"No two raters in column {name} share three subjects.")
        return list(zip(raters[first], raters[second], strict=True))

    @override
    def _pair_fit(self, first: Any, second: Any) -> Self:
        if len(self._ratings.raters) == 2:
            return self
        fit = super()._pair_fit(first, second)
        fit._notes += positions_note(self._ratings)
        return fit

    def _category_fit(self, category: int, key: str) -> "KappaResults":
        ratings = self._ratings
        if not ratings.observed_margins[:, category].any():
            raise DataError(f"No rater used {show(ratings.scale.categories[category])}.")
        fit = KappaResults(self.model, ratings.against_rest(category), (), self.cov_type, key)
        # One category is rare beside the rest, and the raters' design is that of the whole scale.
        category_notes = (
            note for note in fit.notes if note.code not in ("skewed_prevalence", *_DESIGN_CODES)
        )
        fit.notes = [*category_notes, *(note for note in self.notes if note.code in _DESIGN_CODES)]
        return fit

    def by_category(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        key: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Measure agreement on each category, against all the others taken as one.

        Weights play no part, since each comparison has two categories.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. The intervals are not adjusted for multiplicity.
        key : str, optional
            The coefficient that gets the interval; by default the one that `describe` reports.
            ``"positive_agreement"`` is the agreement specific to each category.

        Returns
        -------
        DataFrame
            A row for each category. The columns ``estimate``, ``se``, ``lower`` and ``upper``
            describe that coefficient. The category's ``share`` of the ratings, ``n_groups`` and
            the other coefficients follow. A category that nobody used gets NaN and a ``reason``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.KappaModel.from_table([[13, 0, 0], [0, 20, 7], [0, 4, 56]]).fit()
        >>> res.by_category()["estimate"].round(2).tolist()
        [1.0, 0.71, 0.77]
        """
        key, scale = key or self._described_key(), self._ratings.scale
        phi = ["phi"] if len(self._ratings.raters) == 2 else []
        check_choice("key", key, list(dict.fromkeys([*self._params.index, *phi, *SPECIFIC])))
        fits = [partial(self._category_fit, category, key) for category in range(len(scale))]
        index = scale.categories.rename("category")
        table = lazy_table(fits, index, Request(alpha, inference, options))
        totals = self._ratings.observed_margins.sum(0)
        table.insert(list(table).index("n_groups"), "share", totals / totals.sum())
        labels = table.attrs["labels"]
        labels |= dict(zip(SPECIFIC, ("Positive agreement", "Negative agreement"), strict=True))
        labels |= {"estimate": labels[key], "share": "Share of ratings"}
        return table

    # Reporting.

    @override
    def _fit_notes(self) -> list[Note]:
        notes = rating_notes(self._ratings, self._params, self._source.exact_se, self.cov_type)
        if isinstance(self._source, ClusteredRatingsSource):
            notes += few_clusters_notes(self._source.sizes, self._source.unit)
        return notes

    @override
    def _wording(self) -> Wording:
        ratings, keys, headline = self._ratings, self._estimand.keys, self._headline_key
        names = {key: in_words(key, ratings) for key in keys}
        citations = {key: citation(key, ratings) for key in keys}
        always_reported = [key for key in ("agreement", *SPECIFIC) if key in keys]
        described = self._described_key()
        intra = [KAPPA_INTRA] if ratings.within else []
        return Wording(
            title="Agreement of categorical ratings",
            headline=headline,
            index_name=names[headline],
            estimator_name="the method of moments",
            citation=citations[headline],
            leading=[described, *intra],
            described=described,
            reported={key: list(dict.fromkeys([key, *always_reported, *intra])) for key in keys},
            names=names,
            citations=citations,
            sample=f"{counted(self.nobs, 'rating')} of {counted(self.n_groups, 'subject')}",
            model=self._model_sentences,
            facts=self._scale_facts,
            tables=self._count_tables,
        )

    def _described_key(self) -> str:
        """Return the coefficient to report: Fleiss's, where the raters have no common margins."""
        ratings = self._ratings
        pooled = self._headline_key == "kappa" and (ratings.are_sorted or ratings.raters_change)
        return "fleiss" if pooled else self._headline_key

    def _model_sentences(self) -> list[str]:
        ratings, factors = self._ratings, self._factors
        scale = (
            f"The scale had {len(ratings.scale)} categor{'y' if len(ratings.scale) == 1 else 'ies'}"
        )
        credit = f"disagreements were given {ratings.scale.weights} weights"
        if ratings.scale.weights == "none":
            credit = "all disagreements counted equally"
        sentences = [f"{scale}, and {credit}."]
        if "time" in factors:
            sentences.append(f"Raters were compared at the same {spoken(factors['time'].name)}.")
        if ratings.within:
            sentences.append(
                "Agreement within raters compared each rater's repeated ratings, with chance "
                "agreement from that rater's own use of the categories."
            )
        if ratings.clusters is not None:
            unit = spoken(factors["cluster"].name) if "cluster" in factors else "subject"
            sentences.append(
                f"Ratings from the same {unit} were allowed to be correlated, by leaving out each "
                f"{unit} in turn for the standard errors."
            )
        return sentences

    @property
    def _factors(self) -> Mapping[str, Factor]:
        return {} if self._measurements is None else self._measurements.factors

    def _scale_facts(self) -> list[tuple[str, str]]:
        scale, sizes = self._ratings.scale, self._ratings.sizes
        shown = ", ".join(map(str, scale.categories[:12])) + (", ..." if len(scale) > 12 else "")
        facts = [("Categories", f"{len(scale)} ({shown})"), ("Weights", scale.weights)]
        if self._ratings.anonymous or sizes.min() < len(self._ratings.raters):
            span = dict.fromkeys(f"{size:.0f}" for size in (sizes.min(), sizes.max()))
            facts.append(("Ratings", f"{' to '.join(span)} per subject"))
        for role, title in (("time", "Sessions"), ("cluster", "Clusters")):
            if (factor := self._factors.get(role)) is not None:
                facts.append((title, f"{len(factor):,} ({factor.name})"))
        return facts

    def _count_tables(self, alpha: float, digits: int) -> list[Table]:
        raters, categories = self._ratings.raters, self._ratings.scale.categories
        if len(categories) > _MOST_COLUMNS or len(raters) > _MOST_ROWS:
            return []
        corner, labels, counts = "Rater", raters, self._ratings.observed_margins
        title = "Ratings in each category"
        if len(raters) == 2:
            corner, labels, counts = "", categories, self._ratings.table(0, 1)
            named = list(raters) != UNNAMED_RATERS
            first, second = raters if named else ("the first rater", "the second")
            counted_items = "Pairs of ratings" if "time" in self._factors else "Subjects"
            title = f"{counted_items}, by {first} (rows) and {second} (columns)"
        rows = [
            [str(label), *(f"{count:,.0f}" for count in row)]
            for label, row in zip(labels, counts, strict=True)
        ]
        return [Table([corner, *map(str, categories)], rows, title)]

    @override
    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {
            "agreement": partial(agreement_chart, self._ratings),
            "margins": partial(margins_plot, self._ratings),
        }


# Tests of whether the raters use the categories equally often.

_EQUAL_MARGINS = "the raters use each category equally often"
_MOST_CELLS = 4000
_FEW_DISAGREEMENTS = 10


def _margin_score(ratings: Ratings) -> tuple[Array, Array]:
    """Return each rater's counts less their expectations, and the covariance of those.

    Under the null hypothesis a subject's ratings are as likely to have come from its raters in
    one order as in any other. With clusters, the covariance is the sum of the outer products of
    their own totals (Obuchowski 1998).
    """
    q, width, sizes = len(ratings.scale), ratings.choices.shape[1], ratings.sizes
    # Subjects with one category carry no information, and would only add rounding error.
    frequency = ratings.frequency * (ratings.counts.getnnz(axis=1) > 1)
    unit_counts = ratings.counts[ratings.unit].tocoo()
    unit, rater = ratings.unit[unit_counts.row], ratings.rater[unit_counts.row]
    entries = (unit_counts.data / sizes[unit], (unit, rater * q + unit_counts.col))
    expected = sparse.csr_matrix(entries, shape=ratings.choices.shape)
    if ratings.clusters is not None:
        totals = ratings.cluster_sums(ratings.choices - expected)
        return frequency @ (ratings.choices - expected), (totals.T @ totals).toarray()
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
    excess, cov = _margin_score(ratings)
    values, vectors = np.linalg.eigh(cov)
    nonzero = values > 1e-12 * max(values[-1], 1)
    statistic, df = (
        float(((excess @ vectors[:, nonzero]) ** 2 / values[nonzero]).sum()),
        int(nonzero.sum()),
    )
    name = "McNemar" if q == 2 else "Stuart-Maxwell"
    if k > 2:
        name = "Cochran's Q" if q == 2 and ratings.sizes.min() == k else "Cochran-Mantel-Haenszel"
    notes, disagrees = [], 1.0 * (ratings.counts.getnnz(axis=1) > 1)
    disagreeing, unit, needed = int(ratings.frequency @ disagrees), "subject", _FEW_DISAGREEMENTS
    if ratings.clusters is not None:
        disagreeing, unit = (
            int(np.count_nonzero(ratings.cluster_sums(disagrees))),
            ratings.clusters.noun,
        )
        # The statistic cannot exceed the number of clusters, so a few leave the test no power.
        name, needed = f"{name} on the totals of {unit}s", max(needed, 3 * df)
    if not disagreeing:
        notes.append(
            Note("no_disagreement", "The raters never disagree, so there is no sign of bias.")
        )
    elif disagreeing < needed:
        finding = f"With disagreement on only {counted(disagreeing, unit)}, the p-value is rough."
        notes.append(Note("few_disagreements", finding, caution=True))
    pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
    inference = f"{name}, chi-square on {df} df"
    return HypothesisTest(statistic, pvalue, alpha, _EQUAL_MARGINS, inference, df, tuple(notes))


def exact_mcnemar(ratings: Ratings, alpha: float) -> HypothesisTest:
    """Refer the smaller count of disagreements to the binomial distribution."""
    from statsmodels.stats.contingency_tables import mcnemar

    test = mcnemar(ratings.table(0, 1), exact=True)
    statistic, pvalue = float(test.statistic), float(test.pvalue)
    return HypothesisTest(statistic, pvalue, alpha, _EQUAL_MARGINS, "McNemar, exact")


# What a reader of a kappa should be told about the ratings.

_SMALL_SAMPLE, _FEW = 100, 20
# These are the codes of the notes on who the raters are.
_DESIGN_CODES = ("sorted_ratings", "changing_raters")
# Prevalence is called skewed when one category has this share, and it costs kappa this much.
_DOMINANT, _COST = 0.7, 0.1


def _undefined(ratings: Ratings, params: pd.Series) -> list[Note]:
    """Note the coefficients that are undefined because chance predicts perfect agreement."""
    used, names = (
        ratings.scale.categories[ratings.observed_margins.sum(0) > 0],
        coefficient_labels(ratings),
    )
    missing = [names[key] for key in params.index[params.isna()]]
    if len(used) == 1:
        finding = (
            f"Every rating is {show(used[0])}, so chance alone predicts perfect agreement and "
            "kappa is undefined. The observed agreement is 100%."
        )
    elif params.drop("phi", errors="ignore").isna().any():
        finding = (
            "The ratings that can be compared do not vary, or their weights are all 1, so chance "
            f"alone predicts perfect agreement. These are undefined: {series(missing)}."
        )
    else:
        return []
    return [Note("undefined", finding, caution=True)]


def positions_note(ratings: Ratings) -> list[Note]:
    """Note rater labels that are only positions in each subject's sorted list of ratings."""
    finding = (
        "Each subject's ratings are listed in the order of the categories, so the rater labels "
        "seem to be positions, not people. Fleiss's kappa applies; Conger's, and any comparison "
        "of raters, does not."
    )
    return [Note("sorted_ratings", finding, caution=True)] if ratings.are_sorted else []


def _margins_notes(ratings: Ratings, params: pd.Series) -> list[Note]:
    """Note a constant rater, skewed prevalence, and categories that are unused or too many."""
    margins, categories, notes = ratings.observed_margins, ratings.scale.categories, []
    shares = margins.sum(0) / margins.sum()
    constant = (margins > 0).sum(1) == 1
    if constant.any() and shares.max() < 1 and not ratings.raters_change:
        effect = ""
        if len(margins) == 2:
            effect = ", so kappa is 0 by construction"
            if "phi" in params:
                effect += " and phi is undefined"
        finding = f"Only one category is used by {listing(ratings.raters[constant])}{effect}."
        notes.append(Note("constant_rater", finding, caution=bool(effect)))
    if shares.max() >= _DOMINANT and params["brennan_prediger"] - params["fleiss"] >= _COST:
        finding = (
            f"Prevalence is skewed: {shares.max():.1%} of the ratings are "
            f"{show(categories[shares.argmax()])}. That depresses kappa beside the observed "
            f"agreement ({number(params['agreement'])})."
        )
        specific = " and the positive and negative agreement" if SPECIFIC[0] in params else ""
        remedy = (
            f"Report both{specific}, and do not compare kappa across populations; Gwet's "
            "coefficient depends less on this."
        )
        notes.append(Note("skewed_prevalence", finding, remedy, caution=True))
    if not shares.all():
        finding = (
            f"No rater used {listing(categories[shares == 0])}. Unused categories still count in "
            "Gwet's and Brennan and Prediger's coefficients."
        )
        notes.append(Note("unused_category", finding))
    if (used := np.count_nonzero(shares)) > max(20, ratings.n / 2):
        finding = f"There are {used:,} categories for {ratings.n:,} subjects."
        remedy = "If the ratings are measurements, use CCCModel or ICCModel."
        notes.append(Note("many_categories", finding, remedy, caution=True))
    return notes


def rating_notes(ratings: Ratings, params: pd.Series, bse: pd.Series, cov_type: str) -> list[Note]:
    """Note undefined coefficients, the margins, sparse ratings and a small sample."""
    notes = _undefined(ratings, params) + _margins_notes(ratings, params) + positions_note(ratings)
    if ratings.raters_change:
        finding = (
            "Subjects mostly have different raters, whose own shares of the categories are not "
            "comparable. Fleiss's kappa and Krippendorff's alpha suit this design; Conger's does "
            "not."
        )
        notes.append(Note("changing_raters", finding, caution=True))
    if ratings.clusters is not None:
        # The remaining notes concern the Wald interval of independent subjects.
        return notes
    if single := int(ratings.frequency @ (ratings.sizes == 1)):
        finding = (
            f"There is only one rating of {counted(single, 'subject')}, which counts towards "
            "chance agreement only. Such subjects make the standard errors somewhat too large, and "
            "the Wald intervals too wide."
        )
        remedy = 'inference="wilson", "robust" and "bootstrap" are not affected.'
        notes.append(Note("single_ratings", finding, remedy))
    disagreeing = ratings.frequency @ (ratings.disagreement > 0)
    minority = ratings.n * (
        1 - ratings.observed_margins.sum(0).max() / ratings.observed_margins.sum()
    )
    small = ratings.n < _SMALL_SAMPLE or min(disagreeing, minority) < _FEW
    if small and cov_type != "robust" and bse.iloc[0] > 0:
        finding = (
            f"With fewer than {_SMALL_SAMPLE} subjects, few disagreements or a rare category, the "
            "Wald interval is too narrow."
        )
        remedy = 'inference="wilson" or "robust" holds its confidence level better.'
        notes.append(Note("small_sample", finding, remedy))
    return notes
