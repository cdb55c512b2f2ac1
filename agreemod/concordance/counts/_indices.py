"""The count CCC and its relatives: the indices, their components, and their intervals."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import special
from typing_extensions import override

from agreemod.data._notes import Note, revised
from agreemod.data._profile import Profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components, normal_limits, stack
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import (
    BCa,
    Bootstrap,
    Delta,
    Interval,
    IntervalMethod,
    ParametricBootstrap,
    Pivots,
)
from agreemod.inference._parameters import FISHER_Z, IDENTITY, LOG, LOGIT, Parameter, Scale
from agreemod.inference._pivots import correlated_normals, squared_length_pivot
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.glmm._count_families import DISPERSION, POISSON, ZERO_ODDS, CountFamily
from agreemod.mixed.glmm._data import ResponseBatch
from agreemod.mixed.glmm._families import Family, LogitLink, MethodPredictors, Value, Values
from agreemod.mixed.glmm._fit import GLMMFit
from agreemod.mixed.glmm._likelihood import INTERACTION, GLMMStructure

# The most values that the methods' predictors take at once, over patterns and draws.
_BLOCK_SIZE = 100_000
_EXTRAS = {
    DISPERSION: Parameter.variance(DISPERSION, "Dispersion", 0),
    ZERO_ODDS: Parameter("zero_inflation", "Share of extra zeros", 0, 1, LOGIT, component=True),
}


def count_parameters(structure: GLMMStructure, n_methods: int) -> list[Parameter]:
    """List the rows of ``params``."""
    family, index = structure.family, "CCC" if n_methods > 1 else "ICC"
    is_count, scale = isinstance(family, CountFamily), f"({family.link.name} scale)"
    parameters = [Parameter.correlation("ccc", index, 0.0)]
    if is_count:
        parameters.append(Parameter.correlation("marginal_ccc", f"Marginal {index}", 0.0))
    if isinstance(family.link, LogitLink):
        parameters += [
            Parameter.correlation("icc_latent", "Latent ICC", 0.0),
            Parameter("mean", "Mean proportion", 0.0, 1.0, LOGIT),
        ]
    else:
        parameters.append(Parameter.positive("mean", "Mean count" if is_count else "Mean", 1))
    parameters += [
        Parameter.variance("var_subject", f"Subject variance {scale}", 0),
        Parameter.variance("var_method", f"Method variance {scale}", 0),
    ]
    if structure.interaction:
        parameters.append(Parameter.variance(INTERACTION, f"Subject-by-method variance {scale}", 0))
    parameters += [_EXTRAS.get(key) or Parameter.variance(key, key, 0) for key in family.extras]
    if is_count:
        # For Poisson counts the aggregation index is exp(-var_subject / 2).
        largest = 1.0 if family == POISSON else np.inf
        parameters += [
            Parameter.positive("awcv", "Within-subject CV, average subject"),
            Parameter("aggregation", "Aggregation index", 0.0, largest, LOG),
        ]
    return parameters


def _extras(parts: Components, family: Family) -> list[Array]:
    return [parts[key] for key in family.extras]


def within_subject(parts: Components, family: CountFamily, effect: Value = 0.0) -> dict[str, Array]:
    """Return a subject's mean count, and its replicates' SD and variance over the overall mean."""
    linear, quadratic, inflation = family.variance_function(_extras(parts, family))
    # This is the variance of a subject's log means over the methods.
    unshared = parts["var_method"] + parts.get(INTERACTION, 0.0)
    # The work is done in logs, since a pivot of a variance can be in the thousands.
    log_mean = parts["predictor"] + effect + unshared / 2
    ratio = linear + (quadratic + inflation) * np.exp(np.minimum(log_mean + unshared, 600))
    log_variance = log_mean + np.log(np.maximum(ratio, 1e-300))
    log_overall = parts["predictor"] + (parts["var_subject"] + unshared) / 2
    return {
        "mean": (1 - inflation) * np.exp(log_mean),
        "wcv": np.exp(log_variance / 2 - log_overall) / np.sqrt(1 - inflation),
        "aggregation": np.exp(log_variance - log_overall),
    }


def lognormal_indices(parts: Components, family: CountFamily) -> dict[str, Array]:
    """Compute the indices of Carrasco (2003, chapter 2, second article), which are for counts.

    They treat the methods' effects as normal on the log scale, with the variance ``var_method``.
    """
    linear, quadratic, inflation = family.variance_function(_extras(parts, family))
    subject, unshared = parts["var_subject"], parts["var_method"] + parts.get(INTERACTION, 0.0)
    # The parts of the variance are those of `CountFamily.marginal_moments`, in the same unit.
    shared, zeros = -np.expm1(-subject), inflation * np.exp(-subject)
    counting = linear * np.exp(-1.5 * subject - unshared / 2 - parts["predictor"])
    variance = shared + np.expm1(unshared + np.log1p(quadratic)) + counting + zeros
    average_subject = within_subject(parts, family)
    return {
        "ccc": (1 - inflation) * shared / variance,
        "mean": (1 - inflation) * np.exp(parts["predictor"] + (subject + unshared) / 2),
        "zero_inflation": np.asarray(inflation),
        "awcv": average_subject["wcv"],
        "aggregation": average_subject["aggregation"],
    }


def marginal_indices(
    predictors: MethodPredictors, family: Family, extras: Values, auxiliary: Values
) -> dict[str, Array]:
    """Compute Lin's coefficient from the exact marginal moments, which suits any family."""
    moments = family.marginal_moments(predictors, extras, auxiliary)
    ccc = moments.covariance / (moments.variance + moments.var_methods)
    return {"ccc": ccc, "marginal_ccc": ccc, "mean": moments.mean / family.denominator(auxiliary)}


