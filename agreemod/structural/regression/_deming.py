"""Deming regression, plain or weighted: the line, its jackknife, its results and its model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import override

from agreemod.base._analysis import Wording
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._model import AgreementModel
from agreemod.data._errors import (
    NotEstimableError,
    check_between,
    check_choice,
    counted,
    listing,
    show,
)
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._pairs import ReadingPairs
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._implied import (
    Cause,
    Gap,
    ImpliedDifferences,
    normal_figures,
    option_cause,
)
from agreemod.inference._delta import Components, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import BCa, Bootstrap, Interval, IntervalMethod
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust, failed_deletions
from agreemod.inference._sources import Deletions, Source
from agreemod.report._format import p_equals
from agreemod.structural._line import LinePoints, bias, line_components, line_estimand
from agreemod.structural._line_results import EXACT, OUTLIER, LineResults
from agreemod.structural.regression._model import AVERAGED, RegressionModel
from agreemod.structural.sem._line import indices
from agreemod.structural.sem._moments import balanced

_MAX_ITERATIONS, _TOLERANCE = 500, 1e-11
# Beyond this many subjects, the jackknife of a weighted line takes one Newton step, not a refit.
MOST_REFITTED = 200


class DemingSource(Source):
    """The structural line for a known ratio of errors, from weighted moments.

    A line is an array whose last axis holds the bias at the mean of x, and the slope.
    """

    def __init__(self, points: LinePoints, error_ratio: float, weighted: bool) -> None:
        self.x, self.y, self.n_units = points.x, points.y, len(points.x)
        self.error_ratio, self.weighted, self.cost = error_ratio, weighted, 8 * self.n_units
        self._centre, self._offset = self.x.mean(), np.mean(self.y - self.x)
        x, y = self.x - self._centre, self.y - self.y.mean()
        self._terms = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
        self._line = self._fit(np.ones((1, self.n_units)))[0]
        self.point = self._parts(self._line)

    def _parts(self, line: Array) -> Components:
        return line_components(self._centre, line[..., 0], line[..., 1])

    def _solve(self, sums: Array) -> Array:
        """Fit a line to each row of weighted sums of the terms."""
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y, xx, xy, yy = (sums[:, 1:] / sums[:, :1]).T
        statistics: dict[str, Any] = {"var_ref": xx - x * x, "cross": xy - x * y}
        # Sums of equal readings leave a variance that is only rounding error.
        flat = statistics["var_ref"] <= 1e-13 * xx
        statistics |= {"var_test": yy - y * y, "within_ref": 1.0, "within_test": self.error_ratio}
        m = balanced(self.n_units, (1, 1), mean_ref=x, mean_diff=self._offset + y - x, **statistics)
        estimates = indices(m, "ratio")
        lines = np.column_stack([estimates["intercept"], estimates["slope"]])
        return np.where((np.isfinite(lines).all(1) & ~flat)[:, None], lines, np.nan)

    def residuals(self, line: Array) -> Array:
        """Return the points' vertical distances from each line."""
        return self.y - self.x - bias(self._centre, line[..., :1], line[..., 1:], self.x)

    def weights(self, line: Array) -> Array:
        """Return Linnet's weights: one over the squared mean of a point's true values."""
        slope, ratio = line[..., 1:], self.error_ratio
        # Each estimate lies between the point and the line, and the mean weighs them by precision.
        level = (
            ratio * self.x
            + self.y
            + ratio * (slope - 1) / (ratio + slope**2) * self.residuals(line)
        )
        return (self._centre * (1 + ratio) / level) ** 2

    def _fit(self, counts: Array) -> Array:
        if not self.weighted:
            return self._solve(counts @ self._terms)
        lines = self._solve(counts * (self._centre / (self.x + self.y)) ** 2 @ self._terms)
        unconverged, units = np.arange(len(lines)), np.array([self._centre, 1])
        for iteration in range(_MAX_ITERATIONS):
            step = self._solve(counts[unconverged] * self.weights(lines[unconverged]) @ self._terms)
            step -= lines[unconverged]
            # Half steps stop a line from oscillating between two solutions.
            lines[unconverged] += step if iteration < 20 else step / 2
            size = (abs(step) / (units + abs(lines[unconverged]))).max(1)
            if not len(unconverged := unconverged[size > _TOLERANCE]):
                break
        lines[unconverged] = np.nan
        return lines

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._parts(self._fit(weights))

    @override
    def leave_out(self) -> Deletions:
        n, line = self.n_units, self._line
        if self.weighted and n <= MOST_REFITTED:
            return Deletions(self.reweighted(1 - np.eye(n)), units=np.arange(n))
        terms = self._terms * (self.weights(line)[:, None] if self.weighted else 1)
        lines = self._solve(terms.sum(0) - terms)
        if self.weighted:
            steps = 1e-6 * np.array([min(self.x.min(), self.y.min()), 1])
            up, down = (
                self._solve(self.weights(line + sign * np.diag(steps)) @ self._terms)
                for sign in (1, -1)
            )
            feedback = (up - down) / (2 * steps[:, None])
            lines = line + (lines - line) @ np.linalg.inv(np.eye(2) - feedback)
        return Deletions(self._parts(lines), units=np.arange(n))

    @property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """The jackknife covariance, which Linnet uses for Deming regression."""
        values = stack(self.deletions.parts)
        values = values[np.isfinite(values).all(1)]
        return np.cov((values - values[0]).T, ddof=0) * (len(values) - 1)


