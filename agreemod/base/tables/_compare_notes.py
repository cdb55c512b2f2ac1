"""The notes under a comparison: each said once, after the models that it concerns."""

from collections.abc import Mapping, Sequence

import numpy as np

from agreemod.base._fit import AnyFit
from agreemod.data._notes import Note
from agreemod.report._format import series


def effects(res: AnyFit) -> list[tuple[str, float, float]]:
    """List a fit's fixed effects with their standard errors, if it has any."""
    values, errors = (getattr(res, name, None) for name in ("fe_params", "bse_fe"))
    if values is None or errors is None:
        return []
    return list(zip(values.index, values, errors, strict=True))


def statistic(res: AnyFit, name: str) -> float:
    """Return a likelihood's statistic, or NaN if the model or its estimator has none."""
    value = getattr(res, name, None)
    return np.nan if value is None else float(value)


def likelihood_notes(every: Sequence[AnyFit]) -> list[str]:
    """Warn against comparing log-likelihoods that are not on one scale."""
    fits = [res for res in every if not np.isnan(statistic(res, "llf"))]
    if any(res.model._measurements is None for res in fits):
        return []
    if len({np.sort(res.model._data.y).tobytes() for res in fits}) > 1:
        return ["Likelihoods and AICs of different readings cannot be compared."]
    if len({type(res.model) for res in fits}) > 1:
        return ["Likelihoods and AICs of different kinds of model cannot be compared."]
    if len({res.estimator for res in fits}) > 1:
        return ["Likelihoods and AICs from different estimators cannot be compared."]
    terms = {frozenset(term for term, *_ in effects(res)) for res in fits}
    if len(terms) > 1 and fits[0].estimator == "reml":
        return ["REML likelihoods and AICs cannot be compared when fixed effects differ."]
    return []


def by_model(sentences: Mapping[str, Sequence[str]]) -> list[str]:
    """Write a note of what holds for all the models, then one for what is left of each."""
    first, *rest = sentences.values()
    shared = [sentence for sentence in first if all(sentence in own for own in rest)]
    left = {name: [s for s in own if s not in shared] for name, own in sentences.items()}
    return [" ".join(shared), *(f"{name}. {' '.join(own)}" for name, own in left.items() if own)]


def by_note(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Say each note once, after the models that it is about unless it is about all."""
    found: list[str] = []
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        owners = [name for name, own in notes.items() if note in own]
        start = f"{series(owners)}. " * (len(owners) < len(notes))
        if isinstance(note, Note):
            found.append(Note(note.code, start + note.finding, note.remedy, note.caution))
        else:
            found.append(start + note)
    return found
