"""The differences between paired readings, counted without a model: `observed()`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._estimates import Estimates
from agreemod.data._columns import Factor
from agreemod.data._errors import DataError, NotEstimableError, counted, listing, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.data._pairs import ReadingPairs, pair_readings
from agreemod.data._types import Array
from agreemod.diagnostics._contradiction import contradicts_data, find_contradiction
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.inference._delta import Components
from agreemod.inference._differences import pair_codes
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._jackknife import Jackknife
from agreemod.inference._paired import Differences, downdate
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Deletions, Source

PARAMETERS = (
    Parameter("bias", "Mean difference", units=1),
    Parameter.positive("sd", "SD of differences", 1),
    Parameter.positive("mae", "Mean absolute error", 1),
    Parameter.positive("rmse", "Root mean squared error", 1),
    Parameter.positive("mape", "Mean absolute percentage error"),
)
# These rows can be named in a table as if they were among a fit's `params`. The bias and the SD
# cannot, since a model's own go by those keys.
COUNTED_KEYS = ("mae", "rmse", "mape")
MOST_PAIRS = 2_000_000
_FEWEST_UNITS = 3


class ObservedSource(Source):
    """Averages over pairs, which weigh equally, from their sums in each subject or cluster.

    `reference` holds the reference's readings, or is None if percentages of them are undefined.
    """

    def __init__(
        self, differences: Array, reference: Array | None, units: Array, unit: str
    ) -> None:
        self._scale = float(abs(differences).max()) or 1.0
        values = differences / self._scale
        self._origin = float(np.median(values))
        centred = values - self._origin
        percent = 0 * values if reference is None else 100 * abs(differences) / reference
        terms = (None, centred**2, abs(values), values**2, percent, centred)
        self._sums = np.column_stack([np.bincount(units, term) for term in terms])
        self._has_percent = reference is not None
        self.n_units, self.unit = len(self._sums), unit
        self.point = {key: float(x) for key, x in self._figures(self._sums.sum(0)).items()}
        estimate, without_each = np.array([*self.point.values()]), self.deletions.parts.values()
        self.jackknife = Jackknife(PARAMETERS, estimate, np.column_stack([*without_each]))
        self.cov = self.jackknife.cov

    def _figures(self, sums: Array) -> Components:
        n, centred_squares, sizes, squares, percent, centred = np.moveaxis(sums, -1, 0)
        variance = np.maximum(centred_squares - centred**2 / n, 0) / (n - 1)
        return {
            "bias": self._scale * (self._origin + centred / n),
            "sd": self._scale * np.sqrt(variance),
            "mae": self._scale * sizes / n,
            "rmse": self._scale * np.sqrt(squares / n),
            "mape": percent / n if self._has_percent else np.full(np.shape(n), np.nan),
        }

    def estimates(self) -> Estimates:
        """Return the figures with their intervals."""
        estimand = Estimand(self, Index(PARAMETERS, dict), self.point, self.cov)
        return Estimates(estimand, [ObservedIntervals()])

    @override
    def reweighted(self, weights: Array) -> Components:
        return self._figures(weights @ self._sums)

    @override
    def leave_out(self) -> Deletions:
        total = self._sums.sum(0)
        sums = total - self._sums
        sums[:, :-1] = downdate(total[:-1], self._sums[:, :-1])
        return Deletions(self._figures(sums), units=np.arange(self.n_units))


class ObservedIntervals(IntervalMethod[ObservedSource]):
    """The jackknife's limits, which assume no distribution."""

    key, robust = "robust", True

    @override
    def limits(
        self, estimand: Estimand[ObservedSource], tail: float, options: MonteCarlo
    ) -> Interval:
        source = estimand.source
        return Interval(source.jackknife.limits(tail), f"jackknife of {source.unit}s")


