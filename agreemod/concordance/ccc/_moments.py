"""The CCC from the methods' sample means and covariances: Lin's, and the bias-corrected one."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from agreemod.concordance.ccc._notes import fit_notes
from agreemod.concordance.ccc._results import CCCResults
from agreemod.data._errors import DataError, show
from agreemod.data._types import Array
from agreemod.inference._delta import normal_limits
from agreemod.inference._pivots import correlated_normals
from agreemod.mixed.linear._components import MixedComponents
from agreemod.mixed.linear._problem import ERROR_FLOOR, LinearFit
from agreemod.report._document import Table


class MomentComponents:
    """The components of a CCC from a complete table of subjects by methods."""

    def __init__(self, table: Array, lin: bool, ddof: int) -> None:
        self._level, self._lin, self._ddof = table.mean(), lin, ddof
        self._table = table - self._level
        self._means, self._cov = self._table.mean(0), np.cov(self._table.T, ddof=ddof)
        whole = self.reweighted(np.ones((1, len(table))))
        self.point = {key: float(value[0]) for key, value in whole.items()}

    def _named(self, tables: Array, weights: Array) -> dict[str, Array]:
        n = weights.sum(1)
        means = (weights[:, None] @ tables)[:, 0] / n[:, None]
        centred = tables - means[:, None]
        variances = (weights[:, None] @ centred**2)[:, 0] / (n - self._ddof)[:, None]
        # Half the mean variance of a difference; this form keeps its precision near zero.
        error = (weights * centred.var(2, ddof=1)).sum(1) / (n - self._ddof)
        method = means.var(1, ddof=1)
        if not self._lin:
            method = np.maximum(method - error / n, 0)
        exact = error <= ERROR_FLOOR**2 * variances.mean(1)
        error = np.where(exact, 0, error)
        parts = {
            "var_subject": variances.mean(1) - error,
            "var_error": error,
            "var_method": np.where(exact & (method <= ERROR_FLOOR**2 * variances[:, 0]), 0, method),
            "mean": self._level + means.mean(1),
        }
        if self._lin:
            # The mean product of two methods' SDs.
            parts["sd_product"] = variances.mean(1) - np.sqrt(variances).var(1, ddof=1)
        return parts

    @property
    def cov(self) -> Array:
        """The normal-theory covariance of `point`; for two methods, Lin's (2000) variance."""
        (n, k), cov = self._table.shape, self._cov
        eye, sd = np.eye(k), np.sqrt(np.diag(cov))
        # Each component's slopes with respect to the covariance matrix and to the means.
        error = (eye - 1 / k) / (k - 1)
        by_cov = [eye / k - error, error, 0 * eye if self._lin else -error / n, 0 * eye]
        by_mean = np.zeros((len(self.point), k))
        by_mean[2], by_mean[3] = 2 * error @ self._means, 1 / k
        if self._lin:
            by_cov.append(np.diag((sd.sum() - sd) / sd) / (k * (k - 1)))
        moved = np.array(by_cov) @ cov
        result = 2 * np.einsum("aij,bji->ab", moved, moved) + by_mean @ cov @ by_mean.T
        if self.point["var_error"] == 0:
            result[1:3], result[:, 1:3] = 0, 0
        return result / (n - 2)

    def reweighted(self, weights: Array) -> dict[str, Array]:
        """Recompute for a batch of subject resamples."""
        return self._named(self._table, weights)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draw `size` tables from the normal distribution with the sample's moments."""
        noise = correlated_normals(rng, np.cov(self._table.T), size * len(self._table))
        return self._level + self._means + noise.reshape(size, *self._table.shape)

    def simulated(self, rng: np.random.Generator, size: int) -> dict[str, Array]:
        """Recompute for a batch of simulated tables."""
        return self._named(self.draw(rng, size) - self._level, np.ones((size, len(self._table))))


class MomentCCCResults(CCCResults):
    """`CCCResults` of a moment estimator, which can be negative and has no likelihood."""

    _ranges = {**CCCResults._ranges} | {
        "ccc": (-1.0, 1.0),
        "precision": (-1.0, 1.0),
        "var_subject": (-np.inf, np.inf),
    }

    def __init__(self, model: Any, estimator: str, ddof: int | None, whole: Any) -> None:
        lin, data = estimator == "lin", model._data
        self._ddof, self._whole, self._stock = ddof, whole, None
        self._profile, self._pattern, self._time_shares = model._profile, {}, None
        self._estimator_name = "Lin's sample moments" if lin else "bias-corrected moments"
        self._citation = "Lin 1989, 2000" if lin else self._citation
        self._refit_cost = 2 * data.nobs
        source = MomentComponents(data.cell_means(), lin, int(ddof or 0) if lin else 1)
        self._estimate(model, source, estimator)

    @cached_property
    def _fit(self) -> LinearFit:  # type: ignore[override]
        """The mixed model of the same table, for the intervals that use its mean squares."""
        return self.model._problem().fit()

    @cached_property
    def _components(self) -> MixedComponents:  # type: ignore[override]
        return MixedComponents(self._fit, self._profile.spread(), self._profile.means.mean(0))

    @property
    def mixed(self) -> None:  # type: ignore[override]
        """None: a moment estimator fits no mixed model."""
        return None

    def _no_likelihood(self) -> NoReturn:
        raise AttributeError(f'estimator={show(self.estimator)} has no likelihood: use "reml".')

    @property
    def llf(self) -> float:
        """Not available."""
        self._no_likelihood()

    @property
    def aic(self) -> float:
        """Not available."""
        self._no_likelihood()

    def _component_limits(self, tail: float) -> dict[str, tuple[float, float]]:
        limits, params = super()._component_limits(tail), self._params
        if self.estimator == "lin":
            # Lin's accuracy also reflects unequal variances; he bounds it on the logit scale.
            accuracy, se = params["accuracy"], self.bse["accuracy"]
            limits["accuracy"] = normal_limits(min(accuracy, 1.0), se, tail, "logit")
        if params["var_subject"] <= 0:
            del limits["var_subject"]
        return {k: (min(low, params[k]), max(high, params[k])) for k, (low, high) in limits.items()}

    def _view(self, kind: type[CCCResults], pattern: Any, shares: Any) -> Any:
        if pattern:
            raise DataError(f"estimator={show(self.estimator)} has no covariates to evaluate at.")
        return self

    def _pair_fit(self, first: Any, second: Any) -> CCCResults:
        # A subject that lacks a third method still counts for this pair.
        return self._whole._for_pair(first, second).fit(self.estimator, ddof=self._ddof)

    def _responses(self, rng: np.random.Generator) -> Array:
        data = self.model._data
        return self._source.draw(rng, 1)[0, data.subject.codes, data.method.codes]

    def _cautions(self) -> list[str]:
        notes = fit_notes(self._params, self.n_groups, None)
        if self._params["var_subject"] < 0:
            notes.append(
                "The methods are negatively correlated, so the subject variance (their "
                "covariance) and the CCC are negative."
            )
        return notes

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        return []
