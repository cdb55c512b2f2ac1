"""Deming regression of one method on another."""

from typing import Any

import numpy as np

from agreemod.base._estimates import CovType
from agreemod.data._errors import DataError, check_between, check_choice, counted, listing, show
from agreemod.structural.regression._deming_results import DemingResults
from agreemod.structural.regression._deming_source import DemingSource
from agreemod.structural.regression._model import RegressionModel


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

    def _prepare(self) -> None:
        super()._prepare()
        data = self._data
        if self.weighted and (bad := data.y <= 0).any():
            row = int(bad.argmax())
            raise DataError(
                "Weighted Deming regression assumes a constant CV, so it needs positive readings, "
                f"but {counted(int(bad.sum()), 'reading')} {'is' if bad.sum() == 1 else 'are'} "
                f"not: subject {show(data.subject.label(row))} has {data.y[row]:g} by "
                f"{show(data.method.label(row))}. Use weighted=False or PassingBablokModel, or set "
                "readings below the limit of detection to NaN."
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
            raise DataError(
                f"There is no Deming line: {listing(points.methods)} are "
                + ("uncorrelated" if unrelated else "too weakly related for it to settle")
                + ". Check that the readings are paired correctly"
                + ", or use weighted=False" * self.weighted
                + "."
            )
        if self.weighted and source.point["slope"] < 0:
            raise DataError(
                f"Weighted Deming regression needs methods that rise together, but the slope of "
                f"{listing(points.methods)} is {source.point['slope']:.2g}. Check that the "
                "readings are paired correctly, or use weighted=False."
            )
        return DemingResults(self, points, source, cov_type)
