"""The one index of a fit that a user asks about, and its value without each subject.

Influence, differences, equivalence, homogeneity and simultaneous intervals all start here, so they
take the same keys in every model.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Analysis, analysis_of, is_results
from agreemod.base._estimates import Estimates
from agreemod.data._columns import Factor
from agreemod.data._errors import (
    DataError,
    NotEstimableError,
    check_between,
    check_choice,
    listing,
    show,
)
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, carried, merged
from agreemod.data._types import Array
from agreemod.inference._differences import LIMITS_PARAMETERS, pair_codes
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Bootstrap, IntervalMethod, LogDelta, Wald
from agreemod.inference._outcomes import Bound, estimand_of
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo, each_left_out, in_order
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, DerivedComponents, Source
from agreemod.report._format import in_sentence

# A key of `params`, or a function of a fit.
Quantity = str | Callable[[Any], Any]

LIMITS_KEYS = tuple(parameter.key for parameter in LIMITS_PARAMETERS)
# What a user's function gives may be in any units.
_UNNAMED = Parameter("estimate", "Estimate", units=1)


@dataclass(frozen=True)
class IndexChoice:
    """The arguments by which a user names an index.

    Attributes
    ----------
    key : str or callable, optional
        A key of ``params`` or of ``limits()``, "tdi", "cp", or a function of a fit. By default
        the headline index.
    pair : pair of labels, optional
        The two methods that it is about.
    p, delta : float, optional
        The share of a TDI, and the margin of a CP.
    level : float, optional
        The decision level of a bias.
    """

    key: Quantity | None = None
    pair: Sequence[Any] | None = None
    p: float | None = None
    delta: float | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        for name, key in (("p", "tdi"), ("delta", "cp")):
            if getattr(self, name) is not None and self.key != key:
                raise DataError(f"{name}= applies to key={show(key)} only.")
        if self.key == "cp" and self.delta is None:
            raise DataError('key="cp" needs delta=, the margin.')
        if callable(self.key) and (self.pair is not None or self.level is not None):
            raise DataError("key is a function, so choose the pair or the level inside it.")
        if self.level is not None:
            check_between("level", self.level, -np.inf, np.inf)

    def of(self, fit: Analysis) -> "ChosenIndex":
        """Find the index in a fit."""
        return ChosenIndex(self, fit, *self._locate(fit))

    def _locate(self, fit: Analysis) -> "_Location":
        results: Any = fit.results
        if callable(self.key):
            return self._locate_output(fit, self.key(results))
        if self.key is not None:
            check_choice("key", self.key, keys_of(fit, self.pair))
        if self.level is not None:
            return self._locate_at_level(fit, self.level)
        if self.key not in (None, *fit.estimates.estimand.keys):
            if self.key == "tdi":
                share = 0.9 if self.p is None else self.p
                return self._locate_output(fit, results.tdi(share, pair=self.pair))
            if self.key == "cp":
                return self._locate_output(fit, results.cp(self.delta, pair=self.pair))
            if hasattr(results, "limits"):
                return _among_params(analysis_of(results.limits(self.pair)), self.key)
        return _among_params(fit if self.pair is None else pair_alone(fit, self.pair), self.key)

    def _locate_at_level(self, fit: Analysis, level: float) -> "_Location":
        assert not callable(self.key)
        fit = fit if self.pair is None else pair_alone(fit, self.pair)
        if (bias := fit.bias_at_level(level)) is not None:
            if self.key not in (None, "bias"):
                raise DataError(f"level= applies to a line's bias, not to {show(self.key)}.")
            estimates, notes = bias
            return fit, estimates, estimates.estimand.keys[0], notes
        results: Any = fit.results
        if not hasattr(results, "bias_at"):
            raise DataError(
                "level= needs a bias that depends on the level: fit a DemingModel, a "
                "PassingBablokModel, a StructuralModel, or a BlandAltmanModel with trend=True."
            )
        return _among_params(analysis_of(results.at(magnitude=level)), self.key)

    def _locate_output(self, fit: Analysis, output: Any) -> "_Location":
        """Find the index in what a function of the fit gave."""
        if is_results(output):
            return _among_params(analysis_of(output), None)
        methods: Sequence[IntervalMethod[Any]]
        if isinstance(output, Bound) and (bounded := estimand_of(output)) is not None:
            # The methods that are made for a TDI bound one side only; these bound both.
            methods = [LogDelta(), Robust(LogDelta()), Bootstrap()]
            parameter = replace(bounded.index.parameters[0], label=output.name)
            estimand = copy.copy(bounded)
            estimand.parameters = {parameter.key: parameter}
            return fit, Estimates(estimand, methods, fit.estimates.cov_type), parameter.key, ()
        parameter, source = _UNNAMED, RefitSource(self, fit, _single_number(output))
        if isinstance(output, Bound):
            parameter = replace(parameter, label=output.name, units=int(output.side == "upper"))
            # A counted TDI is a sample quantile.
            source.smooth = source.smooth and output.side == "lower"
        estimand = Estimand(source, Index([parameter], dict), source.point)
        return fit, Estimates(estimand, [Robust(Wald())]), parameter.key, ()

    def refitted(self, fit: Analysis, codes: Iterable[int]) -> list[float | DataError]:
        """Fit the model again without each of some units; give the index, or why it has none."""
        tasks = [(partial(self._without, fit, code), 1) for code in codes]
        return in_order(tasks, MonteCarlo(), "fit")

    def _without(self, fit: Analysis, code: int) -> float | DataError:
        try:
            return self.of(fit.refit(fit.data.take(units_of(fit).codes != code))).estimate
        except DataError as error:
            return error.with_traceback(None)
        except np.linalg.LinAlgError as error:
            return DataError(f"The equations of the fit have no solution ({error}).")


# The fit that has an index, the estimates that hold it, its key there, and any notes on it.
_Location = tuple[Analysis, Estimates, str, Sequence[Note]]


def keys_of(fit: Analysis, pair: Any = None) -> list[str]:
    """List the keys by which an index of a fit, or of a `pair` of its methods, can be named."""
    keys = list(fit.estimates.estimand.keys)
    if pair is not None:
        # The fit of one pair has ``bias`` where that of several methods has ``bias[B]``.
        keys += [key.partition("[")[0] for key in keys]
    offered = {"limits": LIMITS_KEYS, "tdi": ["tdi"], "cp": ["cp"], "bias_at": ["bias"]}
    for name, further in offered.items():
        if hasattr(fit.results, name):
            keys += further
    return list(dict.fromkeys(keys))


def pair_alone(fit: Analysis, pair: Any) -> Analysis:
    """Fit the user's `pair` of methods alone, the second against the first."""
    method = fit.data.method
    first, second = (method.labels[code] for code in pair_codes(method, pair))
    if first == second:
        raise DataError(f"A pair is two different methods, such as ('A', 'B'), not {pair!r}.")
    alone = fit.pair_fit(first, second)
    direction = alone.wording.direction
    is_reversed = direction and (second, first) in fit.pairs()
    if is_reversed and fit.pair_fit(second, first).wording.direction == direction:
        raise DataError(
            f"{direction} Name the pair as ({show(second)}, {show(first)}), or fit the model "
            "with the other reference=."
        )
    return alone


