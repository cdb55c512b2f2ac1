"""The concordance correlation coefficient of counts."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from agreemod.base._estimates import CovType
from agreemod.concordance.counts._notes import NOT_CONVERGED
from agreemod.concordance.counts._results import CountCCCResults, CountModel
from agreemod.concordance.counts._study import CountStudy
from agreemod.data._errors import (
    ConvergenceWarning,
    DataError,
    check_choice,
    counted,
    listing,
    show,
    warn,
)
from agreemod.data._measurements import Measurements
from agreemod.data._sources import LongData, fresh_name, from_arrays
from agreemod.mixed.glmm._families import FAMILIES
from agreemod.mixed.glmm._fit import fit_pql
from agreemod.mixed.glmm._glmm import QuasiLikelihoodResults
from agreemod.mixed.glmm._inflated import ZeroInflated
from agreemod.mixed.glmm._structure import CountStructure
from agreemod.mixed.glmm._vb import fit_vb

# Beyond this, counting error is below the rounding error of the likelihood.
_LARGEST_COUNT = 1e10
# Exposures that differ by more than exp(30) were not logged.
_WIDEST_OFFSET = 30


class CountCCCModel(CountModel):
    r"""The concordance correlation coefficient (CCC) of counts; with one method, their ICC.

    Given its subject :math:`i`, a count by method :math:`j` is Poisson or negative binomial with

    .. math:: \log \mu_{ij} = x_{ij}'\beta + \mathrm{offset}_{ij} + a_i,
        \qquad a_i \sim N(0, \sigma^2_a).

    With :math:`\mu` the methods' average log mean, :math:`\sigma^2_m` half the mean squared
    difference of two methods' log means, and :math:`E = \exp(\mu + (\sigma^2_a + \sigma^2_m)/2)`,
    the CCC of Poisson counts is

    .. math:: \frac{E\,(e^{\sigma^2_a} - 1)}{E\,(e^{\sigma^2_a + \sigma^2_m} - 1) + 1}.

    Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The counts.
    exog : array_like, optional
        Covariates. The intercept and the methods' effects are added.
    groups : array_like
        Each count's subject.
    method : array_like, optional
        Each count's method. Without it, or with the formula ``"y ~ 1"``, the counts are
        replicates by one method. For one method and covariates, give `from_formula`
        ``method=False``.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    family : {"poisson", "nb1", "nb2"}
        A count's variance given its subject: :math:`\mu`, :math:`\mu + \phi\mu` or
        :math:`\mu + \phi\mu^2`, where :math:`\phi` is the ``dispersion``.
    offset : str or array_like, optional
        The *logarithm* of each count's exposure, such as the volume analysed.
    interaction : bool
        Whether each subject has a further normal effect under each method, which its replicates
        by that method share. It needs two methods, and replicates.
    zero_inflated : bool
        Whether each count is replaced by zero with a constant probability, ``zero_inflation``.

    See Also
    --------
    CountCCCResults : What `fit` returns, and its choices of ``inference``.

    References
    ----------
    Carrasco, J. L. (2003). Doctoral thesis, Universitat de Barcelona, chapter 2.

    Examples
    --------
    >>> import agreemod as am
    >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
    >>> round(am.CountCCCModel.from_wide(counts, ["A", "B"]).fit().ccc, 2)
    0.97
    """

    _number_options = ("offset",)
    _takes_covariates = True
    _min_methods = 1

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        family: Literal["poisson", "nb1", "nb2"] = "poisson",
        offset: Any = None,
        interaction: bool = False,
        zero_inflated: bool = False,
    ) -> None:
        check_choice("family", family, list(FAMILIES))
        for name, value in (("interaction", interaction), ("zero_inflated", zero_inflated)):
            if not isinstance(value, bool | np.bool_):
                raise DataError(f"For counts, {name} must be True or False, not {show(value)}.")
        counts = ZeroInflated(FAMILIES[family]) if zero_inflated else FAMILIES[family]
        self._structure = CountStructure(counts, bool(interaction))
        if not isinstance(endog, LongData):
            named = {} if offset is None else {"offset": offset}
            labels = None if method is False else method
            endog, groups, method, named = from_arrays(endog, exog, groups, labels, named)
            method, offset = method or False, named.get("offset")
        if method is False:
            # A constant column keeps the first covariate from being taken for the method.
            method = fresh_name("method", endog.frame.columns)
            endog = replace(endog, frame=endog.frame.assign(**{method: endog.formula.response}))
        self._offset_name = offset
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns={"offset": offset}
        )

    def _check_sample(self, data: Measurements) -> None:
        y, name = data.y, show(data.response)
        for wrong, kind, advice in (
            (y < 0, "negative", "Correct them, or set codes for missing values to NaN."),
            (
                y != np.rint(y),
                "fractional",
                "For rates, give the raw counts and the log exposure as offset=; for "
                "measurements, use CCCModel.",
            ),
            (y > _LARGEST_COUNT, "huge", f"Above {_LARGEST_COUNT:g}, use CCCModel."),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise DataError(
                    f"The response {name} must hold counts, but has "
                    f"{counted(int(wrong.sum()), f'{kind} value')}, such as {show(y[row])} for "
                    f"subject {show(data.subject.label(row))}. {advice}"
                )
        if not y.any():
            raise DataError(
                f"The counts in {name} are all zero, so agreement cannot be measured. "
                "Check that it is the right column."
            )
        if len(data.method) > 1 and np.count_nonzero(data.counts) == len(data.subject):
            raise DataError(
                f"No subject in column {show(data.subject.name)} was measured by two methods of "
                f"column {show(data.method.name)}. Check the IDs, or name the right column with "
                "method=. If it is a covariate and there is one method, pass method=False."
            )
        super()._check_sample(data)
        if (silent := np.bincount(data.method.codes, y) == 0).any():
            raise DataError(
                f"Method {listing(data.method.labels[silent])} of column {show(data.method.name)} "
                "has only zero counts, so its mean has no logarithm. Correct or remove its rows."
            )
        if data.nobs == len(data.subject):
            raise DataError(
                f"No subject in column {show(data.subject.name)} has two counts, so there is "
                "nothing to agree. One method needs replicates."
            )

    def _prepare(self) -> None:
        data = self._data
        offset = data.numbers.get("offset", np.zeros(data.nobs))
        if np.ptp(offset) > _WIDEST_OFFSET or abs(offset).max() > 2 * _WIDEST_OFFSET:
            raise DataError(
                f"The offset {show(self._offset_name)} runs from {offset.min():g} to "
                f"{offset.max():g}, but must be the logarithm of the exposure. Take its log."
            )
        if not data.design.names:
            raise DataError(f"The formula needs an intercept: use '{data.formula.response} ~ 1'.")
        self._study = CountStudy(data, self._offset_name)
        if (reason := self._study.obstacle(self._structure)) is not None:
            raise DataError(reason)
        self._study.check_separation()

    def fit(
        self,
        estimator: Literal["ml", "pql", "vb"] = "ml",
        *,
        cov_type: CovType = "nonrobust",
        reml: bool = False,
    ) -> CountCCCResults:
        """Fit the model.

        Parameters
        ----------
        estimator : {"ml", "pql", "vb"}
            Maximum likelihood by adaptive Gauss-Hermite quadrature, with as many nodes as the
            data need; penalised quasi-likelihood, as in Carrasco (2003); or the variational
            Bayes of statsmodels' ``PoissonBayesMixedGLM``. The last two are for Poisson counts
            with no interaction and no extra zeros.
        cov_type : {"nonrobust", "robust"}
            With ``"robust"``, standard errors and intervals do not rest on the model's
            distributions by default.
        reml : bool
            As in statsmodels. Counts have no restricted likelihood, so it must be False.

        Returns
        -------
        CountCCCResults

        Examples
        --------
        >>> import agreemod as am
        >>> counts = {"A": [3, 12, 7, 25, 0, 9, 41, 5], "B": [5, 10, 11, 31, 1, 6, 38, 9]}
        >>> am.CountCCCModel.from_wide(counts, ["A", "B"]).fit("pql").estimator
        'pql'
        """
        check_choice("estimator", estimator, ("ml", "pql", "vb"))
        if reml:
            raise DataError(
                'Counts have no restricted likelihood: leave out reml=. inference="gci" allows for '
                "the bias of maximum likelihood in a small study."
            )
        study, structure = self._study, self._structure
        if estimator != "ml" and structure != CountStructure():
            raise DataError(
                f"estimator={show(estimator)} fits Poisson counts only, with no interaction and "
                'no extra zeros: for this model use estimator="ml".'
            )
        glmm = study.glmm(structure)
        if estimator == "pql":
            fit = fit_pql(study.counts)
            mixed = QuasiLikelihoodResults(glmm, *fit.reported).of(fit)
        else:
            mixed = glmm.fit()
            fit = mixed._fit
        if estimator == "vb":
            fit, mixed = fit_vb(fit, self._data.design.matrix, self._data.design.names)
        if not fit.converged:
            warn(NOT_CONVERGED, ConvergenceWarning)
        return CountCCCResults(self, fit, mixed, cov_type)
