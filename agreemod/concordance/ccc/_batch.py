"""The CCCs of many outcomes that share their subjects, methods and covariates."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base.sets._batch_checks import Headlines, failed_checks
from agreemod.base.sets._members import BatchRows
from agreemod.concordance.ccc._indices import ReadingCovariance, concordance
from agreemod.concordance.ccc._intervals import FisherZ
from agreemod.concordance.ccc._structure import build_structure
from agreemod.data._formula import plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._patterns import settable
from agreemod.data._types import Array
from agreemod.diagnostics.batch._contradiction import contradicts_data
from agreemod.diagnostics.batch._readings import BatchReadings, suits_grid
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._parameters import Parameter
from agreemod.inference._robust import robust_words
from agreemod.mixed.covariance._codes import summing_matrix
from agreemod.mixed.linear._outcomes import OutcomeFits, SlotDesign

# Outcomes are fitted in slices whose largest arrays hold about this many numbers.
_SLICE_ENTRIES = 400_000
# Beyond this many numbers in one outcome's sums, or in the design's products, single fits are
# as quick.
_MOST_SUMS, _MOST_PRODUCTS = 400_000, 30_000_000
_FEWEST_SUBJECTS = 4
# These terms, such as np.log(age) and I(age ** 2), take each row's value from that row alone.
_ELEMENTWISE = re.compile(r"(?:I|(?:np|numpy)\.(?:log|log2|log10|log1p|sqrt))\([\w\s*/+-]+\)")
# The values of the options that a batch can honour. Any other option needs single fits.
_OFFERED: Mapping[str, tuple[Any, ...]] = {
    "interaction": (True, False),
    "error": ("pooled",),
    "cluster_interaction": (False,),
    "estimator": ("reml", "ml"),
    "reml": (True, False),
    "engine": ("layout",),
}
_PARAMETERS = {
    parameter.key: replace(parameter, low=0.0)
    for parameter in concordance(ReadingCovariance()).parameters
    if parameter.key in ("ccc", "precision")
}
_ASSUMPTIONS = (
    *("influential_subject", "confounded_covariate", "linked_replicates", "negative_correlation"),
    *("scale_shift", "unequal_errors", "unequal_interaction", "spread_grows", "non_normal"),
)


class _SharedModel:
    """What the outcomes' models have in common.

    Attributes
    ----------
    contrasts : (rows, methods, coefficients)
        Each row's design under each method, less its mean over the methods.
    """

    def __init__(self, data: Measurements, interaction: bool, reml: bool) -> None:
        self.data, self.interaction, self.reml = data, interaction, reml
        method, design, k = data.method, data.design, len(data.method)
        structure = build_structure(data, interaction, "pooled")[0]
        self.design = SlotDesign(design.matrix, method.codes, structure)
        self.by_subject = summing_matrix(data.subject.codes, len(data.subject))
        grid = data.frame.iloc[np.arange(data.nobs).repeat(k)].reset_index(drop=True)
        codes = np.tile(np.arange(k), data.nobs)
        grid[method.name] = pd.Categorical.from_codes(codes, method.labels)
        where, columns = design.rows({method.name}, grid)
        columns = columns.reshape(data.nobs, k, -1)
        self.to_beta = np.linalg.inv(self.design.upper)
        self.contrasts = (columns - columns.mean(1, keepdims=True)) @ self.to_beta[where]

    def has_linked_methods(self, outcomes: Array) -> Array:
        """Tell for each outcome whether every method shares a few subjects with another."""
        n, k = self.data.counts.shape
        cells = self.design.sums(~np.isnan(outcomes)).reshape(len(outcomes), n, k, -1).any(3)
        shared = cells & (cells.sum(2, keepdims=True) > 1)
        return shared.sum(1).min(1) >= _FEWEST_SUBJECTS


class _CCCFits:
    """The components of some (outcomes, rows), for those at `positions` that could be fitted."""

    def __init__(self, model: _SharedModel, outcomes: Array) -> None:
        self._model, self._size = model, len(outcomes)
        centre = np.nanmean(outcomes, 1, keepdims=True)
        self._fits = fits = OutcomeFits(model.design, outcomes - centre, model.reml)
        self.positions = fits.positions
        if not len(self.positions):
            return
        self._outcomes, self._centre = outcomes[self.positions], centre[self.positions]
        # As in a `Profile`, each subject has the same weight, which its rows share.
        present, (_, k, p) = ~np.isnan(self._outcomes), model.contrasts.shape
        counts = (model.by_subject @ present.T.astype(float)).T
        self._subjects, self._n = counts > 0, (counts > 0).sum(1, keepdims=True)
        self._weights = present / np.maximum(counts, 1)[:, model.data.subject.codes] / self._n
        squares = model.contrasts.swapaxes(1, 2) @ model.contrasts / (k - 1)
        # The method variance is b'Ab for this A, less the noise that sampling error adds to that.
        self._form = (self._weights @ squares.reshape(-1, p * p)).reshape(-1, p, p)
        self._relative = self._form @ fits.cov_coef
        self._noise = np.einsum("bii->b", self._relative)
        self._noise_gradient = np.einsum(
            "brij,bij->br", fits.precision_derivatives, fits.cov_coef @ self._relative
        )
        self._slope = 2 * np.einsum("bij,bj->bi", self._form, fits.coef)
        self._var_method = np.maximum((self._slope * fits.coef).sum(1) / 2 - self._noise, 0)

    def _in_place(self, values: Array, otherwise: Any = np.nan) -> Array:
        """Give the fitted outcomes their values, among all the outcomes."""
        result = np.full((self._size, *values.shape[1:]), otherwise)
        result[self.positions] = values
        return result

    def _estimate(self, key: str) -> tuple[Array, Array]:
        """Return the CCC or the precision, and its standard error by the delta method."""
        fits, counts_method = self._fits, key == "ccc"
        total = fits.theta.sum(1) + (self._var_method if counts_method else 0)
        estimate = fits.theta[:, 0] / total
        by_method = -estimate / total if counts_method else np.zeros_like(total)
        by_theta = (np.eye(fits.theta.shape[1])[0] - estimate[:, None]) / total[:, None]
        by_theta -= by_method[:, None] * self._noise_gradient
        of_method = np.einsum("bi,bij,bj->b", self._slope, fits.cov_coef, self._slope)
        of_method += 2 * np.einsum("bij,bji->b", self._relative, self._relative)
        of_theta = np.einsum("br,brs,bs->b", by_theta, fits.cov_theta, by_theta)
        return estimate, np.sqrt(of_theta + by_method**2 * of_method)

    @cached_property
    def _deleted(self) -> tuple[Array, Array]:
        """Theta and the method variance without each subject, as in `MixedComponents`."""
        moves, coef = self._fits.left_out()
        noise = self._noise[:, None] + (moves @ self._noise_gradient[..., None])[..., 0]
        square = np.einsum("bni,bni->bn", coef @ self._form + self._slope[:, None], coef)
        method = (
            (self._var_method + self._noise)[:, None] + square - noise * self._n / (self._n - 1)
        )
        return self._fits.theta[:, None] + moves, method

    def figures(self, parameter: Parameter, tail: float, robust: bool) -> tuple[Array, Array]:
        """Return each outcome's estimate, error and limits, and its essential subjects."""
        if not len(self.positions):
            return np.full((self._size, 4), np.nan), np.zeros(self._size, int)
        (estimate, se), scale = self._estimate(parameter.key), parameter.scale
        z, essential = -special.ndtri(tail), np.zeros(len(se), int)
        half_width = z * se * scale.slope(estimate)  # type: ignore[arg-type]
        lower, upper = (scale.back(scale.forward(estimate) + s * half_width) for s in (-1, 1))
        if robust:
            # At zero, the robust interval of a single fit reaches at least this far.
            upper = np.where(estimate == 0, np.maximum(upper, z * se), upper)
            theta, method = self._deleted
            values = theta[..., 0] / (
                np.einsum("bnr->bn", theta) + (method if parameter.key == "ccc" else 0)
            )
            jackknife = Jackknife([parameter] * len(estimate), estimate, values.T)
            slopes = [s.slope(value) for s, value in zip(jackknife.scales, estimate, strict=True)]
            se, limits = (
                np.where(jackknife.se > 0, jackknife.se / slopes, se),
                jackknife.limits(tail),
            )
            lower, upper = np.fmin(lower, limits[:, 0]), np.fmax(upper, limits[:, 1])
            essential = (self._subjects & ~np.isfinite(values)).sum(1)
        ends = np.clip([lower, upper], parameter.low, parameter.high)
        return self._in_place(np.array([estimate, se, *ends]).T), self._in_place(essential, 0)

    def headlines(self) -> Headlines:
        """Return the CCC, and the SD and the bias of each pair of methods."""
        if not len(self.positions):
            nothing = np.full((self._size, 1), np.nan)
            return Headlines(nothing[:, 0], nothing[:, 0], nothing, nothing)
        fits, contrasts = self._fits, self._model.contrasts
        first, second = np.array(list(combinations(range(contrasts.shape[1]), 2))).T
        differences = np.tensordot(fits.coef, contrasts[:, second] - contrasts[:, first], (1, 2))
        bias = np.einsum("bn,bnj->bj", self._weights, differences)
        variance = np.einsum("bn,bnj->bj", self._weights, (differences - bias[:, None]) ** 2)
        sd = np.sqrt(variance + 2 * fits.theta[:, 1:].sum(1, keepdims=True))
        figures = (*self._estimate("ccc"), sd * fits.scale[:, None], bias * fits.scale[:, None])
        return Headlines(*map(self._in_place, figures))

    def failed_checks(self, robust: bool) -> dict[str, Array]:
        """Run the checks of a single fit; see `OutcomeBatch`."""
        if not len(self.positions):
            return {}
        model, fits, outcomes = self._model, self._fits, self._outcomes
        coef = fits.coef * fits.scale[:, None]
        readings = BatchReadings(model.data, outcomes, coef @ model.design.basis.T + self._centre)
        sd = fits.scale * np.sqrt(2 * fits.theta[:, 1:].sum(1))
        deleted_sds = np.sqrt(2 * np.einsum("bnr->nb", self._deleted[0][..., 1:]))
        failed = {
            "contradicts_data": contradicts_data(readings, sd, deleted_sds, settable(model.data)),
            **failed_checks(
                readings,
                _ASSUMPTIONS if model.interaction else (*_ASSUMPTIONS, "interaction"),
                Headlines(*(figures[self.positions] for figures in self.headlines())),
                lambda others: _CCCFits(model, others).headlines(),
                robust,
                coef @ model.to_beta.T,
            ),
        }
        return {code: self._in_place(mask, False) for code, mask in failed.items()}


