"""Passing and Bablok's rank regression of one method on another."""

from typing import Any

import numpy as np
from scipy import stats

from agreemod.base._estimates import CovType
from agreemod.data._errors import DataError, listing, show
from agreemod.structural.regression._model import RegressionModel
from agreemod.structural.regression._passing_results import PassingBablokResults
from agreemod.structural.regression._passing_slopes import Slopes
from agreemod.structural.regression._passing_source import PassingSource


class PassingBablokModel(RegressionModel):
    r"""Passing–Bablok regression: a robust line between two methods that both have error.

    The slope :math:`b` is the median of the slopes between all pairs of subjects, shifted by
    the number below -1, and the intercept is

    .. math:: a = \operatorname{median}(y_i - b x_i).

    The methods must rise together, and their errors should be in the ratio of the slope.
    Replicates are averaged, with a note. Most callers use `from_formula` or `from_wide`, which
    take the same options.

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

    See Also
    --------
    PassingBablokResults : What `fit` returns, and its choices of ``inference``.
    DemingModel : A more precise line, if there are no outliers.
    StructuralModel : Lines from replicates.

    References
    ----------
    Passing, H. and Bablok, W. (1983). A new biometrical procedure for testing the equality of
    measurements from two different analytical methods. *Journal of Clinical Chemistry and
    Clinical Biochemistry* 21, 709-720.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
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
    ) -> None:
        self.reference = reference
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    def _prepare(self) -> None:
        super()._prepare()
        points = self._points
        tau, self._unrelated = stats.kendalltau(points.x, points.y, alternative="greater")
        if tau <= 0:
            raise DataError(
                f"Passing–Bablok regression needs methods that rise together, but Kendall's tau "
                f"of {listing(points.methods)} is {tau:.2f}. Check that the readings are paired "
                "correctly; if one scale runs the other way, change its sign."
            )

    def fit(self, *, cov_type: CovType = "nonrobust") -> PassingBablokResults:
        """Fit the line.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, standard errors and intervals allow for errors that change with the
            level, and the intercept's for the error of the line's height.

        Returns
        -------
        PassingBablokResults

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.PassingBablokModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> model.fit().params.index.tolist()
        ['intercept', 'slope']
        """
        slopes = Slopes(self._points.x, self._points.y)
        slope = slopes.median()
        if not 0 < slope < np.inf:
            raise DataError(
                f"Method {show(self._points.methods[slope <= 0])} has so many tied readings that "
                f"the median slope is {slope:g}. Use readings with more digits, or a wider range."
            )
        source = PassingSource(self._points, slopes, slope)
        return PassingBablokResults(self, self._points, source, self._unrelated, cov_type)
