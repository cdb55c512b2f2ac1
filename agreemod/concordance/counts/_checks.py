"""The checks of a count model: against richer models, and against studies simulated from it.

Overdispersion, an interaction and extra zeros can each be mistaken for the others. So they are
tested together, and every remedy names the one model that has all the terms that the data need.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.concordance.counts._study import CountStudy
from agreemod.data._errors import DataError, check_between, counted
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, with_effect
from agreemod.data._types import Array, Seed
from agreemod.diagnostics._check import Check, omitted_terms
from agreemod.diagnostics._readings import Readings
from agreemod.inference._resampling import MonteCarlo, quantile_limits, simulate
from agreemod.mixed.glmm._binomial import BINOMIAL
from agreemod.mixed.glmm._count_families import COUNT_FAMILIES, POISSON, CountFamily, ZeroInflated
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._families import Family, Values
from agreemod.mixed.glmm._fit import GLMMFit
from agreemod.mixed.glmm._likelihood import GLMMStructure, posteriors, predict_modes
from agreemod.report._axes import INK, get_axes, scatter
from agreemod.report._format import number, p_equals, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A richer model matters if it moves Fisher's z of the CCC, or the log within-subject CV, this far.
_MATERIAL = np.array([0.03, 0.1])
_KEYS: dict[Family, str] = {family: key for key, family in COUNT_FAMILIES.items()}
_BRIEFS = {
    "overdispersion": "The counts are overdispersed.",
    "dispersion_form": "The other negative binomial family fits better.",
    "interaction": "There is a subject-by-method interaction.",
    "excess_zeros": "There are excess zeros.",
}

N_CHECKS = 499
N_ENVELOPE = 199
# More residuals than this are drawn at evenly spaced ranks, with the tails in full.
_MOST_POINTS = 2000

Statistic = Callable[[ResponseBatch, GLMMFit, Array], Array]


@dataclass(frozen=True)
class _RicherModels:
    """The models that add terms to one structure."""

    study: CountStudy
    structure: GLMMStructure

    @property
    def _dispersion(self) -> str:
        return "overdispersion" if self.structure.family.base == POISSON else "dispersion_form"

    def _structures(self, terms: frozenset[str]) -> list[GLMMStructure]:
        family = self.structure.family
        if not isinstance(family, CountFamily):
            richer = replace(self.structure, interaction=self.structure.interaction or bool(terms))
            return [richer] if terms <= {"interaction"} and not self.study.obstacle(richer) else []
        bases = [base for base in COUNT_FAMILIES.values() if base == family.base]
        if self._dispersion in terms:
            bases = [base for base in COUNT_FAMILIES.values() if base not in (POISSON, family.base)]
        inflated = family.inflated or "excess_zeros" in terms
        interaction = self.structure.interaction or "interaction" in terms
        every = (GLMMStructure(ZeroInflated(b) if inflated else b, interaction) for b in bases)
        return [structure for structure in every if self.study.obstacle(structure) is None]

    def best(self, terms: frozenset[str]) -> GLMMFit | None:
        """Fit the model with some terms added, in the better family if there is a choice."""
        fits = (self.study.fitter.for_check(structure) for structure in self._structures(terms))
        return max((fit for fit in fits if fit.converged), key=lambda f: f.llf, default=None)

    def llf(self, terms: frozenset[str]) -> float:
        """Return the log-likelihood of `best`."""
        if "excess_zeros" in terms and self.study.counts.y.all():
            terms -= {"excess_zeros"}
        return -np.inf if (fit := self.best(terms)) is None else fit.llf

    def tails(self) -> dict[str, float]:
        """List the terms that the design allows, each with its share of the chi-square's tail.

        A variance on its boundary gets half. A dispersion gets all of it, which allows for the
        choice between NB1 and NB2.
        """
        tails = {self._dispersion: 1.0, "interaction": 0.5, "excess_zeros": 0.5}
        return {
            term: tail
            for term, tail in tails.items()
            if self._structures(frozenset({term})) not in ([], [self.structure])
        }


def _z_and_log_wcv(study: CountStudy, fit: GLMMFit, pattern: Mapping[str, Any]) -> Array:
    """Return Fisher's z of the CCC, and the log of the within-subject CV."""
    source = study.components(fit, pattern)[0]
    indices = source.indices({key: np.array([value]) for key, value in source.point.items()})
    # Proportions have no such CV, so only their CCC can move.
    wcv = indices.get("awcv", 1.0)
    return np.append(np.arctanh(np.minimum(indices["ccc"], 1 - 1e-15)), np.log(wcv))