class DemingDifferences(ImpliedDifferences):
    """The differences that a Deming line implies, given each subject's estimated true value.

    A point's residual r is independent of that estimate, and adds r (lambda + b) / (lambda + b^2)
    to its difference. Replicates are averaged, so with them the line implies the bias alone.
    """

    fallback = "BlandAltmanModel describes the differences without a line; observed() counts them."

    def __init__(self, data: Measurements, reference: Any, source: DemingSource) -> None:
        super().__init__(data, reference)
        self._reference_code = 0 if reference is None else data.method.position(reference)
        self._weighted, self._averaged = source.weighted, data.counts.max() > 1
        # Under a constant CV the few highest samples decide the SD of all the differences.
        self.long_tailed = source.weighted
        line = np.array([source.point["shift"], source.point["slope"]])
        residuals, slope, ratio = source.residuals(line), line[1], source.error_ratio
        errors = residuals * (ratio + slope) / (ratio + slope**2)
        self._means = source.y - source.x - errors
        shape = 1 / source.weights(line) if source.weighted else np.ones(len(errors))
        self._variances = shape * np.mean(errors**2 / shape)

    def _biases(self, methods: tuple[int, int]) -> Array:
        return self._means if methods[0] == self._reference_code else -self._means

    @override
    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        if self._averaged:
            return None
        subject = self.data.subject.codes[pairs.first]
        return self._biases(pairs.methods)[subject], self._variances[subject]

    @override
    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        biases = self._biases(methods)
        figures = normal_figures(biases, np.sqrt(self._variances), 1 / len(biases))
        return {"bias": figures["bias"]} if self._averaged else figures

    @override
    def causes(self, gap: Gap) -> Sequence[Cause]:
        explanation = f"It assumes errors with a constant {'CV' if self._weighted else 'SD'}."
        return [option_cause(explanation, weighted=not self._weighted)]


class DemingJackknife(IntervalMethod[DemingSource]):
    """The estimate plus or minus Student's t times the jackknife's standard error."""

    key = "jackknife"

    @override
    def limits(
        self, estimand: Estimand[DemingSource], tail: float, options: MonteCarlo
    ) -> Interval:
        steps = special.stdtrit(estimand.source.n_units - 2, [tail, 1 - tail])
        interval = Interval(estimand.estimate[:, None] + np.outer(estimand.se, steps), "jackknife")
        return replace(interval, notes=failed_deletions(estimand.jackknife, "subject"))


_REFUSALS = {"gci": "is for StructuralModel(error_ratio=), which has exact limits for the slope"}


