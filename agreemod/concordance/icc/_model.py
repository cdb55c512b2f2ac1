"""The intraclass correlation coefficients of Shrout and Fleiss."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._estimates import CovType
from agreemod.base._model import AgreementModel
from agreemod.concordance.icc._batch import ICCBatch
from agreemod.concordance.icc._clusters import ClusteredICCSource
from agreemod.concordance.icc._precision import NestedVariances, PrecisionSource, with_nested_runs
from agreemod.concordance.icc._results import ICCResults
from agreemod.concordance.icc._source import ICCSource
from agreemod.concordance.icc._variances import (
    AnovaVariances,
    Engine,
    ICCVariances,
    MixedVariances,
    RandomRaters,
    RatingLayout,
    RatingsAnova,
)
from agreemod.data._clusters import checked_clusters, random_clusters, restarts_in_clusters
from agreemod.data._columns import Factor, column_of, is_number
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_between,
    check_choice,
    listing,
    quoted,
    show,
)
from agreemod.data._formula import plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._sources import LongData, fresh_name
from agreemod.data._types import Array
from agreemod.diagnostics.batch._readings import suits_grid

# Fewer repeated pairs of a subject and a rater than this are taken for mistakes in the data.
_LEAST_REPLICATED = 3


class ICCModel(AgreementModel):
    r"""The intraclass correlation coefficient (ICC), in its six forms.

    Rater :math:`j`'s rating of subject :math:`i` is

    .. math:: y_{ij} = x_{ij}'\beta + s_i + r_j + e_{ij},

    with subjects, raters and errors random and normal. The headline is the absolute agreement
    of single ratings,

    .. math:: \mathrm{ICC}(2,1) = \frac{\sigma^2_s}{\sigma^2_s + \sigma^2_r + \sigma^2_e}.

    A complete table is solved by analysis of variance, and an incomplete one by restricted
    maximum likelihood (REML), which keeps every subject. Without raters (``"y ~ 1"``), or where
    no rater saw two subjects, only the one-way forms exist, and ``icc1`` is the headline.

    If raters rate a subject more than once, equally often or not, the model gains a
    subject-by-rater variance. One REML fit then gives the inter-rater forms and the intra-rater
    ``icc_intra``, which is one minus the error's share of the total variance.

    With `cluster`, subjects are nested in patients, centres or days. The ICC keeps its meaning,
    so differences between clusters count as differences between subjects.

    - If raters are crossed with the subjects, the estimates stay the same, and every interval and
      test allows for any dependence within a cluster.
    - Otherwise the clusters get a variance of their own. That is a laboratory's precision study:
      ``"y ~ 1"`` with ``groups="run"`` and ``cluster="day"`` gives each level's SD and CV, and
      the total. A first term that cannot be the raters, such as a run's reagent lot, is a
      covariate. If the replicates are in columns, list them as one method's:
      ``from_wide(data, {"y": ["rep1", "rep2"]}, cluster="day")``.

    Most callers use `from_formula` or `from_wide`, which take the same options.

    Parameters
    ----------
    endog : array_like
        The ratings.
    exog : array_like, optional
        Covariates of the subjects, the raters or the ratings. The intercept is added.
    groups : array_like
        Each rating's subject.
    method : array_like, optional
        Each rating's rater, device or occasion. Further ratings of a subject by the same rater
        are independent replicates.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped and counted, or refused.
    n_averaged : float, optional
        The k of the average forms: how many raters' ratings will be averaged in practice. By
        default the number that each subject has, or its harmonic mean if that varies.
    cluster : str or array_like, optional
        What the subjects are nested in. A precision study may number its runs afresh in each
        day. With raters, subjects in different clusters need different IDs.

    See Also
    --------
    ICCResults : What `fit` returns, and its choices of ``inference``.
    CCCModel : For fixed methods, and for visits.

    References
    ----------
    Shrout, P. E. and Fleiss, J. L. (1979). Intraclass correlations: uses in assessing rater
    reliability. *Psychological Bulletin* 86, 420-428.

    McGraw, K. O. and Wong, S. P. (1996). Forming inferences about some intraclass correlation
    coefficients. *Psychological Methods* 1, 30-46.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.params[["icc1", "icc2", "icc3"]].round(2).tolist()
    [0.51, 0.58, 0.78]

    A simulated precision study of 20 days, with two runs a day and two replicates in each:

    >>> import numpy as np
    >>> rng, row = np.random.default_rng(1), np.arange(80)
    >>> day, run = row // 4, row // 2
    >>> y = 100 + rng.normal(0, 2, 20)[day] + rng.normal(0, 1, 40)[run] + rng.normal(0, 1, 80)
    >>> study = {"day": day, "run": run, "y": y}
    >>> res = am.ICCModel.from_formula("y ~ 1", study, groups="run", cluster="day").fit()
    >>> res.params[["sd_cluster", "sd_subject", "sem", "sd_total"]].round(1).tolist()
    [1.1, 1.0, 1.0, 1.8]
    """

    _factor_options = ("cluster",)
    _takes_covariates = True
    _random_methods = True
    _min_methods = 1

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        method: Any = None,
        missing: str = "drop",
        n_averaged: float | None = None,
        cluster: Any = None,
    ) -> None:
        if n_averaged is not None and check_between("n_averaged", n_averaged, 0, np.inf) < 1:
            raise DataError(f"n_averaged must be at least 1, not {show(n_averaged)}.")
        self._n_averaged = n_averaged
        if method is None and np.ndim(exog):
            # Otherwise the first covariate would be taken for the raters.
            method = np.full(len(exog), "rating")
        elif method is None and isinstance(endog, LongData) and _has_clusters(endog, cluster):
            endog, method = _without_raters(endog, groups, cluster)
        columns = {"cluster": cluster}
        super().__init__(
            endog, exog, groups=groups, method=method, missing=missing, columns=columns
        )

    @classmethod
    @override
    def _refuse_options(cls, options: Mapping[str, Any]) -> None:
        for name in ("time", "replicate"):
            if name in options:
                raise TypeError(
                    f"ICCModel has no option {name!r}: it takes a rater's further ratings of a "
                    f"subject as independent replicates, so leave {name}= out. For a shift that "
                    "all subjects share at a session, add the session to the formula, as in "
                    "'y ~ rater + C(session)'. If each subject changes between sessions in its own "
                    f"way, use CCCModel with {name}=."
                )

    @override
    def _adopt(self, data: Measurements) -> None:
        rated = RandomRaters(**{field.name: getattr(data, field.name) for field in fields(data)})
        rated = with_nested_runs(rated)
        super()._adopt(rated)
        self._layout = RatingLayout(rated)
        self._check_replicates()
        if self._layout.nested:
            random_clusters(rated)

    @override
    def _check_terms(self, data: Measurements) -> None:
        formula, rater = data.formula, data.method.name
        rater_terms = [
            term.name()
            for term in formula.terms
            if rater in formula.variables(term)
            and [plain_column(f.code, through_c=True) for f in term.factors] != [rater]
        ]
        if rater_terms:
            raise DataError(
                f"The raters in column {show(rater)} are random, so the formula cannot have "
                f"{listing(rater_terms)}. Write {quoted(rater)} as a term of its own, or use "
                "CCCModel, whose methods are fixed."
            )

    @override
    def _check_sample(self, data: Measurements) -> None:
        checked_clusters(data)
        # Unlike fixed methods, a rater who shares no subject with another can be kept.
        anyone = Factor(data.method.name, np.zeros(data.nobs, np.intp), pd.Index([""]))
        super()._check_sample(replace(data, method=anyone))
        if data.nobs == len(data.subject):
            raise NotEstimableError(
                f"No subject in column {show(data.subject.name)} has two ratings.",
                "Check that a subject has the same ID under every rater.",
            )

    def _check_replicates(self) -> None:
        layout, data = self._layout, self._data
        if layout.cell is None:
            return
        if layout.counts.max() == 1:
            raise NotEstimableError(
                f"No subject in column {show(data.subject.name)} has two raters of column "
                f"{show(data.method.name)}.",
                f"If {show(data.method.name)} is a covariate, name the "
                "raters with method= (a column with a single label, if they are unknown). If "
                "each subject did have one rater, the formula 'y ~ 1' gives the intra-rater ICC. "
                f"If subjects are nested in it, as runs are in days, use 'y ~ 1' with "
                f"cluster={show(data.method.name)}.",
            )
        if np.count_nonzero(np.bincount(layout.cell) > 1) < _LEAST_REPLICATED:
            data.check_unique(
                advice=f"Replicates are analysed if at least {_LEAST_REPLICATED} pairs of a "
                "subject and a rater have them. Correct the label, or keep one of these rows."
            )

    @property
    def _k(self) -> float:
        return float(self._n_averaged or self._layout.usual_count)

    def _chosen_estimator(self, estimator: str | None, reml: bool | None) -> str | None:
        """Return the estimator that the user chose, by either name."""
        check_choice("estimator", estimator, ("anova", "reml", "ml", None))
        check_choice("reml", reml, (True, False, None))
        chosen = estimator if reml is None else "reml" if reml else "ml"
        if estimator not in (None, chosen):
            raise DataError(f"estimator={show(estimator)} contradicts reml={reml}: give only one.")
        if chosen == "anova" and self._layout.nested:
            raise DataError(
                "A variance between clusters is estimated by REML, which in a balanced study "
                "equals the analysis of variance unless that gives a negative variance. Leave "
                "estimator= out."
            )
        if chosen == "anova" and not self._layout.is_table:
            raise DataError(
                'estimator="anova" needs one rating of every subject by every rater, and '
                "covariates that belong to the subjects. Leave estimator= out, for REML."
            )
        return chosen

    def fit(
        self,
        estimator: str | None = None,
        *,
        reml: bool | None = None,
        cov_type: CovType = "nonrobust",
        engine: Engine = "layout",
    ) -> ICCResults:
        """Fit the model.

        Parameters
        ----------
        estimator : {"anova", "reml", "ml"}, optional
            By default the analysis of variance of a complete table of single ratings, and REML
            otherwise. On such a table REML differs only in that no variance falls below zero. ML
            is for testing covariates with `ICCResults.lr_test`; it underestimates the raters'
            variance.
        reml : bool, optional
            As in statsmodels: False means ``estimator="ml"``, and True ``"reml"``.
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` makes standard errors and intervals that do not assume normal ratings the
            results' default.
        engine : {"layout", "stock"}
            ``"stock"`` maximises the likelihood with statsmodels' unmodified ``MixedLM``, as a slow
            cross-check. It makes REML the default estimator, even for a complete table.

        Returns
        -------
        ICCResults

        Examples
        --------
        >>> import agreemod as am
        >>> am.ICCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit().estimator
        'anova'
        """
        layout, data, chosen = self._layout, self._data, self._chosen_estimator(estimator, reml)
        check_choice("engine", engine, ("layout", "stock"))
        estimator = chosen or ("anova" if layout.is_table and engine == "layout" else "reml")
        # The fuller model goes first, as its refusals are the ones that apply.
        models, fits = [True, False] if layout.crossed else [False], list[ICCVariances]()
        if layout.nested:
            fits.append(NestedVariances(layout, estimator == "reml", engine))
        elif estimator != "anova":
            reml = estimator == "reml"
            fits += [MixedVariances(layout, crossed, reml, engine) for crossed in models]
        elif engine == "stock":
            raise DataError('estimator="anova" uses no mixed model: drop engine=.')
        else:
            table = RatingsAnova(layout, data.y)
            fits += [AnovaVariances(layout, crossed, table) for crossed in models]
        variances = zip(fits[0].names, fits[0].point, strict=True)
        if not any(value for name, value in variances if name != "var_method"):
            cause = "the covariates and raters" if layout.exog.shape[1] > 1 else "the raters"
            raise NotEstimableError(
                f"The response {show(data.response)} does not vary between subjects once {cause} "
                "are allowed for, so there is no ICC.",
                "Check that it is the right column.",
            )
        source: ICCSource
        if isinstance(fits[0], NestedVariances):
            source = PrecisionSource(fits[0], self._k)
        else:
            source = (ICCSource if layout.cluster is None else ClusteredICCSource)(
                fits[::-1], self._k
            )
        options = {"estimator": chosen, "engine": engine}
        return ICCResults(self, source, estimator, cov_type, self._n_averaged is not None, options)

    def _batch(self, outcomes: Array, **options: Any) -> ICCBatch | None:
        if (
            any(value not in (None, "anova", "layout") for value in options.values())
            or not self._layout.is_table
            or self._layout.cluster is not None
            or np.isnan(outcomes).any()
            or not suits_grid(self._data)
        ):
            return None
        return ICCBatch(self._layout, outcomes, self._k)


def _has_clusters(source: LongData, cluster: Any) -> bool:
    """Tell whether a study has clusters, even if this subgroup of it lies within one."""
    return cluster is not None or any(note.code == "constant_cluster" for note in source.notes)


def _without_raters(source: LongData, groups: Any, cluster: Any) -> tuple[LongData, str | None]:
    """Add a column of one rater, if the formula's first term is plainly a covariate.

    It is if it never changes within a subject, or if it holds fractions. Also name that column.
    """
    headers = source.columns
    formula = source.formula.for_columns(headers, [])
    names = [name for term in formula.terms for name in formula.variables(term) if name in headers]
    if not names or groups not in headers or "method" in (name.casefold() for name in names):
        return source, None
    first, subjects = column_of(source.frame, names[0]), column_of(source.frame, groups)
    units = [subjects]
    if pd.api.types.is_hashable(cluster) and cluster in headers:
        clusters = column_of(source.frame, cluster)
        if restarts_in_clusters(subjects.to_numpy(), clusters.to_numpy()):
            units.append(clusters)
    fractions = is_number(first) and bool((first.dropna().astype(float) % 1 > 0).any())
    of_subjects = first.groupby(units, observed=True).nunique().max() == 1 < first.nunique()
    if not (fractions or of_subjects):
        return source, None
    rater = fresh_name("rater", headers)
    note = Note(
        "no_raters",
        f"Column {show(names[0])} was taken as a covariate, and not as the raters.",
        "If it holds the raters, name it in method=.",
    )
    frame = source.frame.assign(**{rater: "rating"})
    return replace(source, frame=frame, notes=(*source.notes, note)), rater
