"""The CCC's estimator for readings with detection limits. It describes uncensored values."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._plots import qq_plot, residual_plot
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._censored_fit import (
    CensoredComponents,
    CensoredDifferences,
    CensoredFit,
    CensoredRegression,
    likelihood_ratio_test,
)
from agreemod.concordance.ccc._estimator import CCCEstimator
from agreemod.concordance.ccc._indices import ImpliedCovariance
from agreemod.concordance.ccc._intervals import FisherZ, ccc_methods
from agreemod.concordance.ccc._sentences import effects_sentences, error_sentence
from agreemod.data._censoring import as_recorded
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import Profile, build_profile
from agreemod.data._types import Array
from agreemod.diagnostics._formula import shared_variances
from agreemod.diagnostics._readings import Readings, means
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._robust import Robust
from agreemod.report._axes import mark_censored
from agreemod.report._format import number, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESIDUAL = "Residual / error SD"
_DRAWN = "Censored, drawn from the model"
_SIDE_WORDS = {-1: "below", 1: "above"}


def refuse_with_censoring(options: Sequence[str]) -> None:
    """Refuse the first of a model's `options` that the censored likelihood does not have."""
    if beyond := [name for name in options if name != "error='by_method'"]:
        way = "Leave it out."
        if beyond[0] == "cluster=":
            way = (
                "Put that column in the formula for its fixed effects, or fit each of its levels "
                "alone with fit_each(by=)."
            )
        if beyond[0] == "time=":
            way = (
                "Fit each time alone with fit_each(by=). Readings of a subject that has not "
                "changed are replicates: give them as long data, without time=."
            )
        raise DataError(
            f"censored= cannot be combined with {beyond[0]}: it supports covariates, "
            f'interaction=True and error="by_method". {way}'
        )


def _counts_in_words(data: Measurements) -> str:
    """Write "20 below and 3 above a limit"."""
    counts = {words: int((data.sides == side).sum()) for side, words in _SIDE_WORDS.items()}
    return f"{series(f'{n:,} {words}' for words, n in counts.items() if n)} a limit"


def _share(data: Measurements) -> str:
    share = 100 * data.n_censored / data.nobs
    return f"{share:.0f}%" if 1 <= share <= 99 else f"{share:.2f}%"


def _censoring_notes(data: Measurements) -> list[Note]:
    """Note heavy censoring, and limits that are on the wrong side of the readings."""
    sides, method, cautions = data.sides, data.method, []
    heavy = method.labels[means(method.codes, abs(sides)) > 0.5]
    if len(heavy):
        whose = f"by {series(map(str, heavy))}"
        if 2 * data.n_censored > data.nobs:
            whose = f"({_share(data)})"
        finding = (
            f"More than half of the readings {whose} are censored. The estimates rest largely on "
            "the assumption that the values beyond the limits are normal, which cannot be checked."
        )
        remedy = "Also report agreement on detection, with KappaModel."
        brief = f"Most readings {whose} are censored."
        cautions.append(Note("mostly_censored", finding, remedy, caution=True, brief=brief))
    for side in _SIDE_WORDS:
        for code in np.unique(method.codes[sides == side]):
            rows = method.codes == code
            limit = np.median(data.y[rows & (sides == side)])
            if (side * (data.y[rows & (sides == 0)] - limit) > 0).mean() > 0.9:
                finding = (
                    f"Some limits seem to be on the wrong side. Nearly all exact readings by "
                    f"{method.labels[code]} lie beyond the limit at which others are censored."
                )
                remedy = "Check the signs: the code -1 means below the limit, and 1 above it."
                return [*cautions, Note("censored_side", finding, remedy, caution=True)]
    return cautions