def latent_icc(parts: Components) -> Array:
    """Compute the ICC of a trait behind each trial, whose logistic error has the variance π²/3."""
    unshared = parts["var_method"] + parts.get(INTERACTION, 0.0) + np.pi**2 / 3
    return parts["var_subject"] / (parts["var_subject"] + unshared)


def _odds_at(odds: float, se: float, n: int, levels: Array) -> Array:
    """Bound the odds of an extra zero among `n` counts.

    Wilson's limits would do if extra zeros could be told from others. The rest of the error is
    added to theirs on the scale of ``log(1 + odds)``, where it does not vanish at zero.
    """
    z, share, estimate = special.ndtri(levels), odds / (1 + odds), np.log1p(odds)
    shift = z**2 / (2 * n)
    wilson = (share + shift + z * np.sqrt((share * (1 - share) + shift / 2) / n)) / (1 + 2 * shift)
    extra_variance = max((se / (1 + odds)) ** 2 - (odds + 1 / n) / n, 0)
    distance = np.sign(z) * np.sqrt((np.log1p(-wilson) + estimate) ** 2 + z**2 * extra_variance)
    return np.expm1(np.clip(estimate + distance, 0, 30))


def variances_at(fit: GLMMFit, levels: Array) -> tuple[Array, Array]:
    """Return the variances' confidence limits at `levels`, and the factors behind them.

    Each estimate plus its noise acts as a mean square, whose size follows from its standard
    error. Maximum likelihood divides it by the stratum's size, not its degrees of freedom.
    """
    estimates, se = fit.variances, np.sqrt(np.diag(fit.cov)[fit.data.width :])
    levels = np.broadcast_to(levels, (len(levels), len(se)))
    n = len(se) - 1 if fit.family.inflated else len(se)
    # All the family's own variances belong to the last stratum.
    stratum = np.minimum(np.arange(n), fit.structure.n_effects)
    sizes, df = (values[stratum] for values in fit.structure.strata(fit.data))
    mean_squares = np.maximum(se[:n] * np.sqrt(sizes / 2), estimates[:n])
    factors = sizes / special.chdtri(df, levels[:, :n])
    limits = np.maximum(estimates[:n] + mean_squares * (factors - 1), 0)
    if n < len(se):
        odds = _odds_at(estimates[-1], se[-1], fit.data.nobs, levels[:, -1])
        limits = np.column_stack([limits, odds])
    return limits, factors


