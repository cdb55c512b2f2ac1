"""The results of a TDI model."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._legacy_intervals import Interval
from agreemod.data._errors import DataError, check_choice, counted, show
from agreemod.data._types import Array, Seed
from agreemod.deviation import _plots as plots
from agreemod.deviation._anova import Anova
from agreemod.deviation._diagnostics import normality_notes, trend_notes
from agreemod.deviation._two_methods import SeveralMethods
from agreemod.deviation.tdi._nonparametric import NonparametricBounds
from agreemod.deviation.tdi._report import TDIReport
from agreemod.deviation.tdi._simulated import (
    BootstrapBounds,
    fitted_normal,
    generalized_pivots,
    parametric_refits,
)
from agreemod.deviation.tdi._single import ExactBounds, LinBounds
from agreemod.inference._deviation_bounds import (
    Bounds,
    DrawnBounds,
    Normals,
    check_level,
    check_margin,
    check_share,
)
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._pivots import N_PIVOTS
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Table
from agreemod.report._format import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SINGLE = ("exact", "mnut", "nut", "lin", "bootstrap-t", "nonparametric")
_REPLICATED = ("gci", "bootstrap-t", "bootstrap-basic", "nonparametric")
_FEW_DF = 5


def _estimates(anova: Anova, replicated: bool) -> dict[str, Any]:
    between, within = anova.likelihood_estimates()
    params = {"bias": anova.mean, "sd": np.sqrt(between + within)}
    return params | ({"var_between": between, "var_within": within} if replicated else {})


def _covariance(anova: Anova, params: Mapping[str, Any]) -> Array:
    if not anova.is_replicated:
        return np.diag([anova.se_mean**2, params["sd"] ** 2 / (2 * anova.n)])
    share, within, twice = anova.share[0], params["var_within"], 2 * params["sd"] or 1.0
    var_means = params["var_between"] + (1 - share) * within
    # The slopes of params on three independent statistics: the mean and the two mean squares.
    slopes = np.array([[1, 0, 0], [0, 1 / twice, share / twice], [0, 1, share - 1], [0, 0, 1]])
    slopes *= [anova.se_mean, var_means * np.sqrt(2 / anova.n), within * np.sqrt(2 / anova.df[0])]
    return slopes @ slopes.T


class TDIResults(TDIReport):
    """A fitted distribution of differences, with its `tdi`, `cp` and `test`.

    `params` holds ``bias`` and the maximum-likelihood ``sd`` of a single difference, and with
    replicates its parts ``var_between`` and ``var_within``. With three or more methods each key
    names its method, as in ``bias[B]``, and the methods below take ``pair=``.

    ``inference`` chooses how the TDI and the CP are bounded. For single pairs:

    - ``"exact"`` (default): the exact test of Choudhary and Nagaraja.
    - ``"mnut"``, ``"nut"``: its closed-form approximation, and Wang and Hwang's test.
    - ``"lin"``: Lin's TDI and CP tests, with his own estimates; for comparison only.
    - ``"bootstrap-t"``: the parametric bootstrap-t, for 30 pairs or more.
    - ``"nonparametric"``: an order statistic and the binomial; it does not assume normality.

    For replicates:

    - ``"gci"`` (default): generalized pivots.
    - ``"bootstrap-t"``, ``"bootstrap-basic"``: parametric bootstraps of log TDI.
    - ``"nonparametric"``: the binomial, with an effective sample size.

    `conf_int` gives t and chi-square intervals for `params` under all of these but
    ``"nonparametric"``, which resamples subjects.

    The plots are ``"difference"`` (against the mean, with ±TDI at ``p=``), ``"cp"`` (against the
    margin, with its lower bound; ``p=`` and ``delta=`` mark a requirement) and ``"qq"``. The first
    two take the options of `tdi`.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
    >>> res.cp(0.10)
    CP(0.1) = 0.973, 95% lower bound 0.869 (exact test)
    """

    _title = "Total deviation index and coverage probability"
    _labels: Mapping[str, str] = {
        "bias": "Bias",
        "sd": "SD of differences",
        "var_between": "Between-subject variance",
        "var_within": "Within-subject variance",
    }
    _ranges: Mapping[str, tuple[float, float]] = {"sd": (0.0, np.inf)}

    def __init__(self, model: Any) -> None:
        anova: Anova = model._anova
        self._anova, self._normal = anova, fitted_normal(anova)
        self._inferences = _REPLICATED if anova.is_replicated else _SINGLE
        self._citation = "Choudhary and Nagaraja 2007"
        if anova.is_replicated:
            self._citation = "Quiroz and Burdick 2009"
        if model._differences is None:
            self._inferences = self._inferences[:-1]
        balanced = len(model._sizes) == 1
        self._estimator_name = "maximum likelihood" if balanced else "unweighted subject means"
        params = _estimates(anova, anova.is_replicated)
        bare = model._measurements is None
        super().__init__(
            model,
            {key: float(value) for key, value in params.items()},
            _covariance(anova, params),
            estimator="ml" if balanced else "unweighted-means",
            notes=model._own_notes,
            nobs=sum(m * n for m, n in model._sizes.items()) if bare else None,
            n_groups=int(anova.n),
        )
        self.n_dropped += model._n_dropped

    def _inference(self, inference: str | None) -> str:
        if isinstance(inference, str) and inference not in self._inferences:
            if inference == "nonparametric":
                raise DataError(
                    'inference="nonparametric" needs the differences themselves, but the model '
                    "was built from summary statistics. Use from_differences."
                )
            if inference in (*_SINGLE, *_REPLICATED):
                design = "single pairs" if inference in _SINGLE else "replicated pairs"
                raise DataError(
                    f"inference={show(inference)} is for {design} only. For these data choose "
                    f"from {', '.join(map(show, self._inferences))}."
                )
        return super()._inference(inference)

    # Intervals for the parameters.

    def _reweighted(self, weights: Array) -> Array:
        anova = self.model._differences.subjects.anova(weights)
        return np.column_stack([*_estimates(anova, self._anova.is_replicated).values()])

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        if inference == "nonparametric":
            return self._resampled_limits("bootstrap", tail, options)
        anova = self._anova
        limits: dict[str, Any] = {"bias": anova.mean_limits(tail), "sd": anova.sd_limits(tail)}
        if not anova.is_replicated:
            return Interval(limits, "t for the bias and chi-square for the SD")
        limits["var_between"] = anova.variance_limits(1, anova.share - 1, tail)
        limits["var_within"] = anova.variance_limits(0, np.ones(1), tail)
        # The intervals ignore the pooling that the estimates obey.
        for key, (lower, upper) in limits.items():
            limits[key] = min(lower, self._params[key]), max(upper, self._params[key])
        return Interval(limits, "t for the bias and MOVER for the variances")

    # Bounds on the TDI and the CP.

    def _bounds(self, inference: str | None, options: MonteCarlo) -> Bounds:
        inference = self._inference(inference)
        anova, n, (mean, sd) = self._anova, self.n_groups, self._normal[:2]
        size, fitted = options.size(N_PIVOTS), Normals.single(mean, sd)
        if inference == "nonparametric":
            return NonparametricBounds(self.model._differences)
        found: Bounds
        if sd == 0:
            found = DrawnBounds(fitted, fitted, "no variation")
            found.notes = ("Every difference is the same, so the bound is the estimate.",)
        elif inference == "lin":
            found = LinBounds(mean, sd, n)
        elif inference == "gci":
            draws = self._remember(
                "gci", options, lambda: generalized_pivots(anova, options.generator(), size)
            )
            found = DrawnBounds(
                fitted, Normals.single(*draws), f"generalized pivots, {size:,} draws"
            )
        elif inference.startswith("bootstrap"):
            refit = partial(parametric_refits, anova, self.model._sizes, options.generator(), size)
            draws = self._remember("parametric", options, refit)
            found = BootstrapBounds(self._normal, draws, inference == "bootstrap-t")
            if n < (least := 30 if inference == "bootstrap-t" else 100):
                found.notes = (
                    f"With fewer than {least} subjects this bootstrap is liberal: prefer "
                    f"inference={show(self._inferences[0])}.",
                )
        else:
            found = ExactBounds(mean, sd, n, inference)
        return found

    def tdi(
        self,
        p: float = 0.9,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the total deviation index: the margin that holds a share of the differences.

        Parameters
        ----------
        p : float
            The share of differences inside the margin.
        pair : pair of labels, optional
            The two methods, if there are more than two.
        alpha : float
            One minus the confidence level of the upper bound.
        inference : str, optional
            How to find the bound; see the class.
        n_resamples : int, optional
            The draws of a Monte Carlo method: 20,000 by default.
        rng : int, Generator or None
            The seed. It is fixed by default, so that a table does not change between runs.
        n_jobs, progress
            As for `conf_int`. No bound here refits the model, so none needs workers or a bar.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> am.TDIModel.from_moments(mean=1.1, sd=4.4, n=15).fit().tdi(0.95)
        TDI(0.95) = 8.8..., 95% upper bound 13.05... (exact test)
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._one(pair)._bounds(inference, options).tdi(p, alpha)

    def cp(
        self,
        delta: float,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bound:
        """Give the coverage probability: the share of differences within a margin.

        Parameters
        ----------
        delta : float
            The margin, in the measurement's units.
        alpha : float
            One minus the confidence level of the lower bound.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        Bound

        Examples
        --------
        >>> import agreemod as am
        >>> round(am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit().cp(0.14).bound, 4)
        0.9642
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        return self._one(pair)._bounds(inference, options).cp(delta, alpha)

    def tolerance_interval(self, p: float = 0.9, **options: Any) -> tuple[float, float]:
        """Give the interval about zero that holds at least a share of the differences.

        It does so with confidence ``1 - alpha``, and its ends are ± the TDI's upper bound.

        Parameters
        ----------
        p, **options
            As for `tdi`.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> [round(end, 4) for end in res.tolerance_interval(0.95)]
        [-0.1305, 0.1305]
        """
        bound = self.tdi(p, **options).bound
        return -bound, bound

    def test(
        self,
        p: float,
        delta: float,
        *,
        pair: Sequence[Any] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        index: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test whether more than a share of the differences lie within a margin.

        Rejecting shows agreement. The test rejects when the bound of ``tdi(p)`` is below `delta`,
        which is when that of ``cp(delta)`` is above `p`; only Lin's two tests can disagree.

        Parameters
        ----------
        p, delta : float
            The share and the margin that agreement requires.
        alpha : float
            The level of the test.
        index : {"tdi", "cp"}, optional
            With ``inference="lin"``, which of his tests to run; by default that of the TDI.
        pair, inference, n_resamples, rng, n_jobs, progress
            As for `tdi`.

        Returns
        -------
        HypothesisTest
            Its statistic is the estimated CP; for Lin's tests, a standard normal deviate.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_moments(mean=0.011, sd=0.044, n=15).fit()
        >>> round(res.test(p=0.95, delta=0.14).pvalue, 3)
        0.026
        """
        p, delta, alpha = check_share(p), check_margin(delta), check_level(alpha)
        check_choice("index", index, ("tdi", "cp", None))
        if index is not None and inference != "lin":
            raise DataError('index is for inference="lin": the other tests serve both indices.')
        bounds = self._one(pair)._bounds(inference, MonteCarlo(n_resamples, rng, n_jobs, progress))
        if isinstance(bounds, LinBounds):
            return bounds.test(p, delta, alpha, index or "tdi")
        return bounds.test(p, delta, alpha)

    def anova(self, *, pair: Sequence[Any] | None = None) -> pd.DataFrame:
        """Give the one-way analysis of variance of replicated differences.

        With unequal replicates the subjects' row is that of unweighted means, at the harmonic
        mean number of replicates. Its F test is of a subject-by-method interaction.

        Parameters
        ----------
        pair : pair of labels, optional
            As for `tdi`.

        Returns
        -------
        DataFrame
            Rows ``subject`` and ``error``, with the columns of statsmodels' ``anova_lm``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.TDIModel.from_anova(5.971, 2209.9, 629.68, n_subjects=17, n_replicates=2).fit()
        >>> res.anova()["df"].tolist()
        [16, 17]
        """
        anova = self._one(pair)._anova
        if not anova.is_replicated:
            raise DataError("An ANOVA table needs replicates, and each subject has one pair.")
        df = np.array([anova.n - 1, anova.df[0]], int)
        squares = np.array([anova.var_means / (1 - anova.share[0]), anova.within[0]])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.array([squares[0] / squares[1], np.nan])
        table = {"df": df, "sum_sq": df * squares, "mean_sq": squares, "F": ratio}
        return pd.DataFrame(table | {"PR(>F)": special.fdtrc(*df, ratio)}, ["subject", "error"])

    # Reporting.

    def _cautions(self) -> list[str]:
        anova, found, notes = self._anova, self.model._differences, []
        if self._params["sd"] == 0:
            notes.append("Every difference is the same, so the intervals have no width.")
        elif self._params.get("var_between") == 0:
            notes.append(
                "The between-subject variance of the differences is estimated at zero, so the "
                "two mean squares were pooled."
            )
        if 0 < anova.df[0] < _FEW_DF:
            notes.append(
                f"The within-subject variance rests on {counted(int(anova.df[0]), 'repeated pair')}"
                ", which widens the bounds."
            )
        if found is None:
            return notes
        notes += trend_notes(
            found, "Try transforming the readings, or BlandAltmanModel with trend=True."
        )
        advice = 'inference="nonparametric" does not assume that they are.'
        return notes + normality_notes(found.subjects.means, found.rounding, advice)

    def _facts(self) -> list[tuple[str, str]]:
        return [("Differences", self._compared), *self._pairing_facts(list(self.model._sizes))]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        if not self._anova.is_replicated:
            return []
        table = self.anova()
        rows = [
            [name, f"{df:,}", number(squares, digits)]
            for name, df, squares in zip(
                ("Subjects", "Error"), table["df"], table["mean_sq"], strict=True
            )
        ]
        return [Table(["Source", "df", "Mean square"], rows, "ANOVA of the differences")]

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        kinds: dict[str, Any] = {
            "difference": plots.tdi_plot,
            "cp": plots.cp_plot,
            "qq": plots.differences_qq,
        }
        if self.model._measurements is None:
            kinds = {"cp": kinds.pop("cp"), **kinds}
        return {kind: partial(plots.of_pair, self, draw) for kind, draw in kinds.items()}


class SeveralTDIResults(SeveralMethods, TDIResults):
    """`TDIResults` for each of several methods against the reference."""

    def _inference(self, inference: str | None) -> str:
        # Pairs with and without replicates share no default, but their intervals need none.
        return next(iter(self._fits.values()))._inference(inference)
