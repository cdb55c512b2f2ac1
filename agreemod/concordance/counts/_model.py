"""The concordance correlation coefficient of counts and proportions."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pandas.api.types import is_list_like
from typing_extensions import override

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.concordance.counts._response import check_methods_vary, check_readings, read_positives
from agreemod.concordance.counts._results import NOT_CONVERGED, CountCCCResults
from agreemod.concordance.counts._study import CountStudy
from agreemod.data._errors import (
    ConvergenceWarning,
    DataError,
    NotEstimableError,
    check_choice,
    show,
    warn,
)
from agreemod.data._measurements import Measurements
from agreemod.data._sources import LongData, fresh_name, from_arrays
from agreemod.mixed.glmm._binomial import BINOMIAL
from agreemod.mixed.glmm._count_families import COUNT_FAMILIES, ZeroInflated
from agreemod.mixed.glmm._families import Family
from agreemod.mixed.glmm._fit import fit_pql
from agreemod.mixed.glmm._glmm import QuasiLikelihoodResults, fit_vb
from agreemod.mixed.glmm._likelihood import GLMMStructure

# Exposures that differ by more than exp(30) were not logged.
_WIDEST_OFFSET = 30


def _family(name: str, zero_inflated: bool, trials: Any) -> Family:
    """Return the family that the options describe."""
    check_choice("family", name, [*COUNT_FAMILIES, "binomial"])
    if name == "binomial":
        if zero_inflated:
            raise DataError(
                'zero_inflated=True is for counts without an upper limit, not family="binomial". '
                "Leave it out: the subjects' effects allow for subjects without positives."
            )
        return BINOMIAL
    if trials is not None:
        raise DataError(
            f'trials= needs family="binomial", not {show(name)}. For counts out of an exposure, '
            "such as a volume, give its logarithm as offset=."
        )
    return ZeroInflated(COUNT_FAMILIES[name]) if zero_inflated else COUNT_FAMILIES[name]


class CountCCCModel(AgreementModel):
    r"""The concordance correlation coefficient (CCC) of counts, proportions or yes/no ratings.

    With one method, it is their intraclass correlation (ICC).

    Given its subject :math:`i`, a count by method :math:`j` is Poisson or negative binomial with

    .. math:: \log \mu_{ij} = x_{ij}'\beta + \mathrm{offset}_{ij} + a_i,
        \qquad a_i \sim N(0, \sigma^2_a).

    With :math:`\mu` the methods' average log mean, :math:`\sigma^2_m` half the mean squared
    difference of two methods' log means, and :math:`E = \exp(\mu + (\sigma^2_a + \sigma^2_m)/2)`,
    the CCC of Poisson counts is

    .. math:: \frac{E\,(e^{\sigma^2_a} - 1)}{E\,(e^{\sigma^2_a + \sigma^2_m} - 1) + 1}.

    With ``family="binomial"`` the count is of positives among `trials`, and the link is the logit.
    The CCC is then Lin's coefficient of the proportions, at the average number of trials. For two
    raters and one trial that is Cohen's kappa, so with covariates it is an adjusted kappa.

    Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The counts. Yes/no ratings can also be True and False, or two labels; the later label in
        sorted order, or in a pandas categorical, is the positive one.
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
    family : {"poisson", "nb1", "nb2", "binomial"}
        A count's variance given its subject: :math:`\mu`, :math:`\mu + \phi\mu` or
        :math:`\mu + \phi\mu^2`, where :math:`\phi` is the ``dispersion``; or that of positives
        among independent trials.
    trials : str, int or array_like, optional
        For the binomial family, what each count is out of: a column, or one number. By default 1.
        In `from_wide`, ``"{}_n"`` names a column beside each column of readings, as ``A_n``.
    offset : str or array_like, optional
        The *logarithm* of each count's exposure, such as the volume analysed.
    interaction : bool
        Whether each subject has a further normal effect under each method, which its replicates
        by that method share. It needs two methods, and replicates or several trials.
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
    >>> model = am.CountCCCModel.from_wide(counts, ["A", "B"], family="binomial", trials=50)
    >>> round(model.fit().ccc, 2)
    0.94
    """

    _number_options = ("offset", "trials")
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
        family: Literal["poisson", "nb1", "nb2", "binomial"] = "poisson",
        trials: Any = None,
        offset: Any = None,
        interaction: bool = False,
        zero_inflated: bool = False,
    ) -> None:
        for name, value in (("interaction", interaction), ("zero_inflated", zero_inflated)):
            if not isinstance(value, bool | np.bool_):
                raise DataError(f"For counts, {name} must be True or False, not {show(value)}.")
        self._structure = GLMMStructure(_family(family, zero_inflated, trials), bool(interaction))
        if not isinstance(endog, LongData):
            named = {} if offset is None else {"offset": offset}
            if is_list_like(trials):
                named["trials"] = trials
            labels = None if method is False else method
            endog, groups, method, named = from_arrays(endog, exog, groups, labels, named)
            method, offset, trials = (
                method or False,
                named.get("offset"),
                named.get("trials", trials),
            )
        if family == "binomial":
            endog, trials = read_positives(endog, trials)
        if method is False:
            # A constant column keeps the first covariate from being taken for the method.
            method = fresh_name("method", endog.frame.columns)
            endog = replace(endog, frame=endog.frame.assign(**{method: endog.formula.response}))
        self._column_names = columns = {"offset": offset, "trials": trials}
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=columns
        )

    @override
    def _check_sample(self, data: Measurements) -> None:
        check_readings(data, self._structure.family, self._column_names["trials"])
        if len(data.method) > 1 and np.count_nonzero(data.counts) == len(data.subject):
            raise NotEstimableError(
                f"No subject in column {show(data.subject.name)} was measured by two methods of "
                f"column {show(data.method.name)}.",
                "Check the IDs, or name the right column with method=. If it is a covariate and "
                "there is one method, pass method=False.",
            )
        super()._check_sample(data)
        check_methods_vary(data, self._structure.family)
        if data.nobs == len(data.subject):
            raise NotEstimableError(
                f"No subject in column {show(data.subject.name)} has two counts, so there is "
                "nothing to agree.",
                "One method needs replicates.",
            )

    @override
    def _prepare(self) -> None:
        data = self._data
        offset = data.numbers.get("offset", np.zeros(data.nobs))
        if np.ptp(offset) > _WIDEST_OFFSET or abs(offset).max() > 2 * _WIDEST_OFFSET:
            raise DataError(
                f"The offset {show(self._column_names['offset'])} runs from {offset.min():g} to "
                f"{offset.max():g}, but must be the logarithm of the exposure. Take its log."
            )
        if not data.design.names:
            raise DataError(f"The formula needs an intercept: use '{data.formula.response} ~ 1'.")
        self._study = CountStudy(data, self._column_names, self._structure.family)
        if (error := self._study.obstacle(self._structure)) is not None:
            raise error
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
        if estimator != "ml" and structure != GLMMStructure():
            raise DataError(
                f"estimator={show(estimator)} fits Poisson counts only, with no interaction and "
                'no extra zeros: for this model use estimator="ml".'
            )
        study.check_finite_variance(structure)
        glmm = study.glmm(structure)
        if estimator == "pql":
            fit = fit_pql(study.counts)
            mixed = QuasiLikelihoodResults(glmm, *fit.reported).of(fit)
        else:
            fit, mixed = study.fitter(structure), glmm.fit()
        if estimator == "vb":
            fit, mixed = fit_vb(fit, self._data.design.matrix, self._data.design.names)
        if not fit.converged:
            warn(NOT_CONVERGED, ConvergenceWarning)
        return CountCCCResults(self, study, fit, mixed, cov_type)
