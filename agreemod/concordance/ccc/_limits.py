"""Limits of agreement from a fitted CCC."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._model import AgreementModel
from agreemod.base._results import AgreementResults
from agreemod.concordance.ccc._core import Concordance
from agreemod.concordance.ccc._difference_source import Differences
from agreemod.concordance.ccc._pattern import occasions, rows_at
from agreemod.concordance.ccc._spread import Mover, spread_methods
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.diagnostics._check import Check
from agreemod.inference._delta import Components
from agreemod.inference._estimand import Estimand, Index
from agreemod.inference._parameters import Parameter
from agreemod.report._differences import Points, limits_plot
from agreemod.report._format import with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARAMETERS = (
    Parameter("bias", "Bias", units=1),
    Parameter.positive("sd", "SD of differences", 1),
    Parameter("lower_limit", "Lower limit", units=1),
    Parameter("upper_limit", "Upper limit", units=1),
    Parameter.positive("msd", "Mean squared deviation", 2),
)
_LINES = ["bias", "lower_limit", "upper_limit"]


def _limits(source: Differences, multiplier: float, parts: Components) -> Components:
    # The mean of the loadings has length one, or less if a pattern's bias is fixed at zero.
    mean, sized = source.weights @ source.loadings, source.sized(parts)
    bias, variance = source.contrasts(parts) @ mean, np.maximum(source.variance(parts), 0)
    squared = (sized**2).sum(1)
    among = np.maximum(squared - (sized @ mean) ** 2, 0) if source.is_mixture else 0
    sd = np.sqrt(variance + among)
    ends = {"lower_limit": bias - multiplier * sd, "upper_limit": bias + multiplier * sd}
    return {"bias": bias, "sd": sd, **ends, "msd": variance + squared}


def _paired(data: Measurements, pair: tuple[int, int], rows: Array) -> Array:
    """Pair single readings by two methods, among some rows; replicates pair in their order."""
    together = occasions(data)
    keys = [data.subject.codes] if together is None else [data.subject.codes, together]
    frame, on, sides = pd.DataFrame(dict(enumerate(keys))), list(range(len(keys))), []
    for code in pair:
        own = frame.assign(y=data.y)[rows & (data.method.codes == code)]
        sides.append(own.assign(order=own.groupby(on).cumcount()))
    both = sides[0].merge(sides[1], on=[*on, "order"])
    if not len(both):
        raise DataError(
            "No subject has readings by both methods at one time, so none can be drawn."
        )
    return both[["y_x", "y_y"]].to_numpy().T


class ModelLimits(AgreementResults[AgreementModel]):
    """Limits of agreement for single readings, as a fitted `CCCModel` implies them.

    `params` holds ``bias``, ``sd``, ``lower_limit``, ``upper_limit`` and the mean squared
    deviation ``msd``, which is ``bias**2 + sd**2``. The limits hold their share of the
    differences only if those are normal, whichever interval is used.

    The choices of ``inference`` are ``"mover"`` (the default: it combines a t interval for the
    bias with a chi-square one for the SD), ``"z"``, ``"gci"``, ``"robust"``, ``"bootstrap"``,
    ``"bca"`` and ``"parametric-bootstrap"``.

    `plot` draws the differences with the limits; replicates are paired in their order. It takes
    ``against="reference"`` and ``digits``.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> res.limits().conf_int().loc["bias"].round().tolist()
    [656.0, 1569.0]
    """

    _title = "Limits of agreement from the fitted model"
    _headline = "bias"
    _analysis_name = "limits of agreement"
    _citation = "Bland and Altman 1999; Carstensen, Simpson and Gurrin 2008"

    def __init__(self, fit: Concordance, pair: tuple[int, int], multiplier: float) -> None:
        self._fit, self._pair, self._multiplier = fit, pair, multiplier
        view, self._estimator_name = fit._view, fit._estimator_name
        source, self._labels = view.differences(*pair), list(view.data.method.labels[list(pair)])
        self._index_name = f"mean difference ({self._labels[1]} minus {self._labels[0]})"
        simulates = "parametric-bootstrap" in fit._inferences
        super().__init__(
            fit.model,
            Estimand(source, Index(PARAMETERS, partial(_limits, source, multiplier))),
            spread_methods(source.has_pivots, Mover(multiplier, source.bias_df()), simulates),
            estimator=fit.estimator,
            cov_type=fit.cov_type,
            refusals=view.refusals,
        )

    @property
    def bias(self) -> float:
        """The mean difference: the second method minus the first."""
        return float(self._params["bias"])

    def at(self, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> "ModelLimits":
        """Give the same limits at a covariate pattern.

        Parameters
        ----------
        pattern, **values
            As for `CCCResults.at`.

        Returns
        -------
        ModelLimits

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * age", data, groups="subject").fit()
        >>> res.limits().at(age=70).bias == res.at(age=70).limits().bias
        True
        """
        return ModelLimits(self._fit.at(pattern, **values), self._pair, self._multiplier)

    def _pair_fit(self, first: Any, second: Any) -> "ModelLimits":
        return ModelLimits(self._fit._pair_fit(first, second), (0, 1), self._multiplier)

    @cached_property
    def _checked(self) -> list[Check]:
        return self._fit._checked

    def _fit_notes(self) -> list[Note]:
        return list(self._fit._pair_notes(*self._pair))

    def _leading(self) -> list[str]:
        return _LINES

    def _evaluated_at(self) -> Mapping[str, Any]:
        return self._fit._pattern

    def _direction(self) -> str:
        return f"Differences are {self._labels[1]} minus {self._labels[0]}."

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Differences", f"{self._labels[1]} minus {self._labels[0]}"),
            ("Limits", f"bias ± {self._multiplier:g} SD"),
            *self._fit._pattern_facts(),
        ]

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        ends = []
        for key in _LINES[1:]:
            estimate, _, lower, upper = frame.loc[key]
            ends.append(with_interval(estimate, lower, upper, digits))
        return [f"The limits of agreement (± {self._multiplier:g} SD) were {' and '.join(ends)}."]

    def _difference_plot(
        self,
        ax: "Axes | None" = None,
        *,
        against: str = "mean",
        digits: int | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> "Axes":
        data = self.model._data
        first, second = _paired(data, self._pair, rows_at(data, self._fit._pattern))
        points = Points.of(first, second, self._labels, [data.quantity], against)
        lines = self.to_frame(alpha, **options).loc[_LINES, ["estimate", "lower", "upper"]]
        return limits_plot(points, lines.to_numpy(), alpha, ax, digits=digits)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"difference": self._difference_plot}
