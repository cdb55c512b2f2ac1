"""The structural equation model and the error-in-equation model."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from typing_extensions import override

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_count,
    check_units,
    listing,
    show,
)
from agreemod.data._measurements import Measurements
from agreemod.diagnostics._crossover import check_sequences
from agreemod.structural._line import LinePoints
from agreemod.structural.sem._intervals import StructuralStudy
from agreemod.structural.sem._moments import (
    Reduction,
    StructuralMoments,
    from_published,
    replicate_counts,
)
from agreemod.structural.sem._results import StructuralResults
from agreemod.structural.sem._selection import check_options, identify


class StructuralModel(AgreementModel):
    r"""The line between two methods' true values, when both are measured with error.

    Subject :math:`i`'s readings by the reference and the test method are

    .. math:: R_{ij} = u_i + e_{Rij}, \qquad T_{ij} = \alpha + \beta u_i + q_i + e_{Tij},

    with the true value :math:`u`, the equation error :math:`q` and the measurement errors
    independent and normal. The model splits disagreement into a constant bias, a proportional
    bias, a subject-specific one and unequal precision. Most callers use `from_formula`,
    `from_wide` or `from_moments`. Subjects who lack a method are left out, with a note.

    Parameters
    ----------
    endog : array_like
        The readings; for bioequivalence, their natural logarithms.
    exog : None
        The model takes no covariates.
    groups, method : array_like
        Each reading's subject and method. A subject's readings by one method are replicates,
        and their number may vary.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    reference : label, optional
        The reference method; by default the first level.
    equation_error : bool or "auto", optional
        Whether the true values scatter about the line, which needs replicates of both methods.
        By default they do wherever the design can tell. ``"auto"`` chooses by
        `StructuralResults.lr_test` at the 5% level. If the equation variance comes out
        negative, the estimates are those of the model without it.
    error_ratio : float, optional
        For data without replicates (Deming regression): the test method's error variance
        divided by the reference's.
    sequence, period : str or array_like, optional
        A crossover's sequences and periods, whose effects are removed.

    See Also
    --------
    StructuralResults : What `fit` returns, and its choices of ``inference``.
    DemingModel : Deming regression as laboratories report it, plain or weighted.

    References
    ----------
    Carrasco, J. L. (2003). Doctoral thesis, Universitat de Barcelona, chapter 3: two articles
    with L. Jover on assessing individual bioequivalence by structural equation models.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> res = am.StructuralModel.from_formula("sbp ~ method", data, groups="subject").fit()
    >>> round(res.slope)
    1
    """

    _factor_options = ("sequence", "period")
    _max_methods = 2

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        reference: Any = None,
        equation_error: bool | Literal["auto"] | None = None,
        error_ratio: float | None = None,
        sequence: Any = None,
        period: Any = None,
    ) -> None:
        self._equation_error, self._error_ratio = check_options(equation_error, error_ratio)
        self.reference = reference
        columns = {"sequence": sequence, "period": period}
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=columns
        )

    @classmethod
    def from_moments(
        cls,
        *,
        mean_ref: float,
        mean_test: float,
        cov: Any,
        n_subjects: int,
        var_within_ref: float | None = None,
        var_within_test: float | None = None,
        n_replicates: int | tuple[int, int] = 1,
        equation_error: bool | Literal["auto"] | None = None,
        error_ratio: float | None = None,
    ) -> "StructuralModel":
        """Build the model from a paper's summary statistics.

        Everything works as from the readings, except the robust and bootstrap intervals and the
        plot of the points.

        Parameters
        ----------
        mean_ref, mean_test : float
            The methods' means.
        cov : array_like
            The 2×2 covariance matrix of the subjects' means, reference first, with the
            divisor ``n_subjects - 1``.
        n_subjects : int
            The number of subjects.
        var_within_ref, var_within_test : float, optional
            The variance of one reading about the subject's mean, for each replicated method.
        n_replicates : int or (int, int)
            Each subject's readings by a method, or by the reference and by the test method.
        equation_error, error_ratio
            As for the class.

        Returns
        -------
        StructuralModel

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.StructuralModel.from_moments(
        ...     mean_ref=7.2870, mean_test=7.3661, cov=[[0.2162, 0.1325], [0.1325, 0.1618]],
        ...     var_within_ref=0.0431, var_within_test=0.0462, n_subjects=34, n_replicates=2,
        ... )
        >>> round(model.fit().slope, 2)
        0.68
        """
        model = cls.__new__(cls)
        model.reference = None
        model._equation_error, model._error_ratio = check_options(equation_error, error_ratio)
        n = check_count("n_subjects", n_subjects, cls._min_subjects)
        replicates, within = replicate_counts(n_replicates), (var_within_ref, var_within_test)
        moments = from_published((mean_ref, mean_test), cov, within, n, replicates)
        names = ("the reference", "the test method")
        model._identify(moments, ("reference", "test"), names, n * sum(replicates), n)
        return model

    @override
    def _adopt(self, data: Measurements) -> None:
        self._check_methods(data)
        self._check_sample(data)
        check_sequences(data)
        paired = data.only_subjects(data.counts.min(1) > 0, "both methods' readings are needed")
        try:
            self._check_sample(paired)
        except DataError as error:
            raise DataError(f"{error} {paired.notes[-1]}") from None
        super()._adopt(paired)

    @override
    def _prepare(self) -> None:
        data = self._data
        code = 0 if self.reference is None else data.method.position(self.reference)
        reference, test = data.method.labels[[code, 1 - code]]
        names = (f"method {show(reference)}", f"method {show(test)}")
        reduction = Reduction(data, code)
        moments = reduction.moments()
        adjusted = listing(factor.name for factor in data.factors.values())
        if np.isnan(moments.mean_diff):
            raise NotEstimableError(
                f"The effects of column {show(data.factors['period'].name)} cannot be told from "
                "the difference between the methods, as when every subject takes them in the same "
                "order.",
                "Leave out period=.",
            )
        if moments.df < 2:
            raise NotEstimableError(
                f"Too few subjects ({len(data.subject)}) to adjust for {adjusted} as well as fit a "
                "line.",
                "Leave out sequence= and period=, or check that they are the right columns.",
            )
        for name, variance in zip(names, (moments.var_ref, moments.var_test), strict=True):
            if variance == 0:
                raise NotEstimableError(
                    "Every subject has the same mean by "
                    f"{name}{f' after adjusting for {adjusted}' if adjusted else ''}, so there is "
                    "no line to fit.",
                    f"Check its values in {show(data.response)}.",
                )
        methods = (str(reference), str(test))
        self._identify(
            moments,
            methods,
            names,
            data.nobs,
            len(data.subject),
            reduction,
            LinePoints.of(data, code),
        )

    def _identify(
        self,
        moments: StructuralMoments,
        methods: tuple[str, str],
        names: tuple[str, str],
        nobs: int,
        n_subjects: int,
        reduction: Reduction | None = None,
        points: LinePoints | None = None,
    ) -> None:
        for variance, name in zip((moments.var_ref, moments.var_test), names, strict=True):
            check_units(np.sqrt(variance), name)
        form = identify(moments, self._equation_error, self._error_ratio, names)
        if self._error_ratio is not None:
            moments = replace(moments, within_ref=1.0, within_test=self._error_ratio)
        auto = self._equation_error == "auto"
        self._study = StructuralStudy(
            moments, form, auto, methods, names, nobs, n_subjects, reduction, points
        )

    def fit(self, *, cov_type: CovType = "nonrobust") -> StructuralResults:
        """Fit the model by partial likelihood.

        The replicates give the within-subject variances, and the subjects' means the rest.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, standard errors, intervals and tests do not assume normal readings.

        Returns
        -------
        StructuralResults

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects()
        >>> am.StructuralModel.from_wide(data, ["X", "Y"], error_ratio=1).fit().equation_error
        False
        """
        return StructuralResults(self, self._study, cov_type)
