"""Bland and Altman's limits of agreement."""

from typing import Any, Literal

import numpy as np

from agreemod.data._errors import check_between, check_choice
from agreemod.deviation._differences import differences, is_paired, unpaired
from agreemod.deviation._two_methods import DifferenceModel
from agreemod.deviation.limits._results import BlandAltmanResults, SeveralLimitsResults
from agreemod.deviation.limits._trend import Trend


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
    replicate : str or array_like, optional
        The label that readings taken together share; in wide data, ``"replicate"`` pairs columns
        by position. Without it replicates are unpaired, and a subject's true value must not
        change between them.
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
        groups: Any,
        method: Any,
        missing: str = "drop",
        reference: Any = None,
        replicate: Any = None,
        scale: Literal["difference", "ratio", "percent"] = "difference",
        trend: bool = False,
        multiplier: float = 1.96,
    ) -> None:
        check_choice("scale", scale, ("difference", "ratio", "percent"))
        check_choice("trend", trend, (True, False))
        self.reference, self._scale, self._has_trend = reference, scale, bool(trend)
        self._multiplier = check_between("multiplier", multiplier, 0, np.inf)
        named = {"replicate": replicate}
        super().__init__(endog, exog, groups=groups, method=method, missing=missing, columns=named)

    def _reduce(self, reference: int) -> None:
        data = self._data
        self._paired = is_paired(data)
        if not self._paired:
            found, self._subjects = unpaired(data, reference, self._scale)
        if self._paired or self._has_trend:
            found = differences(data, reference, self._scale)
        if self._paired:
            self._subjects = found.subjects
        self._differences, self._trend = found, Trend.of(found) if self._has_trend else None

    def fit(self) -> BlandAltmanResults:
        """Fit the model.

        Returns
        -------
        BlandAltmanResults

        Examples
        --------
        >>> import agreemod as am
        >>> am.BlandAltmanModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit().bias
        1112.5
        """
        return SeveralLimitsResults(self) if self._parts else BlandAltmanResults(self)