def _cause(code: str, current: GLMMFit, best: GLMMFit) -> str:
    if code == "overdispersion":
        return "The counts are overdispersed: they vary more than Poisson counts do"
    if code == "dispersion_form":
        return f"The counts' variance grows with their mean as in a {best.family.base.name} model"
    if code == "interaction" and current.family == BINOMIAL:
        return (
            "A subject's proportions differ between the methods by more than binomial sampling "
            "explains, a subject-by-method interaction"
        )
    if code == "interaction":
        return (
            "A subject's replicates by one method share an effect of their own, a "
            "subject-by-method interaction"
        )
    zeros = np.count_nonzero(current.data.y == 0)
    expected = zero_chances(ResponseBatch.of(current.data), current, current.theta[None]).sum()
    return f"There are excess zeros, {zeros:,} where the model expects {expected:,.1f}"


def _added_options(fit: GLMMFit, best: GLMMFit) -> dict[str, Any]:
    """Return the options that turn one model into a richer one."""
    options: dict[str, Any] = {}
    if best.family.base != fit.family.base:
        options["family"] = _KEYS[best.family.base]
    if best.structure.interaction and not fit.structure.interaction:
        options["interaction"] = True
    if best.family.inflated and not fit.family.inflated:
        options["zero_inflated"] = True
    return options


def _omitted_term_checks(
    study: CountStudy, fit: GLMMFit, pattern: Mapping[str, Any], index: str
) -> list[Check]:
    sample = study.sample
    richer = _RicherModels(sample, fit.structure)
    chosen, checks = omitted_terms(richer.llf, richer.tails())
    current, best = richer.best(frozenset()), richer.best(chosen)
    if not chosen or current is None or best is None:
        return checks
    moves = _z_and_log_wcv(sample, best, pattern) - _z_and_log_wcv(sample, current, pattern)
    if (abs(moves) < _MATERIAL).all():
        return checks
    before = _z_and_log_wcv(study, fit, pattern)
    after = np.maximum(before + moves, [0, -np.inf])
    ccc = [number(np.tanh(values[0])) for values in (before, after)]
    wcv = [number(np.exp(values[1])) for values in (before, after)]
    effect = f"Allowing for {'it' if len(chosen) == 1 else 'all the departures found'} moves the "
    if abs(moves[0]) < _MATERIAL[0]:
        effect += f"within-subject CV from {wcv[0]} to {wcv[1]}, and the "
    effect += f"{index} from {ccc[0]} to {ccc[1]}"
    effect += ", so this model overstates agreement." if moves[0] <= -_MATERIAL[0] else "."
    among = ""
    if sample is not study:
        among = f"In a sample of {counted(len(sample.data.subject), 'subject')}: "

    options = _added_options(fit, best)
    call = ", ".join(f"{name}={value!r}" for name, value in options.items()).replace("'", '"')
    call += "" if fit.estimator == "ml" else ' and estimator="ml"'

    def flagged(check: Check) -> Check:
        evidence = f"likelihood ratio {number(check.statistic, 1)}, {p_equals(check.pvalue)}"
        remedy = f"Refit with {call}."
        if check.code == "excess_zeros":
            remedy += " But if a zero stands for a failed reading, set it to NaN instead."
        finding = f"{among}{_cause(check.code, current, best)} ({evidence})."
        note = Note(check.code, finding, remedy, True, options=options, brief=_BRIEFS[check.code])
        return replace(check, note=with_effect(note, effect, f"{index} {ccc[1]}", np.nan))

    return [flagged(check) if check.code in chosen else check for check in checks]


def _underdispersion(fit: GLMMFit) -> list[Check]:
    """Given a subject's total, Poisson counts are multinomial: compare Pearson's statistic."""
    rows, y = fit.data.whole, fit.data.y
    totals, (sizes, df) = rows.total(y), fit.data.strata
    df_pearson = (rows.sizes[totals > 0] - 1).sum() - (sizes[1] - df[1])
    if df_pearson < 1 or fit.variances[1:].any():
        return []
    expected = fit.fitted * rows.expand(totals / rows.total(fit.fitted))
    positive = expected > 0
    pearson = ((y - expected)[positive] ** 2 / expected[positive]).sum()
    check = Check("underdispersion", pearson, special.chdtr(df_pearson, pearson))
    if pearson > 0.8 * df_pearson or check.pvalue > 0.001:
        return [check]
    finding = (
        "The counts are underdispersed: a subject's readings vary less than Poisson counts can "
        f"(Pearson's statistic {number(round(pearson, 6), 1)} on {df_pearson:,} degrees of "
        "freedom), so this model understates agreement."
    )
    return [check.flagged(finding, "If they are not copies, use CCCModel or ICCModel.")]