class CCCBatch:
    """The fits of (outcomes, rows), made in slices of `size` outcomes."""

    def __init__(self, model: _SharedModel, outcomes: Array, size: int) -> None:
        self._size, self._n_outcomes = size, len(outcomes)
        self._linked = model.has_linked_methods(outcomes)
        with np.errstate(all="ignore"):
            self._slices = [
                _CCCFits(model, outcomes[start : start + size])
                for start in range(0, len(outcomes), size)
            ]

    def rows(self, key: str | None, tail: float, inference: str | None) -> BatchRows | None:
        """Estimate the CCC or the precision of every outcome; see `OutcomeBatch`."""
        parameter, robust = _PARAMETERS.get(key or "ccc"), inference == "robust"
        if parameter is None:
            return None
        with np.errstate(all="ignore"):
            parts = [fits.figures(parameter, tail, robust) for fits in self._slices]
        figures, essential = map(np.concatenate, zip(*parts, strict=True))
        figures[~self._linked] = np.nan
        name = robust_words("subject") if robust else FisherZ.name
        return BatchRows(parameter, figures, name, n_essential=essential)

    def failed_checks(self, robust: bool) -> dict[str, Array]:
        """Run the checks of a single fit; see `OutcomeBatch`."""
        failed: dict[str, Array] = {}
        for number, fits in enumerate(self._slices):
            with np.errstate(all="ignore"):
                for code, mask in fits.failed_checks(robust).items():
                    masks = failed.setdefault(code, np.zeros(self._n_outcomes, bool))
                    masks[number * self._size :][: self._size] = mask
        return failed