class CountComponents(Source):
    """A fit's method contrasts, average linear predictor and variances.

    The contrasts are scaled so that their squares sum to the method term, before it is
    corrected for their sampling error. The indices are evaluated at the `offset`, and at the
    family's `auxiliary` values, such as a number of trials. `likelihood_fit` gives the maximum
    likelihood fit, whose scores measure each subject's influence under any estimator.
    """

    def __init__(
        self,
        fit: GLMMFit,
        profile: Profile,
        offset: float,
        auxiliary: Array,
        likelihood_fit: Callable[[], GLMMFit],
    ) -> None:
        self._likelihood_fit, self.n_units, self.cost = (
            likelihood_fit,
            fit.data.n_subjects,
            fit.refit_cost,
        )
        self.fit, self.offset, self.auxiliary = fit, offset, auxiliary
        self._shares = profile.weights
        basis, p = fit.data.basis, fit.data.width
        _, lengths, axes = np.linalg.svd(profile.spread() @ basis, full_matrices=False)
        used = lengths > 1e-9 * lengths[0]
        lengths, axes = lengths[used, None], axes[used]
        self._spread, self._centre = lengths * axes, profile.means.mean(0) @ basis
        self._deviations = (profile.rows - profile.rows.mean(0)) @ basis @ (axes / lengths).T
        self._contrasts = [f"contrast{j}" for j in range(len(axes))]
        self._variances = fit.structure.names

        r, unit = len(axes), np.eye(len(fit.theta))
        self._from_theta = rows = np.vstack(
            [np.vstack([self._spread, self._centre]) @ unit[:p], unit[p:]]
        )
        self._cov = rows @ fit.cov @ rows.T
        estimates = self._refitted(fit.theta[None], fit.cov[None, :p, :p])
        self.point = {key: float(value[0]) for key, value in estimates.items()}
        self._values = stack(self.point)[:-1]
        # The method term is the sum of the squared contrasts, which gives the last row.
        jacobian = np.vstack(
            [np.eye(len(rows)), np.where(np.arange(len(rows)) < r, 2 * self._values, 0)]
        )
        self.cov = jacobian @ self._cov @ jacobian.T
        self.cov[-1, -1] += 2 * (self._cov[:r, :r] ** 2).sum()

    def _parts(
        self, contrasts: Array, centre: Array, variances: Array, method: Array
    ) -> dict[str, Array]:
        return {
            **dict(zip(self._contrasts, contrasts.T, strict=True)),
            "predictor": centre,
            **dict(zip(self._variances, variances.T, strict=True)),
            "var_method": method,
        }

    def _refitted(self, theta: Array, cov: Array) -> dict[str, Array]:
        coefficients, roots = np.split(theta, [self.fit.data.width], axis=1)
        contrasts = coefficients @ self._spread.T
        noise = (cov @ self._spread.T * self._spread.T).sum((1, 2))
        method = np.maximum((contrasts**2).sum(1) - noise, 0)
        return self._parts(contrasts, coefficients @ self._centre + self.offset, roots**2, method)

    def _marginal_indices(self, parts: Components) -> dict[str, Array]:
        deviations = np.zeros((1, 1, 1))
        shares = np.ones(1)
        if self._contrasts:
            contrasts = stack({key: parts[key] for key in self._contrasts})
            deviations, shares = self._deviations @ contrasts.T, self._shares
        variances = parts["var_subject"], parts.get(INTERACTION, 0.0)
        predictors = MethodPredictors(parts["predictor"], deviations, shares, *variances)
        family, auxiliary = self.fit.family, self.auxiliary
        return marginal_indices(predictors, family, _extras(parts, family), auxiliary)

    def _in_blocks(self, parts: Components) -> dict[str, Array]:
        """Compute the marginal indices of a limited number of draws at a time."""
        size = max(_BLOCK_SIZE // (len(self._deviations) * len(self._shares)), 1)
        n_draws = np.size(parts["predictor"])
        if n_draws <= size:
            return self._marginal_indices(parts)
        blocks = [
            self._marginal_indices({key: parts[key][start : start + size] for key in self.point})
            for start in range(0, n_draws, size)
        ]
        return {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}

    def indices(self, parts: Components) -> Components:
        """Compute ``params`` from vectors of components."""
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            indices = {**parts, **self._in_blocks(parts)}
            if isinstance(self.fit.family, CountFamily):
                # For counts, "ccc" and "mean" follow the published definitions.
                indices |= lognormal_indices(parts, self.fit.family)
            if isinstance(self.fit.family.link, LogitLink):
                indices["icc_latent"] = latent_icc(parts)
        return indices

    def _fits(self, batch: ResponseBatch) -> Components:
        refits = self.fit.refit(batch)
        parts = self._refitted(refits.theta, refits.cov)
        return {key: np.where(refits.converged, values, np.nan) for key, values in parts.items()}

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._fits(ResponseBatch.of(self.fit.data, weights=weights.T))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._fits(ResponseBatch.of(self.fit.data, self.fit.draw(rng, size)))

    def coefficients_left_out(self) -> Array:
        """Return the formula's coefficients without each subject."""
        data = self.fit.data
        return (
            self.fit.coefficients - self._likelihood_fit().influence[:, : data.width]
        ) @ data.basis.T

    @override
    def leave_out(self) -> Deletions:
        r, moves = len(self._contrasts), self._likelihood_fit().influence
        values = self._values - moves @ self._from_theta.T
        gain = (values[:, :r] ** 2).sum(1) - self._values[:r] @ self._values[:r]
        method = self.point["var_method"] + gain
        parts = self._parts(values[:, :r], values[:, r], values[:, r + 1 :], method)
        return Deletions(parts, units=np.arange(self.n_units))

    def variance_limits(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the variances by chi-square limits, and the method term by way of its root."""
        ends = variances_at(self.fit, np.array([[tail], [1 - tail]]))[0].T
        limits = dict(zip(self._variances, ends, strict=True)) | {"var_method": np.zeros(2)}
        if r := len(self._contrasts):
            contrasts, cov = self._values[:r], self._cov[:r, :r]
            squared = contrasts @ contrasts
            along = contrasts @ cov @ contrasts / squared if squared > 0 else np.trace(cov) / r
            root = np.sqrt(max(squared + along - np.trace(cov), 0))
            limits["var_method"] = np.maximum(normal_limits(root, np.sqrt(along), tail), 0) ** 2
        return {
            key: (min(lower, self.point[key]), max(upper, self.point[key]))
            for key, (lower, upper) in limits.items()
        }

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        """Draw approximate generalized pivots."""
        r, se = len(self._contrasts), np.sqrt(np.diag(self._cov))
        normal = correlated_normals(rng, self._cov / se / se[:, None], size)
        variances, factors = variances_at(self.fit, special.ndtr(normal[:, r + 1 :]))
        # The mean's error grows with the subjects' mean square, a contrast's with the next.
        centre = self._values[r] + se[r] * normal[:, r] * np.sqrt(factors[:, 0])
        errors = se[:r] * normal[:, :r] * np.sqrt(factors[:, 1:2].prod(1, keepdims=True))
        contrasts, method = self._values[:r] + errors, np.zeros(size)
        if r:
            method = squared_length_pivot(self._values[:r], -errors)
            contrasts *= np.sqrt(method / (contrasts**2).sum(1))[:, None]
        return self._parts(contrasts, centre, variances, method)


SMALL_SAMPLE = 100
_TOO_SHORT = Note(
    "small_sample",
    f"With {SMALL_SAMPLE} subjects or fewer, the z and Wald intervals can cover less than they "
    "claim.",
    brief="In a small study this interval can be short.",
)


_FEW_WITH_OUTCOME = 15
_RARE_OUTCOME = Note(
    "rare_outcome",
    f"Fewer than {_FEW_WITH_OUTCOME} subjects have the rarer outcome, so the z and Wald intervals "
    "can cover far less than they claim.",
    caution=True,
    brief="The outcome is too rare for this interval.",
)


def _subjects_with_rarer_outcome(fit: GLMMFit) -> int:
    """Count the subjects with a positive, or those with a negative if they are fewer."""
    rows, y = fit.data.whole, fit.data.y
    negatives = fit.family.denominator(rows.auxiliary[..., 0]) - y
    return min(int(np.count_nonzero(rows.total(outcome))) for outcome in (y, negatives))


class CountZ(Delta[CountComponents]):
    """The delta method, with chi-square limits for the variances."""

    def __init__(self, better: str = "gci") -> None:
        self._remedy = f'inference="{better}" is recommended.'

    @override
    def closed_forms(self, estimand: Estimand[CountComponents], tail: float) -> Mapping[str, Array]:
        source = estimand.source
        limits = {key: np.array(ends) for key, ends in source.variance_limits(tail).items()}
        if ZERO_ODDS in limits:
            limits["zero_inflation"] = limits[ZERO_ODDS] / (1 + limits[ZERO_ODDS])
        if source.fit.family == POISSON:
            limits["aggregation"] = np.exp(-limits["var_subject"][::-1] / 2)
        return limits

    @override
    def limits(
        self, estimand: Estimand[CountComponents], tail: float, options: MonteCarlo
    ) -> Interval:
        fit = estimand.source.fit
        notes = [_TOO_SHORT] if fit.data.n_subjects <= SMALL_SAMPLE else []
        if fit.family.link.bounded and _subjects_with_rarer_outcome(fit) < _FEW_WITH_OUTCOME:
            notes = [_RARE_OUTCOME]
        notes = [revised(note, remedy=self._remedy) for note in notes]
        return replace(super().limits(estimand, tail, options), notes=notes)


class CountWald(CountZ):
    """The same, with symmetric limits for the correlations."""

    key = "wald"
    name = "Wald"

    @override
    def scale(self, parameter: Parameter) -> Scale:
        return IDENTITY if parameter.scale == FISHER_Z else parameter.scale


def interval_methods(
    fit: GLMMFit, is_yes_no: bool = False
) -> tuple[list[IntervalMethod[CountComponents]], dict[str, str]]:
    """Return the methods that a fit offers, the default first, and why it lacks the others."""
    better, refusals = "gci", {}
    if is_yes_no:
        better = "robust"
        refusals["gci"] = (
            "treats the subject variance as a mean square, unlike that of yes/no ratings"
        )
    slow: list[IntervalMethod[CountComponents]] = [Bootstrap(), BCa(), ParametricBootstrap()]
    if fit.estimator == "vb":
        reason = 'needs refits, for which estimator="vb" is too slow: use estimator="ml"'
        refusals |= {method.key: reason for method in slow}
    methods = [CountZ(better), CountWald(better), Pivots(), Robust(CountZ()), *slow]
    if fit.family.link.bounded:
        # Proportions have no published interval to match, so the default is one that covers.
        is_rare = _subjects_with_rarer_outcome(fit) < _FEW_WITH_OUTCOME
        if is_rare or (fit.data.n_subjects <= SMALL_SAMPLE and not is_yes_no):
            methods.sort(key=lambda method: method.key != better)
    return [method for method in methods if method.key not in refusals], refusals
