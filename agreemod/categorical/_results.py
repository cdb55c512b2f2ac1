"""The results of a kappa model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.base._pairwise import MOST_PAIRS
from agreemod.base._results import AgreementResults
from agreemod.base._rows import Request, lazy_table
from agreemod.categorical._bias import exact_mcnemar, marginal_homogeneity
from agreemod.categorical._coefficients import SPECIFIC
from agreemod.categorical._intervals import METHODS, RatingsSource
from agreemod.categorical._names import CITATIONS, in_words
from agreemod.categorical._notes import DESIGN, positions_note, rating_notes, wald_too_narrow
from agreemod.categorical._plots import agreement_chart, margins_plot
from agreemod.categorical._ratings import Ratings
from agreemod.categorical._table import UNNAMED
from agreemod.data._errors import DataError, check_between, check_choice, counted, show
from agreemod.data._notes import Note, merged
from agreemod.data._types import Seed
from agreemod.inference._intervals import normal_pvalue, sidedness
from agreemod.inference._outcomes import HypothesisTest
from agreemod.report._document import Table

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
    no raters, so it lacks ``kappa`` and ``phi``.

    The choices of ``inference`` are:

    - ``"wald"`` (default): estimate ± z · SE, with the general (not the null) standard error.
    - ``"wilson"``: Wilson's score interval for the share of disagreement, at an effective sample
      size. The choice for fewer than 100 subjects, high agreement or a rare category.
    - ``"robust"``: the jackknife's interval, widened wherever Wilson's reaches further.
    - ``"bootstrap"``, ``"bca"``: resample subjects.

    The kinds of `plot` are ``"agreement"``, Bangdiwala's chart, which takes ``pair``; and
    ``"margins"``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.KappaModel.from_table([[19, 16], [1, 15]]).fit()
    >>> res.params[["kappa", "phi", "agreement"]].round(3).tolist()
    [0.383, 0.457, 0.667]
    """

    _title = "Agreement of categorical ratings"
    _estimator_name = "the method of moments"

    def __init__(
        self,
        model: AgreementModel,
        ratings: Ratings,
        notes: Sequence[Note],
        cov_type: CovType,
        headline: str | None = None,
    ) -> None:
        self._ratings, self._source = ratings, RatingsSource(ratings)
        self._headline = headline or ("fleiss" if ratings.anonymous else "kappa")
        super().__init__(
            model,
            self._source.estimand(),
            METHODS,
            estimator="moments",
            cov_type=cov_type,
            notes=notes,
            nobs=int(ratings.frequency @ ratings.sizes),
            n_groups=ratings.n,
        )
        self._index_name, self._citation = self._cited(self._headline)

    @property
    def kappa(self) -> float:
        """Cohen's kappa for two raters, Conger's for more, or Fleiss's for a table of counts."""
        return float(self._params["fleiss" if self._ratings.anonymous else "kappa"])

    # Tests.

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
        the standard error of independent raters, provided that every rater rated every subject.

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
        key, wald = key or self._headline, self._method(inference).key == "wald"
        found = super().test(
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
        se = self._source.fit.null_se() if key == "kappa" and value == 0 and wald else None
        if se is not None:
            statistic = self.kappa / se if se else 0.0
            pvalue = normal_pvalue(statistic, sidedness(alternative)) if se else 1.0
            name = "Wald, with the standard error of independent raters"
            return replace(found, statistic=statistic, pvalue=pvalue, inference=name)
        return found

    def bias_test(self, *, alpha: float = 0.05, exact: bool | None = None) -> HypothesisTest:
        """Test whether the raters use the categories equally often.

        This is McNemar's test for two raters and two categories, Stuart and Maxwell's for more
        categories, and Cochran's Q for more raters. Any other design, missing ratings included,
        gets their generalisation, the Cochran-Mantel-Haenszel test. Weights play no part.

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
        use_exact = two_by_two if exact is None else exact
        found = (exact_mcnemar if use_exact else marginal_homogeneity)(self._ratings, alpha)
        return replace(found, notes=merged(found.notes, positions_note(self._ratings)))

    def _need_raters(self, name: str) -> None:
        if self._ratings.anonymous:
            raise DataError(
                f"{name}() compares raters, and a table of counts does not say who gave which "
                "rating. Build the model from the ratings, with from_wide or from_formula."
            )

    # Tables of other fits.

    def _pairs(self) -> list[tuple[Any, Any]]:
        self._need_raters("pairwise")
        raters = self._ratings.raters
        chosen = np.ones((len(raters),) * 2, bool)
        if len(raters) * (len(raters) - 1) > 2 * MOST_PAIRS:
            # In a crowd most pairs never meet, and would fill the table with their reasons.
            chosen = self._ratings.shared_subjects() >= self.model._min_subjects
        first, second = np.nonzero(np.triu(chosen, 1))
        if not len(first):
            name = show(self.model._data.method.name)
            raise DataError(f"No two raters in column {name} share three subjects.")
        return list(zip(raters[first], raters[second], strict=True))

    def _pair_fit(self, first: Any, second: Any) -> Any:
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
        own = (note for note in fit.notes if note.code not in ("skewed_prevalence", *DESIGN))
        fit.notes = [*own, *(note for note in self.notes if note.code in DESIGN)]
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
        key, scale = key or self._described(), self._ratings.scale
        phi = ["phi"] * (len(self._ratings.raters) == 2)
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

    def _fit_notes(self) -> list[Note]:
        return rating_notes(self._ratings, self._params, self._source.exact_se, self.cov_type)

    def _wider_note(self, what: str, figures: str) -> Note:
        # Kappa's interval assumes no distribution, only a large sample.
        return wald_too_narrow(what, figures)

    def _leading(self) -> list[str]:
        return [self._described()]

    def _described(self) -> str:
        ratings = self._ratings
        pooled = self._headline == "kappa" and (ratings.are_sorted or ratings.raters_change)
        return "fleiss" if pooled else self._headline

    def _reported(self, key: str) -> list[str]:
        return [k for k in dict.fromkeys([key, "agreement", *SPECIFIC]) if k in self._params]

    def _in_words(self, key: str) -> str:
        return in_words(key, self._ratings)

    def _cited(self, key: str) -> tuple[str, str]:
        citation, weights = CITATIONS[key], self._ratings.scale.weights
        if key == "kappa" and len(self._ratings.raters) == 2:
            citation = f"Cohen {1960 if weights == 'none' else 1968}"
        return self._in_words(key), citation

    def _sample_without_readings(self) -> str:
        return f"{counted(self.nobs, 'rating')} of {counted(self.n_groups, 'subject')}"

    def _facts(self) -> list[tuple[str, str]]:
        scale, sizes = self._ratings.scale, self._ratings.sizes
        shown = ", ".join(map(str, scale.categories[:12])) + ", ..." * (len(scale) > 12)
        facts = [("Categories", f"{len(scale)} ({shown})"), ("Weights", scale.weights)]
        if self._ratings.anonymous or sizes.min() < len(self._ratings.raters):
            span = dict.fromkeys(f"{size:.0f}" for size in (sizes.min(), sizes.max()))
            facts.append(("Ratings", f"{' to '.join(span)} per subject"))
        return facts

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        raters, categories = self._ratings.raters, self._ratings.scale.categories
        if len(categories) > _MOST_COLUMNS or len(raters) > _MOST_ROWS:
            return []
        corner, labels, counts = "Rater", raters, self._ratings.observed_margins
        title = "Ratings in each category"
        if len(raters) == 2:
            corner, labels, counts = "", categories, self._ratings.table(0, 1)
            named = list(raters) != UNNAMED
            first, second = raters if named else ("the first rater", "the second")
            title = f"Subjects, by {first} (rows) and {second} (columns)"
        rows = [
            [str(label), *(f"{count:,.0f}" for count in row)]
            for label, row in zip(labels, counts, strict=True)
        ]
        return [Table([corner, *map(str, categories)], rows, title)]

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {
            "agreement": partial(agreement_chart, self._ratings),
            "margins": partial(margins_plot, self._ratings),
        }
