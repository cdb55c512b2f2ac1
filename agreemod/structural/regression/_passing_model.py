"""Passing and Bablok's rank regression of one method on another."""

from typing import Any

import numpy as np
from scipy import stats

from agreemod.base._model import AgreementModel
from agreemod.data._errors import DataError, listing, show
from agreemod.data._measurements import Measurements
from agreemod.structural.regression._passing_results import PassingBablokResults
from agreemod.structural.regression._passing_slopes import Slopes


class PassingBablokModel(AgreementModel):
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
    StructuralModel : Deming regression, and lines from replicates.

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

    _max_methods = 2

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any,
        method: Any,
        missing: str = "drop",
        reference: Any = None,
    ) -> None:
        self._reference = reference
        super().__init__(endog, exog, groups=groups, method=method, missing=missing)

    def _adopt(self, data: Measurements) -> None:
        self._check_methods(data)
        self._check_sample(data)
        paired = data.only_subjects(data.counts.min(1) > 0, "a point needs both methods")
        if len(paired.subject) < self._min_subjects:
            raise DataError(
                f"Too few subjects in column {show(data.subject.name)} have a reading by both "
                f"methods: {listing(paired.subject.labels)}. A line needs {self._min_subjects}."
            )
        super()._adopt(paired)

    def _prepare(self) -> None:
        data = self._data
        code = 0 if self._reference is None else data.method.position(self._reference)
        self._methods = list(data.method.labels[[code, 1 - code]])
        self._x, self._y = data.cell_means().T[[code, 1 - code]]
        for label, values in zip(self._methods, (self._x, self._y), strict=True):
            if np.ptp(values) == 0:
                raise DataError(
                    f"Method {show(label)} gives every subject the same value ({values[0]:g}), "
                    "so there is no line. Check that it is the right column."
                )
        tau, self._unrelated = stats.kendalltau(self._x, self._y, alternative="greater")
        if tau <= 0:
            raise DataError(
                f"Passing–Bablok regression needs methods that rise together, but Kendall's tau "
                f"of {listing(self._methods)} is {tau:.2f}. Check that the readings are paired "
                "correctly; if one scale runs the other way, change its sign."
            )

    def fit(self) -> PassingBablokResults:
        """Fit the line.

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
        slopes = Slopes(self._x, self._y)
        slope = slopes.median()
        if not 0 < slope < np.inf:
            raise DataError(
                f"Method {show(self._methods[slope <= 0])} has so many tied readings that the "
                f"median slope is {slope:g}. Use readings with more digits, or a wider range."
            )
        return PassingBablokResults(self, slopes, slope)