def check_countable(data: Measurements) -> None:
    """Refuse readings whose differences cannot be counted."""
    if data.categories is not None:
        raise DataError(
            "Categories have no differences. The share of ratings that agree is among params."
        )
    if data.n_censored:
        raise DataError(
            f"The differences cannot be counted, because the data have "
            f"{counted(data.n_censored, 'reading')} at a detection limit. Use the model's tdi(), "
            "cp() and limits()."
        )


def is_logarithm(data: Measurements) -> bool:
    """Tell whether the response is the logarithm of the readings."""
    return re.search(r"log\w*\(", data.formula.response) is not None


def check_percentages(data: Measurements) -> None:
    """Refuse a margin in percent of logarithms, which would depend on the readings' units."""
    if is_logarithm(data):
        raise DataError(
            f"A percentage of {data.formula.response} has no meaning. Fit the readings "
            "themselves, or give the margin on the log scale."
        )


def compared_methods(implied: ImpliedDifferences, pair: Sequence[Any] | None) -> tuple[int, int]:
    """Return the codes of the user's two methods, by default the reference first."""
    method = implied.data.method
    check_countable(implied.data)
    if len(method) < 2:
        raise DataError(f"Differences need two methods, but column {show(method.name)} has one.")
    if pair is None and implied.methods is not None:
        return implied.methods
    first, second = pair_codes(method, pair)
    if first == second:
        raise DataError(f"pair names {show(method.labels[first])} twice: give two methods.")
    is_reversed = pair is None and implied.reference == method.labels[second]
    return (second, first) if is_reversed else (first, second)


def _paired_by(implied: ImpliedDifferences, methods: tuple[int, int], time: Any) -> ReadingPairs:
    data = implied.data
    if time is None:
        return implied.pairs(methods, MOST_PAIRS)
    codes = dict(data.pairings).get(time)
    if codes is None:
        codes = pd.factorize(data.column(time))[0]
    if (codes < 0).any():
        raise DataError(f"Column {show(time)} has missing values, so it cannot pair the readings.")
    return pair_readings(data, methods, codes, MOST_PAIRS, implied.rows)


def _units(implied: ImpliedDifferences, pairs: ReadingPairs, clustered: bool) -> tuple[Array, str]:
    """Return the code of each pair's independent unit, and what such a unit is called."""
    data = implied.data
    factor: Factor = data.factors["cluster"] if clustered else data.subject
    unit = "subject" if factor is data.subject else "cluster"
    used, codes = np.unique(factor.codes[pairs.first], return_inverse=True)
    if len(used) < _FEWEST_UNITS:
        methods = listing(data.method.labels[list(pairs.methods)])
        where = "" if implied.rows is None else " at this pattern"
        raise NotEstimableError(
            f"Counting differences needs {_FEWEST_UNITS} {unit}s with paired readings by "
            f"{methods}, but there are {len(used)}{where}.",
            "Check that the methods share their times."
            if implied.rows is None
            else "Choose values that occur in the data, or leave out at().",
        )
    return codes, unit


def paired_differences(
    implied: ImpliedDifferences, methods: tuple[int, int], clustered: bool
) -> Differences:
    """Return the differences of a fit's pairs, by subject, or by cluster if those share a bias."""
    check_countable(implied.data)
    pairs, y = implied.pairs(methods, MOST_PAIRS), implied.data.y
    units, unit = _units(implied, pairs, clustered)
    order = np.argsort(units, kind="stable")
    readings = y[[pairs.first[order], pairs.second[order]]]
    differences = Differences.of(readings[1] - readings[0], units[order], abs(y).max(), readings)
    return replace(differences, unit=unit)


