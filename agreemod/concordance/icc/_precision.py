"""A precision study: replicates in subjects (runs) in clusters (days), with each level's SD and CV.

The model is y = X beta + cluster + subject + error, fitted by REML, so the study need not be
balanced. In a balanced one the estimates and the degrees of freedom are those of the nested
analysis of variance, unless that gives a negative variance.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.concordance.icc._forms import INTRA, MeanSquareRatio
from agreemod.concordance.icc._source import ICCSource
from agreemod.concordance.icc._variances import (
    Engine,
    LikelihoodVariances,
    RandomRaters,
    RatingLayout,
)
from agreemod.data._clusters import FEW_CLUSTERS, nested_subjects, restarts_in_clusters
from agreemod.data._errors import NotEstimableError, quoted, show, warn
from agreemod.data._formula import plain_column
from agreemod.data._notes import Note
from agreemod.data._profile import covariate_pattern
from agreemod.data._types import Array
from agreemod.diagnostics._check import LEVEL, MATERIAL
from agreemod.diagnostics._readings import additive, means, owner
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Index
from agreemod.inference._parameters import IDENTITY, LOG, Parameter
from agreemod.inference._pivots import Strata, mover
from agreemod.inference._sources import Deletions
from agreemod.mixed.covariance._error_models import ERROR_FLOOR
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._mixedlm import fit_mixed_model
from agreemod.report._format import spoken

# Each CV, and the SD that it comes from.
_CVS = {
    "cv_cluster": "sd_cluster",
    "cv_subject": "sd_subject",
    "cv_error": "sem",
    "cv_total": "sd_total",
}
_LOGARITHM = re.compile(r"(?:np\.|numpy\.)?log(2|10)?\(([^()]*|Q\(.*\))\)")
# A CV is reported if the mean is this many standard errors above zero.
_CLEARLY_POSITIVE = 3


def with_nested_runs(data: RandomRaters) -> RandomRaters:
    """Tell apart the runs of a precision study that numbers them afresh in each day."""
    run, day = data.subject, data.factors.get("cluster")
    if day is None or len(data.method) > 1 or not restarts_in_clusters(run.codes, day.codes):
        return data
    nested = nested_subjects(run, day)
    if len(nested) in (len(day), data.nobs):
        what = "one reading" if len(nested) == data.nobs else "all its readings"
        raise NotEstimableError(
            f"Within each {spoken(day.name)}, a value of column {show(run.name)} holds {what}, so "
            "the study has two levels of variation and not three.",
            f"Use groups={show(day.name)}, and leave out cluster=.",
        )
    each_day = f"each {spoken(day.name)}"
    finding = (
        f"Column {show(run.name)} was taken as numbered afresh in {each_day}, so the study has "
        f"{len(nested):,} of them."
    )
    note = Note("numbered_within_clusters", finding)
    label_of_run, day_of_run = owner(nested.codes, run.codes), owner(nested.codes, day.codes)
    y = data.y
    if data.fixed_terms:
        exog = data.design.matrix
        y = y - exog @ np.linalg.lstsq(exog, y, rcond=None)[0]
    if _labels_matter(means(nested.codes, y), label_of_run, day_of_run):
        finding = (
            f"Column {show(run.name)} was taken as numbered afresh in {each_day}, but readings "
            f"with the same label are alike from one {spoken(day.name)} to the next."
        )
        remedy = (
            f"If a label means the same sample in {each_day}, leave out cluster= and use "
            f"'{data.formula.response} ~ {quoted(day.name)}'. If it means a time of day or an "
            "operator, copy the column under another name, and add that to the formula."
        )
        note = Note(note.code, finding, remedy, caution=True)
        warn(note)
    notes = data.notes
    if len(np.unique(data.origin.rows)) == len(nested):
        # Wide rows that shared a label have turned out to be different runs.
        notes = tuple(each for each in notes if each.code != "several_rows")
    return replace(data, subject=nested, notes=(*notes, note))


def _labels_matter(run_means: Array, label: Array, day: Array) -> bool:
    """Test whether the runs' labels have an effect, by a two-way analysis of variance."""
    df_labels = int(label.max())
    df_error = len(run_means) - (day.max() + 1) - df_labels
    within_days = run_means - means(day, run_means)[day]
    if min(df_labels, df_error) < 1 or not within_days.any():
        return False
    within_days /= abs(within_days).max()
    unexplained = (additive(within_days, day, label)[1] ** 2).sum() / (within_days**2).sum()
    # The share that the labels leave unexplained has a beta distribution.
    pvalue = special.betainc(df_error / 2, df_labels / 2, min(unexplained, 1))
    return bool(pvalue < LEVEL and unexplained < 1 - MATERIAL)