class DemingResults(LineResults):
    """A fitted `DemingModel`.

    `params` holds ``intercept`` and ``slope``. `test_identity` tests them together, `bias_at`
    gives the bias at decision levels, and `convert` turns one method's readings into the other's.

    The choices of ``inference`` are:

    - ``"jackknife"`` (default): Linnet's, with Student's t on n - 2 degrees of freedom.
    - ``"robust"``: the same, widened for skewness and long tails in the subjects' influence.
    - ``"bootstrap"``, ``"bca"``: resample subjects.

    The plots are ``"line"`` (the points, identity, and the fitted line with its confidence band;
    it takes ``band``, ``alpha``, ``inference`` and ``digits``) and ``"residuals"``.

    ``plot("bias")`` draws `bias_at` over the range of the reference, with the differences. It takes
    ``percent``, ``by`` (a column that marks the points) and ``margin`` (the allowable bias).

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["slope"].round(1).tolist()
    [1.1, 2.1]
    """

    _points: LinePoints

    def __init__(
        self, model: AgreementModel, points: LinePoints, source: DemingSource, cov_type: CovType
    ) -> None:
        methods = (
            DemingJackknife(),
            Robust(DemingJackknife()),
            Bootstrap[DemingSource](),
            BCa[DemingSource](),
        )
        estimator = "weighted" if source.weighted else "ml"
        estimates = Estimates(line_estimand(source), methods, cov_type, _REFUSALS)
        super().__init__(model, estimates, estimator=estimator)
        self._source, self._points = source, points
        if source.weighted:
            self._assumed_floor = 0.0

    @override
    def _wording(self) -> Wording:
        analysis = (
            f"Deming regression line for a ratio of error variances of {self._source.error_ratio:g}"
        )
        wording = Wording(
            title="Deming regression",
            headline="slope",
            index_name="Deming slope",
            estimator_name="maximum likelihood",
            citation="Deming 1943; Linnet 1993",
            analysis_name=analysis,
            direction=self._direction(),
            model=self._model_sentences,
            facts=self._facts,
            findings=self._findings,
        )
        if not self._source.weighted:
            return wording
        return replace(
            wording,
            title="Weighted Deming regression",
            estimator_name="iterative reweighting for a constant CV",
            citation="Linnet 1990",
            analysis_name=f"weighted {analysis}",
        )

    def _model_sentences(self) -> list[str]:
        reference, other = self._points.methods
        spread = "coefficient of variation" if self._source.weighted else "standard deviation"
        ratio = self._source.error_ratio
        return self._line_sentences(
            f"The errors were taken to be independent, with a constant {spread}, and the ratio of "
            f"their variances ({other} over {reference}) to be {ratio:g}."
        )

    @override
    def _fit_notes(self) -> list[Note]:
        notes = [AVERAGED] if self.nobs > 2 * self.n_groups else []
        return notes if self._residuals.any() else [*notes, EXACT]

    @override
    def _assumptions(self) -> Mapping[str, str]:
        return {"influential_subject": OUTLIER}

    @override
    def _implied_differences(self) -> ImpliedDifferences:
        return DemingDifferences(self._data, getattr(self.model, "reference", None), self._source)

    @override
    def _run_checks(self) -> list[Check]:
        checks = [*super()._run_checks(), self._slope_sign_check()]
        if self._residuals.any():
            checks += [self._relation_check(), self._weights_check(), self._curve_check()]
        return checks

    def _relation_check(self) -> Check:
        df, r = self.n_groups - 2, np.corrcoef(self._points.x, self._points.y)[0, 1]
        check = Check("weak_slope", r, special.betainc(df / 2, 0.5, 1 - r * r))
        if check.pvalue < 0.05 and abs(r) > 0.5:
            return check
        return check.flagged(
            f"The methods are only weakly related (correlation {r:.2f}), so the slope depends "
            "mostly on the assumed ratio of errors, and its interval may be too short.",
            "Check that the readings are paired correctly, or widen the range of the samples.",
        )

    def _weights_check(self) -> Check:
        scatter, weighted = self._scatter, self._source.weighted
        check = Check("spread_grows", scatter.statistic, scatter.pvalue)
        # Weights that are only partly wrong cost little, and the jackknife allows for them.
        nearer_cv = scatter.floor < np.median(self._points.x) / 2
        if not scatter.shape_rejected or nearer_cv == weighted:
            return check
        if min(self._points.x.min(), self._points.y.min()) <= 0:
            return check
        return check.flagged(
            f"The scatter about the line is nearer a constant {'SD' if weighted else 'CV'} than "
            f"the constant {'CV' if weighted else 'SD'} that this fit assumes "
            f"({p_equals(scatter.pvalue)}), so the {'lowest' if weighted else 'highest'} samples "
            "weigh too much.",
            f"Use weighted={not weighted}.",
        )

    def _curve_check(self) -> Check:
        """Test a quadratic term in the residuals, with an error that allows for any scatter."""
        levels = self._points.x + self._residuals / (2 * self.slope)
        shape = self._points.x + self._points.y if self._source.weighted else np.ones(len(levels))
        design = np.vander((levels - levels.mean()) / levels.std(), 3, True) / shape[:, None]
        basis, residuals = np.linalg.qr(design)[0], self._residuals / shape
        effects, unleveraged = basis.T @ residuals, 1 - (basis**2).sum(1)
        if len(np.unique(levels)) < 6 or unleveraged.min() < 1e-8:
            return Check("nonlinear")
        contributions = basis[:, 2] * (residuals - basis @ effects) / unleveraged
        with np.errstate(divide="ignore"):
            statistic = abs(effects[2]) / np.linalg.norm(contributions)
        check = Check("nonlinear", statistic, 2 * special.stdtr(self.n_groups - 3, -statistic))
        if check.pvalue >= 0.01 or effects[2] ** 2 < 0.05 * residuals @ residuals:
            return check
        return check.flagged(
            f"The relation is not linear ({p_equals(check.pvalue)} for a quadratic term).",
            'Look at plot("residuals"). Transform the readings, or fit a narrower range.',
        )

    def _facts(self) -> list[tuple[str, str]]:
        reference, other = self._points.methods
        kind = "CV" if self._source.weighted else "SD"
        ratio = f"{self._source.error_ratio:g} ({other} over {reference})"
        pvalue = self._identity(None, 0.05).pvalue
        identity = "none" if np.isnan(pvalue) else f"{p_equals(pvalue)} for slope 1 and intercept 0"
        return [
            self._equation(),
            ("Assumed", f"a constant {kind}; error variance ratio {ratio}"),
            ("Joint test", identity),
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        pvalue = self._identity(None, 0.05).pvalue
        joint = f"A joint test of slope 1 and intercept 0 gave {p_equals(pvalue)}."
        findings = self._intercept_findings(frame, digits)
        return [*findings, joint] if np.isfinite(pvalue) else findings


class DemingModel(RegressionModel):
    r"""Deming regression: the line between two methods whose errors are in a known ratio.

    With :math:`\lambda` the `error_ratio`, the line and the true values :math:`u` minimise

    .. math:: \sum_i w_i \left[(x_i - u_i)^2 + (y_i - a - b u_i)^2 / \lambda\right].

    It is `StructuralModel`'s line for single readings. Replicates are averaged, with a note. Most
    callers use `from_wide` or `from_formula`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The readings.
    exog : None
        Covariates are refused.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The method on the x axis; by default the first.
    error_ratio : float
        The other method's error variance divided by the reference's: the square of the ratio of
        their SDs, or of their CVs. With replicates, it is that of their means.
    weighted : bool
        Whether the errors have a constant CV, and not a constant SD. The weights are then one
        over the squared estimated level, and every reading must be positive.

    See Also
    --------
    DemingResults : What `fit` returns, and its choices of ``inference``.
    PassingBablokModel : A line that outliers barely move.
    StructuralModel : Estimates the ratio of errors from replicates.

    References
    ----------
    Linnet, K. (1990). Estimation of the linear relationship between the measurements of two
    methods with proportional errors. *Statistics in Medicine* 9, 1463-1473.

    Linnet, K. (1993). Evaluation of regression procedures for methods comparison studies.
    *Clinical Chemistry* 39, 424-432.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> round(res.slope, 1)
    1.6
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        error_ratio: float = 1.0,
        weighted: bool = False,
    ) -> None:
        check_choice("weighted", weighted, (True, False))
        self.reference, self.weighted = reference, bool(weighted)
        self.error_ratio = check_between("error_ratio", error_ratio, 0, np.inf)
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    @override
    def _prepare(self) -> None:
        super()._prepare()
        data = self._data
        if self.weighted and (bad := data.y <= 0).any():
            row = int(bad.argmax())
            raise NotEstimableError(
                "Weighted Deming regression assumes a constant CV, so it needs positive readings, "
                f"but {counted(int(bad.sum()), 'reading')} {'is' if bad.sum() == 1 else 'are'} "
                f"not: subject {show(data.subject.label(row))} has {data.y[row]:g} by "
                f"{show(data.method.label(row))}.",
                "Use weighted=False or PassingBablokModel, or set readings below the limit of "
                "detection to NaN.",
            )

    def fit(self, *, cov_type: CovType = "nonrobust") -> DemingResults:
        """Fit the line.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, intervals and tests allow for skewed and long-tailed readings.

        Returns
        -------
        DemingResults

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> model.fit().params.index.tolist()
        ['intercept', 'slope']
        """
        points = self._points
        source = DemingSource(points, self.error_ratio, self.weighted)
        unrelated = abs(np.corrcoef(points.x, points.y)[0, 1]) < 1e-12
        if unrelated or np.isnan(source.point["slope"]):
            cause = "uncorrelated" if unrelated else "too weakly related for the fit to converge"
            alternative = ", or use weighted=False" if self.weighted else ""
            raise NotEstimableError(
                f"There is no Deming line: {listing(points.methods)} are {cause}.",
                f"Check that the readings are paired correctly{alternative}.",
            )
        if self.weighted and source.point["slope"] < 0:
            raise NotEstimableError(
                "Weighted Deming regression needs methods that rise together, but the slope of "
                f"{listing(points.methods)} is {source.point['slope']:.2g}.",
                "Check that the readings are paired correctly, or use weighted=False.",
            )
        return DemingResults(self, points, source, cov_type)