def _pairing_notes(implied: ImpliedDifferences, pairs: ReadingPairs, time: Any) -> list[Note]:
    data, notes = implied.data, []
    if max(np.bincount(pairs.first).max(), np.bincount(pairs.second).max()) > 1:
        finding = (
            "Each reading is paired with every reading of the subject by the other method"
            f"{'' if time is None and implied.together is None else ' at that time'}."
        )
        names = [name for name, _ in data.pairings] if time is None else []
        remedy = f'If they were taken together, use observed(time="{names[0]}").' if names else ""
        notes.append(Note("all_pairs", finding, remedy))
    if len(pairs) < pairs.n_possible:
        finding = (
            f"Of {pairs.n_possible:,} possible pairs, a balanced sample of {len(pairs):,} was used."
        )
        notes.append(Note("sampled_pairs", finding))
    eligible = np.isin(data.method.codes, pairs.methods)
    eligible &= True if implied.rows is None else implied.rows
    eligible[pairs.first] = eligible[pairs.second] = False
    if eligible.any() and len(pairs) == pairs.n_possible:
        unmatched = counted(int(eligible.sum()), "reading")
        notes.append(Note("unmatched", f"The count leaves out {unmatched} without a partner."))
    return notes


def observed_estimates(
    implied: ImpliedDifferences, methods: tuple[int, int], time: Any = None
) -> tuple[Estimates, list[Note]]:
    """Return the figures of the differences with their intervals, and the notes on them."""
    data, pairs = implied.data, _paired_by(implied, methods, time)
    units, unit = _units(implied, pairs, "cluster" in data.factors)
    reference, notes = data.y[pairs.first], _pairing_notes(implied, pairs, time)
    has_percent = reference.min() > 0 and not is_logarithm(data)
    if is_logarithm(data):
        finding = "The mean absolute percentage error is not given for logarithms."
        notes.append(Note("undefined", finding, "Fit the readings themselves for it."))
    elif not has_percent:
        n_invalid = len(np.unique(pairs.first[reference <= 0]))
        finding = (
            f"The mean absolute percentage error is undefined: the reference, "
            f"{data.method.labels[methods[0]]}, is zero or negative in "
            f"{counted(n_invalid, 'reading')}."
        )
        notes.append(Note("undefined", finding))
    differences = pairs.differences(data.y)
    source = ObservedSource(differences, reference if has_percent else None, units, unit)
    return source.estimates(), notes


def _table(
    estimates: Estimates, reported: Mapping[str, float], alpha: float, notes: Iterable[Note]
) -> pd.DataFrame:
    table = estimates.to_frame(alpha)
    table["model"] = [reported.get(key, np.nan) for key in table.index]
    # A manuscript's table must not call counted figures adjusted, or give them a model's cautions.
    table.attrs.update(notes=list(merged(notes, table.attrs["notes"])), counted=True)
    return table


def direction_note(implied: ImpliedDifferences, methods: tuple[int, int]) -> Note:
    """Say which way round the differences are taken."""
    first, second = implied.data.method.labels[list(methods)]
    return Note("direction", f"Differences are {second} minus {first}.")


def observed_table(
    implied: ImpliedDifferences, pair: Sequence[Any] | None, time: Any, alpha: float
) -> pd.DataFrame:
    """Tabulate the figures of the differences, with the model's beside them."""
    methods = compared_methods(implied, pair)
    estimates, notes = observed_estimates(implied, methods, time)
    check = contradicts_data(implied, find_contradiction(implied))
    contradiction = [] if check is None or check.note is None else [check.note]
    notes = [*contradiction, direction_note(implied, methods), *notes]
    if implied.scale_words:
        finding = (
            f"The model takes differences {implied.scale_words}, so it gives none of these figures."
        )
        notes.append(Note("other_scale", finding))
    return _table(estimates, implied.reported(methods), alpha, notes)


def table_of_differences(
    differences: Differences, reported: Mapping[str, float], alpha: float
) -> pd.DataFrame:
    """Tabulate differences that came without their readings."""
    source = ObservedSource(differences.values, None, differences.subject, "subject")
    finding = "The mean absolute percentage error needs the reference's readings."
    return _table(source.estimates(), reported, alpha, [Note("undefined", finding)])
