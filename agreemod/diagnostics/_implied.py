"""What a fit implies of the differences between paired readings, and the gaps that can appear."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from agreemod.data._columns import is_number
from agreemod.data._errors import quoted
from agreemod.data._formula import plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._pairs import ReadingPairs, pair_readings
from agreemod.data._types import Array
from agreemod.diagnostics._check import Change, change_of_options


@dataclass(frozen=True)
class Gap:
    """A figure of the differences on which a model and its readings disagree.

    Attributes
    ----------
    methods : pair of int
        The codes of the two methods.
    figure : {"bias", "sd", "correlation"}
        The last is the correlation of replicates, for counts by one method.
    kind : {"overall", "pairing", "column", "level", "cluster"}
        Where it was seen: in all the pairs, in those that an unused column makes, in part of the
        range of a column or of the level, or between clusters.
    model, observed : float
        The two values. Between clusters they are the SD of the clusters' biases.
    size : float
        The log of the ratio of two SDs, or a gap in the bias on a scale that makes a quarter of
        an SD count as a tenth.
    pvalue : float
        The chance of such a gap under the model, adjusted for the number of comparisons.
    column, place : str
        The column concerned, and the part of the data in words, such as "at visit 5".
    """

    methods: tuple[int, int]
    figure: Literal["bias", "sd", "correlation"]
    kind: Literal["overall", "pairing", "column", "level", "cluster"]
    model: float
    observed: float
    size: float
    pvalue: float = np.nan
    column: str = ""
    place: str = ""


class Cause(NamedTuple):
    """A sentence that may explain a gap, with the remedy and the change that would remove it."""

    explanation: str
    remedy: str = ""
    change: Change | None = None


def option_cause(explanation: str, **options: Any) -> Cause:
    """Propose a refit with other options."""
    return Cause(explanation, *change_of_options("Allowing for that", options))


def bias_along(data: Measurements, name: str, column: pd.Series | None) -> Cause:
    """Propose the term that lets the bias change with a column."""
    explanation = f"Its formula does not let the bias change in this way with {name}."
    numeric = column is not None and is_number(column)
    code = quoted(name) if numeric else f"C({quoted(name)})"
    if not numeric:
        # A second spelling of a factor that the formula already has would repeat its columns.
        spellings = (c for c in data.formula.names if plain_column(c, through_c=True) == name)
        code = next(spellings, code)
    term = f"{quoted(data.method.name)} * {code}"
    change = Change("Allowing for that", terms=f"{data.formula.text.partition('~')[2]} + {term}")
    remedy = f"Add {term} to the formula."
    if data.origin.columns:
        remedy = f"Call refine(), or use from_formula on long data and add the term {term}."
    return Cause(explanation, remedy, change)


class ImpliedDifferences:
    """A fit's account of the difference between two methods' readings of one subject.

    This base class pairs the readings and implies nothing of them, which is enough for
    ``observed()``. A model that writes `moments` is also checked against its readings, and one
    that writes `reported` has its figures beside theirs.

    Attributes
    ----------
    data : Measurements
    values : ndarray
        The readings, on the scale on which the model takes their differences.
    scale_words : str
        That scale for a sentence, such as "on the log scale"; empty for the response's own.
    together : ndarray or None
        Codes that are equal for the readings of a subject that the model takes as simultaneous.
        None stands for all of them.
    rows : ndarray or None
        A mask of the rows that a covariate pattern selects.
    reference : label or None
        The method that is subtracted, if it is not the first.
    methods : pair of int, or None
        The codes of the two methods, if the result is about one pair among more.
    long_tailed : bool
        Whether the model expects tails so long that only a test can show its SD to be wrong. Such a
        model, as of counts, is not compared along the level.
    averages_levels : bool
        Whether the model estimates the average scatter without assuming that it is constant. It is
        then not compared along the level either.
    follows_level, cluster_biases : bool
        Whether the model lets the SD change with the level, and the bias with the cluster.
    fallback : str
        What to advise when no single change makes the model agree with the readings.
    """

    scale_words = ""
    rows: Array | None = None
    methods: tuple[int, int] | None = None
    long_tailed = averages_levels = follows_level = cluster_biases = False
    fallback = "Report the counted figures of observed()."

    def __init__(self, data: Measurements, reference: Any = None) -> None:
        time = data.factors.get("time", data.factors.get("replicate"))
        self.data, self.values, self.reference = data, data.y, reference
        self.together = None if time is None else time.codes

    def pairs(self, methods: tuple[int, int], most: int) -> ReadingPairs:
        """Pair two methods' readings as the model does."""
        return pair_readings(self.data, methods, self.together, most, self.rows)

    def columns(self) -> Mapping[Any, pd.Series]:
        """Return the columns along which the model is compared with the readings."""
        time = self.data.factors.get("time", self.data.factors.get("replicate"))
        return {} if time is None else {time.name: pd.Series(time.categorical())}

    def moments(self, pairs: ReadingPairs) -> tuple[Any, Any] | None:
        """Return the mean and the variance of each pair's difference, as vectors or numbers."""
        return None

    def sd_without_each(self, methods: tuple[int, int]) -> Array | None:
        """Return the SD of the differences without each subject, if that is quickly had."""
        return None

    def reported(self, methods: tuple[int, int]) -> Mapping[str, float]:
        """Return the model's value of any rows of ``observed()``."""
        return {}

    def causes(self, gap: Gap) -> Sequence[Cause]:
        """Return what may explain a gap, the likeliest first."""
        return []


def normal_figures(means: Any, sds: Any, weights: Any = 1.0) -> dict[str, float]:
    """Return the bias, SD, MAE and RMSE of a normal difference, or of a mixture of them."""
    means, sds, weights = np.broadcast_arrays(*np.atleast_1d(means, sds, weights))
    bias = weights @ means
    variance = weights @ (sds**2 + (means - bias) ** 2)
    # The absolute value of a normal variable has the mean of a folded normal distribution.
    z = np.divide(abs(means), sds, out=np.full(len(sds), np.inf), where=sds > 0)
    folded = sds * np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) + abs(means) * special.erf(z / 2**0.5)
    return {
        "bias": float(bias),
        "sd": float(np.sqrt(variance)),
        "mae": float(weights @ folded),
        "rmse": float(np.sqrt(variance + bias**2)),
    }
