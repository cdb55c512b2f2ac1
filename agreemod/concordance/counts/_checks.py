"""The checks of a count model that need no simulation.

Overdispersion, an interaction and extra zeros each pass for the others, so they are tested
together, and every remedy names the one model that has all that were found.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from agreemod.concordance.counts._simulated import zero_chances
from agreemod.concordance.counts._study import CountStudy
from agreemod.data._errors import counted
from agreemod.data._measurements import Measurements
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._omitted import omitted_terms
from agreemod.diagnostics._readings import Readings
from agreemod.mixed.glmm._data import Batch
from agreemod.mixed.glmm._families import FAMILIES, POISSON
from agreemod.mixed.glmm._fit import CountFit
from agreemod.mixed.glmm._inflated import ZeroInflated
from agreemod.mixed.glmm._structure import CountStructure
from agreemod.report._format import number, p_equals

# A richer model matters if it moves Fisher's z of the CCC, or the log within-subject CV, this far.
_MATERIAL = np.array([0.03, 0.1])
_KEYS = {family: key for key, family in FAMILIES.items()}


@dataclass(frozen=True)
class _Richer:
    """The models that add terms to one structure."""

    study: CountStudy
    own: CountStructure

    @property
    def _dispersion(self) -> str:
        return "overdispersion" if self.own.family.base == POISSON else "dispersion_form"

    def _structures(self, terms: frozenset[str]) -> list[CountStructure]:
        family = self.own.family
        bases = [family.base]
        if self._dispersion in terms:
            bases = [base for base in FAMILIES.values() if base not in (POISSON, family.base)]
        inflated = family.base != family or "excess_zeros" in terms
        interaction = self.own.interaction or "interaction" in terms
        every = (CountStructure(ZeroInflated(b) if inflated else b, interaction) for b in bases)
        return [structure for structure in every if self.study.obstacle(structure) is None]

    def best(self, terms: frozenset[str]) -> CountFit | None:
        """Fit the model with some terms added, in the better family if there is a choice."""
        fits = (self.study.fitter(structure) for structure in self._structures(terms))
        return max((fit for fit in fits if fit.converged), key=lambda f: f.llf, default=None)

    def llf(self, terms: frozenset[str]) -> float:
        """Return the log-likelihood of `best`."""
        if "excess_zeros" in terms and self.study.counts.y.all():
            terms -= {"excess_zeros"}
        return -np.inf if (fit := self.best(terms)) is None else fit.llf

    def tails(self) -> dict[str, float]:
        """List the terms that the design allows, each with its share of the chi-square's tail.

        A dispersion gets the whole: for the choice of two forms, or as one more parameter would
        join them.
        """
        tails = {self._dispersion: 1.0, "interaction": 0.5, "excess_zeros": 0.5}
        return {
            term: tail
            for term, tail in tails.items()
            if self._structures(frozenset({term})) not in ([], [self.own])
        }


def _scaled(study: CountStudy, fit: CountFit, pattern: Mapping[str, Any]) -> Any:
    source = study.components(fit, pattern)[0]
    found = source.indices({key: np.array([value]) for key, value in source.point.items()})
    return np.append(np.arctanh(np.minimum(found["ccc"], 1 - 1e-15)), np.log(found["awcv"]))


def _cause(code: str, plain: CountFit, best: CountFit) -> str:
    if code == "overdispersion":
        return "The counts are overdispersed: they vary more than Poisson counts do"
    if code == "dispersion_form":
        return f"The counts' variance grows with their mean as in a {best.family.base.name} model"
    if code == "interaction":
        return (
            "A subject's replicates by one method share an effect of their own, a "
            "subject-by-method interaction"
        )
    zeros = np.count_nonzero(plain.data.y == 0)
    expected = zero_chances(Batch.of(plain.data), plain, plain.theta[None]).sum()
    return f"There are excess zeros, {zeros:,} where the model expects {expected:,.1f}"


def _refit_with(fit: CountFit, best: CountFit) -> str:
    """Write the options that turn one model into a richer one."""
    own, base = fit.structure, best.family.base
    options = [f'family="{_KEYS[base]}"'] * (base != own.family.base)
    options += ["interaction=True"] * (best.structure.interaction > own.interaction)
    options += ["zero_inflated=True"] * (base != best.family and own.family.base == own.family)
    return ", ".join(options) + ' and estimator="ml"' * (fit.estimator != "ml")


def _omissions(
    study: CountStudy, fit: CountFit, pattern: Mapping[str, Any], index: str
) -> list[Check]:
    sample = study.sample
    richer = _Richer(sample, fit.structure)
    chosen, checks = omitted_terms(richer.llf, richer.tails())
    plain, best = richer.best(frozenset()), richer.best(chosen)
    if not chosen or plain is None or best is None:
        return checks
    moves = _scaled(sample, best, pattern) - _scaled(sample, plain, pattern)
    if (abs(moves) < _MATERIAL).all():
        return checks
    before = _scaled(study, fit, pattern)
    after = np.maximum(before + moves, [0, -np.inf])
    ccc, wcv = ([number(f(v[i])) for v in (before, after)] for i, f in enumerate((np.tanh, np.exp)))
    effect = f"Allowing for {'it' if len(chosen) == 1 else 'all the departures found'} moves the "
    if abs(moves[0]) < _MATERIAL[0]:
        effect += f"within-subject CV from {wcv[0]} to {wcv[1]}, and the "
    effect += f"{index} from {ccc[0]} to {ccc[1]}"
    effect += ", so this model overstates agreement." if moves[0] <= -_MATERIAL[0] else "."
    among = f"In a sample of {counted(len(sample.data.subject), 'subject')}: " * (
        sample is not study
    )

    def flagged(check: Check) -> Check:
        evidence = f"likelihood ratio {number(check.statistic, 1)}, {p_equals(check.pvalue)}"
        remedy = f"Refit with {_refit_with(fit, best)}."
        if check.code == "excess_zeros":
            remedy += " But if a zero stands for a failed reading, set it to NaN instead."
        return check.flagged(
            f"{among}{_cause(check.code, plain, best)} ({evidence}). {effect}", remedy
        )

    return [flagged(check) if check.code in chosen else check for check in checks]


def _underdispersion(fit: CountFit) -> list[Check]:
    """Given a subject's total, Poisson counts are multinomial: compare Pearson's statistic."""
    rows, y = fit.data.whole, fit.data.y
    totals, (sizes, df) = rows.total(y), fit.data.strata
    left = (rows.sizes[totals > 0] - 1).sum() - (sizes[1] - df[1])
    if left < 1 or fit.variances[1:].any():
        return []
    expected = fit.fitted * rows.expand(totals / rows.total(fit.fitted))
    seen = expected > 0
    pearson = ((y - expected)[seen] ** 2 / expected[seen]).sum()
    check = Check("underdispersion", pearson, special.chdtr(left, pearson))
    if pearson > 0.8 * left or check.pvalue > 0.001:
        return [check]
    finding = (
        "The counts are underdispersed: a subject's readings vary less than Poisson counts can "
        f"(Pearson's statistic {number(round(pearson, 6), 1)} on {left:,} degrees of freedom), so "
        "this model understates agreement."
    )
    return [check.flagged(finding, "If they are not copies, use CCCModel or ICCModel.")]


def log_readings(data: Measurements, fit: CountFit) -> Readings:
    """Give the shared checks the log counts, in which a likely extra zero is no outlier."""
    counts = fit.data
    genuine = fit.family.genuine(counts.y, fit.fitted, fit.extras)
    logs = np.log1p(counts.y + (1 - genuine) * fit.fitted) - counts.whole.offset
    readings = Readings(replace(data, y=counts.restore(logs)), fit.reported[0][: counts.width])
    # Messages quote the counts themselves.
    readings.data = data
    return readings


def count_checks(
    study: CountStudy, fit: CountFit, pattern: Mapping[str, Any], index: str
) -> list[Check]:
    """Check the family and the random effects, by maximum likelihood whatever the estimator."""
    own = study.fitter(fit.structure)
    if not own.converged:
        return []
    return [*_omissions(study, fit, pattern, index), *_underdispersion(own)]
