"""Estimates with their intervals and tests: the numerical side of every result."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from agreemod.base._habits import check_options
from agreemod.data._errors import DataError, check_choice, show
from agreemod.data._notes import Note
from agreemod.data._types import Array
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import IntervalMethod, choose_method, sidedness
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import Robust, RobustComparison, join_wider_notes
from agreemod.inference._sources import Source
from agreemod.report._format import confidence, in_sentence

CovType: TypeAlias = Literal["nonrobust", "robust"]
_LIMITS = pd.Index(["lower", "upper"])
INTERVAL_OPTIONS = ("alternative", "n_resamples", "rng", "n_jobs", "progress")


@lru_cache(maxsize=64)
def _keys(keys: tuple[str, ...]) -> pd.Index:
    # Building an index of text takes a tenth of a small fit's time.
    return pd.Index(keys)


class Estimates:
    """An estimand, and the interval methods that are offered for it.

    Every result holds one, and so does any table that is derived from a fit.

    Attributes
    ----------
    estimand : Estimand
    methods : tuple of IntervalMethod
        The choices of ``inference``, the default first.
    cov_type : {"nonrobust", "robust"}
        Whether the robust method takes the default's place.
    refusals : mapping
        Completes 'inference="x" ...' for each usual method that does not apply.
    params : Series
        The estimates. Copy it before handing it to the user.
    """

    def __init__(
        self,
        estimand: Estimand[Source],
        methods: Sequence[IntervalMethod[Any]],
        cov_type: CovType = "nonrobust",
        refusals: Mapping[str, str] = {},
    ) -> None:
        self.estimand, self.methods, self.refusals = estimand, tuple(methods), refusals
        self.params = pd.Series(estimand.estimate, _keys(tuple(estimand.keys)).copy())
        if isinstance(cov_type, str) and cov_type.startswith(("HC", "cluster")):
            raise DataError(
                f'For cov_type={show(cov_type)} use cov_type="robust", which allows for both '
                "unequal variances and the clustering of readings in subjects."
            )
        check_choice("cov_type", cov_type, ("nonrobust", "robust"))
        self.cov_type = cov_type
        if cov_type == "robust":
            self.method("robust")

    @property
    def inferences(self) -> tuple[str, ...]:
        """The keys of `methods`."""
        return tuple(method.key for method in self.methods)

    @property
    def default_method(self) -> IntervalMethod[Any]:
        """The method for a user who names none and has not asked for a robust fit."""
        usual = self.method(None)
        return self.methods[0] if self.cov_type == "robust" else usual

    def parameter(self, key: str) -> Parameter:
        """Describe one of `params`."""
        return self.estimand.parameters[key]

    def method(self, inference: str | None) -> IntervalMethod[Any]:
        """Return the method that the user named, or else the default."""
        if inference is None:
            inference = "robust" if self.cov_type == "robust" else self.methods[0].key
        return choose_method(self.methods, inference, self.refusals)

    def cov(self, robust: bool) -> Array:
        """Return the covariance of `params`: the jackknife's, or the model's."""
        return self.estimand.robust_cov if robust else self.estimand.cov

    def se(self, robust: bool) -> pd.Series:
        """Return the standard errors of `params`: the jackknife's, or the model's."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self.cov(robust)), 0)), self.params.index)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        inference: str | None = None,
        alternative: str = "two-sided",
        **options: Any,
    ) -> pd.DataFrame:
        """Return the limits, as a result's ``conf_int`` does; `options` are `MonteCarlo`'s."""
        method, draws = self.method(inference), MonteCarlo(**options)
        interval = method.interval(self.estimand, alpha, alternative, draws)
        frame = pd.DataFrame(interval.array(), self.params.index, _LIMITS.copy())
        frame.attrs.update(inference=interval.name, notes=list(interval.notes))
        return frame

    def to_frame(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the estimates, standard errors and limits, as a result's ``to_frame`` does."""
        check_options("The interval", options, INTERVAL_OPTIONS)
        frame = self.conf_int(alpha, inference=inference, **options)
        frame.insert(0, "estimate", self.params)
        frame.insert(1, "se", self.se(self.cov_type == "robust" or self.method(inference).robust))
        one_sided = sidedness(options.get("alternative", "two-sided")) != "two-sided"
        labels = {key: parameter.label for key, parameter in self.estimand.parameters.items()}
        frame.attrs.update(level=confidence(alpha, one_sided), labels=labels)
        return frame

    def robust_if_wider(
        self,
        frame: pd.DataFrame,
        keys: Sequence[str],
        alpha: float,
        inference: str | None,
        options: Mapping[str, Any],
        digits: int = 3,
    ) -> tuple[pd.DataFrame | None, list[Note]]:
        """Return the robust intervals and a note, if that of any of `keys` is materially wider.

        `frame` is what `to_frame` gave for the other arguments.
        """
        if "robust" not in self.inferences or self.method(inference).robust:
            return None, []
        side = sidedness(options.get("alternative", "two-sided"))
        try:
            robust = self.conf_int(alpha, inference="robust", alternative=side)
        except DataError:
            # The interval that was asked for stands, whether or not this one can be had.
            return None, []
        estimand, source, method = self.estimand, self.estimand.source, self.method("robust")
        usual_limits = np.column_stack([frame[end].to_numpy() for end in _LIMITS])
        robust_limits, notes = robust.to_numpy(), []
        for key in keys:
            row = estimand.position(key)
            comparison = RobustComparison(
                f"the {in_sentence(self.parameter(key).label)}",
                estimand.estimate[row],
                usual_limits[row],
                robust_limits[row],
                alpha,
                side,
                source.unit,
                source.n_units,
                source.chance,
                digits,
            )
            if not comparison.is_wider:
                continue
            if not isinstance(method, Robust):
                notes.append(comparison.note())
            elif (note := method.explain(estimand, key, comparison)) is not None:
                notes.append(note)
        return (robust if notes else None), join_wider_notes(notes)
