"""The CCC's moment estimators: Lin's, also over visits and replicates, and the corrected one."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from typing_extensions import override

from agreemod.base._plots import qq_plot, residual_plot
from agreemod.base._regression import Regression
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._estimator import CCCEstimator
from agreemod.concordance.ccc._indices import ReadingCovariance
from agreemod.concordance.ccc._intervals import FisherZ, LinZ, ccc_methods
from agreemod.concordance.ccc._mixed import MixedEstimator, MixedFit
from agreemod.concordance.ccc._pair_source import PairSource, contrast_keys
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._profile import build_profile
from agreemod.data._types import Array
from agreemod.inference._delta import Components, stack
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._pivots import correlated_normals
from agreemod.inference._sources import Deletions, Source
from agreemod.mixed.covariance._error_models import ERROR_FLOOR
from agreemod.mixed.covariance._structure import Structure
from agreemod.mixed.linear._mixedlm import fit_mixed_model
from agreemod.report._format import spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SubjectMeans:
    """Each subject's mean and scatter by each method at each time, and sums over subjects.

    Attributes
    ----------
    centres : (times, methods)
        The means over subjects.
    deviations, scatter : (subjects, times, methods)
        A subject's mean less that, and the variance of its replicates; zero where it has none.
    complete : (subjects, times)
        Whether the subject has readings then, by every method.
    """

    def __init__(self, means: Array, scatter: Array) -> None:
        self.complete = np.asarray(np.isfinite(means).all(2))
        self.centres = np.nanmean(means, axis=0)
        self.deviations, self.scatter = np.nan_to_num(means - self.centres), np.nan_to_num(scatter)
        self.is_plain = means.shape[1] == 1 and not self.scatter.any()

    def terms(self, deviations: Array) -> Array:
        """Return what each subject adds to the sums: a count, a disagreement, and two moments."""
        disagreement = deviations.var(-1, ddof=1) + self.scatter.mean(-1)
        counts = np.broadcast_to(self.complete, disagreement.shape)
        parts = [
            counts[..., None],
            disagreement[..., None],
            deviations,
            deviations**2 + self.scatter,
        ]
        return np.concatenate(parts, axis=-1)

    @cached_property
    def sample_terms(self) -> Array:
        """The `terms` of the sample."""
        return self.terms(self.deviations)

    def noise(self, rng: np.random.Generator, size: int) -> Array:
        """Draw the deviations of `size` plain tables, normal with the sample's covariance."""
        cov, shape = np.cov(self.deviations[:, 0].T), self.deviations.shape
        return correlated_normals(rng, cov, size * shape[0]).reshape(size, *shape)


