"""What the results of a CCC need from an estimator."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from agreemod.base._mixed import Likelihood
from agreemod.base._regression import Regression
from agreemod.concordance.ccc._difference_source import Differences
from agreemod.concordance.ccc._indices import Covariance
from agreemod.concordance.ccc._pattern import settable
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.diagnostics._readings import Readings
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._sources import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class View:
    """An estimator's fit, seen at a covariate pattern and a weighting of the times.

    Attributes
    ----------
    estimator, name, citation : str
        The estimator's key, its name in words, and its source.
    pattern : mapping
        The covariates, and the time, that `at` has set.
    shares : ndarray or None
        Each time's weight.
    source : Source
        The components of `readings`, with ``var_method`` and ``mean``.
    refusals : mapping
        Why some of the usual interval methods are not offered.
    """

    estimator: str
    name: str
    citation = "Carrasco and Jover 2003"
    data: Measurements
    pattern: Mapping[str, Any] = {}
    shares: Array | None = None
    source: Source
    readings: Covariance
    likelihood: Likelihood | None = None
    refusals: Mapping[str, str] = {}

    def methods(self) -> Sequence[IntervalMethod[Any]]:
        """Return the interval methods, the default first."""
        raise NotImplementedError

    def at(self, pattern: Mapping[str, Any], shares: Array | None) -> "View":
        """Return the same fit at a whole pattern."""
        raise NotImplementedError

    def _differences(self, first: int, second: int) -> Differences:
        raise NotImplementedError

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], Differences]:
        return {}

    def differences(self, first: int, second: int) -> Differences:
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

    def pair_notes(self, first: int, second: int) -> list[Note]:
        """Return what a reader must know about one pair's differences."""
        return []

    def facts(self) -> list[tuple[str, str]]:
        """Return the estimator's lines for the summary."""
        return []

    def plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        """Return the plots of the residuals, by kind."""
        raise NotImplementedError