def _among_params(fit: Analysis, key: Any) -> _Location:
    key = fit.wording.headline if key is None else key
    estimand = fit.estimates.estimand
    if key == "bias" and key not in estimand.keys and hasattr(fit.results, "bias_at"):
        needed = "pair=" if len(fit.pairs()) > 1 else "level="
        raise DataError(f'key="bias" needs {needed} here. Or choose from {listing(estimand.keys)}.')
    check_choice("key", key, estimand.keys)
    if type(estimand.source) is Source:
        # Separate comparisons with a reference have no source in common, but each has its own.
        reference = fit.results.model.reference
        other = next(label for label in fit.data.method.labels if key.endswith(f"[{label}]"))
        return _among_params(fit.pair_fit(reference, other), key.removesuffix(f"[{other}]"))
    return fit, fit.estimates, key, ()


def _single_number(output: Any) -> float:
    value: Any = output if isinstance(output, Real) else getattr(output, "estimate", None)
    if value is None or isinstance(value, bool) or np.size(value) != 1:
        raise DataError(
            "A function of a fit must give one number, one estimate or another result, such as "
            f"res.tdi(0.9), not a {type(output).__name__}."
        )
    return float(np.ravel(value)[0])


def _readings(fit: Analysis) -> Measurements:
    if fit.measurements is None:
        raise DataError(
            "This needs each subject's readings, which the model was not given. Build it with "
            "from_formula or from_wide."
        )
    return fit.measurements


