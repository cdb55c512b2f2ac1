"""The results of a kappa model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._legacy_hypotheses import index_test, normal_pvalue
from agreemod.base._legacy_intervals import RESAMPLED, Interval, sidedness
from agreemod.base._legacy_results import AgreementResults
from agreemod.categorical._bias import exact_mcnemar, marginal_homogeneity
from agreemod.categorical._coefficients import Coefficients
from agreemod.categorical._notes import rating_notes
from agreemod.categorical._plots import agreement_chart, margins_plot
from agreemod.categorical._table import UNNAMED
from agreemod.categorical._wilson import effective_sizes, wilson_limits
from agreemod.data._errors import DataError, check_between, check_choice, show
from agreemod.data._types import Array, Seed
from agreemod.inference._delta import stack
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._resampling import MonteCarlo, drop_failed, simulate
from agreemod.report._document import Table
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Larger tables do not fit a page.
_MOST_COLUMNS, _MOST_ROWS = 8, 20


class KappaResults(AgreementResults):
    """Fitted coefficients of agreement for categorical ratings.

    `params` holds ``kappa`` (Cohen's for two raters, Conger's for more); ``fleiss`` (Scott's pi
    for two); ``gwet`` (AC1, or AC2 with weights); ``brennan_prediger``; ``krippendorff``; the
    observed ``agreement``; and, for two raters and two categories, ``phi``. The weights apply to
    all of them.

    The choices of ``inference`` are:

    - ``"wald"`` (default): estimate ± z · SE, with the general (not the null) standard error.
    - ``"wilson"``: Wilson's score interval for the share of disagreement, at an effective sample
      size. The choice for fewer than 100 subjects, high agreement or a rare category.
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
    _headline = "kappa"
    _inferences = ("wald", "wilson", "bootstrap")
    _estimator_name = "the method of moments"

    def __init__(self, model: Any) -> None:
        ratings = self._ratings = model._ratings
        fit = self._fit = Coefficients(ratings, ratings.frequency[None])
        influence = fit.influence(exact=False)
        super().__init__(
            model,
            {key: value[0] for key, value in fit.values.items()},
            (influence.T * ratings.frequency) @ influence,
            estimator="moments",
            notes=model._notes,
            nobs=int(ratings.frequency @ ratings.sizes),
            n_groups=ratings.n,
        )
        self._refit_cost = 3 * len(ratings.frequency) + 4 * ratings.choices.shape[1]
        if ratings.sizes.min() == 1:
            influence = fit.influence(exact=True)
        self._exact_se = pd.Series(np.sqrt(ratings.frequency @ influence**2), self._params.index)
        # The influence values give BCa its acceleration without a jackknife.
        scaled = np.nan_to_num(influence / np.where(self._exact_se > 0, self._exact_se, np.inf))
        self._draws["acceleration"] = ratings.frequency @ (scaled * scaled * scaled) / 6
        self._name_rows()

    def _name_rows(self) -> None:
        two, weighted = len(self._ratings.raters) == 2, self._ratings.scale.weights != "none"
        author = "Cohen" if two else "Conger"
        self._index_name = f"{'weighted ' * weighted}kappa coefficient"
        self._citation = f"Cohen {1968 if weighted else 1960}" if two else "Conger 1980"
        self._labels = {
            "kappa": f"{author}'s {'weighted ' * weighted}kappa",
            "fleiss": "Fleiss's kappa",
            "gwet": f"Gwet's AC{1 + weighted}",
            "brennan_prediger": "Brennan-Prediger",
            "krippendorff": "Krippendorff's alpha",
            "agreement": f"{'Weighted' if weighted else 'Observed'} agreement",
            "phi": "Phi (precision)",
        }

    def _range(self, key: str) -> tuple[float, float]:
        if key == "agreement":
            return 0.0, 1.0
        if key in ("gwet", "brennan_prediger"):
            # With weights these two can fall below -1.
            return float(np.fmin(1 - 1 / self._fit.chance["brennan_prediger"][0], -1)), 1.0
        return (-np.inf if self._params[key] < -1 - 1e-12 else min(-1.0, self._params[key])), 1.0

    @property
    def kappa(self) -> float:
        """Cohen's kappa for two raters, or Conger's for more; NaN if it is undefined."""
        return float(self._params["kappa"])

    # Intervals and tests.

    def _simulated(self, rng: np.random.Generator, size: int) -> Array:
        # Resampling subjects is a multinomial draw of the units, so a table's size costs nothing.
        n, frequency = self.n_groups, self._ratings.frequency
        weights = rng.multinomial(n, frequency / n, size).astype(float)
        values = Coefficients(self._ratings, weights).values
        if "phi" in values:
            # A rater who is constant in a resample has no covariance with the other.
            values["phi"] = np.nan_to_num(values["phi"])
        return stack(values)

    def _resamples(self, inference: str, options: MonteCarlo) -> tuple[Array, list[str]]:
        draw = partial(simulate, self._simulated, options, cost=self._refit_cost)
        return drop_failed(self._remember("bootstrap", options, draw), self._params.notna().values)

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference in RESAMPLED:
            return self._resampled_limits(inference, tail, options)
        if inference == "wilson":
            limits = wilson_limits(self._fit, self._effective_sizes, tail)
            return Interval(limits, "Wilson's score method")
        half = np.outer(self.bse, special.ndtri(tail) * np.array([1, -1]))
        return Interval(self._params.to_numpy()[:, None] + half)

    @cached_property
    def _effective_sizes(self) -> Array:
        return effective_sizes(self._ratings)

    def test(
        self,
        value: float = 0.0,
        *,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test kappa against a stated value.

        The test inverts `conf_int`, with one exception: the Wald test of zero uses the standard
        error of independent raters, provided that every rater rated every subject.

        Parameters
        ----------
        value : float
            Kappa under the null hypothesis.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether kappa exceeds `value`.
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
        if np.isnan(self.kappa):
            raise DataError("Kappa is undefined for these ratings (see notes), so it has no test.")
        value, inference = check_between("value", value, -1, 1), self._inference(inference)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        found = index_test(self, "kappa", value, alternative, alpha, inference, options)
        se = self._fit.null_se() if value == 0 and inference == "wald" else None
        if se is not None:
            statistic = self.kappa / se if se else 0.0
            pvalue = normal_pvalue(statistic, sidedness(alternative)) if se else 1.0
            name = "Wald, with the standard error of independent raters"
            return replace(found, statistic=statistic, pvalue=pvalue, inference=name)
        if self._exact_se["kappa"] == 0 and inference != "wilson":
            raise DataError(
                "Kappa's standard error is zero in this sample, so this test would claim "
                'certainty. Use inference="wilson".'
            )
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
        alpha, two_by_two = check_between("alpha", alpha), "phi" in self._params
        check_choice("exact", exact, (True, False, None))
        if exact and not two_by_two:
            raise DataError("The exact test is for two raters and two categories: drop exact=.")
        use_exact = two_by_two if exact is None else exact
        return (exact_mcnemar if use_exact else marginal_homogeneity)(self._ratings, alpha)

    def _pairs(self) -> list[tuple[Any, Any]]:
        raters, data = self._ratings.raters, self.model._measurements
        if len(raters) == 2:
            return [(raters[0], raters[1])]
        shared = self._ratings.shared_subjects()
        first, second = np.nonzero(np.triu(shared >= self.model._min_subjects, 1))
        if not len(first):
            raise DataError(
                f"No two raters in column {show(data.method.name)} share three subjects."
            )
        return list(zip(raters[first], raters[second], strict=True))

    def _pair_fit(self, first: Any, second: Any) -> Any:
        return self if len(self._ratings.raters) == 2 else super()._pair_fit(first, second)

    def pairwise(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Fit each pair of raters alone, on the subjects that both rated and the study's scale.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. The intervals are not adjusted for multiplicity.

        Returns
        -------
        DataFrame
            A row for each pair: Cohen's kappa as ``estimate``, ``se``, ``lower`` and ``upper``,
            then ``n_groups`` and `params`. A pair that shares fewer than three subjects has no
            row. ``attrs["notes"]`` says so, and holds the other pairs' notes.

        Examples
        --------
        >>> import agreemod as am
        >>> ratings = {"A": [1, 2, 2, 1], "B": [1, 2, 1, 1], "C": [1, 2, 2, 1]}
        >>> am.KappaModel.from_wide(ratings, ["A", "B", "C"]).fit().pairwise().kappa.tolist()
        [0.5, 1.0, 0.5]
        """
        table = super().pairwise(alpha, inference, **options)
        for pair in combinations(self._ratings.raters, 2):
            table.attrs["notes"].setdefault(pair, ["Left out: fewer than three shared subjects."])
        return table

    # Reporting.

    def _cautions(self) -> list[str]:
        return rating_notes(self._ratings, self._params, self._exact_se)

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        agreement = number(self._params["agreement"], digits)
        weights = self._ratings.scale.weights
        how = "observed agreement" if weights == "none" else f"agreement, with {weights} weights,"
        return [f"The {how} was {agreement}."]

    def _facts(self) -> list[tuple[str, str]]:
        scale, sizes = self._ratings.scale, self._ratings.sizes
        shown = ", ".join(map(str, scale.categories[:12])) + ", ..." * (len(scale) > 12)
        facts = [("Categories", f"{len(scale)} ({shown})"), ("Weights", scale.weights)]
        if sizes.min() < len(self._ratings.raters):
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
