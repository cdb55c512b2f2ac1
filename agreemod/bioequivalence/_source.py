"""A crossover's contrasts and mean squares as the interval methods see them."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from agreemod.bioequivalence._anova import Contrast, MeanSquare, log_normal_cv, ratio_of
from agreemod.bioequivalence._outcomes import LABELS
from agreemod.data._types import Array
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._intervals import Interval, IntervalMethod
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust
from agreemod.inference._sources import Deletions, Source

# What lies behind each key: ``ratio`` and ``mean_diff`` share a contrast.
Statistics = Mapping[str, Contrast | MeanSquare]


def _same(value: Array) -> Array:
    return value


_FUNCTIONS = {"ratio": ratio_of, "mean_diff": _same}


def _evaluate(stems: Mapping[str, str], parts: Components) -> Components:
    return {key: _FUNCTIONS.get(stem, log_normal_cv)(parts[key]) for key, stem in stems.items()}


class CrossoverSource(Source):
    """Some statistics, each with its value without each subject. Components have their keys."""

    def __init__(self, statistics: Statistics, left_out: Mapping[str, Array], used: Array) -> None:
        self.statistics, self.n_units, self._used = statistics, int(used.sum()), used
        self.point, self._left_out = {key: s.value for key, s in statistics.items()}, left_out

    def leave_out(self) -> Deletions:
        parts = {key: values[self._used] for key, values in self._left_out.items()}
        return Deletions(parts, units=np.flatnonzero(self._used))


class StudentT(IntervalMethod[CrossoverSource]):
    """Exact limits under the model."""

    key = "t"

    def limits(
        self, estimand: Estimand[CrossoverSource], tail: float, options: MonteCarlo
    ) -> Interval:
        statistics = estimand.source.statistics
        ends = estimand.index({key: found.limits(tail) for key, found in statistics.items()})
        squares = any(isinstance(found, MeanSquare) for found in statistics.values())
        return Interval(ends.T, "Student's t" + "; chi-square for the CVs" * squares)


METHODS = (StudentT(), Robust(StudentT()))


def _parameter(stem: str) -> Parameter:
    if stem == "mean_diff":
        return Parameter(stem, LABELS[stem], units=1)
    return Parameter.positive(stem, LABELS[stem])


def _errors(own: Statistics) -> Array:
    """Return the standard errors of one comparison's parameters."""
    found = []
    for stem, statistic in own.items():
        if isinstance(statistic, Contrast):
            found.append(statistic.se * (ratio_of(statistic.value) if stem == "ratio" else 1))
        else:
            cv = log_normal_cv(statistic.value)
            found.append((1 + cv**2) / (cv or 1) * statistic.value / np.sqrt(2 * statistic.df))
    return np.array(found)


def _correlations(own: Statistics) -> Array:
    """Return their correlations: a formulation's own residuals are part of the pooled ones."""
    df, linked = np.array([found.df for found in own.values()][2:]), np.eye(len(own))
    linked[:2, :2] = 1
    if len(df):
        linked[2, 2:] = linked[2:, 2] = np.sqrt(df / df[0])
    return linked


def estimand_of(
    comparisons: Mapping[object, tuple[Statistics, Array]], used: Array
) -> Estimand[CrossoverSource]:
    """Join each test formulation's statistics; the array gives its subjects' codes in `used`."""
    parameters, statistics, stems, left_out = [], {}, {}, {}
    for label, (own, subjects) in comparisons.items():
        for stem, statistic in own.items():
            parameter = _parameter(stem) if len(comparisons) == 1 else _parameter(stem).of(label)
            parameters.append(parameter)
            statistics[parameter.key], stems[parameter.key] = statistic, stem
            left_out[parameter.key] = np.full(len(used), statistic.value)
            left_out[parameter.key][subjects] = statistic.left_out
    source = CrossoverSource(statistics, left_out, used)
    index, linked = Index(parameters, partial(_evaluate, stems)), _correlations(own)
    with np.errstate(over="ignore", invalid="ignore"):
        if len(comparisons) > 1:
            # Comparisons share the reference's readings, in a way that no one model describes.
            moves = Estimand(source, index).jackknife.influence
            moves = moves / np.maximum(np.linalg.norm(moves, axis=0), 1e-300)
            linked = np.where(np.eye(len(stems)), 1, moves.T @ moves)
        se = np.concatenate([_errors(own) for own, _ in comparisons.values()])
        return Estimand(source, index, cov=np.where(linked == 0, 0, linked * se * se[:, None]))


def ratio_estimand(contrast: Contrast, used: Array) -> Estimand[CrossoverSource]:
    """Return the ratio of one contrast."""
    return estimand_of({"": ({"ratio": contrast}, np.arange(len(used)))}, used)
