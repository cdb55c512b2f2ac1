"""What every result shares: estimates, intervals, the summary and pairs of methods."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._legacy_describe import describe
from agreemod.base._legacy_intervals import INTERVAL_NAMES, Interval, Resampling, sidedness
from agreemod.base._plots import forest_plot
from agreemod.data._errors import (
    DataError,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
    show,
)
from agreemod.data._types import Array, Seed
from agreemod.inference._delta import normal_limits
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._document import Document, Table
from agreemod.report._format import confidence, number, percent, with_interval
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AgreementResults(Resampling):
    """Base class of the results.

    Attributes
    ----------
    model
        The model that was fitted.
    estimator : str
        How it was fitted.
    nobs, n_groups : int
        The rows and the subjects used.
    n_dropped : int
        The rows left out; `notes` says why.
    """

    # The summary's title, and the key of the index that leads it.
    _title: str
    _headline: str
    # The choices of `inference`, the default first.
    _inferences: tuple[str, ...]
    # Each key's name in tables, and its range if that is not the whole line ("var_*" are >= 0).
    _labels: Mapping[str, str] = {}
    _ranges: Mapping[str, tuple[float, float]] = {}
    # The estimator in words ("restricted maximum likelihood"), and the method's source.
    _estimator_name: str
    _citation: str
    # The headline as a sentence names it.
    _index_name: str
    # The analysis as a sentence names it, if that is not by its headline.
    _analysis_name = ""
    # Whether a TDI, which is not one of `params`, leads this model's column in a comparison.
    _leads_with_tdi = False

    def __init__(
        self,
        model: Any,
        params: Mapping[str, float],
        cov: Array,
        *,
        estimator: str,
        notes: Iterable[str] = (),
        nobs: int | None = None,
        n_groups: int | None = None,
    ) -> None:
        data = model._measurements
        self.model = model
        self.estimator = estimator
        self.nobs: int = data.nobs if nobs is None else nobs
        self.n_groups: int = len(data.subject) if n_groups is None else n_groups
        self.n_dropped: int = 0 if data is None else data.n_dropped
        self._params = pd.Series(params, dtype=float)
        self._cov = np.asarray(cov, dtype=float)
        self._notes = [*(() if data is None else data.notes), *notes]
        self._draws = {}

    # What a subclass provides.

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        """Return limits for every key, each leaving `tail` outside. This one resamples."""
        return self._resampled_limits(inference, tail, options)

    def _cautions(self) -> list[str]:
        """Return notes that cost time to find; they are sought when first asked for."""
        return []

    def _facts(self) -> list[tuple[str, str]]:
        """Return the model's own lines for the summary's first table."""
        return []

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        """Return the summary's tables after the estimates."""
        return []

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        """Return the sentences that `describe` adds after the headline; `frame` is `to_frame`'s."""
        return []

    def _tdi_bounds(self: Any, p: Any, alpha: float, inference: Any, options: Any) -> Any:
        return {
            compared: fit.tdi(p or 0.9, alpha=alpha, inference=inference, **options)
            for compared, fit in (self._each() if self._leads_with_tdi else ())
        }

    def _verdict(self, digits: int) -> list[str]:
        """Return the conclusion that a comparison must show, if its intervals do not give it."""
        return []

    def _sample_without_readings(self) -> str:
        """Say what a model that has no readings was built from."""
        return f"summary statistics of {counted(self.n_groups, 'subject')}"

    def _default_plot(self, first: str, options: Mapping[str, Any]) -> str:
        """Choose the plot when no kind is given; `first` leads `_plots`."""
        return first

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        """Return the plots by kind, the default first. Each takes ``ax`` and its own options."""
        raise NotImplementedError

    def _refit(self, model: Any) -> "AgreementResults":
        """Fit another model of the same class, as this one was fitted."""
        return model.fit()

    # What every result offers.

    @property
    def params(self) -> pd.Series:
        """The agreement indices and their components."""
        return self._params.copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self._cov), 0)), self._params.index)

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
        return pd.DataFrame(self._cov, self._params.index, self._params.index, copy=True)

    @cached_property
    def notes(self) -> list[str]:
        """Cautions in plain language: dropped rows, a boundary fit, a small sample."""
        return [*self._notes, *self._cautions()]

    def _label(self, key: str) -> str:
        stem, bracket, rest = key.partition("[")
        if key not in self._labels and bracket and stem in self._labels:
            return f"{self._labels[stem]}, {rest[:-1]}"
        return self._labels.get(key, key)

    def _range(self, key: str) -> tuple[float, float]:
        default = (0.0 if key.startswith("var_") else -np.inf, np.inf)
        return self._ranges.get(key, self._ranges.get(key.partition("[")[0], default))

    def _inference(self, inference: str | None) -> str:
        """Check the user's `inference`. Whatever offers a subject bootstrap offers BCa too."""
        if inference is None:
            return self._inferences[0]
        extra = ("bca",) if "bootstrap" in self._inferences else ()
        check_choice("inference", inference, (*self._inferences, *extra))
        return inference

    def _interval(
        self, alpha: float, inference: str | None, alternative: str, options: MonteCarlo
    ) -> Interval:
        """Return the limits within each key's range, with the method's name and notes."""
        alpha, side = check_between("alpha", alpha), sidedness(alternative)
        if side != "two-sided" and alpha >= 0.5:
            raise DataError(f"A one-sided alpha must be below 0.5, not {alpha}; 95% is 0.05.")
        inference = self._inference(inference)
        found = self._limits(inference, alpha / 2 if side == "two-sided" else alpha, options)
        keys = self._params.index
        ranges = np.array([self._range(key) for key in keys])
        limits = np.clip(found.array(keys), ranges[:, :1], ranges[:, 1:])
        if side != "two-sided":
            open_end = 1 if side == "larger" else 0
            limits[:, open_end] = ranges[:, open_end]
        limits[self._params.isna().to_numpy()] = np.nan
        return Interval(limits, found.name or INTERVAL_NAMES.get(inference, inference), found.notes)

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
            How to find the interval; the model's class lists the choices. Wherever
            ``"bootstrap"`` (percentile) is one, so is ``"bca"``.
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
        found = self._interval(alpha, inference, alternative, options)
        frame = pd.DataFrame(found.limits, self._params.index, ["lower", "upper"])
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
            Columns ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> list(res.to_frame())
        ['estimate', 'se', 'lower', 'upper']
        """
        frame = self.conf_int(alpha, inference=inference, **options)
        frame.insert(0, "estimate", self._params)
        frame.insert(1, "se", self.bse)
        return frame

    def _design_facts(self) -> list[tuple[str, str]]:
        data, facts = self.model._measurements, []
        if data is not None:
            labels = [str(label) for label in data.method.labels]
            shown = ", ".join(labels) if len(labels) <= 8 else f"{', '.join(labels[:6])}, ..."
            facts += [("Formula", data.formula.text), ("Methods", f"{len(labels)} ({shown})")]
        return [
            *facts,
            ("Subjects", f"{self.n_groups:,}"),
            ("Rows", f"{self.nobs:,} used, {self.n_dropped:,} dropped"),
            *self._facts(),
        ]

    def summary(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Summary:
        """Summarise the design, each estimate with its interval, and the notes.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        digits : int
            Decimals. More are shown where rounding would turn a number into 0 or 1.
        labels : mapping, optional
            Your own names for rows, by their keys in `params`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(res.summary())
        Concordance correlation coefficient
        ...
        """
        digits, names = check_count("digits", digits, 0), dict(labels or {})
        if unknown := [key for key in names if key not in self._params]:
            raise DataError(
                f"labels has the unknown key {listing(unknown)}. "
                f"The keys are {listing(self._params.index, 30)}."
            )
        frame = self.to_frame(alpha, inference, **options)
        one_sided = sidedness(options.get("alternative", "two-sided")) != "two-sided"
        rows = [
            [
                str(names.get(key, self._label(key))),
                with_interval(estimate, lower, upper, digits),
                number(se, digits),
            ]
            for key, estimate, se, lower, upper in frame.itertuples()
        ]
        tables = [
            Table(None, self._design_facts()),
            Table(["", f"Estimate ({confidence(alpha, one_sided)})", "SE"], rows),
            *self._tables(alpha, digits),
        ]
        footnote = f"Estimator: {self._estimator_name}. Interval: {frame.attrs['inference']}."
        notes = [footnote, *frame.attrs["notes"], *self.notes]
        return Summary(Document(self._title, tables, notes))

    def describe(
        self, alpha: float = 0.05, inference: str | None = None, *, digits: int = 3, **options: Any
    ) -> str:
        """Write the sentences for a paper's methods and results, with the method's citation.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        digits : int
            Decimals.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> print(res.describe(digits=2))
        Agreement between methods X and Y ... was 0.58 (95% CI 0.28 to 0.77).
        """
        return describe(self, alpha, inference, digits, options)

    def _pairs(self) -> list[tuple[Any, Any]]:
        return list(combinations(self.model._data.method.labels, 2))

    def _pair_fit(self, first: Any, second: Any) -> Any:
        return self._refit(self.model._for_pair(first, second))

    def pairwise(
        self, alpha: float = 0.05, inference: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Fit each pair of methods alone.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`. The intervals are not adjusted for multiplicity.

        Returns
        -------
        DataFrame
            A row for each pair, indexed by ``first`` and ``second``. The columns ``estimate``,
            ``se``, ``lower`` and ``upper`` describe the headline index; ``n_groups`` and the
            pair's `params` follow. ``attrs["notes"]`` holds each pair's notes.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.sixteen_subjects().assign(Z=lambda d: d.X + 100 * (d.index % 3))
        >>> am.CCCModel.from_wide(data, ["X", "Y", "Z"]).fit().pairwise().index.tolist()
        [('X', 'Y'), ('X', 'Z'), ('Y', 'Z')]
        """
        pairs, fits = self._pairs(), []
        if not pairs:
            raise DataError("pairwise() needs at least two methods, and this model has one.")
        for first, second in pairs:
            try:
                fits.append(self._pair_fit(first, second))
            except DataError as error:
                raise DataError(f"For {show(first)} and {show(second)} alone: {error}") from error
        index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
        return headline_table(fits, index, alpha, inference, options)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the fit. This needs matplotlib (the ``plot`` extra).

        Parameters
        ----------
        kind : str, optional
            Which plot; the results class lists them, the default first. Every model also has
            ``"forest"``, of `pairwise`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            That plot's own options.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.plot().get_xlabel()
        'X'
        """
        plots: dict[str, Any] = {**self._plots(), "forest": partial(forest_plot, self)}
        kind = self._default_plot(next(iter(plots)), options) if kind is None else kind
        check_choice("kind", kind, list(plots))
        return plots[kind](ax=ax, **options)

    def __repr__(self) -> str:
        headline = f"{self._headline} = {number(self._params[self._headline])}"
        return f"<{type(self).__name__}: {headline}, {counted(self.n_groups, 'subject')}>"


def headline_table(
    fits: Iterable[AgreementResults],
    index: pd.Index,
    alpha: float,
    inference: str | None,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Tabulate several fits: the headline with its interval, then what all of them estimate."""
    rows, notes = [], {}
    for label, fit in zip(index, fits, strict=True):
        frame = fit.to_frame(alpha, inference, **options)
        rows.append({**frame.loc[fit._headline], "n_groups": fit.n_groups, **fit._params})
        notes[label] = [*frame.attrs["notes"], *fit.notes]
    shared = [key for key in rows[0] if all(key in row for row in rows)]
    table = pd.DataFrame(rows, index)[shared]
    table.attrs.update(inference=frame.attrs["inference"], notes=notes)
    return table


def fixed_effects_table(estimates: pd.Series, bse: pd.Series, alpha: float, digits: int) -> Table:
    """Tabulate a mixed model's coefficients with their Wald intervals."""
    rows = [
        [
            term,
            with_interval(value, *normal_limits(value, se, alpha / 2), digits),
            number(se, digits),
        ]
        for term, value, se in zip(estimates.index, estimates, bse, strict=True)
    ]
    return Table(["Fixed effect", f"Estimate ({percent(1 - alpha)} Wald CI)", "SE"], rows)
