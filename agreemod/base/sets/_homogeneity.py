"""Whether one quantity is the same in several subgroups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agreemod.base._analysis import Analysis, Results, analysis_of
from agreemod.base._rows import Request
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


def _scale(fits: Sequence[Analysis], key: str, robust: bool) -> Scale:
    """Return the parameter's own scale, unless it fails for one of the fits."""
    scales = set()
    for fit in fits:
        estimand, j = fit.estimates.estimand, fit.estimates.estimand.position(key)
        scales.add(fit.estimates.parameter(key).scale.near(estimand.estimate[j], estimand.se[j]))
        if robust:
            scales.add(estimand.jackknife.scales[j])
    return scales.pop() if len(scales) == 1 else IDENTITY


def _subjects(fit: Analysis) -> pd.Index:
    return fit.data.subject.labels


def _correlation(fits: Sequence[Analysis], key: str) -> Array:
    """Correlate the estimates of subgroups that share subjects, by each subject's influence."""
    columns = []
    for fit in fits:
        estimand, subjects = fit.estimates.estimand, _subjects(fit)
        source, deletions = estimand.source, estimand.source.deletions
        if (
            deletions.units is None
            or deletions.counts is not None
            or source.n_units != len(subjects)
        ):
            raise NotEstimableError(
                "The subgroups share subjects, and this model cannot give the correlation of "
                "their estimates.",
                "Choose subgroups of different subjects.",
            )
        influence = estimand.jackknife.influence[:, estimand.position(key)]
        length = np.linalg.norm(influence) or 1.0
        columns.append(pd.Series(influence / length, subjects[deletions.units]))
    table = pd.concat(columns, axis=1).fillna(0).to_numpy()
    return np.where(np.eye(len(fits)) > 0, 1, table.T @ table)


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
        raise DataError("The subgroups share too few subjects, or hold the same readings.")
    q = float(gaps @ np.linalg.solve(spread, gaps))
    return q, float(special.fdtrc(rank, df - rank + 1, q * (df - rank + 1) / (df * rank)))


def _has_estimate(fit: Analysis, key: str, robust: bool) -> bool:
    params = fit.estimates.params
    return key in params and fit.estimates.se(robust)[key] > 0 and np.isfinite(params[key])


def homogeneity(members: Mapping[Any, Results | DataError], key: str, robust: bool) -> Homogeneity:
    """Test that the subgroups that have an estimate share one value."""
    fitted = {
        name: analysis_of(fit) for name, fit in members.items() if not isinstance(fit, DataError)
    }
    usable = {name: fit for name, fit in fitted.items() if _has_estimate(fit, key, robust)}
    fits, notes = list(usable.values()), []
    if absent := [name for name in members if name not in usable]:
        finding = (
            f"The test leaves out {listing(absent)}, for want of an estimate with a standard error."
        )
        notes.append(Note("untested_subgroup", finding, caution=True))
    if len(fits) < 2:
        raise NotEstimableError("The test needs two subgroups.", " ".join(notes))
    ids = [_subjects(fit) for fit in fits]
    shared = ids[0].append(ids[1:]).has_duplicates
    jackknifed = robust or shared
    scale, figures = _scale(fits, key, jackknifed), []
    for fit in fits:
        estimand, j = fit.estimates.estimand, fit.estimates.estimand.position(key)
        se, df = estimand.se[j], estimand.source.n_units - 1
        if jackknifed and (jackknife_se := fit.estimates.se(True)[key]) > (se if robust else 0):
            # As in a robust interval, the model's standard error is a floor for the jackknife's.
            se, df = jackknife_se, estimand.jackknife.df[j]
        value = estimand.estimate[j]
        figures.append((scale.forward(value), se * scale.slope(value), df))
    values, errors, dfs = np.array(figures, float).T
    suffix = ", robust" if robust else ""
    if shared:
        cov = _correlation(fits, key) * np.outer(errors, errors)
        df = min(map(len, ids)) - 1
        q, p = _hotelling(values, cov, min(df, max(dfs.min(), len(fits))) if robust else df)
        return Homogeneity(q, len(fits) - 1, p, f"jackknife of the shared subjects{suffix}", notes)
    if (unit := fits[0].estimates.estimand.source.unit) != "subject":
        finding = f"The test takes the subgroups as independent, even if they share a {unit}."
        notes.append(Note("shared_clusters", finding, caution=True))
    q, p = _welch(values, errors, dfs)
    return Homogeneity(q, len(fits) - 1, p, f"Welch's test{suffix}", notes)


def compare_subgroups(
    members: Mapping[str, Results | DataError], key: str, inference: str | None
) -> tuple[Homogeneity, Homogeneity | None]:
    """Test one outcome, and add a robust test if a subgroup's robust interval is much wider."""
    fits = {name: fit for name, fit in members.items() if not isinstance(fit, DataError)}
    if not fits:
        raise next(error for error in members.values() if isinstance(error, DataError))
    robust = analysis_of(next(iter(fits.values()))).estimates.method(inference).robust
    test = homogeneity(members, key, robust)
    request = Request(inference=inference)
    rows = {
        name: request.rows(fit, [key])[0]
        for name, fit in fits.items()
        if key in analysis_of(fit).estimates.params
    }
    subgroups_by_note: dict[Note, list[str]] = {}
    for name, row in rows.items():
        for note in (note for note in row.notes if note.caution):
            subgroups_by_note.setdefault(note, []).append(name)
    cautions = (about(series(names), [note]) for note, names in subgroups_by_note.items())
    wider = any(row.robust for row in rows.values())
    robust_test = homogeneity(members, key, True) if wider else None
    return replace(test, notes=merged(test.notes, *cautions)), robust_test
