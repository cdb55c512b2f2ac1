"""The concordance correlation coefficient from variance components."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from typing_extensions import Self, override

from agreemod.base._builder import one_occasion
from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.concordance.ccc._batch import CCCBatch, batch_of
from agreemod.concordance.ccc._censored import CensoredEstimator, refuse_with_censoring
from agreemod.concordance.ccc._censored_fit import CensoredFit, check_estimable
from agreemod.concordance.ccc._estimator import CCCEstimator
from agreemod.concordance.ccc._level import LevelEstimator
from agreemod.concordance.ccc._level_fit import INTERACTION, LevelDesign, LevelFit
from agreemod.concordance.ccc._mixed import MixedEstimator, MixedFit
from agreemod.concordance.ccc._moments import MomentEstimator, SampleMoments, usable
from agreemod.concordance.ccc._reference import AgainstReference, reference_first
from agreemod.concordance.ccc._results import CCCResults
from agreemod.concordance.ccc._structure import build_structure, time_shares
from agreemod.data._errors import DataError, NotEstimableError, check_choice, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._profile import build_profile
from agreemod.data._sources import LongData
from agreemod.data._times import time_as_factor
from agreemod.data._types import Array
from agreemod.mixed.linear._mixedlm import fit_mixed_model

_ONE_METHOD = (
    "For the agreement of repeated readings by one method, use ICCModel with 'y ~ 1'. For a "
    'precision study of days, runs and replicates, add groups="run" and cluster="day" there.'
)


def _refuse_with_levels(options: Sequence[str]) -> None:
    """Refuse the structures that an error by level does not have."""
    if beyond := [name for name in options if not name.startswith(("error=", "signal="))]:
        raise DataError(
            f'error="by_level" cannot be combined with {beyond[0].rstrip("=")}. Leave out one, or '
            "for an error in proportion to the level, take the logarithm of the response instead."
        )


class CCCModel(AgreementModel):
    r"""The concordance correlation coefficient (CCC) of two or more methods.

    Reading :math:`l` of subject :math:`i` by method :math:`j` at time :math:`t` is

    .. math:: y_{ijtl} = x_{ijtl}'\beta + a_i + (ab)_{ij} + (ac)_{it} + e_{ijtl},

    with methods and covariates fixed, and the rest normal. Then

    .. math:: \mathrm{CCC} = \frac{\sigma^2_a + \sigma^2_{ac}}
        {\sigma^2_a + \sigma^2_{ac} + \sigma^2_{ab} + \sigma^2_{method} + \sigma^2_e},

    where :math:`\sigma^2_{method}` is half the mean squared difference between two methods.
    With the options below, the CCC comes from the covariance that the model implies.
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
    interaction : bool or "by_method", optional
        Whether to fit a subject-by-method variance, or one for each method. It needs replicates
        or visits. By default it is fitted if there is a `time`, unless `re_formula` or
        `vc_formula` gives each method its own effect.
    time : str or array_like, optional
        The visit, or the number of a replicate that the methods took together. It adds a
        subject-by-time variance. Fixed effects of time go in the formula, as in
        ``y ~ method * C(visit)``.
    replicate : str or array_like, optional
        Another name for `time`.
    time_weights : mapping or sequence, optional
        Each time's weight in the method term: by label, or in the times' order. Equal by default.
    error : {"pooled", "by_method", "by_level", "ar1"}
        One error variance; one for each method; an SD that is a power of the level; or errors of
        a subject and method whose correlation decays with the distance in `time`. The level is
        the mean reading of a subject (at one `time`), and must be positive. With ``"by_level"``
        the bias is a line in the level too, and ``at(level=)`` and ``curve("level")`` select one.
    signal : {"ar1"}, optional
        Lets the true value wander: the subject-by-time effects, which all methods share, have the
        correlation ``signal_ar1`` to the power of their distance in `time`. By default they are
        independent, so ``error="ar1"`` alone takes a smooth signal for each method's own error.
    re_formula : str, optional
        As in statsmodels, a subject's random effects, with any covariance: ``"1 + time"`` gives
        random slopes, and ``"0 + method"`` an unstructured covariance between the methods.
    vc_formula : mapping, optional
        As in statsmodels, further random effects with one variance each, by name:
        ``{"day": "0 + C(day)"}`` adds ``var_subject_day``. The subject's own effect stays.
    error_formula : str, optional
        Terms in which the log of the error variance is linear, such as ``"method + time"``. Its
        columns must not be made from the readings, as the subjects' means are: the fit would
        explain the largest subjects as error. Use ``error="by_level"`` for that.
    cluster : str or array_like, optional
        What the subjects are nested in, such as centres. ``ccc`` is then within a cluster, and
        ``ccc_overall`` counts the clusters' variance as agreement.
    cluster_interaction : bool
        Whether each cluster has its own bias between the methods. That adds
        ``var_cluster_method``, which counts as disagreement, and the mean bias then has about as
        many degrees of freedom as there are clusters.
    censored : True or str or array_like, optional
        For readings beyond a detection limit. True reads text such as ``"<0.5"`` or ``">500"`` in
        the response. Otherwise it is a column of codes: -1 if the value is below the number in
        the response, 1 if it is above, and 0 if it is exact. For wide data or several outcomes,
        ``"{}_side"`` names a column of codes for each column of readings. The fit is by maximum
        likelihood, and describes the uncensored values. It can have covariates,
        ``interaction=True`` and ``error="by_method"``, and its default interval is ``"gci"``.
    reference : label, optional
        The method that the others are judged against. It becomes the first, so differences are
        other minus reference, and ``ccc_reference`` is the agreement of the others with it. That
        pools each one's own fit with the reference, so their agreement with one another does not
        enter it.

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

    _factor_options = ("time", "cluster")
    _number_options = ("censored",)
    _formula_options = ("re_formula", "vc_formula", "error_formula")
    _takes_covariates = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        interaction: bool | Literal["by_method"] | None = None,
        time: Any = None,
        replicate: Any = None,
        time_weights: Mapping[Any, float] | Sequence[float] | None = None,
        error: Literal["pooled", "by_method", "by_level", "ar1"] = "pooled",
        re_formula: str | None = None,
        vc_formula: Mapping[str, str] | None = None,
        error_formula: str | None = None,
        cluster: Any = None,
        signal: Literal["ar1"] | None = None,
        cluster_interaction: bool = False,
        censored: Any = None,
        reference: Any = None,
    ) -> None:
        if isinstance(endog, LongData) and not endog.formula.terms:
            way = (
                f"only the column {listing(endog.origins)} was given"
                if endog.origins
                else f"{endog.formula.text!r} does not say which column holds the methods"
            )
            raise DataError(f"CCCModel needs at least two methods, and {way}. {_ONE_METHOD}")
        time = one_occasion(time, replicate)
        check_choice("error", error, ("pooled", "by_method", "by_level", "ar1"))
        check_choice("interaction", interaction, (True, False, "by_method", None))
        check_choice("signal", signal, ("ar1", None))
        check_choice("cluster_interaction", cluster_interaction, (True, False))
        timed = {'error="ar1"': error == "ar1", 'signal="ar1"': signal is not None}
        timed["time_weights"] = time_weights is not None
        for option, is_used in timed.items():
            if is_used and time is None:
                raise DataError(f"{option} needs time=, the column of visits.")
        self._compares_times = any(timed.values())
        if cluster_interaction and cluster is None:
            raise DataError("cluster_interaction=True needs cluster=, the column of centres.")
        if error_formula is not None and error != "pooled":
            way = (
                'add the method to it, as in "method + time"'
                if error == "by_method"
                else "give one"
            )
            raise DataError(f"error_formula takes the place of error={show(error)}: {way}.")
        if not isinstance(vc_formula, Mapping | None):
            raise DataError('vc_formula must name its formulas, as in {"day": "0 + C(day)"}.')
        if isinstance(re_formula, Mapping) or isinstance(error_formula, Mapping):
            raise DataError('re_formula and error_formula are single formulas, such as "1 + time".')
        self._interaction, self._time_weights, self._error = interaction, time_weights, error
        self.reference = reference
        self._signal, self._cluster_interaction = signal, bool(cluster_interaction)
        richer = {"re_formula": re_formula, "vc_formula": vc_formula or None}
        richer |= {"error_formula": error_formula, "cluster": cluster}
        # The options that only a mixed model can honour, as a message would spell them.
        self._mixed_options = [f"{name}=" for name, value in richer.items() if value is not None]
        if error != "pooled":
            self._mixed_options.append(f"error={show(error)}")
        if signal is not None:
            self._mixed_options.append(f"signal={show(signal)}")
        if interaction == "by_method":
            self._mixed_options.append("interaction='by_method'")
        if error == "by_level":
            _refuse_with_levels(self._mixed_options)
        columns = {"time": time, **richer}
        self._censored = None if censored is False else censored
        if self._censored is not None:
            refuse_with_censoring(self._mixed_options if time is None else ["time="])
        columns = {"time": time, **richer, "censored": self._censored}
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=columns
        )

    @override
    def _adopt(self, data: Measurements) -> None:
        if self.reference is not None:
            data = reference_first(data, self.reference)
        if notes := time_as_factor(data):
            earlier = (note for note in data.notes if note.code != notes[0].code)
            data = replace(data, notes=(*earlier, *notes))
        super()._adopt(data)

    @override
    def _for_pair(self, first: Any, second: Any) -> Self:
        # The methods keep their order, so a pair that has the reference still starts from it.
        pair = copy.copy(self)
        pair.reference, pair._arguments = None, {**self._arguments, "reference": None}
        return pair._with_data(self._data.only_methods([first, second]))

    @override
    def _check_methods(self, data: Measurements) -> None:
        try:
            super()._check_methods(data)
        except DataError as error:
            raise NotEstimableError(str(error), _ONE_METHOD) from None

    @override
    def _prepare(self) -> None:
        data = self._data
        if self._censored is not None:
            check_estimable(data)
        time = data.factors.get("time")
        self._time_shares = None
        if time is not None:
            if len(time) < 2:
                raise NotEstimableError(
                    f"Column {show(time.name)} has one time ({listing(time.labels)}).",
                    "Leave out time=.",
                )
            self._time_shares = time_shares(time, self._time_weights)
        self._structure, self._time_steps = build_structure(
            data, self._interaction, self._error, self._signal, self._cluster_interaction
        )
        self._profile = build_profile(data, {}, time, self._time_shares)
        self._levels = None
        if self._error == "by_level":
            self._levels = LevelDesign(data, INTERACTION in self._structure.names)

    def _batch(self, outcomes: Array, **options: Any) -> CCCBatch | None:
        if self._censored is not None:
            return None
        return batch_of(self._data, outcomes, {**self._arguments, **options})

    def fit(
        self,
        estimator: Literal["reml", "ml", "moments", "lin"] | None = None,
        *,
        reml: bool | None = None,
        cov_type: CovType = "nonrobust",
        engine: Literal["layout", "stock"] = "layout",
        ddof: int | None = None,
    ) -> CCCResults:
        """Fit the model.

        Parameters
        ----------
        estimator : {"reml", "ml", "moments", "lin"}, optional
            Restricted or full maximum likelihood; the bias-corrected moment estimator; or Lin's
            own. The last two take no covariates, and leave out incomplete subjects with a note.
            ``"moments"`` needs one reading by each method. Over visits or replicates, ``"lin"``
            is the U-statistic of King, Chinchilli and Carrasco (2007). The default is ``"reml"``;
            censored readings have ``"ml"`` alone.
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
        if estimator is None:
            estimator = "reml" if self._censored is None or reml else "ml"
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
        self._check_estimator(estimator, engine)
        model = self
        if estimator in ("moments", "lin"):
            model = self._with_data(usable(self._data, estimator))
            # Lin's estimator compares the subjects within each time.
            model._compares_times = True
        options: dict[str, Any] = {"estimator": estimator, "engine": engine, "ddof": ddof}
        fitted = model._estimate(**options)
        reference = model._against_reference(options)
        return CCCResults(model, fitted, cov_type, options, self, reference=reference)

    def _check_estimator(self, estimator: str, engine: str) -> None:
        """Refuse an estimator or an engine that cannot honour the model's options."""
        name = f"estimator={show(estimator)}"
        if self._censored is not None and (estimator != "ml" or engine == "stock"):
            option = name if estimator != "ml" else 'engine="stock"'
            raise DataError(f'{option} cannot take censored readings: use fit("ml").')
        if estimator in ("moments", "lin"):
            if engine == "stock":
                raise DataError(f"{name} uses no mixed model: drop engine=.")
            if self._mixed_options:
                option = self._mixed_options[0]
                raise DataError(f'{name} does not take {option}: use estimator="reml".')
        if engine == "stock" and not (self._structure.is_plain and self._levels is None):
            kinds = ("error", "cluster", "signal")
            beyond = [option for option in self._mixed_options if option.startswith(kinds)]
            raise DataError(f"Stock MixedLM cannot fit {beyond[0]}: use the default engine.")

    def _estimate(self, estimator: str, engine: str, ddof: int | None) -> CCCEstimator:
        data, shares = self._data, self._time_shares
        if estimator in ("moments", "lin"):
            return MomentEstimator(SampleMoments(data, estimator, ddof), shares)
        if self._censored is not None:
            tobit = CensoredFit(data, self._structure)
            return CensoredEstimator(tobit, self._profile, self._censored)
        reml = estimator == "reml"
        fit, mixed = fit_mixed_model(data, self._structure, reml=reml, engine=engine)
        if self._levels is None:
            whole = MixedFit(data, fit, mixed, self._time_steps)
            return MixedEstimator(whole, self._profile, shares)
        by_level = LevelFit(self._levels, self._levels.fit(reml), fit, self._time_steps)
        return LevelEstimator(by_level, shares)

    def _against_reference(self, options: Mapping[str, Any]) -> AgainstReference | None:
        """Fit each other method with the reference, if there are several."""
        if self.reference is None:
            return None
        reference, *others = self._data.method.labels
        pairs = []
        for other in others if len(others) > 1 else []:
            try:
                pairs.append(self._for_pair(reference, other)._estimate(**options))
            except DataError as error:
                raise NotEstimableError(
                    f"ccc_reference needs a fit of {show(other)} with the reference alone. {error}",
                    "Otherwise leave out that method, or reference=.",
                ) from error
        return AgainstReference(reference, pairs)
