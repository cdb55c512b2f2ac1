"""What every result shares: its notes, checks and tests, its summary, and pairs of methods."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from agreemod.base._describe import describe
from agreemod.base._estimates import CovType, Estimates
from agreemod.base._habits import no_attribute
from agreemod.base._model import AgreementModel
from agreemod.base._plots import concordance_plot, draw, forest_plot
from agreemod.data._errors import (
    DataError,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
    show,
)
from agreemod.data._notes import Note, merged
from agreemod.data._types import Seed
from agreemod.diagnostics._check import Check, tabulate
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import IntervalMethod, sidedness
from agreemod.inference._outcomes import Bound, HypothesisTest
from agreemod.inference._resampling import MonteCarlo
from agreemod.inference._sources import Source
from agreemod.report._document import Document, Table
from agreemod.report._format import confidence, in_sentence, number, with_interval
from agreemod.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ModelT = TypeVar("ModelT", bound=AgreementModel, covariant=True)
Results = TypeVar("Results", bound="AgreementResults[Any]")


class AgreementResults(Estimates, Generic[ModelT]):
    """Base class of the results.

    Attributes
    ----------
    model
        The model that was fitted.
    estimator : str
        How it was fitted.
    cov_type : {"nonrobust", "robust"}
        Whether standard errors and intervals are the robust ones by default.
    nobs, n_groups : int
        The rows and the subjects used.
    n_dropped : int
        The rows left out; `notes` says why.
    """

    # The summary's title, and the key of the index that leads it.
    _title: str
    _headline: str
    # The estimator in words ("restricted maximum likelihood"), and the method's source.
    _estimator_name: str
    _citation: str
    # The headline as a sentence names it.
    _index_name: str
    # The analysis as a sentence names it, if that is not by its headline.
    _analysis_name = ""
    # The key of the index that a concordance plot shows, if the fit has one.
    _concordance_key = ""

    def __init__(
        self,
        model: ModelT,
        estimand: Estimand[Source],
        methods: Sequence[IntervalMethod[Any]],
        *,
        estimator: str,
        cov_type: CovType,
        refusals: Mapping[str, str] = {},
        notes: Iterable[Note] = (),
        nobs: int | None = None,
        n_groups: int | None = None,
    ) -> None:
        super().__init__(estimand, methods, cov_type, refusals)
        data = model._measurements
        self.model = model
        self.estimator = estimator
        self.nobs: int = model._data.nobs if nobs is None else nobs
        self.n_groups: int = len(model._data.subject) if n_groups is None else n_groups
        self.n_dropped: int = 0 if data is None else data.n_dropped
        self._notes = [*(() if data is None else data.notes), *notes]

    # What a subclass provides.

    def _fit_notes(self) -> list[Note]:
        """Return notes that cost time to find; they are sought when first asked for."""
        return []

    def _checks(self) -> list[Check]:
        """Run the checks that apply to this fit."""
        return []

    def _leading(self) -> list[str]:
        """Return the keys on which the conclusion rests."""
        return [self._headline]

    def _facts(self) -> list[tuple[str, str]]:
        """Return the model's own lines for the summary's first table."""
        return []

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        """Return the summary's tables after the estimates."""
        return []

    def _findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        """Return the sentences that `describe` adds after the headline; `frame` is `to_frame`'s."""
        return []

    def _verdict(self, digits: int) -> list[str]:
        """Return the conclusion that `describe` and a comparison lead with, if there is one."""
        return []

    def _tdi_bounds(
        self, p: float | None, alpha: float, inference: str | None, options: Mapping[str, Any]
    ) -> dict[str, Bound]:
        """Bound the TDI for a comparison, by what is compared ("" if there is only one).

        `p` is None unless the user asked for a TDI. `options` are ``n_resamples`` and ``rng``.
        """
        return {}

    def _evaluated_at(self) -> Mapping[str, Any]:
        """Return the covariate pattern that `at` has fixed."""
        return {}

    def _qualifier(self) -> str:
        """Return any other words that follow an index's name, such as "at the mean magnitude"."""
        return ""

    def _described(self) -> str:
        """Return the key that `describe` reports by default."""
        return self._headline

    def _in_words(self, key: str) -> str:
        """Name a parameter as a sentence does, after "the"."""
        return self._index_name if key == self._headline else in_sentence(self._label(key))

    def _sample_without_readings(self) -> str:
        """Say what a model that has no readings was built from."""
        return f"summary statistics of {counted(self.n_groups, 'subject')}"

    def _default_plot(self, first: str, options: Mapping[str, Any]) -> str:
        """Choose the plot when no kind is given; `first` leads `_plots`."""
        return first

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        """Return the plots by kind, the default first. Each takes ``ax`` and its own options."""
        raise NotImplementedError

    def _refit(self, model: Any) -> "AgreementResults[Any]":
        """Fit another model of the same class, as this one was fitted."""
        return model.fit(cov_type=self.cov_type)

    # What every result offers.

    @cached_property
    def _checked(self) -> list[Check]:
        return self._checks()

    @cached_property
    def notes(self) -> list[Note]:
        """What to know about the fit: dropped rows, a boundary, and each check that it fails."""
        flagged = (check.note for check in self._checked if check.note is not None)
        return list(merged(self._notes, flagged, self._fit_notes()))

    @property
    def _cautions(self) -> list[Note]:
        """The notes that whatever is derived from this fit must carry."""
        return [note for note in self.notes if note.caution]

    def diagnose(self) -> pd.DataFrame:
        """Check the model's assumptions against the data.

        A check is flagged only if the evidence is clear and the departure matters to the answer.
        Each flagged check is also one of `notes`.

        Returns
        -------
        DataFrame
            A row for each check that applies, indexed by its code, with the columns
            ``flagged``, ``statistic``, ``pvalue``, ``finding`` and ``remedy``. A check that is a
            matter of design, and not a test, has no p-value.

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit()
        >>> list(res.diagnose())
        ['flagged', 'statistic', 'pvalue', 'finding', 'remedy']
        """
        return tabulate(self._checked)

    def _label(self, key: str) -> str:
        return self._parameter(key).label

    def test(
        self,
        value: float,
        *,
        key: str | None = None,
        alternative: str = "larger",
        alpha: float = 0.05,
        inference: str | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test an index against a stated value. The test agrees with `conf_int`.

        Parameters
        ----------
        value : float
            The index under the null hypothesis.
        key : str, optional
            Which of `params` to test. By default the headline index.
        alternative : {"larger", "smaller", "two-sided"}
            By default the test asks whether the index is above `value`.
        alpha : float
            The level of the test.
        inference, n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> am.CCCModel.from_formula("sbp ~ method", data, groups="subject").fit().test(0.8).reject
        True
        """
        key = self._headline if key is None else key
        check_choice("key", key, self._estimand.keys)
        parameter = self._parameter(key)
        if isinstance(value, bool) or not (isinstance(value, Real) and value == 0 >= parameter.low):
            value = check_between("value", value, parameter.low, parameter.high)
        if pd.isna(self._params[key]):
            raise DataError(f"{parameter.label} is undefined for these data, so it has no test.")
        side, alpha = sidedness(alternative), check_between("alpha", alpha)
        options = MonteCarlo(n_resamples, rng, n_jobs, progress)
        found = self._method(inference).test(
            self._estimand, key, float(value), side, alpha, options
        )
        level: dict[str, Any] = {"alternative": side}
        wider: list[Note] = []
        if side == "two-sided" or alpha < 0.5:
            shown = self.conf_int(alpha, inference=inference, **level, **vars(options))
            wider = self._wider(shown, [key], alpha, inference, level)[1]
        return replace(found, notes=merged(found.notes, wider, self._cautions))

    def at(self: Results, pattern: Mapping[str, Any] | None = None, /, **values: Any) -> Results:
        """Evaluate the same fit at a covariate pattern, in a model that has covariates.

        Parameters
        ----------
        pattern : mapping, optional
            Covariates whose names are not Python identifiers.
        **values
            Covariates and their values.

        Returns
        -------
        results

        Examples
        --------
        >>> import agreemod as am
        >>> data = am.datasets.simulated_blood_pressure()
        >>> res = am.CCCModel.from_formula("sbp ~ method * sex", data, groups="subject").fit()
        >>> res.at(sex="male").ccc != res.at(sex="female").ccc
        True
        """
        raise DataError(
            "at() needs covariates, and this model has none. For a subgroup's own fit, pass "
            "subset= to from_formula, or use fit_each(by=)."
        )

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
        robust, wider = self._wider(frame, self._leading(), alpha, inference, options, digits)
        level = confidence(alpha, sidedness(options.get("alternative", "two-sided")) != "two-sided")
        header = ["", f"Estimate ({level})", "SE"]
        rows = [
            [
                str(names.get(key, self._label(key))),
                with_interval(estimate, lower, upper, digits),
                number(se, digits),
            ]
            for key, estimate, se, lower, upper in frame.itertuples()
        ]
        if robust is not None:
            header.append(f"Robust {level}")
            for row, ends in zip(rows, robust.to_numpy(), strict=True):
                row.append(" to ".join(number(end, digits) for end in ends))
        tables = [
            Table(None, self._design_facts()),
            Table(header, rows),
            *self._tables(alpha, digits),
        ]
        how = f"Estimator: {self._estimator_name}. Interval: {frame.attrs['inference']}."
        notes = merged([Note("method", how)], frame.attrs["notes"], wider, self.notes)
        return Summary(Document(self._title, tables, notes))

    def describe(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        key: str | None = None,
        digits: int = 3,
        **options: Any,
    ) -> str:
        """Write the sentences for a paper's methods and results, with the method's citation.

        Parameters
        ----------
        alpha, inference, **options
            As for `conf_int`.
        key : str, optional
            Which of `params` to report. By default the headline index.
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
        return describe(self, key, alpha, inference, digits, options)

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
        return self._pair_table(alpha, inference, options)

    def _pair_table(
        self,
        alpha: float,
        inference: str | None,
        options: Mapping[str, Any],
        extra: Callable[[Any], Mapping[str, Bound]] | None = None,
    ) -> pd.DataFrame:
        """Tabulate the pairs; each bound that `extra` finds of a pair's fit gets its columns."""
        pairs, fits = self._pairs(), []
        if not pairs:
            raise DataError("pairwise() needs at least two methods, and this model has one.")
        for first, second in pairs:
            try:
                fits.append(self._pair_fit(first, second))
            except DataError as error:
                raise DataError(f"For {show(first)} and {show(second)} alone: {error}") from error
        index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
        table = headline_table(fits, index, alpha, inference, options)
        for pair, fit in zip(pairs, fits, strict=True):
            for key, found in (extra(fit) if extra else {}).items():
                table.loc[pair, [key, f"{key}_bound"]] = found.estimate, found.bound
                table.attrs["notes"][pair] += found.notes
        return table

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
            That plot's own options. Every plot takes ``units`` (those of the readings, such as
            ``"mmHg"``), ``xlabel``, ``ylabel`` and ``title``.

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
        plots = dict(self._plots())
        data = self.model._measurements
        if data is not None and data.categories is None and len(data.method) > 1:
            plots.setdefault("concordance", partial(concordance_plot, self))
        plots["forest"] = partial(forest_plot, self)
        kind = self._default_plot(next(iter(plots)), options) if kind is None else kind
        check_choice("kind", kind, list(plots))
        return draw(kind, plots[kind], ax, options)

    def __repr__(self) -> str:
        headline = f"{self._headline} = {number(self._params[self._headline])}"
        return f"<{type(self).__name__}: {headline}, {counted(self.n_groups, 'subject')}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    if not TYPE_CHECKING:
        # Hidden from type checkers, to which it would make every misspelling valid.
        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):
                # A property has refused, and its own message says why.
                return object.__getattribute__(self, name)
            raise no_attribute(self, name)


def headline_table(
    fits: Iterable[AgreementResults[Any]],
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