def _is_rowwise(data: Measurements) -> bool:
    """Tell whether the design spans the same columns when it is built from fewer rows.

    A spline's knots, for one, depend on which rows there are.
    """
    codes = (factor.code for term in data.formula.terms for factor in term.factors)
    return all(plain_column(code, through_c=True) or _ELEMENTWISE.fullmatch(code) for code in codes)


def batch_of(data: Measurements, outcomes: Array, options: Mapping[str, Any]) -> CCCBatch | None:
    """Return the batch, if the design and the `options` of the model and its fit allow one."""
    if data.factors or data.numbers or data.formulas or not suits_grid(data):
        return None
    for name, value in options.items():
        if value is not None and value not in _OFFERED.get(name, ()):
            return None
    present = ~np.isnan(outcomes)
    if not (present.all() or _is_rowwise(data)):
        return None
    reml = options.get("estimator") != "ml" and options.get("reml") in (None, True)
    model = _SharedModel(data, bool(options.get("interaction")), reml)
    basis, (n, d, p) = model.design.basis, model.design.exog.shape
    # Outcomes are centred, which only a design with an intercept allows.
    has_intercept = np.allclose(basis @ basis.sum(0), 1)
    n_sums = (
        len(model.design.layouts(present[:1] if present.all() else present)[1]) * (d * (p + 1)) ** 2
    )
    if not has_intercept or n_sums > _MOST_SUMS or n * (d * p) ** 2 > _MOST_PRODUCTS:
        return None
    entries = max(n * max(d, int(data.counts.max())) ** 2, n * p, n_sums // 10)
    return CCCBatch(model, outcomes, max(_SLICE_ENTRIES // entries, 1))