class NestedVariances(LikelihoodVariances):
    """The likelihood's fit to subjects in clusters. `linear` is the mixed model's own."""

    def __init__(self, layout: RatingLayout, reml: bool, engine: Engine) -> None:
        data = layout.data
        exog = None if data.fixed_terms else layout.exog
        self.linear, self.mixed = fit_mixed_model(
            data,
            layout.structure(False),
            reml=reml,
            engine=engine,
            exog=exog,
            exog_names=["Intercept"],
        )
        problem, floored = self.linear.problem, self.linear.theta.copy()
        floored[-1] = max(floored[-1], ERROR_FLOOR * problem.scale**2)
        self.cost = problem.resample_cost
        super().__init__(layout, False, self.linear, floored)

    @override
    def left_out(self) -> Array:
        return self.linear.left_out.values(np.eye(len(self.beta)))

    @override
    def fitted(self) -> Array:
        return self.linear.predict_effects()[1]


@dataclass(frozen=True)
class CoefficientOfVariation:
    """Turns an SD into a CV. `log_base` is that of a response's logarithm, if it is one."""

    log_base: float | None

    def __call__(self, sd: Array, mean: Array | float) -> Array:
        if self.log_base is None:
            return np.where(np.less_equal(mean, 0), np.inf, sd / mean)
        # This is the CV of a lognormal distribution.
        with np.errstate(over="ignore"):
            return np.sqrt(np.expm1((sd * np.log(self.log_base)) ** 2))


def _spreads(
    function: Callable[[Components], Components],
    sds: Mapping[str, Sequence[str]],
    cv: CoefficientOfVariation | None,
    parts: Components,
) -> Components:
    values = dict(function(parts))
    for key, terms in sds.items():
        values[key] = np.sqrt(np.maximum(sum(parts[name] for name in terms), 0))
    if cv is not None:
        values |= {key: cv(values[sd], parts["mean"]) for key, sd in _CVS.items()}
    return values


def with_spreads(
    index: Index,
    parameters: Sequence[Parameter],
    sds: Mapping[str, Sequence[str]],
    cv: CoefficientOfVariation | None = None,
) -> Index:
    """Add `parameters` to an index: the roots of the sums of variances in `sds`, and any CVs."""
    return Index(
        [*index.parameters, *parameters],
        partial(_spreads, index.function, sds, cv),
        partial(_spreads, index.unbounded or index.function, sds, cv),
    )


def satterthwaite(strata: Strata, weights: Array) -> tuple[float, float]:
    """Return ``weights @ variances``, and its degrees of freedom as one chi-square."""
    terms = weights @ strata.mix * strata.mean_squares
    if (total := terms.sum()) <= 0:
        return 0.0, 0.0
    return total, 1 / ((terms / total) ** 2 / strata.df).sum()


