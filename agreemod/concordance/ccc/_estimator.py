"""What the results of a CCC need from an estimator, and the covariate patterns that it can take."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._regression import Likelihood, Regression
from agreemod.concordance.ccc._indices import ReadingCovariance
from agreemod.concordance.ccc._notes import MIXTURE
from agreemod.concordance.ccc._pair_source import PairSource
from agreemod.data._columns import crossed, is_number
from agreemod.data._errors import DataError, show
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._patterns import modelled_column, settable
from agreemod.data._types import Array
from agreemod.diagnostics._readings import Readings
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._outcomes import HypothesisTest
from agreemod.inference._sources import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def random_columns(data: Measurements) -> list[Any]:
    """List the columns, other than the method, that a subject's random effects depend on."""
    formulas = (formula for key, formula in data.formulas.items() if key != "error_formula")
    used = {name for formula in formulas for names in formula.names.values() for name in names}
    return [name for name in data.settable if name in used]


def occasions(data: Measurements) -> Array | None:
    """Give one code to the rows that the model takes as simultaneous; None if all are."""
    if "time" in data.factors:
        return data.factors["time"].codes
    if data.extra is None:
        return None
    codes = None
    for name in random_columns(data):
        levels = pd.factorize(data.extra[name])[0]
        # A column that is nested in the methods, such as their own observers, tells no time.
        if len(np.unique(levels * len(data.method) + data.method.codes)) > levels.max() + 1:
            codes = levels if codes is None else crossed(codes, levels)
    return codes


def is_between_times(data: Measurements, pattern: Mapping[str, Any]) -> bool:
    """Tell whether a pattern sets a time that was not observed, but that the model can take."""
    time = data.factors["time"]
    value = pattern.get(time.name)
    unseen = isinstance(value, Real) and value not in time.labels
    return unseen and is_number(modelled_column(data, time.name))


def shares_at(data: Measurements, pattern: Mapping[str, Any], shares: Array | None) -> Array | None:
    """Give all the weight to the time that a pattern selects, if it selects one."""
    time = data.factors.get("time")
    if time is None or time.name not in pattern or is_between_times(data, pattern):
        return shares
    return 1.0 * (np.arange(len(time)) == time.position(pattern[time.name], "time"))


class CCCEstimator:
    """An estimator's fit, evaluated at a covariate pattern and a weighting of the times.

    Attributes
    ----------
    estimator, name, citation : str
        The estimator's key, its name in words, and its source.
    pattern : mapping
        The covariates, and the time, that `at` has set.
    shares : ndarray or None
        Each time's weight.
    source : Source
        The components of `covariance`, with ``var_method`` and ``mean``.
    refusals : mapping
        Why some of the usual interval methods are not offered.
    remedies : mapping
        The estimator's own remedy for any of the checks, by code.
    """

    estimator: str
    name: str
    citation = "Carrasco and Jover 2003"
    data: Measurements
    pattern: Mapping[str, Any] = {}
    shares: Array | None = None
    source: Source
    covariance: ReadingCovariance
    likelihood: Likelihood | None = None
    refusals: Mapping[str, str] = {}
    remedies: Mapping[str, str] = {}

    def methods(self) -> Sequence[IntervalMethod[Any]]:
        """Return the interval methods, the default first."""
        raise NotImplementedError

    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "CCCEstimator":
        """Return the same fit at a whole pattern."""
        raise NotImplementedError

    def _differences(self, first: int, second: int) -> PairSource:
        raise NotImplementedError

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], PairSource]:
        return {}

    def differences(self, first: int, second: int) -> PairSource:
        """Return the distribution of the second method's reading minus the first's."""
        if (first, second) not in self._pairs:
            self._pairs[first, second] = self._differences(first, second)
        return self._pairs[first, second]

    @property
    def unit_labels(self) -> pd.Index:
        """The labels of the source's independent units."""
        return self.data.subject.labels

    @property
    def regression(self) -> Regression:
        """The fixed effects."""
        raise NotImplementedError

    @property
    def on_boundary(self) -> bool:
        """Whether a variance is held at zero."""
        return False

    @property
    def mixed(self) -> Any:
        """The statsmodels results, if there are any."""
        return None

    def columns(self) -> dict[Any, pd.Series]:
        """Return the values of the columns that `at` can set: numbers, or else a categorical."""
        return settable(self.data)

    def likelihood_ratio(self, other: "CCCEstimator", alpha: float) -> HypothesisTest | None:
        """Test against another fit; None leaves that to the linear mixed model."""
        return None

    def simulated_frame(self, y: Array) -> pd.DataFrame:
        """Write the values of a simulated study as they would be recorded."""
        return self.data.to_frame(y)

    def assumptions(self) -> list[str]:
        """Return the codes of the checks that apply to the fit."""
        raise NotImplementedError

    def residuals(self) -> Readings:
        """Return what those checks examine."""
        return Readings(self.data, self.regression.beta)

    def pattern_notes(self) -> list[Note]:
        """Return what a reader must know about the pattern."""
        return []

    def boundary_notes(self) -> list[Note]:
        """Note estimates at the end of their range."""
        return []

    def difference_notes(self, first: int, second: int) -> list[Note]:
        """Check a pair, and return what any figure on its differences must say of the model."""
        data = self.data
        if first == second and data.counts[:, first].max() < 2:
            raise DataError(
                "Repeatability needs replicates, but no subject in column "
                f"{show(data.subject.name)} has two readings by {show(data.method.labels[first])}."
            )
        mixture = [MIXTURE] if self.differences(first, second).is_mixture else []
        return [*self.pair_notes(first, second), *mixture]

    def pair_notes(self, first: int, second: int) -> list[Note]:
        """Return what this estimator assumes about one pair's differences."""
        return []

    def model_sentences(self) -> list[str]:
        """State the model, for a paper's methods."""
        return []

    def facts(self) -> list[tuple[str, str]]:
        """Return the estimator's lines for the summary."""
        return []

    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        """Return the plots of the residuals, by kind."""
        raise NotImplementedError