def _binomial_dispersion(fit: GLMMFit) -> list[Check]:
    """Compare proportions that share all their random effects, by Pearson's statistic."""
    rows, y, by_cell = fit.data.whole, fit.data.y, fit.variances[1:].any()
    groups = rows.cells if by_cell else rows
    sizes, df = fit.data.cell_strata if by_cell else fit.data.strata
    mean, variance = fit.family.moments(fit.fitted, (), rows.auxiliary[..., 0])
    # The chi-square distribution needs a few of either outcome in each row.
    usable = groups.total(1.0 * (variance < 1)) == 0
    df_pearson = (groups.sizes[usable] - 1).sum() - (sizes[-1] - df[-1])
    if df_pearson < 1:
        return []
    shared = groups.total(y - mean) ** 2 / groups.total(variance)
    pearson = max((groups.total((y - mean) ** 2 / variance) - shared)[usable].sum(), 0)
    evidence = f"(Pearson's statistic {number(pearson, 1)} on {df_pearson:,} degrees of freedom)"
    over = Check("overdispersion", pearson, special.chdtrc(df_pearson, pearson))
    under = Check("underdispersion", pearson, special.chdtr(df_pearson, pearson))
    remedy = "Give the proportions themselves to CCCModel or ICCModel."
    if pearson > 1.25 * df_pearson and over.pvalue < 0.001:
        finding = f"The proportions vary more than binomial ones do {evidence}."
        over = over.flagged(f"{finding} So this model overstates agreement.", remedy)
    if pearson < 0.8 * df_pearson and under.pvalue < 0.001:
        finding = f"The proportions vary less than binomial ones do {evidence}."
        cause = "That happens if the methods judge the same items, and this model then understates"
        under = under.flagged(f"{finding} {cause} agreement.", remedy)
    return [over, under]


def link_readings(data: Measurements, fit: GLMMFit) -> Readings:
    """Give the shared checks the readings on the link's scale.

    Counts become ``log(1 + y)``. A likely extra zero is moved towards its fitted value, so that
    it is not taken for an outlier.
    """
    counts, rows, family = fit.data, fit.data.whole, fit.family
    if isinstance(family, CountFamily):
        extra_zero = 1 - family.base_probability(counts.y, fit.fitted, fit.extras)
        predictor = np.log1p(counts.y + extra_zero * fit.fitted)
    else:
        predictor = family.start_predictor(counts.y[:, None], rows.auxiliary, rows)[:, 0]
    linked = counts.restore(predictor - rows.offset)
    readings = Readings(replace(data, y=linked), fit.reported[0][: counts.width])
    # Messages quote the counts themselves.
    readings.data = data
    return readings


def count_checks(
    study: CountStudy, fit: GLMMFit, pattern: Mapping[str, Any], index: str
) -> list[Check]:
    """Check the family and the random effects, by maximum likelihood whatever the estimator."""
    by_likelihood = study.fitter(fit.structure)
    if not by_likelihood.converged:
        return []
    checks = _omitted_term_checks(study, fit, pattern, index)
    if isinstance(fit.family, CountFamily):
        return [*checks, *_underdispersion(by_likelihood)]
    if fit.family == BINOMIAL and not study.is_yes_no and not any(check.note for check in checks):
        return [*checks, *_binomial_dispersion(by_likelihood)]
    return checks


def pearson_residuals(batch: ResponseBatch, fit: GLMMFit, theta: Array) -> Array:
    """Standardise counts about their means given the predicted effects, as (rows, fits)."""
    mean = fit.family.link.inverse(predict_modes(batch, fit.structure, theta)[1])
    moments = fit.family.moments(mean, fit.structure.split(theta)[2], fit.data.whole.auxiliary)
    return (batch.y - moments.mean) / np.sqrt(moments.variance)


