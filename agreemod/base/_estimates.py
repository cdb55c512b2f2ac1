"""Estimates with their intervals and tests: the numerical side of every result."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from agreemod.base._habits import check_options
from agreemod.data._errors import DataError, check_choice, listing, show
from agreemod.data._notes import Note
from agreemod.data._types import Array, Seed
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import IntervalMethod, sidedness
from agreemod.inference._parameters import Parameter
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._robust import materially_wider, said_once, wider_note
from agreemod.inference._sources import Source
from agreemod.report._format import confidence, in_sentence, number

CovType: TypeAlias = Literal["nonrobust", "robust"]
_Method = TypeVar("_Method", bound=IntervalMethod[Any])
_LIMITS = pd.Index(["lower", "upper"])
_INTERVAL_OPTIONS = ("alternative", "n_resamples", "rng", "n_jobs", "progress")


@lru_cache(maxsize=64)
def _keys(keys: tuple[str, ...]) -> pd.Index:
    # Building an index of text takes a tenth of a small fit's time.
    return pd.Index(keys)


class InferenceError(DataError):
    """The choice of ``inference`` is not one that the result offers."""


def choose_method(
    methods: Sequence[_Method], inference: Any, refusals: Mapping[str, str] = {}
) -> _Method:
    """Find the method that the user named. `refusals` says why some others are not offered."""
    named = isinstance(inference, str)
    for method in methods:
        if named and inference in (method.key, *method.aliases):
            return method
    choices = listing([method.key for method in methods], 20, "or")
    if named and inference in refusals:
        raise InferenceError(
            f"inference={show(inference)} {refusals[inference]}. Choose from {choices}."
        )
    raise InferenceError(f"inference must be {choices}, not {show(inference)}.")


class Estimates:
    """An estimand, and the interval methods that are offered for it.

    Results are built on this, and so is any table that is derived from a fit. `methods` lists
    the default first, and `refusals` completes 'inference="x" ...' for those that do not apply.
    """

    def __init__(
        self,
        estimand: Estimand[Source],
        methods: Sequence[IntervalMethod[Any]],
        cov_type: CovType = "nonrobust",
        refusals: Mapping[str, str] = {},
    ) -> None:
        self._estimand, self._methods, self._refusals = estimand, tuple(methods), refusals
        self._params = pd.Series(estimand.estimate, _keys(tuple(estimand.keys)).copy())
        if isinstance(cov_type, str) and cov_type.startswith(("HC", "cluster")):
            raise DataError(
                f'For cov_type={show(cov_type)} use cov_type="robust", which allows for both '
                "unequal variances and the clustering of readings in subjects."
            )
        check_choice("cov_type", cov_type, ("nonrobust", "robust"))
        self.cov_type = cov_type
        if cov_type == "robust":
            self._method("robust")

    @property
    def _inferences(self) -> tuple[str, ...]:
        return tuple(method.key for method in self._methods)

    def _parameter(self, key: str) -> Parameter:
        return self._estimand.parameters[key]

    def _method(self, inference: str | None) -> IntervalMethod[Any]:
        """Return the method that the user named, or else the default."""
        if inference is None:
            inference = "robust" if self.cov_type == "robust" else self._methods[0].key
        return choose_method(self._methods, inference, self._refusals)

    def _cov(self, robust: bool) -> Array:
        return self._estimand.robust_cov if robust else self._estimand.cov

    def _se(self, robust: bool) -> pd.Series:
        return pd.Series(np.sqrt(np.maximum(np.diag(self._cov(robust)), 0)), self._params.index)

    @property
    def params(self) -> pd.Series:
        """The agreement indices and their components."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`: the jackknife's under ``cov_type="robust"``."""
        return self._se(self.cov_type == "robust")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.cov_params().shape
        (7, 7)
        """
        keys = self._params.index
        return pd.DataFrame(self._cov(self.cov_type == "robust"), keys, keys, copy=True)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        inference: str | None = None,
        alternative: str = "two-sided",
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        inference : str, optional
            How to find the interval; the results class lists the choices. ``"robust"`` does not
            assume normal readings, and is the default after ``fit(cov_type="robust")``.
        alternative : {"two-sided", "larger", "smaller"}
            ``"larger"`` (or ``"greater"``) gives a lower bound and ``"smaller"`` (or
            ``"less"``) an upper one. The other limit is the end of the parameter's range.
        n_resamples : int, optional
            The number of Monte Carlo draws: by default 2,000 refits or 20,000 pivots.
        rng : int, Generator or None
            The seed. It is fixed by default, so that a table does not change between runs.
        n_jobs : int
            The joblib workers for refits. The result does not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default long runs on a terminal show one.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``. Its ``attrs`` hold the method's name
            (``"inference"``) and any ``"notes"`` on it, such as failed resamples.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.conf_int().loc["ccc"].round(2).tolist()
        [0.28, 0.77]
        """
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        found = self._method(inference).interval(self._estimand, alpha, alternative, options)
        frame = pd.DataFrame(found.array(), self._params.index, _LIMITS.copy())
        frame.attrs.update(inference=found.name, notes=list(found.notes))
        return frame

    def to_frame(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return the estimates as a tidy table.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``. The standard errors are the
            robust ones if the intervals are.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> list(res.to_frame())
        ['estimate', 'se', 'lower', 'upper']
        """
        check_options("The interval", options, _INTERVAL_OPTIONS)
        frame = self.conf_int(alpha, inference=inference, **options)
        frame.insert(0, "estimate", self._params)
        frame.insert(1, "se", self._se(self.cov_type == "robust" or self._method(inference).robust))
        one_sided = sidedness(options.get("alternative", "two-sided")) != "two-sided"
        labels = {key: own.label for key, own in self._estimand.parameters.items()}
        frame.attrs.update(level=confidence(alpha, one_sided), labels=labels)
        return frame

    def _wider_note(self, what: str, figures: str) -> Note:
        """Give a robust interval, and the reason why it is wider than the usual one."""
        return wider_note(what, figures, self._estimand.source.unit)

    def _wider(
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
        if "robust" not in self._inferences or self._method(inference).robust:
            return None, []
        side = sidedness(options.get("alternative", "two-sided"))
        try:
            robust = self.conf_int(alpha, inference="robust", alternative=side)
        except DataError:
            # The interval that was asked for stands, whether or not this one can be had.
            return None, []
        ends = {"larger": ["lower"], "smaller": ["upper"]}.get(side, ["lower", "upper"])
        rows = [self._estimand.position(key) for key in keys]
        with np.errstate(invalid="ignore"):
            own, usual = (
                sum(abs(table[end].to_numpy() - self._estimand.estimate) for end in ends)
                for table in (robust, frame)
            )
        source, level = self._estimand.source, confidence(alpha, side != "two-sided")
        notes = [
            self._wider_note(
                f"{level} of the {in_sentence(self._parameter(key).label)}",
                {"larger": "at least ", "smaller": "at most "}.get(side, "")
                + " to ".join(number(robust.loc[key, end], digits) for end in ends),
            )
            for key, row in zip(keys, rows, strict=True)
            if materially_wider(own, usual, source.n_units, source.chance)[row]
        ]
        return (robust if notes else None), said_once(notes)