class _FromSums(Source):
    """A source whose components are a function of a table's sums, as (draws, times, terms)."""

    def __init__(self, table: SubjectMeans, shares: Array, ddof: int) -> None:
        self._table, self._ddof, self._times = table, ddof, np.flatnonzero(shares)
        self._shares = shares[self._times]
        self.n_units, self.cost = len(table.complete), 2 * table.deviations.size
        self._total = table.sample_terms.sum(0)
        self.point = {
            key: float(value[0]) for key, value in self._components(self._total[None]).items()
        }

    def _from_moments(self, n: Array, means: Array, variances: Array, error: Array) -> Components:
        raise NotImplementedError

    def _components(self, sums: Array) -> Components:
        sums = sums[:, self._times]
        n, (first, second) = sums[..., 0], np.split(sums[..., 2:], 2, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift, scale = first / n[..., None], n / (n - self._ddof)
            variances = np.maximum(second / n[..., None] - shift**2, 0) * scale[..., None]
            # Half the mean variance of a difference; this form keeps its precision near zero.
            error = (sums[..., 1] / n - shift.var(-1, ddof=1)) * scale
            error = np.where(error <= ERROR_FLOOR**2 * variances.mean(-1), 0, error)
            return self._from_moments(n, self._table.centres[self._times] + shift, variances, error)

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._components(np.tensordot(weights, self._table.sample_terms, 1))

    @override
    def simulated(self, rng: np.random.Generator, size: int) -> Components:
        return self._components(self._table.terms(self._table.noise(rng, size)).sum(1))

    @override
    def leave_out(self) -> Deletions:
        parts = self._components(self._total - self._table.sample_terms)
        return Deletions(parts, units=np.arange(self.n_units))

    def _jackknife_cov(self) -> Array:
        values = stack({key: self.deletions.parts[key] for key in self.point})
        values = values[np.isfinite(values).all(1)]
        return (len(values) - 1) * np.cov((values - values[0]).T, ddof=0)


class MomentSource(_FromSums):
    """Lin's components, or the bias-corrected ones, averaged over the times by their `shares`.

    Over times or replicates, Lin's give King, Chinchilli and Carrasco's (2007) U-statistic.
    `pivots` draws those of the table's mean squares.
    """

    def __init__(
        self,
        table: SubjectMeans,
        shares: Array,
        ddof: int,
        lin: bool,
        pivots: Callable[..., Components],
    ) -> None:
        self._lin, self._pivots = lin, pivots
        super().__init__(table, shares, ddof)

    @override
    def _from_moments(self, n: Array, means: Array, variances: Array, error: Array) -> Components:
        method, total = means.var(-1, ddof=1), variances.mean(-1)
        if not self._lin:
            method = np.maximum(method - error / n, 0)
        parts = {
            "var_subject": total - error,
            "var_error": error,
            "var_method": np.where((error == 0) & (method <= ERROR_FLOOR**2 * total), 0, method),
            "mean": means.mean(-1),
        }
        parts = {key: values @ self._shares for key, values in parts.items()}
        if self._lin:
            # The mean product of two methods' SDs.
            sds = np.sqrt(self._shares @ variances)
            parts["sd_product"] = total @ self._shares - sds.var(-1, ddof=1)
        return parts

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """For single readings, normal theory's: with two methods, Lin's (2000) variance."""
        if not self._table.is_plain:
            return self._jackknife_cov()
        n, _, k = self._table.deviations.shape
        cov = np.cov(self._table.deviations[:, 0].T, ddof=self._ddof)
        eye, sd, means = np.eye(k), np.sqrt(np.diag(cov)), self._table.centres[0]
        # Each component's slopes with respect to the covariance matrix and to the means.
        error = (eye - 1 / k) / (k - 1)
        by_cov = [eye / k - error, error, 0 * eye if self._lin else -error / n, 0 * eye]
        by_mean = np.zeros((len(self.point), k))
        by_mean[2], by_mean[3] = 2 * error @ (means - means.mean()), 1 / k
        if self._lin:
            by_cov.append(np.diag((sd.sum() - sd) / sd) / (k * (k - 1)))
        moved = np.array(by_cov) @ cov
        result = 2 * np.einsum("aij,bji->ab", moved, moved) + by_mean @ cov @ by_mean.T
        if self.point["var_error"] == 0:
            result[1:3], result[:, 1:3] = 0, 0
        return result / (n - 2)

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        return self._pivots(rng, size)


class _PairMoments(_FromSums):
    """A pair's mean difference at each time, with the variance pooled over times and methods."""

    def __init__(
        self, table: SubjectMeans, shares: Array, ddof: int, pair: tuple[int, int]
    ) -> None:
        self._pair = pair
        super().__init__(table, shares, ddof)

    @override
    def _from_moments(self, n: Array, means: Array, variances: Array, error: Array) -> Components:
        values = (means[..., self._pair[1]] - means[..., self._pair[0]]) * np.sqrt(self._shares)
        contrasts = zip(contrast_keys(len(self._shares)), values.T, strict=True)
        return {"variance": 2 * error @ self._shares, **dict(contrasts)}

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """For single readings, normal theory's."""
        if not self._table.is_plain:
            return self._jackknife_cov()
        (n, _, k), variance = self._table.deviations.shape, self.point["variance"]
        return np.diag([2 * variance**2 / ((n - 1) * (k - 1)), variance / (n - 1 + self._ddof)])


class MomentDifferences(PairSource):
    """The difference between two readings, from the sample moments.

    `anova_differences` gives the same differences under the table's mean squares, for their pivots.
    """

    def __init__(
        self,
        table: SubjectMeans,
        shares: Array,
        ddof: int,
        pair: tuple[int, int],
        anova_differences: Callable[[], PairSource],
    ) -> None:
        super().__init__(_PairMoments(table, shares, ddof, pair))
        self._anova_differences = anova_differences
        self.weights = shares[shares > 0]
        self.loadings = np.diag(self.weights**-0.5)
        self.rounding = 1e-10 * table.deviations.std()

    @override
    def variance(self, parts: Components) -> Any:
        return parts["variance"]

    @override
    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        anova_differences = self._anova_differences()
        parts, (key,) = anova_differences.pivots(rng, size), contrast_keys(1)
        bias = parts[key] * anova_differences.loadings[0, 0]
        return {
            "variance": anova_differences.variance(parts),
            key: bias,
            "stretch": parts["stretch"],
        }


_FEWEST = 3
_REML = 'use estimator="reml"'
_NO_DISTRIBUTION = "needs a distribution, and Lin's estimator over visits or replicates has none"


def _cells(data: Measurements) -> tuple[tuple[Array, Array, Array], tuple[int, int, int]]:
    """Return each row's place in the table of subjects, times and methods, and its shape."""
    time = data.factors.get("time")
    codes, size = (0 * data.method.codes, 1) if time is None else (time.codes, len(time))
    places = (data.subject.codes, codes, data.method.codes)
    return places, (len(data.subject), size, len(data.method))


def _sums(data: Measurements, values: Array | None) -> Array:
    places, shape = _cells(data)
    return np.bincount(np.ravel_multi_index(places, shape), values, np.prod(shape)).reshape(shape)


def _check_times(data: Measurements, name: str, sizes: Array) -> None:
    """Refuse times that too few subjects share."""
    time = data.factors["time"]
    if (sizes < _FEWEST).any():
        raise NotEstimableError(
            f"{name} needs {_FEWEST} subjects read by every method at each time, but column "
            f"{show(time.name)} has fewer at {listing(time.labels[sizes < _FEWEST], 4)}.",
            f"Group the times into visits, or {_REML}.",
        )


def usable(data: Measurements, estimator: str) -> Measurements:
    """Return the rows that a moment estimator can use, or say why there are none."""
    name, time = f"estimator={show(estimator)}", data.factors.get("time")
    if covariates := [c for c in data.covariates if time is None or c != time.name]:
        raise DataError(f"{name} cannot adjust for {listing(covariates)}: {_REML}.")
    if estimator != "lin":
        if time is not None:
            raise DataError(f'{name} does not take time=: {_REML} or "lin".')
        data.check_unique(advice=f'{name} cannot use replicates: {_REML} or "lin".')
    reason = f"{name} needs a reading by every method"
    if time is None:
        data = data.only_subjects(data.counts.min(1) > 0, reason)
    else:
        # The first check keeps a table of irregular times from being built.
        _check_times(data, name, np.bincount(time.codes) // len(data.method))
        complete = _sums(data, None).min(2) > 0
        _check_times(data, name, complete.sum(0))
        if not (keep := complete[data.subject.codes, time.codes]).all():
            lost = counted(int((~keep).sum()), "row")
            data = data.take(keep, f"Left out {lost}: {reason} at the same time.")
    if estimator == "lin" and len(data.subject) >= _FEWEST:
        readings = (data.y[data.method.codes == j] for j in range(len(data.method)))
        if (constant := np.array([np.ptp(values) == 0 for values in readings])).any():
            raise NotEstimableError(
                f"Method {listing(data.method.labels[constant])} gives every subject the same "
                "value, so its correlation is undefined.",
                'Use estimator="reml".',
            )
    return data


class SampleMoments(Regression):
    """A moment estimate's table and the methods' sample means, shared by all patterns.

    The coefficients are those means in the formula's coding, with their sample covariance.
    """

    def __init__(self, data: Measurements, estimator: str, ddof: int | None) -> None:
        self.data, self.estimator = data, estimator
        self.ddof = int(ddof or 0) if estimator == "lin" else 1
        self._places, counts = _cells(data)[0], _sums(data, None)
        counts = np.where(counts > 0, counts, np.nan)
        means = _sums(data, data.y) / counts
        self.table = SubjectMeans(means, _sums(data, (data.y - means[self._places]) ** 2) / counts)

    @cached_property
    def _coding(self) -> Array:
        """The map from the means by time and method to the coefficients."""
        matrix = self.data.design.matrix
        rows = np.zeros((*self.table.centres.shape, matrix.shape[1]))
        rows[self._places[1:]] = matrix
        return np.linalg.pinv(rows.reshape(-1, matrix.shape[1]))

    @cached_property
    @override
    def beta(self) -> Array:  # type: ignore[override]
        return self._coding @ self.table.centres.ravel()

    @cached_property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        return self.jackknife.cov

    @override
    def left_out(self) -> Array:
        moves = self.table.deviations / (self.table.complete.sum(0) - 1)[:, None]
        return self.beta - moves.reshape(len(moves), -1) @ self._coding.T

    @override
    def fitted(self) -> Array:
        subject, time, method = self._places
        return self.table.centres[time, method] + self.table.deviations.mean(2)[subject, time]

    @override
    def draw(self, rng: np.random.Generator) -> Array:
        if not self.table.is_plain:
            raise DataError(f"simulate() {_NO_DISTRIBUTION}: {_REML}.")
        return (self.table.centres + self.table.noise(rng, 1)[0])[self._places]

    @cached_property
    def anova(self) -> MixedEstimator:
        """The analysis of variance of a plain table, whose mean squares give some intervals."""
        data = self.data
        fit, _ = fit_mixed_model(data, Structure(data.subject))
        return MixedEstimator(MixedFit(data, fit), build_profile(data))

    def limits(self, tail: float) -> dict[str, tuple[float, float]]:
        """Bound the components from the mean squares."""
        return self.anova.closed.limits(tail)

    def f_limits(self, tail: float) -> tuple[float, float]:
        """Bound the CCC as if the methods were random."""
        return self.anova.closed.f_limits(tail)

    def pivots(self, rng: np.random.Generator, size: int) -> Components:
        """Draw the components from the mean squares."""
        return self.anova.source.pivots(rng, size)

    def differences(self, first: int, second: int) -> PairSource:
        """Return a pair's differences under the mean squares."""
        return self.anova.differences(first, second)


class MomentEstimator(CCCEstimator):
    """A moment estimate, over the times by their `shares`."""

    def __init__(
        self, whole: SampleMoments, shares: Array | None, pattern: Mapping[str, Any] = {}
    ) -> None:
        self._whole, self.shares, self.pattern = whole, shares, pattern
        self.data, self.estimator, self.covariance = (
            whole.data,
            whole.estimator,
            ReadingCovariance(),
        )
        lin, self._plain = whole.estimator == "lin", whole.table.is_plain
        self.name = "Lin's sample moments" if lin else "bias-corrected moments"
        self.citation = "Lin 1989, 2000" if lin else self.citation
        if not self._plain:
            self.name = "Lin's sample moments, as a U-statistic"
            self.citation = "Lin 1989; King, Chinchilli and Carrasco 2007"
            self.refusals = dict.fromkeys(("f", "gci", "parametric-bootstrap"), _NO_DISTRIBUTION)
        self._sums = (whole.table, np.ones(1) if shares is None else shares, whole.ddof)
        self.source = MomentSource(*self._sums, lin, whole.pivots)

    @property
    @override
    def regression(self) -> SampleMoments:
        return self._whole

    @override
    def methods(self) -> Sequence[IntervalMethod[Any]]:
        if not self._plain:
            return ccc_methods(LinZ(), pivots=False, simulates=False)
        z = LinZ if self.estimator == "lin" else FisherZ
        return ccc_methods(z(self._whole.limits), f=self._whole.f_limits)

    @override
    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "MomentEstimator":
        time = self.data.factors.get("time")
        if any(time is None or name != time.name for name in pattern):
            raise DataError(f"estimator={show(self.estimator)} has no covariates to evaluate at.")
        if time is not None and pattern:
            time.position(pattern[time.name], "time")
        return MomentEstimator(self._whole, shares, pattern)

    @override
    def _differences(self, first: int, second: int) -> MomentDifferences:
        if first == second:
            raise DataError(f"Repeatability needs a model of the errors: {_REML}.")
        drawn = partial(self._whole.differences, first, second)
        return MomentDifferences(*self._sums, (first, second), drawn)

    @override
    def assumptions(self) -> list[str]:
        unlinked = [] if "time" in self.data.factors else ["linked_replicates"]
        normal = ["non_normal"] if self._plain else []
        return ["influential_subject", "spread_grows", *unlinked, *normal]

    @override
    def boundary_notes(self) -> list[Note]:
        finding = (
            "The methods are negatively correlated, so the subject variance (their covariance) "
            "and the CCC are negative."
        )
        negative = self.source.point["var_subject"] < 0
        return [Note("negative_correlation", finding, caution=True)] if negative else []

    @override
    def pair_notes(self, first: int, second: int) -> list[Note]:
        return [notes.pooled_pair(len(self.data.method))] if len(self.data.method) > 2 else []

    @override
    def model_sentences(self) -> list[str]:
        if (time := self.data.factors.get("time")) is not None:
            return [f"Readings were compared within each {spoken(time.name)}."]
        if self._plain:
            return []
        return ["Each of a subject's readings by one method was compared with each by another."]

    @override
    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        fitted, table = self._whole.fitted(), self._whole.table
        residuals, subjects = self.data.y - fitted, table.deviations.mean(2).sum(1)
        return {
            "residuals": partial(residual_plot, fitted, residuals),
            "qq": partial(qq_plot, residuals, "Residual"),
            "qq_subjects": partial(
                qq_plot, subjects / table.complete.sum(1), "Subject's mean deviation"
            ),
        }
