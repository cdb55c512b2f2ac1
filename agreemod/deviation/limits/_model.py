"""Bland and Altman's limits of agreement."""

from typing import Any, Literal

import numpy as np
from typing_extensions import override

from agreemod.base._builder import one_occasion
from agreemod.base._estimates import CovType
from agreemod.data._errors import DataError, check_between, check_choice
from agreemod.deviation._model import DifferenceModel
from agreemod.deviation.limits._comparison import NormalLimits, QuantileLimits
from agreemod.deviation.limits._results import BlandAltmanResults
from agreemod.deviation.limits._source import MagnitudeTrend, MatchedReadings
from agreemod.inference._paired import is_paired, pair_differences, unpaired_differences


class BlandAltmanModel(DifferenceModel):
    r"""The bias between two methods, and the limits that hold most of their differences.

    For the difference :math:`D` between single readings of a subject, the limits are

    .. math:: \mathrm{E}(D) \pm 1.96\,\mathrm{SD}(D).

    With replicates every subject has the same weight, and the SD is still that of single
    readings. Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The readings.
    exog : None
        This model takes no covariates.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The method that is subtracted; by default the first. With three or more methods, each of
        the others is compared with it.
    replicate, time : str or array_like, optional
        The label that readings taken together share; in wide data, ``"replicate"`` pairs columns
        by position. Without it replicates are unpaired, and a subject's true value must not
        change between them. The two names mean the same.
    scale : {"difference", "ratio", "percent"}
        Other minus reference; other over reference, analysed as logarithms; or the difference
        as a percentage of the two methods' mean.
    trend : bool
        Whether the bias and the SD are straight lines in the mean of the two readings.
    multiplier : float
        The SDs from the bias to each limit.

    See Also
    --------
    BlandAltmanResults : What `fit` returns, and its choices of ``inference``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.params[["lower_limit", "upper_limit"]].round().tolist()
    [-566.0, 2791.0]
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
        replicate: Any = None,
        time: Any = None,
        scale: Literal["difference", "ratio", "percent"] = "difference",
        trend: bool = False,
        multiplier: float = 1.96,
    ) -> None:
        check_choice("scale", scale, ("difference", "ratio", "percent"))
        check_choice("trend", trend, (True, False))
        self.reference, self._scale, self._has_trend = reference, scale, bool(trend)
        self._multiplier = check_between("multiplier", multiplier, 0, np.inf)
        factors = {"replicate": one_occasion(time, replicate)}
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=factors
        )

    @override
    def _reduce(self, reference: int) -> None:
        data, scale, paired = self._data, self._scale, is_paired(self._data)
        if not paired:
            differences, subjects = unpaired_differences(data, reference, scale)
        if paired or self._has_trend:
            differences = pair_differences(data, reference, scale)
        if paired:
            subjects = differences.subjects
        trend = MagnitudeTrend.of(differences) if self._has_trend else None
        self._pairs = MatchedReadings(
            data, self.reference, scale, self._multiplier, paired, differences, subjects, trend
        )

    def fit(
        self,
        estimator: Literal["moments", "least-squares", "nonparametric"] | None = None,
        *,
        cov_type: CovType = "nonrobust",
    ) -> BlandAltmanResults:
        """Fit the model.

        Parameters
        ----------
        estimator : {"moments", "least-squares", "nonparametric"}, optional
            By default the mean and the SD, or with a trend their least-squares lines.
            ``"nonparametric"`` takes the median, and for limits the quantiles at which normal
            limits would lie: 2.5% and 97.5% for a `multiplier` of 1.96. It has no trend.
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` gives standard errors and intervals that do not assume normal
            differences. The limits themselves still do, unless they are nonparametric.

        Returns
        -------
        BlandAltmanResults

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> model.fit().bias
        1112.5
        >>> list(model.fit("nonparametric").params.index)
        ['bias', 'lower_limit', 'upper_limit']
        """
        check_choice("estimator", estimator, ("moments", "least-squares", "nonparametric", None))
        if estimator is not None and (estimator == "least-squares") != self._has_trend:
            raise DataError(
                f'estimator="{estimator}" is for trend={not self._has_trend}. Change trend, or '
                "leave out the estimator."
            )
        kind = QuantileLimits if estimator == "nonparametric" else NormalLimits
        return BlandAltmanResults(self, [kind(part._pairs) for part in self._compared()], cov_type)
