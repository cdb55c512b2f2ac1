"""Whether one quantity is the same in several subgroups, or for several outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._analysis import Results, analysis_of
from agreemod.base._chosen_index import ChosenIndex, IndexChoice, Quantity
from agreemod.data._errors import DataError, NotEstimableError, listing
from agreemod.data._notes import Note, about, merged
from agreemod.data._types import Array
from agreemod.inference._parameters import IDENTITY, Scale
from agreemod.report._format import series


@dataclass(frozen=True)
class Homogeneity:
    """A Wald statistic, with its degrees of freedom, its p-value and the test's name."""

    statistic: float
    df: int
    pvalue: float
    inference: str
    notes: Sequence[Note] = ()


def _has_jackknife(index: ChosenIndex) -> bool:
    """Tell whether an index has a jackknife. A quantile's own standard error is already robust."""
    return index.source.smooth or not index.is_refitted


def _scale(indices: Sequence[ChosenIndex], robust: bool) -> Scale:
    """Return the parameter's own scale, unless it fails for one of the fits."""
    scales = set()
    for index in indices:
        scales.add(index.parameter.scale.near(index.estimate, index.se))
        if robust and _has_jackknife(index):
            scales.add(index.estimand.jackknife.scales[index.position])
    return scales.pop() if len(scales) == 1 else IDENTITY


def _correlation(indices: Sequence[ChosenIndex]) -> Array:
    """Correlate the estimates of fits that share subjects, by each unit's influence."""
    columns = []
    for index in indices:
        has_scale = _has_jackknife(index)
        scale = index.estimand.jackknife.scales[index.position] if has_scale else IDENTITY
        with np.errstate(all="ignore"):
            values = scale.forward(index.left_out()).where(np.isfinite)
        influence = (values.mean() - values).fillna(0)
        columns.append(influence / (np.linalg.norm(influence) or 1.0))
    table = pd.concat(columns, axis=1).fillna(0).to_numpy()
    return np.where(np.eye(len(indices)) > 0, 1, table.T @ table)


def _welch(values: Array, se: Array, df: Array) -> tuple[float, float]:
    """Return Cochran's Q, and its p-value allowing for estimated weights (Welch 1951)."""
    k, weights = len(values), se**-2.0
    shares = weights / weights.sum()
    q = float(weights @ (values - shares @ values) ** 2)
    spread = ((1 - shares) ** 2 / df).sum() / (k**2 - 1)
    return q, float(
        special.fdtrc(k - 1, 1 / (3 * spread), q / (k - 1) / (1 + 2 * (k - 2) * spread))
    )


def _hotelling(values: Array, cov: Array, df: float) -> tuple[float, float]:
    """Return the Wald statistic of correlated estimates, and its p-value as Hotelling's T²."""
    rank = len(values) - 1
    contrasts = np.eye(rank + 1)[1:] - np.eye(rank + 1)[0]
    gaps, spread = contrasts @ values, contrasts @ cov @ contrasts.T
    if df < rank or np.linalg.eigvalsh(spread)[0] <= 1e-12 * cov.max():
        raise DataError("The fits share too few subjects, or use the same readings.")
    q = float(gaps @ np.linalg.solve(spread, gaps))
    return q, float(special.fdtrc(rank, df - rank + 1, q * (df - rank + 1) / (df * rank)))


def _choose(
    members: Mapping[Any, Results | DataError], key: Quantity
) -> dict[Any, ChosenIndex | DataError]:
    """Find the index in each member, or the reason why it has none."""
    choice, indices = IndexChoice(key), dict[Any, ChosenIndex | DataError]()
    for name, fit in members.items():
        try:
            if isinstance(fit, DataError):
                raise fit
            indices[name] = choice.of(analysis_of(fit)).require_standard_error()
        except DataError as error:
            indices[name] = error
    return indices


def _has_estimate(index: ChosenIndex, robust: bool) -> bool:
    return bool(index.estimates.se(robust)[index.key] > 0 and np.isfinite(index.estimate))