def zero_chances(batch: ResponseBatch, fit: GLMMFit, theta: Array) -> Array:
    """Return each row's chance of being zero, given its subject's counts, as (rows, fits)."""

    def zero_probability(eta: Array, extras: Values, auxiliary: Values) -> Array:
        return fit.family.zero_probability(fit.family.link.inverse(eta), extras, auxiliary)

    blocks = posteriors(batch, fit.structure, theta, fit.n_nodes)
    return np.concatenate([posterior.posterior_mean(zero_probability) for _, posterior in blocks])


def _misfit(batch: ResponseBatch, fit: GLMMFit, theta: Array) -> Array:
    pearson = (pearson_residuals(batch, fit, theta) ** 2).sum(0)
    zeros = ((batch.y == 0) - zero_chances(batch, fit, theta)).sum(0)
    return np.column_stack([pearson, zeros])


def _sorted_residuals(ranks: Array, batch: ResponseBatch, fit: GLMMFit, theta: Array) -> Array:
    return np.sort(pearson_residuals(batch, fit, theta), axis=0)[ranks].T


def _refitted(fit: GLMMFit, statistic: Statistic, rng: np.random.Generator, size: int) -> Array:
    batch = ResponseBatch.of(fit.data, fit.draw(rng, size))
    refits = fit.refit(batch)
    return np.where(refits.converged[:, None], statistic(batch, fit, refits.theta), np.nan)


def _reference_distribution(
    fit: GLMMFit, statistic: Statistic, options: MonteCarlo, default: int
) -> tuple[Array, Array, list[Note]]:
    """Return a statistic of the data, its values in refitted simulations, and any notes."""
    draw = partial(_refitted, fit, statistic)
    draws = simulate(draw, options, default=default, cost=fit.refit_cost)
    # The observed study could be fitted, so it belongs with the simulated ones that can.
    failed = np.isnan(draws).any(1)
    note = f"{failed.sum():,} of {len(draws):,} simulated studies could not be fitted"
    if failed.mean() > 0.75:
        raise DataError(f"{note}: there are too few counts above zero to check the model.")
    notes = [Note("failed_resamples", f"{note} and were left out.")] if failed.any() else []
    return statistic(ResponseBatch.of(fit.data), fit, fit.theta[None])[0], draws[~failed], notes


def check_fit(fit: GLMMFit, options: MonteCarlo) -> pd.DataFrame:
    """Test for overdispersion and for excess zeros by the parametric bootstrap."""
    observed, draws, notes = _reference_distribution(fit, _misfit, options, N_CHECKS)
    pvalues = (1 + (draws >= observed).sum(0)) / (1 + len(draws))
    zeros, typical = np.count_nonzero(fit.data.y == 0), draws.mean(0)
    table = pd.DataFrame(
        {
            "observed": [observed[0], zeros],
            "expected": [typical[0], max(zeros - observed[1] + typical[1], 0)],
            "pvalue": [pvalues[0], pvalues[1] if zeros else 1.0],
        },
        ["overdispersion", "excess_zeros"],
    )
    table.attrs.update(inference=f"simulation ({len(draws):,} refits)", notes=notes)
    return table


def envelope_plot(
    fit: GLMMFit,
    ax: "Axes | None" = None,
    *,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> "Axes":
    """Plot the sorted Pearson residuals inside the range that the model itself produces."""
    alpha, n = check_between("alpha", alpha), fit.data.nobs
    ranks = np.arange(n)
    ranks = ranks[(ranks % (1 + n // _MOST_POINTS) == 0) | (np.minimum(ranks, ranks[::-1]) < 200)]
    options = MonteCarlo(n_resamples, rng, n_jobs, progress)
    observed, draws, _ = _reference_distribution(
        fit, partial(_sorted_residuals, ranks), options, N_ENVELOPE
    )
    quantiles, ax = special.ndtri((ranks + 0.625) / (n + 0.25)), get_axes(ax)
    lower, upper = quantile_limits(draws, alpha / 2).T
    label = f"{percent(1 - alpha)} pointwise envelope"
    ax.fill_between(quantiles, lower, upper, color="0.85", linewidth=0, label=label)
    ax.plot(quantiles, np.median(draws, axis=0), color=INK, linewidth=0.8, label="Simulated median")
    scatter(ax, quantiles, observed).set_label("Observed")
    ax.set(xlabel="Normal quantile", ylabel="Pearson residual")
    ax.legend(loc="upper left", fontsize=8, frameon=False)
    return ax
