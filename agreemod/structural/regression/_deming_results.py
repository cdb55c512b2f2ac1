"""The results of a Deming regression."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.data._notes import Note
from agreemod.diagnostics._check import Check
from agreemod.inference._drawn import BCa, Bootstrap
from agreemod.inference._robust import Robust
from agreemod.report._format import p_equals
from agreemod.structural._bias import line_estimand
from agreemod.structural._line_results import OUTLIER, LineResults
from agreemod.structural._points import Points
from agreemod.structural.regression._deming_source import DemingSource, Tukey
from agreemod.structural.regression._model import AVERAGED
from agreemod.structural.sem._notes import EXACT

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

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.DemingModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.conf_int().loc["slope"].round(1).tolist()
    [1.1, 2.1]
    """

    _points: Points

    def __init__(
        self, model: AgreementModel, points: Points, source: DemingSource, cov_type: CovType
    ) -> None:
        methods = (Tukey(), Robust(Tukey()), Bootstrap[DemingSource](), BCa[DemingSource]())
        estimator = "weighted" if source.weighted else "ml"
        super().__init__(
            model,
            line_estimand(source),
            methods,
            estimator=estimator,
            cov_type=cov_type,
            refusals=_REFUSALS,
        )
        self._source, self._points = source, points
        self._title, self._citation = "Deming regression", "Deming 1943; Linnet 1993"
        self._estimator_name, self._index_name = "maximum likelihood", "Deming slope"
        if source.weighted:
            self._title, self._citation = "Weighted Deming regression", "Linnet 1990"
            self._estimator_name, self._floor = "iterative reweighting for a constant CV", 0.0
        self._analysis_name = (
            f"{'weighted ' * source.weighted}Deming regression line for a ratio of error variances "
            f"of {source.error_ratio:g}"
        )

    def _fit_notes(self) -> list[Note]:
        notes = [AVERAGED] * (self.nobs > 2 * self.n_groups)
        return notes + [EXACT] * (not self._residuals.any())

    def _assumptions(self) -> Mapping[str, str]:
        return {"influential_subject": OUTLIER}

    def _checks(self) -> list[Check]:
        if not self._residuals.any():
            return super()._checks()
        return [
            *super()._checks(),
            self._relation_check(),
            self._weights_check(),
            self._curve_check(),
        ]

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
        found, weighted = self._scatter, self._source.weighted
        check = Check("spread_grows", found.statistic, found.pvalue)
        # Weights that are only partly wrong cost little, and the jackknife allows for them.
        nearer_cv = found.floor < np.median(self._points.x) / 2
        if not found.overruled or nearer_cv == weighted:
            return check
        if min(self._points.x.min(), self._points.y.min()) <= 0:
            return check
        return check.flagged(
            f"The scatter about the line is nearer a constant {'SD' if weighted else 'CV'} than "
            f"the constant {'CV' if weighted else 'SD'} that this fit assumes "
            f"({p_equals(found.pvalue)}), so the {'lowest' if weighted else 'highest'} samples "
            "weigh too much.",
            f"Use weighted={not weighted}.",
        )

    def _curve_check(self) -> Check:
        """Test a quadratic term in the residuals, with an error that allows for any scatter."""
        levels = self._points.x + self._residuals / (2 * self.slope)
        shape = self._points.x + self._points.y if self._source.weighted else np.ones(len(levels))
        design = np.vander((levels - levels.mean()) / levels.std(), 3, True) / shape[:, None]
        basis, residuals = np.linalg.qr(design)[0], self._residuals / shape
        effects, left = basis.T @ residuals, 1 - (basis**2).sum(1)
        if len(np.unique(levels)) < 6 or left.min() < 1e-8:
            return Check("nonlinear")
        shares = basis[:, 2] * (residuals - basis @ effects) / left
        with np.errstate(divide="ignore"):
            statistic = abs(effects[2]) / np.linalg.norm(shares)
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
        return [*super()._findings(frame, digits), *[joint] * bool(np.isfinite(pvalue))]