class PrecisionSource(ICCSource):
    """The variances of a nested model, and the ``mean`` at a covariate pattern."""

    unit = "cluster"
    interval_name = "Satterthwaite's method, and the modified large-sample method for single levels"
    levels = ("sd_cluster", "sd_subject", "cv_cluster", "cv_subject")
    fit: NestedVariances

    def __init__(self, fit: NestedVariances, k: float, pattern: Mapping[str, Any] = {}) -> None:
        super().__init__([fit], k)
        self._components = MixedComponents(fit.linear, centre=self._mean_row(pattern))
        self.point, self.n_units = self._components.point, self._components.n_units
        self._cv, self._cv_notes = self._choose_cv()

    def at(self, pattern: Mapping[str, Any]) -> "PrecisionSource":
        """Return the same fit with the mean at another pattern."""
        return PrecisionSource(self.fit, self.k, pattern)

    def _mean_row(self, pattern: Mapping[str, Any]) -> Array:
        """Average the design over the rows, with the covariates of a pattern."""
        if not pattern:
            return self.layout.exog.mean(0)
        data = self.layout.data
        rows, values, _ = covariate_pattern(data, pattern)
        frame = data.frame.loc[rows, data.covariates].assign(**values)
        return data.design.matrix_for(frame).mean(0)

    def _choose_cv(self) -> tuple[CoefficientOfVariation | None, list[Note]]:
        """Return how to find the CVs, or else a note on why there are none."""
        response = self.layout.data.formula.response
        if logarithm := _LOGARITHM.fullmatch(response):
            finding = "The SDs are those of the logarithms, and the CVs are those of the readings."
            return CoefficientOfVariation(float(logarithm[1] or np.e)), [
                Note("lognormal_cv", finding)
            ]
        if plain_column(response) is None:
            return None, [Note("no_cv", "There are no CVs, because the readings are transformed.")]
        if self.point["mean"] <= _CLEARLY_POSITIVE * np.sqrt(self.cov[-1, -1]):
            return None, [
                Note("no_cv", "There are no CVs, because the mean is not clearly positive.")
            ]
        return CoefficientOfVariation(None), []

    @property
    def notes(self) -> list[Note]:
        """What to know about the CVs, and about a study of few clusters."""
        finding = (
            f"With only {self.n_units} values of {self.layout.data.factors['cluster'].name}, the "
            "variance between them is poorly known. If it is a large share of the total, the "
            "default interval for the total SD is too short. Bootstrap intervals are too short in "
            "any case."
        )
        few = Note(
            "few_clusters", finding, 'inference="gci" comes closer to its stated confidence.'
        )
        return [*self._cv_notes, *([few] if self.n_units < FEW_CLUSTERS else [])]

    # What is reported.

    @property
    @override
    def sds(self) -> dict[str, Sequence[str]]:
        levels = {"sd_cluster": ["var_cluster"], "sd_subject": ["var_subject"]}
        return {**super().sds, **levels, "sd_total": self.fit.names}

    @property
    def spreads(self) -> list[str]:
        """The keys of each level's SD and the total, and then those of their CVs."""
        return [*_CVS.values(), *(_CVS if self._cv else ())]

    def _labels(self) -> dict[str, str]:
        data = self.layout.data
        cluster, subject = spoken(data.factors["cluster"].name), spoken(data.subject.name)
        levels = [f"Between-{cluster}", f"Between-{subject}", f"Within-{subject}", "Total"]
        sds = {key: f"{level} SD" for key, level in zip(_CVS.values(), levels, strict=True)}
        return sds | {key: f"{level} CV" for key, level in zip(_CVS, levels, strict=True)}

    def names_in_words(self) -> dict[str, str]:
        """Name each of `spreads` as a sentence does."""
        return {key: label[0].lower() + label[1:] for key, label in self._labels().items()}

    @override
    def index(self, anova: bool) -> Index:
        index, labels = super().index(anova), self._labels()
        added = [
            # A level's SD may well be zero, so it has no useful logarithm.
            Parameter(
                key,
                labels[key],
                0,
                np.inf,
                IDENTITY if key in self.levels else LOG,
                int(key not in _CVS),
            )
            for key in self.spreads
            if key != "sem"
        ]
        sem = f"{labels['sem']} (standard error of measurement)"
        parameters = [replace(p, label=sem) if p.key == "sem" else p for p in index.parameters]
        return with_spreads(replace(index, parameters=parameters), added, self.sds, self._cv)

    # The default interval.

    @override
    def ratio(self, key: str, fixed: bool = False) -> MeanSquareRatio:
        # The subjects' variance has two parts. Within a rater, that of raters is a third.
        count = len(self.fit.names) - 1 if key == INTRA else 2
        return MeanSquareRatio.pooled(self.fit.strata, count)

    @override
    def sd_limits(self, tail: float, fixed: bool) -> dict[str, Array]:
        # A level's own variance is a difference of mean squares, which is not a chi-square.
        return self.satterthwaite_limits(tail, self.sds.keys() - set(self.levels))

    def _as_chi_square(self, key: str) -> tuple[float, float]:
        return satterthwaite(self.fit.strata, 1.0 * np.isin(self.fit.names, self.sds[key]))

    def satterthwaite_df(self) -> dict[str, float]:
        """Return the degrees of freedom of each level's own SD."""
        return {key: self._as_chi_square(key)[1] for key in self.sds if key in self.levels}

    def satterthwaite_limits(self, tail: float, keys: Iterable[str]) -> dict[str, Array]:
        """Bound the SDs and CVs, by the modified large-sample method for SDs not among `keys`."""
        limits = super().sd_limits(tail, False)
        for key in keys:
            variance, df = self._as_chi_square(key)
            ratios = df / special.chdtri(df, [tail, 1 - tail]) if variance else np.zeros(2)
            limits[key] = np.sqrt(variance * ratios)
        if self._cv is None:
            return limits
        cvs = {key: self._cv(limits[sd], self.point["mean"]) for key, sd in _CVS.items()}
        if self._cv.log_base is None:
            cvs = {key: self._with_mean(_CVS[key], ends, tail) for key, ends in cvs.items()}
        return limits | cvs

    def _with_mean(self, sd: str, limits: Array, tail: float) -> Array:
        """Widen a CV's limits, on the log scale, for the uncertainty of the mean."""
        mean = self.point["mean"]
        cv = np.sqrt(sum(self.point[name] for name in self.sds[sd])) / mean
        if cv == 0:
            return limits
        by_mean = special.stdtrit(self.fit.strata.df[0], tail) * np.sqrt(self.cov[-1, -1]) / mean
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(mover(np.log(cv), np.log(limits / cv), by_mean))

    # The uncertainty is the mixed model's.

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        return self._components.cov

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._components.reweighted(weights)

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._components.simulated(rng, size)

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self._components.pivots(rng, size)

    @override
    def leave_out(self) -> Deletions:
        return self._components.leave_out()
