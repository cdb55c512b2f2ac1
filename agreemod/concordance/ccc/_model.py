"""The concordance correlation coefficient from variance components."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.concordance.ccc._mixed import MixedFit, MixedView
from agreemod.concordance.ccc._moments import MomentView, SampleMoments, usable
from agreemod.concordance.ccc._results import CCCResults
from agreemod.concordance.ccc._time import time_positions, time_shares
from agreemod.data._errors import DataError, check_choice, listing, show
from agreemod.data._profile import Profile, build_profile
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._mixedlm import LayoutMixedLM, fit_stock
from agreemod.mixed.linear._problem import LinearFit, LinearMixed


class CCCModel(AgreementModel):
    r"""The concordance correlation coefficient (CCC) of two or more methods.

    Reading :math:`l` of subject :math:`i` by method :math:`j` at time :math:`t` is

    .. math:: y_{ijtl} = x_{ijtl}'\beta + a_i + (ab)_{ij} + (ac)_{it} + e_{ijtl},

    with methods and covariates fixed, and the rest normal. Then

    .. math:: \mathrm{CCC} = \frac{\sigma^2_a + \sigma^2_{ac}}
        {\sigma^2_a + \sigma^2_{ac} + \sigma^2_{ab} + \sigma^2_{method} + \sigma^2_e},

    where :math:`\sigma^2_{method}` is half the mean squared difference between two methods.
    Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The readings.
    exog : array_like, optional
        Covariates. The intercept and the methods' effects are added.
    groups, method : array_like
        Each reading's subject and method.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    interaction : bool, optional
        Whether to fit a subject-by-method variance, which needs replicates or visits.
        By default it is fitted if, and only if, there is a `time`.
    time : str or array_like, optional
        The visit, or the number of a replicate that the methods took together. It adds a
        subject-by-time variance. Fixed effects of time go in the formula, as in
        ``y ~ method * C(visit)``.
    time_weights : mapping or sequence, optional
        Each time's weight in the method term: by label, or in the times' order. Equal by default.
    error : {"pooled", "by_method", "ar1"}
        One error variance; one for each method; or errors of a subject and method whose
        correlation decays with the distance in `time`.

    See Also
    --------
    CCCResults : What `fit` returns, and its choices of ``inference``.

    References
    ----------
    Carrasco, J. L. and Jover, L. (2003). Estimating the generalized concordance correlation
    coefficient through variance components. *Biometrics* 59, 849-858.

    Examples
    --------
    >>> import agreemod as am
    >>> data = am.datasets.simulated_blood_pressure()
    >>> res = am.CCCModel.from_formula("sbp ~ method + sex + age", data, groups="subject").fit()
    >>> round(res.ccc, 1)
    0.8
    """

    _factor_options = ("time",)
    _takes_covariates = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any,
        method: Any,
        missing: str = "drop",
        interaction: bool | None = None,
        time: Any = None,
        time_weights: Mapping[Any, float] | Sequence[float] | None = None,
        error: Literal["pooled", "by_method", "ar1"] = "pooled",
    ) -> None:
        check_choice("error", error, ("pooled", "by_method", "ar1"))
        check_choice("interaction", interaction, (True, False, None))
        if time is None and (error == "ar1" or time_weights is not None):
            option = 'error="ar1"' if error == "ar1" else "time_weights"
            raise DataError(f"{option} needs time=, the column of visits.")
        self._interaction = time is not None if interaction is None else bool(interaction)
        self._time_weights, self._error = time_weights, error
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns={"time": time}
        )

    def _prepare(self) -> None:
        data = self._data
        time = data.factors.get("time")
        self._time_shares, self._time_step, serial = None, "", None
        if time is not None:
            if len(time) < 2:
                raise DataError(
                    f"Column {show(time.name)} has one time ({listing(time.labels)}): "
                    "leave out time=."
                )
            self._time_shares = time_shares(time, self._time_weights)
        if self._interaction and data.counts.max() < 2:
            raise DataError(
                "A subject-by-method interaction needs replicates, but no subject in column "
                f"{show(data.subject.name)} has two readings by one {show(data.method.name)}. "
                "Use interaction=False: the interaction is then part of the error."
            )
        if self._error == "ar1":
            data.check_unique("time", advice='error="ar1" needs one reading at each time.')
            positions, self._time_step = time_positions(data)
            serial = (data.method, positions)
        components = {} if time is None else {"var_subject_time": time}
        if self._interaction:
            components["var_subject_method"] = data.method
        by_method = data.method if self._error == "by_method" else None
        self._structure = Structure(data.subject, components, by_method, serial)
        self._profile = self._profile_at({}, self._time_shares)

    def _profile_at(self, values: Mapping[str, Any], shares: Any) -> Profile:
        return build_profile(self._data, values, self._data.factors.get("time"), shares)

    def _problem(self, structure: Structure | None = None) -> LinearMixed:
        return LinearMixed(self._data.y, self._data.design.matrix, structure or self._structure)

    def _mixed_model(self, problem: LinearMixed) -> LayoutMixedLM:
        return LayoutMixedLM(problem, self._data.response, self._data.design)

    def fit(
        self,
        estimator: Literal["reml", "ml", "moments", "lin"] = "reml",
        *,
        reml: bool | None = None,
        cov_type: CovType = "nonrobust",
        engine: Literal["layout", "stock"] = "layout",
        ddof: int | None = None,
    ) -> CCCResults:
        """Fit the model.

        Parameters
        ----------
        estimator : {"reml", "ml", "moments", "lin"}
            Restricted or full maximum likelihood; the bias-corrected moment estimator; or Lin's
            own. The last two take no covariates, and leave out incomplete subjects with a note.
            ``"moments"`` needs one reading by each method. Over visits or replicates, ``"lin"``
            is the U-statistic of King, Chinchilli and Carrasco (2007).
        reml : bool, optional
            As in statsmodels: ``reml=False`` is ``estimator="ml"``.
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` makes the jackknife the default for standard errors and intervals.
        engine : {"layout", "stock"}
            ``"stock"`` runs statsmodels' unmodified ``MixedLM``, as a slow cross-check.
        ddof : {0, 1}, optional
            For ``"lin"``: variances divide by ``n - ddof``. The default is Lin's, 0.

        Returns
        -------
        CCCResults

        Examples
        --------
        >>> import agreemod as am
        >>> model = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"])
        >>> round(model.fit("lin", ddof=1).ccc, 4)
        0.5703
        """
        check_choice("estimator", estimator, ("reml", "ml", "moments", "lin"))
        check_choice("engine", engine, ("layout", "stock"))
        check_choice("ddof", ddof, (0, 1, None))
        if ddof is not None and estimator != "lin":
            raise DataError(f'ddof applies to estimator="lin" only, not to {show(estimator)}.')
        if reml is not None:
            check_choice("reml", reml, (True, False))
            if estimator not in ("reml", "reml" if reml else "ml"):
                raise DataError(f"reml={reml} contradicts estimator={show(estimator)}: give one.")
            estimator = "reml" if reml else "ml"
        options = {"estimator": estimator, "engine": engine, "ddof": ddof}
        if estimator in ("reml", "ml"):
            fit, mixed = self._fit_mixed(estimator == "reml", engine)
            whole = MixedFit(self._data, fit, mixed, self._time_step)
            view = MixedView(whole, self._profile, self._time_shares)
            return CCCResults(self, view, cov_type, options)
        name = f"estimator={show(estimator)}"
        if engine == "stock":
            raise DataError(f"{name} uses no mixed model: drop engine=.")
        if self._error != "pooled":
            raise DataError(f'{name} does not take error=: use estimator="reml".')
        complete = self._with_data(usable(self._data, estimator))
        moments = MomentView(SampleMoments(complete._data, estimator, ddof), complete._time_shares)
        return CCCResults(complete, moments, cov_type, options, self)

    def _fit_mixed(self, reml: bool, engine: str) -> tuple[LinearFit, Any]:
        """Return the fit, and its statsmodels results if ``MixedLM`` can express it."""
        if self._structure.is_plain:
            model = self._mixed_model(self._problem())
            if engine == "stock":
                return fit_stock(model, reml)
            fit = model._problem.fit(reml)
            return fit, model.results(fit)
        if engine == "stock":
            raise DataError(
                f"Stock MixedLM cannot fit error={show(self._error)}: use the default engine."
            )
        return self._problem().fit(reml), None