def units_of(fit: Analysis) -> Factor:
    """Return each reading's independent unit: its cluster, or its subject."""
    data = _readings(fit)
    is_clustered = fit.estimates.estimand.source.unit != "subject"
    return data.factors["cluster"] if is_clustered else data.subject


def _as_numbers(refits: Iterable[float | DataError]) -> Array:
    return np.array([np.nan if isinstance(refit, DataError) else refit for refit in refits])


class RefitSource(Source):
    """Any number that comes from a fit, with the jackknife of whole refits for its uncertainty."""

    def __init__(self, choice: IndexChoice, fit: Analysis, estimate: float) -> None:
        self._choice, self._fit, self.point = choice, fit, {_UNNAMED.key: estimate}
        source = IndexChoice().of(fit).source
        self.n_units, self.unit, self.smooth = len(units_of(fit)), source.unit, source.smooth

    @override
    def leave_out(self) -> Deletions:
        values = _as_numbers(self._choice.refitted(self._fit, range(self.n_units)))
        return Deletions({_UNNAMED.key: values}, units=np.arange(self.n_units))

    @property
    @override
    def cov(self) -> Array:  # type: ignore[override]
        """The jackknife's variance."""
        if not self.smooth:
            raise NotEstimableError(
                "This estimate depends on sample quantiles, which move in steps, so the jackknife "
                "gives it no standard error.",
                "For a TDI, compare the CP instead. Name any other index by key= or level=.",
            )
        values = self.deletions.parts[_UNNAMED.key]
        values = values[np.isfinite(values)]
        return np.array([[(len(values) - 1) * values.var() if len(values) > 1 else np.nan]])