class CensoredEstimator(CCCEstimator):
    """The components of the uncensored values, at the `profile` of a covariate `pattern`.

    `option` is the model's ``censored``, which decides how a simulated study is written.
    """

    estimator = "ml"
    name = "maximum likelihood for censored readings"
    covariance: ImpliedCovariance
    refusals: Mapping[str, str] = {"f": "needs mean squares, which censored readings do not have"}

    def __init__(
        self, fit: CensoredFit, profile: Profile, option: Any, pattern: Mapping[str, Any] = {}
    ) -> None:
        self.fit, self.profile, self._option, self.pattern = fit, profile, option, pattern
        self.data, self.likelihood = fit.data, fit
        self.covariance = ImpliedCovariance(fit.structure, profile, list(fit.data.method.labels))
        self.source = CensoredComponents(
            fit, {"var_method": profile.spread()}, {"mean": profile.means.mean(0)}
        )
        self.remedies = self._remedies()

    @cached_property
    @override
    def regression(self) -> CensoredRegression:  # type: ignore[override]
        return CensoredRegression(self.fit)

    @property
    @override
    def on_boundary(self) -> bool:
        return bool((self.fit.theta == 0).any())

    def _variance_limits(self, tail: float) -> dict[str, tuple[float, float]]:
        names = self.fit.structure.names
        unit = dict(zip(names, np.eye(len(names)), strict=True))
        weights = {**unit, "var_error": self.covariance.error(unit)}
        return {key: self.fit.strata.limits(row, tail) for key, row in weights.items()}

    @override
    def methods(self) -> Sequence[IntervalMethod[Any]]:
        usual = ccc_methods(FisherZ(self._variance_limits), on_boundary=self.on_boundary)
        by_key = {method.key: method for method in usual}
        # No published interval has to be matched, and pivots do best in small studies.
        pivots = by_key.pop("gci")
        return [pivots, *(by_key | {"robust": Robust(pivots)}).values()]

    @override
    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "CensoredEstimator":
        return CensoredEstimator(self.fit, build_profile(self.data, pattern), self._option, pattern)

    @override
    def _differences(self, first: int, second: int) -> CensoredDifferences:
        return CensoredDifferences(self.fit, self.profile, self.covariance.implied, (first, second))

    @override
    def likelihood_ratio(self, other: CCCEstimator, alpha: float) -> HypothesisTest:
        if not isinstance(other, CensoredEstimator):
            raise DataError("Only one of the two models has censored=: give it to both.")
        return likelihood_ratio_test(self.fit, other.fit, alpha)

    @override
    def simulated_frame(self, y: Array) -> pd.DataFrame:
        data, limits = self.data, self.fit.limits
        if not isinstance(self._option, str):
            return data.to_frame(as_recorded(y, limits))
        recorded = np.clip(y, *limits)
        codes = {self._option.replace("{}", data.response): np.sign(y - recorded).astype(int)}
        return data.to_frame(recorded).assign(**codes)

    @override
    def assumptions(self) -> list[str]:
        pooled = self.fit.structure.pooled_error
        if not self.fit.theta[1:].any():
            # Under perfect agreement, the draws for censored readings would be all the scatter.
            return []
        assumed = {
            "influential_subject": True,
            "confounded_covariate": True,
            "linked_replicates": True,
            "interaction": not self.covariance.separates_error,
            "unequal_errors": pooled,
            "unequal_interaction": True,
            "negative_correlation": True,
            "scale_shift": pooled or self.data.counts.max() > 1,
            "spread_grows": True,
            "non_normal": True,
        }
        return [code for code, holds in assumed.items() if holds]

    def _remedies(self) -> dict[str, str]:
        """Replace the remedies that name an option or a model without censoring."""
        data, logs = self.data, "Try a transformation of the response."
        if data.response in data.formula.names[data.formula.response] and data.y.min() > 0:
            logs = f"If errors are proportional, analyse np.log({data.formula.response})."
        return {
            "linked_replicates": "With censored= there is no time=: use fit_each(by=) on it.",
            "unequal_interaction": "Use pairwise(), which fits each pair alone.",
            "negative_correlation": "Check whether its scale is reversed, and recode it if so.",
            "scale_shift": f"With censored= the methods have one scale. {logs}",
            "spread_grows": logs,
            "non_normal": f"The estimates assume normality beyond the limits too. {logs}",
        }

    @override
    def residuals(self) -> Readings:
        return Readings(self.data.with_response(self.fit.completed), self.regression.beta)

    @override
    def pattern_notes(self) -> list[Note]:
        return [*self.profile.notes, *shared_variances(self.data, self.pattern)]

    @override
    def boundary_notes(self) -> list[Note]:
        return [*([] if self.fit.converged else [notes.UNCONVERGED]), *_censoring_notes(self.data)]

    @override
    def pair_notes(self, first: int, second: int) -> list[Note]:
        covariance, pooled = self.covariance, self.fit.structure.pooled_error
        if first == second:
            return notes.repeatability(pooled, covariance.separates_error, timed=False)
        if (k := len(self.data.method)) > 2 and (pooled or covariance.separates_error):
            return [notes.pooled_pair(k)]
        return []

    @override
    def facts(self) -> list[tuple[str, str]]:
        data, facts = self.data, [("Censored", "none")]
        if data.n_censored:
            counts = np.bincount(data.method.codes, abs(data.sides))
            by_method = [f"{m} {n:,.0f}" for m, n in zip(data.method.labels, counts, strict=True)]
            facts = [
                ("Censored", f"{data.n_censored:,} ({_share(data)}): {_counts_in_words(data)}"),
                (
                    "Censored by method",
                    ", ".join(by_method[:8]) + (", ..." if by_method[8:] else ""),
                ),
            ]
        return [*facts, ("Log-likelihood", number(self.fit.llf))]

    @override
    def model_sentences(self) -> list[str]:
        data, structure = self.data, self.fit.structure
        model = [*effects_sentences(data, structure, {}), error_sentence(data, structure, {})]
        if not data.n_censored:
            return [*model, "No reading was beyond a detection limit."]
        return [
            *model,
            f"Of the readings, {data.n_censored:,} ({_share(data)}) "
            f"{'was' if data.n_censored == 1 else 'were'} censored "
            f"({_counts_in_words(data)} of detection) and entered the likelihood as normal tail "
            "probabilities, so the estimates describe the uncensored values.",
        ]

    def _standardised(self) -> tuple[Array, Array]:
        """Return the completed readings' fitted values, and their residuals over the error SD."""
        data, covariance, point = self.data, self.covariance, self.source.point
        errors = np.array([covariance.error(point, j) for j in range(len(data.method))])
        variance = np.maximum(errors, 1e-10 * self.fit.theta.sum())[data.method.codes]
        residuals = self.fit.completed - data.design.matrix @ self.regression.beta
        subject, precision = data.subject.codes, 1 / variance
        cell, var_cell = subject * len(errors) + data.method.codes, covariance.interaction(point)
        # The best linear predictors, of the subjects' effects and then of the cells'.
        shrunk = precision / (1 + var_cell * np.bincount(cell, precision)[cell])
        for codes, weights, var_effect in (
            (subject, shrunk, covariance.shared(point)),
            (cell, precision, var_cell),
        ):
            total = var_effect * np.bincount(codes, weights * residuals)
            residuals = residuals - (total / (1 + var_effect * np.bincount(codes, weights)))[codes]
        return self.fit.completed - residuals, residuals * np.sqrt(precision)

    def _residual_plot(self, ax: "Axes | None" = None) -> "Axes":
        (fitted, residuals), censored = self._standardised(), self.data.sides != 0
        ax = residual_plot(fitted, residuals, ax, label=_RESIDUAL)
        mark_censored(ax, fitted, residuals, censored, _DRAWN)
        return ax

    def _quantile_plot(self, of_subjects: bool, ax: "Axes | None" = None) -> "Axes":
        data, censored = self.data, self.data.sides != 0
        values, label = self._standardised()[1], _RESIDUAL
        if of_subjects:
            residuals = self.fit.completed - data.design.matrix @ self.regression.beta
            values, label = means(data.subject.codes, residuals), "Subject's mean residual"
            censored = means(data.subject.codes, censored) > 0
        ax = qq_plot(values, label, ax)
        quantiles, ordered = np.asarray(ax.collections[-1].get_offsets()).T
        mark_censored(ax, quantiles, ordered, censored[np.argsort(values)], _DRAWN)
        return ax

    @override
    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {
            "residuals": self._residual_plot,
            "qq": partial(self._quantile_plot, False),
            "qq_subjects": partial(self._quantile_plot, True),
        }