def _different_methods(indices: Mapping[Any, ChosenIndex]) -> list[Note]:
    """Note fits that do not all have the same methods."""
    names_by_methods: dict[frozenset[Any], list[Any]] = {}
    for name, index in indices.items():
        names_by_methods.setdefault(frozenset(index.fit.data.method.labels), []).append(name)
    if len(names_by_methods) < 2:
        return []
    groups = [
        f"{listing(indices[names[0]].fit.data.method.labels, 6)} in {listing(names, 3)}"
        for names in names_by_methods.values()
    ]
    finding = (
        f"The fits that are compared have different methods. They are {'; '.join(groups[:4])}"
        f"{'; and others' if len(groups) > 4 else ''}. A difference between the fits may be one "
        "between their methods."
    )
    remedy = "To compare like with like, keep only the rows of the methods that all of them have."
    return [Note("different_methods", finding, remedy, caution=True)]


def _test(members: Mapping[Any, ChosenIndex | DataError], robust: bool) -> Homogeneity:
    usable = {
        name: index
        for name, index in members.items()
        if not isinstance(index, DataError) and _has_estimate(index, robust)
    }
    indices, notes = list(usable.values()), []
    if absent := [name for name in members if name not in usable]:
        finding = (
            f"The test leaves out {listing(absent)}: each lacks an estimate or its standard error."
        )
        notes.append(Note("untested_subgroup", finding, caution=True))
    if len(indices) < 2:
        raise NotEstimableError("The test needs two subgroups or outcomes.", " ".join(notes))
    notes += _different_methods(usable)
    ids = [index.fit.data.subject.labels for index in indices]
    shared = ids[0].append(ids[1:]).has_duplicates
    jackknifed = robust or shared
    scale, figures = _scale(indices, jackknifed), []
    for index in indices:
        se, df = index.se, index.source.n_units - 1
        if jackknifed and _has_jackknife(index):
            jackknife_se = index.estimates.se(True)[index.key]
            # As in a robust interval, the model's standard error is a floor for the jackknife's.
            if jackknife_se > (se if robust else 0):
                se, df = jackknife_se, index.estimand.jackknife.df[index.position]
        figures.append((scale.forward(index.estimate), se * scale.slope(index.estimate), df))
    values, errors, dfs = np.array(figures, float).T
    suffix, units = ", robust" if robust else "", {index.source.unit for index in indices}
    if shared:
        if len(units) > 1:
            raise NotEstimableError(
                "The fits share subjects, but only some of them have several clusters.",
                "Leave out cluster=.",
            )
        cov = _correlation(indices) * np.outer(errors, errors)
        df = min(len(index.units) for index in indices) - 1
        q, p = _hotelling(values, cov, min(df, max(dfs.min(), len(indices))) if robust else df)
        name = f"jackknife of the shared {units.pop()}s{suffix}"
        return Homogeneity(q, len(indices) - 1, p, name, notes)
    for unit in units - {"subject"}:
        finding = f"The test takes the subgroups as independent, even if they share a {unit}."
        notes.append(Note("shared_clusters", finding, caution=True))
    q, p = _welch(values, errors, dfs)
    return Homogeneity(q, len(indices) - 1, p, f"Welch's test{suffix}", notes)


def homogeneity(
    members: Mapping[Any, Results | DataError], key: Quantity, robust: bool
) -> Homogeneity:
    """Test that the members that have an estimate share one value."""
    return _test(_choose(members, key), robust)


def _interval_notes(index: ChosenIndex, inference: str | None) -> tuple[bool, Sequence[Note]]:
    """Tell whether an index's robust interval is much wider, and give its interval's notes."""
    frame = index.estimates.conf_int(inference=inference)
    robust, wider = index.estimates.robust_if_wider(frame, [index.key], 0.05, inference, {})
    return robust is not None, merged(frame.attrs["notes"], wider, index.cautions)


def compare_members(
    members: Mapping[str, Results | DataError], key: Quantity, inference: str | None
) -> tuple[Homogeneity, Homogeneity | None]:
    """Test some fits, and add a robust test if any one's robust interval is much wider."""
    chosen = _choose(members, key)
    indices = {name: index for name, index in chosen.items() if not isinstance(index, DataError)}
    if not indices:
        raise next(error for error in chosen.values() if isinstance(error, DataError))
    test = _test(chosen, next(iter(indices.values())).estimates.method(inference).robust)
    any_wider, names_by_note = False, dict[Note, list[str]]()
    for name, index in indices.items():
        is_wider, notes = _interval_notes(index, inference)
        any_wider |= is_wider
        for note in (note for note in notes if note.caution):
            names_by_note.setdefault(note, []).append(name)
    cautions = (about(series(names), [note]) for note, names in names_by_note.items())
    robust_test = _test(chosen, True) if any_wider else None
    return replace(test, notes=merged(test.notes, *cautions)), robust_test