class ChosenIndex:
    """One index of one fit.

    Attributes
    ----------
    fit : Analysis
        The results that have the index, which may be derived from the user's, as limits are.
    estimates, key, position
        The estimates that hold it, with its key and its place there.
    parameter, estimate
        What it is, and its value.
    """

    def __init__(
        self,
        choice: IndexChoice,
        origin: Analysis,
        fit: Analysis,
        estimates: Estimates,
        key: str,
        notes: Sequence[Note],
    ) -> None:
        self._choice, self._origin, self._notes = choice, origin, notes
        self.fit, self.estimates, self.key = fit, estimates, key
        self.estimand, self.source = estimates.estimand, estimates.estimand.source
        self.position, self.parameter = self.estimand.position(key), estimates.parameter(key)
        self.estimate = float(self.estimand.estimate[self.position])

    @property
    def label(self) -> str:
        """The index's label, without any synonym that follows an equals sign."""
        return self.parameter.label.partition(" = ")[0]

    @property
    def name(self) -> str:
        """The index as a sentence names it, after "the"."""
        return in_sentence(self.label)

    @property
    def se(self) -> float:
        """The standard error under the model."""
        return float(self.estimand.se[self.position])

    @property
    def cautions(self) -> tuple[Note, ...]:
        """The notes that any answer about the index must carry."""
        fit = self.fit
        if self.estimates is fit.estimates and self.key == fit.wording.headline:
            return merged(fit.cautions)
        if self.parameter.units:
            return merged(self._notes, carried(fit.results.notes, "bias", "scatter"))
        return merged(self._notes, carried(fit.results.notes))

    def require_estimate(self) -> "ChosenIndex":
        """Return the index, unless the data do not estimate it."""
        label = self.parameter.label
        if self.parameter.assumed:
            raise DataError(f"{label} is an assumption of this model, and not an estimate.")
        if not np.isfinite(self.estimate):
            raise NotEstimableError(f"{label} is undefined for these data.")
        return self

    def require_standard_error(self) -> "ChosenIndex":
        """Return the index, unless it moves in whole counts and so has no standard error."""
        if self.has_own_jackknife and self.estimate.is_integer():
            unsmoothed = Estimand(self.source, self.estimand.index)
            if unsmoothed.se[self.position] == 0:
                raise NotEstimableError(
                    f"The {self.name} moves in whole counts, so a standard error does not "
                    "describe it.",
                    "Instead compare the CP at a margin, or the SD of the differences.",
                )
        return self

    # Leaving out units.

    @property
    def has_own_jackknife(self) -> bool:
        """Whether the estimand overrides the jackknife with a quicker approximation."""
        return type(self.estimand).jackknife is not Estimand.jackknife

    @cached_property
    def units(self) -> pd.Index:
        """The labels of the independent units: the subjects, or their clusters."""
        units = units_of(self.fit)
        return units.labels.rename(units.name)

    @property
    def can_reweight(self) -> bool:
        """Whether `reweighted` works."""
        is_overridden = type(self.source).reweighted is not Source.reweighted
        return is_overridden and self.source.n_units == len(self.units)

    def reweighted(self, weights: Array) -> Array:
        """Refit with each of `units` counted ``weights[resample, unit]`` times."""
        return self.estimand.index(self.source.reweighted(weights))[:, self.position]

    def refitted(self, labels: pd.Index) -> list[float | DataError]:
        """Fit the model again without each of some units; give the index, or why it has none."""
        codes = units_of(self._origin).labels.get_indexer(labels)
        return self._choice.refitted(self._origin, codes.tolist())

    @cached_property
    def _deletions(self) -> tuple[Deletions, Array] | None:
        """The source's deletions and the one for each unit, if it leaves out units one by one."""
        if self.source.n_units != len(self.units):
            return None
        with suppress(DataError):
            deletions = self.source.deletions
            if deletions.rows is not None:
                return deletions, deletions.rows
            if deletions.units is not None and deletions.counts is None:
                return deletions, np.argsort(deletions.units)
        return None

    @cached_property
    def _exactly_left_out(self) -> Array:
        if self.can_reweight:
            return each_left_out(self.reweighted, len(self.units), cost=self.source.cost)
        return _as_numbers(self.refitted(self.units))

    @property
    def is_refitted(self) -> bool:
        """Whether `left_out` comes from fitting the model again."""
        by_refits = self._deletions is None and not self.can_reweight
        return by_refits or isinstance(self.source, RefitSource)

    def left_out(self, *, bounded: bool = False) -> pd.Series:
        """Return the index without each unit, as quickly as the model can; NaN where that fails.

        Unless it is `bounded` it may leave its range, so that it still varies on a boundary.
        """
        if self._deletions is None:
            return pd.Series(self._exactly_left_out, self.units)
        deletions, rows = self._deletions
        if bounded and deletions.reported is not None:
            parts = DerivedComponents(deletions.reported(), self.source.derived)
            values = self.estimand.index(parts)[rows, self.position]
        elif bounded and not self.has_own_jackknife:
            values = self.estimand.index(deletions.parts)[rows, self.position]
        else:
            values = self.estimand.jackknife.values[rows, self.position]
        low, high = (self.parameter.low, self.parameter.high) if bounded else (-np.inf, np.inf)
        return pd.Series(values.clip(low, high), self.units)

    def largest_changes(self) -> Array:
        """Return how far each unit moves any estimate beside the index, in standard errors.

        It is zero where `left_out` is exact, and so needs no check.
        """
        if self._deletions is None or self.is_refitted:
            return np.zeros(len(self.units))
        rows, estimand = self._deletions[1], self.fit.estimates.estimand
        estimand = estimand if estimand.source is self.source else self.estimand
        values = estimand.jackknife.values[rows]
        # Estimates on a boundary are not at the centre of their deletions.
        changes = abs(values - pd.DataFrame(values).median().to_numpy())
        se = np.where(estimand.se > 0, estimand.se, np.inf)
        return np.nan_to_num(changes / se).max(1)


def left_out_together(indices: Sequence[ChosenIndex]) -> Array:
    """Return several indices without each unit that any of them has, as (units, indices)."""
    columns = [index.left_out() for index in indices]
    # Leaving out a unit that a fit lacks does not move it.
    table = pd.concat([column - column.mean() for column in columns], axis=1).fillna(0)
    return table.to_numpy() + [index.estimate for index in indices]
