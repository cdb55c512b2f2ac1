"""A crossover's contrasts and mean squares as the interval methods see them."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from typing_extensions import override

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

# This holds the statistic that gives each key; ``ratio`` and ``mean_diff`` share a contrast.
Statistics = Mapping[str, Contrast | MeanSquare]


def _identity(value: Array) -> Array:
    return value


_FUNCTIONS = {"ratio": ratio_of, "mean_diff": _identity}


def _evaluate(stems: Mapping[str, str], parts: Components) -> Components:
    return {key: _FUNCTIONS.get(stem, log_normal_cv)(parts[key]) for key, stem in stems.items()}


class CrossoverSource(Source):
    """Some statistics, each with its value without each subject. Components have their keys."""

    def __init__(self, statistics: Statistics, left_out: Mapping[str, Array], used: Array) -> None:
        self.statistics, self.n_units, self._used = statistics, int(used.sum()), used
        self.point, self._left_out = {key: s.value for key, s in statistics.items()}, left_out

    @override
    def leave_out(self) -> Deletions:
        parts = {key: values[self._used] for key, values in self._left_out.items()}
        return Deletions(parts, units=np.flatnonzero(self._used))


class CrossoverT(IntervalMethod[CrossoverSource]):
    """Exact limits under the model."""

    key = "t"

    @override
    def limits(
        self, estimand: Estimand[CrossoverSource], tail: float, options: MonteCarlo
    ) -> Interval:
        statistics = estimand.source.statistics
        ends = estimand.index(
            {key: statistic.limits(tail) for key, statistic in statistics.items()}
        )
        squares = any(isinstance(statistic, MeanSquare) for statistic in statistics.values())
        name = "Student's t; chi-square for the CVs" if squares else "Student's t"
        return Interval(ends.T, name)


METHODS = (CrossoverT(), Robust(CrossoverT()))


def _parameter(stem: str) -> Parameter:
    if stem == "mean_diff":
        return Parameter(stem, LABELS[stem], units=1)
    return Parameter.positive(stem, LABELS[stem])


def _standard_errors(statistics: Statistics) -> Array:
    """Return the standard errors of one comparison's parameters."""
    errors = []
    for stem, statistic in statistics.items():
        if isinstance(statistic, Contrast):
            errors.append(statistic.se * (ratio_of(statistic.value) if stem == "ratio" else 1))
        else:
            cv = log_normal_cv(statistic.value)
            errors.append((1 + cv**2) / (cv or 1) * statistic.value / np.sqrt(2 * statistic.df))
    return np.array(errors)


def _correlations(statistics: Statistics) -> Array:
    """Return the correlations of one comparison's parameters.

    The CVs are correlated because a formulation's residuals are part of the pooled ones.
    """
    df, correlations = (
        np.array([statistic.df for statistic in statistics.values()][2:]),
        np.eye(len(statistics)),
    )
    correlations[:2, :2] = 1
    if len(df):
        correlations[2, 2:] = correlations[2:, 2] = np.sqrt(df / df[0])
    return correlations


def estimand_of(
    comparisons: Mapping[object, tuple[Statistics, Array]], used: Array
) -> Estimand[CrossoverSource]:
    """Join each test formulation's statistics; the array gives its subjects' codes in `used`."""
    parameters, statistics, stems, left_out = [], {}, {}, {}
    for label, (of_pair, subjects) in comparisons.items():
        for stem, statistic in of_pair.items():
            parameter = _parameter(stem) if len(comparisons) == 1 else _parameter(stem).of(label)
            parameters.append(parameter)
            statistics[parameter.key], stems[parameter.key] = statistic, stem
            left_out[parameter.key] = np.full(len(used), statistic.value)
            left_out[parameter.key][subjects] = statistic.left_out
    source = CrossoverSource(statistics, left_out, used)
    index, correlations = Index(parameters, partial(_evaluate, stems)), _correlations(of_pair)
    with np.errstate(over="ignore", invalid="ignore"):
        if len(comparisons) > 1:
            # Comparisons share the reference's readings, in a way that no one model describes.
            influence = Estimand(source, index).jackknife.influence
            influence = influence / np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
            correlations = np.where(np.eye(len(stems)), 1, influence.T @ influence)
        se = np.concatenate([_standard_errors(of_pair) for of_pair, _ in comparisons.values()])
        return Estimand(
            source, index, cov=np.where(correlations == 0, 0, correlations * se * se[:, None])
        )


def ratio_estimand(contrast: Contrast, used: Array) -> Estimand[CrossoverSource]:
    """Return the ratio of one contrast."""
    return estimand_of({"": ({"ratio": contrast}, np.arange(len(used)))}, used)
