"""Bioequivalence of formulations in a crossover."""

from typing import Any

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.bioequivalence._design import with_design
from agreemod.bioequivalence._results import BioequivalenceResults
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.data._sources import LongData
from agreemod.diagnostics._crossover import check_natural_log


class BioequivalenceModel(AgreementModel):
    r"""Average, reference-scaled, population and individual bioequivalence, from a crossover.

    The response is the natural logarithm of an exposure, as in ``"np.log(auc) ~ formulation"``.
    For subject :math:`i` in period :math:`k`,

    .. math:: y_{ik} = \mathrm{sequence} + \mathrm{subject}_i + \mathrm{period}_k
        + \mathrm{formulation} + e_{ik}.

    The design may be 2×2, a partial replicate or a full replicate, with dropouts. Three or more
    formulations are compared with the reference two at a time, each from the rows of those two
    alone. Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The logged readings.
    exog : None
        Covariates are refused.
    groups, method : array_like
        Each reading's subject and formulation.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The reference formulation; by default the first.
    sequence : str or array_like, optional
        Each subject's sequence. By default it is read from the periods.
    period : str or array_like, optional
        Each reading's period. `sequence` can stand in for it in a 2×2 crossover, and in wide
        data whose sequences spell out the formulations' labels, as ``"TRTR"`` does.

    See Also
    --------
    BioequivalenceResults : What `fit` returns, with the tests.
    StructuralModel : Individual bioequivalence, one hypothesis at a time.

    References
    ----------
    Food and Drug Administration (2001). *Statistical approaches to establishing bioequivalence*.

    Hyslop, T., Hsuan, F. and Holder, D. J. (2000). A small sample confidence interval approach to
    assess individual bioequivalence. *Statistics in Medicine* 19, 2885-2897.

    Examples
    --------
    >>> import agreemod as am
    >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
    ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
    >>> res = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order").fit()
    >>> res.average().equivalent
    True
    """

    _factor_options = ("sequence", "period", "replicate")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        sequence: Any = None,
        period: Any = None,
    ) -> None:
        if sequence is None and period is None:
            raise DataError(
                "A crossover's analysis must allow for its periods: name their column with "
                "period=, and that of the sequences with sequence=."
            )
        self.reference = reference
        columns = {"sequence": sequence, "period": period}
        if period is None and isinstance(endog, LongData) and endog.origins:
            # A formulation's wide columns are in the order in which it was taken.
            columns["replicate"] = "replicate"
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=columns
        )

    def _adopt(self, data: Measurements) -> None:
        self._check_methods(data)
        self._check_sample(data)
        super()._adopt(with_design(data))

    def _prepare(self) -> None:
        check_natural_log(self._data.formula.response)
        method = self._data.method
        code = 0 if self.reference is None else method.position(self.reference)
        self._reference = method.labels[code]

    def fit(self, *, cov_type: CovType = "nonrobust") -> BioequivalenceResults:
        """Fit the model.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, intervals and verdicts assume neither normal errors nor one error
            variance. Regulators specify the default.

        Returns
        -------
        BioequivalenceResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = {"order": ["RT", "TR"] * 3, "R": [4.1, 5.2, 4.6, 3.9, 4.4, 5.0],
        ...         "T": [4.2, 5.1, 4.6, 4.0, 4.3, 5.1]}
        >>> model = am.BioequivalenceModel.from_wide(data, ["R", "T"], sequence="order")
        >>> model.fit().params.index.tolist()
        ['ratio', 'mean_diff', 'cv_within']
        """
        return BioequivalenceResults(self, self._reference, cov_type)
