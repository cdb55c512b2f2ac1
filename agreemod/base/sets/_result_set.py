"""The fits of one specification to many outcomes and subgroups."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from typing_extensions import override

from agreemod.base._analysis import Results, analysis_of
from agreemod.base._chosen_index import Quantity, keys_of
from agreemod.base._plots import ForestLine, draw, forest_of
from agreemod.base._row_notes import notes_by_row
from agreemod.base._rows import Request, Row, attempts, causes_of, row_frame
from agreemod.base.sets._homogeneity import Homogeneity, compare_members
from agreemod.base.sets._members import Label, Members
from agreemod.base.sets._study import Study
from agreemod.base.sets._workers import WithTables
from agreemod.data._errors import DataError, check_choice, counted, listing, show
from agreemod.data._notes import Note
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import as_label, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _NoSuchMemberError(DataError, KeyError):
    """A set has no such member."""

    __str__ = DataError.__str__


@dataclass(frozen=True)
class SetContents:
    """The members that a `ResultSet` holds, as its frames, plots and tables read them.

    Attributes
    ----------
    members : Members
        The fits of the whole study, of which `labels` may name only some.
    by : list
        The columns that define the subgroups.
    outcome_names : mapping
        Each outcome's name in a table, by its key.
    """

    members: Members
    labels: Sequence[Label]
    by: Sequence[Any]
    outcome_names: Mapping[Any, str]
    notes: Sequence[Note]

    @property
    def main_key(self) -> str:
        """The key that stands for all: the headline, unless some member's design rules that out."""
        fits = [fit for fit in self.members.fits.values() if not isinstance(fit, DataError)]
        for analysis in map(analysis_of, fits):
            if analysis.described != analysis.wording.headline:
                return analysis.described
        return analysis_of(fits[0]).wording.headline

    def names_of(self, label: Label, names: Mapping[Any, str] = {}) -> tuple[str, str]:
        """Name a member's outcome and its subgroup, preferring the user's `names`."""
        outcome, subgroup = label
        parts = []
        for column, value in zip(self.by, subgroup, strict=False):
            name = as_label(value)
            if not isinstance(value, str) or len(value) < 2:
                # A bare code needs its column's name: "visit 2", "smoker: Yes".
                separator = ": " if isinstance(value, bool) else " "
                name = f"{names.get(column, spoken(column))}{separator}{name}"
            parts.append(names.get(value, name))
        return names.get(outcome, self.outcome_names.get(outcome, "")), ", ".join(parts)

    def report(
        self, quantities: Sequence[Quantity], request: Request, batched: bool = True
    ) -> dict[Label, list[Row]]:
        """Report some quantities of every member, or why it has none."""
        quantities = quantities or [self.main_key]
        rows: dict[Label, list[Row]] = {}
        if batched and len(quantities) == 1 and not callable(key := quantities[0]):
            for batch in self.members.batches:
                rows |= {label: [row] for label, row in batch.rows(key, request).items()}
        remaining = [label for label in self.labels if label not in rows]
        fits = dict(zip(remaining, self.members.fit(remaining), strict=True))
        fitted = {label: fit for label, fit in fits.items() if not isinstance(fit, DataError)}

        # The workers and the progress bar serve the set, and not each member's resamples.
        options = dict(request.options)
        run = MonteCarlo(
            rng=options.get("rng", 0),
            n_jobs=options.pop("n_jobs", self.members.run.n_jobs),
            progress=options.pop("progress", self.members.run.progress),
        ).seeded()
        if "rng" in options:
            options["rng"] = run.rng
        each_request = replace(request, options=options).quiet()
        tasks = (
            WithTables(partial(each_request.report, fit, quantities)) for fit in fitted.values()
        )
        reports = attempts(tasks, run, "fit", require_one=not rows)
        for label, report in zip(fitted, reports, strict=True):
            rows[label] = [Row.failed(report)] if isinstance(report, DataError) else report
        for label, fit in fits.items():
            if isinstance(fit, DataError):
                rows[label] = [Row.failed(fit)]
        return {label: rows[label] for label in self.labels}

    def homogeneity(
        self, key: Quantity | None, inference: str | None, across: str = "subgroups"
    ) -> dict[Any, tuple[Homogeneity, Homogeneity | None] | DataError]:
        """Return `compare_members` of each outcome's subgroups, or the error that prevents it.

        `across` "outcomes", it is of each subgroup's outcomes.
        """
        check_choice("across", across, ("subgroups", "outcomes"))
        check_choice("inference", inference, (None, "robust"))
        compares_outcomes = across == "outcomes"
        if not (compares_outcomes or self.by):
            raise DataError("test_homogeneity() compares subgroups: pass by= to fit_each.")
        if compares_outcomes and len({outcome for outcome, _ in self.labels}) < 2:
            raise DataError('across="outcomes" needs two outcomes or more: list them in fit_each.')
        fits = self.members.fit(self.labels)
        groups: dict[Any, dict[str, Results | DataError]] = {}
        for (outcome, subgroup), fit in zip(self.labels, fits, strict=True):
            if compares_outcomes:
                groups.setdefault(subgroup, {})[str(outcome)] = fit
            else:
                groups.setdefault(outcome, {})[self.names_of((outcome, subgroup))[1]] = fit
        if key is not None and not callable(key):
            keys = (keys_of(analysis_of(fit)) for fit in fits if not isinstance(fit, DataError))
            check_choice("key", key, list(dict.fromkeys(chain.from_iterable(keys))))
            if key == "cp":
                raise DataError("A CP needs its margin, as in key=lambda res: res.cp(10).")
        key = key or self.main_key
        tasks = (partial(compare_members, members, key, inference) for members in groups.values())
        run = replace(self.members.run, n_jobs=1)
        return dict(zip(groups, attempts(tasks, run, "test"), strict=True))


def contents_of(fits: "ResultSet") -> SetContents:
    """Return what shared code needs of a set of results."""
    return SetContents(
        fits._members, list(fits._labels.values()), fits._by, fits._names, fits.notes
    )


class ResultSet(Mapping[Any, Any]):
    """One specification's results for each outcome and subgroup, from `Specification.fit_each`.

    It is a mapping. ``fits["sbp", "male"]`` is an ordinary result, and ``fits["sbp"]`` the set of
    that outcome's subgroups. Asking for a member that could not be fitted raises its
    `DataError`; `to_frame` gives it NaN and a reason.

    Attributes
    ----------
    notes : list of Note
        What concerns the whole set, such as rows that are in no subgroup.

    Examples
    --------
    >>> import agreemod as am
    >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
    >>> fits = spec.fit_each(am.datasets.simulated_blood_pressure(), by="sex")
    >>> list(fits), fits["male"].estimator
    (['female', 'male'], 'reml')
    """

    def __init__(self, study: Study, members: Members) -> None:
        self._members, self._by = members, study.by
        self._names = {key: outcome.label for key, outcome in study.outcomes.items() if outcome}
        self._response = study.formula.response
        self._levels = ["outcome", *study.by] if self._names or not study.by else list(study.by)
        self._labels: dict[Any, Label] = {}
        for key in study.outcomes:
            for subgroup in study.subgroups:
                parts = (key, *subgroup) if self._names else subgroup or (self._response,)
                self._labels[parts if len(parts) > 1 else parts[0]] = key, subgroup
        self.notes = list(study.notes)

    @override
    def __len__(self) -> int:
        return len(self._labels)

    @override
    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    @override
    def __contains__(self, key: object) -> bool:
        return key in self._labels

    @override
    def __getitem__(self, key: Any) -> Any:
        if not pd.api.types.is_hashable(key):
            raise _NoSuchMemberError(
                "Index a set of results by one outcome and subgroup at a time."
            )
        if key in self._labels:
            (fit,) = self._members.fit([self._labels[key]])
            if isinstance(fit, DataError):
                raise DataError(f"{show(key)} could not be fitted. {fit}")
            return fit
        start = key if isinstance(key, tuple) else (key,)
        n, part = len(start), copy.copy(self)
        part._levels, part._labels = self._levels[n:], {}
        for whole, label in self._labels.items() if part._levels else ():
            if whole[:n] == start:
                part._labels[whole[n:] if len(part._levels) > 1 else whole[n]] = label
        if not part._labels:
            raise _NoSuchMemberError(
                f"There is no fit for {show(key)}. The keys are {listing(self._labels)}."
            )
        return part

    @property
    def _index(self) -> pd.Index:
        if len(self._levels) == 1:
            return pd.Index(list(self._labels), name=self._levels[0], tupleize_cols=False)
        # Rising codes keep the user's order, without pandas' warnings of an unsorted index.
        columns = [pd.Index(list(level)).factorize() for level in zip(*self._labels, strict=True)]
        codes, levels = zip(*columns, strict=True)
        return pd.MultiIndex(levels, codes, names=self._levels)

    def _rows(self, key: Quantity | None, request: Request) -> list[Row]:
        reports = contents_of(self).report([] if key is None else [key], request).values()
        if any(len(rows) > 1 for rows in reports):
            raise DataError("key must give one figure for each fit; am.table takes several.")
        return [rows[0] for rows in reports]

    def to_frame(
        self,
        alpha: float = 0.05,
        inference: str | None = None,
        *,
        key: Quantity | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return one quantity of every member, with its interval.

        Parameters
        ----------
        alpha, inference, **options
            As for ``conf_int``. The intervals are not adjusted for multiplicity.
        key : str or callable, optional
            Which of ``params``: by default the headline index. Or a function of a result, such
            as ``lambda res: res.tdi(0.9)``, which then chooses its own interval.

        Returns
        -------
        DataFrame
            A row for each member, with ``estimate``, ``se``, ``lower``, ``upper`` and
            ``n_groups``. ``flagged`` says whether the member fails a check of its ``diagnose()``.
            ``cautions`` has the codes of those checks and of any other notes that cast doubt on a
            row, and ``attrs["notes"]`` their text. Where many outcomes were fitted together, that
            text is general, and ``fits[outcome].diagnose()`` gives the figures. ``reason`` says why
            a row is NaN. Where a robust interval is materially wider, it is in ``robust_lower``
            and ``robust_upper``.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> fits = spec.fit_each(am.datasets.simulated_blood_pressure(), by="sex")
        >>> fits.to_frame()["n_groups"].sum().item()
        384
        """
        rows = self._rows(key, Request(alpha, inference, options))
        table = row_frame(rows, self._index)
        attrs, table.attrs = table.attrs, {}
        table = table.drop(columns="reason", errors="ignore").assign(
            **({"text": [row.text for row in rows]} if any(row.text for row in rows) else {}),
            flagged=[self._members.is_flagged(label) for label in self._labels.values()],
            cautions=[", ".join({n.code: 0 for n in row.notes if n.caution}) for row in rows],
            reason=[row.reason for row in rows],
        )
        # pandas copies attrs at every step, so they hold no more than they must.
        notes = {label: row_notes for label, row_notes in attrs["notes"].items() if row_notes}
        table.attrs = attrs | {"notes": notes_by_row(notes), "general_notes": list(self.notes)}
        return table

    def test_homogeneity(
        self,
        key: Quantity | None = None,
        *,
        inference: str | None = None,
        across: str | None = None,
    ) -> pd.DataFrame:
        """Test that an index is the same in all the subgroups, or for all the outcomes.

        The statistic is Cochran's Q on the quantity's own scale, such as Fisher's z, and the
        p-value is Welch's, which allows for estimated standard errors. Fits that share
        subjects, such as visits or outcomes, are compared by a jackknife of those subjects.

        Parameters
        ----------
        key : str or callable, optional
            Which of ``params`` or of ``limits()``: by default the headline index. Or a function of
            a result, such as ``lambda res: res.tdi(0.9)``. One that gives a bare number costs a
            refit for each subject.
        inference : {"robust"}, optional
            Use the robust standard errors, as fits with ``cov_type="robust"`` do anyway.
        across : {"subgroups", "outcomes"}, optional
            What to compare: by default the subgroups, if there are any. Outcomes must be in the
            same units, if the index has any.

        Returns
        -------
        DataFrame
            A row for each outcome (across outcomes, for each subgroup), with ``statistic``,
            ``df``, ``pvalue``, ``cautions`` and ``reason``; ``attrs["notes"]`` holds the cautions'
            text. Where a fit's robust interval is materially wider, ``robust_pvalue`` is the one
            to trust.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> fits = spec.fit_each(am.datasets.simulated_blood_pressure(), by="sex")
        >>> fits.test_homogeneity()["df"].tolist()
        [1]
        """
        rows, notes, methods, failures = {}, {}, dict[str, None](), []
        contents = contents_of(self)
        if across is None:
            across = "outcomes" if len(self._names) > 1 and not self._by else "subgroups"
        for group, tests in contents.homogeneity(key, inference, across).items():
            if across == "outcomes":
                name = contents.names_of((None, group))[1] or "All"
            else:
                name = self._response if group is None else group
            if isinstance(tests, DataError):
                rows[name] = (np.nan, np.nan, np.nan, np.nan, "", str(tests))
                failures.append(Row.failed(tests))
                continue
            test, robust = tests
            codes = ", ".join(dict.fromkeys(note.code for note in test.notes))
            robust_pvalue = np.nan if robust is None else robust.pvalue
            rows[name] = (test.statistic, test.df, test.pvalue, robust_pvalue, codes, "")
            notes[name], methods[test.inference] = list(test.notes), None
        columns = ["statistic", "df", "pvalue", "robust_pvalue", "cautions", "reason"]
        heading = "subgroup" if across == "outcomes" else "outcome"
        index = pd.Index(list(rows), name=heading, tupleize_cols=False)
        table = pd.DataFrame(list(rows.values()), index, columns)
        if table["robust_pvalue"].isna().all():
            del table["robust_pvalue"]
        table.attrs.update(
            inference="; ".join(methods), notes=notes_by_row(notes), **causes_of(failures)
        )
        return table

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw a forest plot of the members. This needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"forest"}, optional
            The only plot of a set.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure, one journal column wide.
        **options
            Those of `to_frame`; ``digits``, ``xlabel``, ``ylabel`` and ``title``; and ``units``,
            for all the outcomes or as a mapping by outcome. A quantity that has units gets an
            axis for each outcome, unless ``units`` says that they are the same.

        Returns
        -------
        matplotlib Axes
            The top one, if there are several.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> spec.fit_each(am.datasets.simulated_blood_pressure(), by="sex").plot().get_xlabel()
        'CCC (95% CI)'
        """
        check_choice("kind", "forest" if kind is None else kind, ["forest"])
        return draw("forest", self._forest, ax, options)

    def _forest(
        self,
        ax: "Axes | None",
        *,
        key: Quantity | None = None,
        digits: int | None = None,
        units: str | Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        inference: str | None = None,
        **options: Any,
    ) -> "Axes":
        rows, lines = self._rows(key, Request(alpha, inference, options)), []
        contents = contents_of(self)
        if not isinstance(units, Mapping):
            units = dict.fromkeys([None, *self._names], units or "")
        for label, row in zip(self._labels.values(), rows, strict=True):
            outcome, subgroup = contents.names_of(label)
            name = ", ".join(filter(None, [outcome, subgroup])) or self._response
            lines.append(ForestLine(name, row, outcome, units.get(label[0], "")))
        return forest_of(lines, digits, ax)

    @override
    def __repr__(self) -> str:
        fits = self._members.fits
        failed = sum(isinstance(fits.get(label), DataError) for label in self._labels.values())
        size = f"{counted(len(self), 'fit')} by {' and '.join(map(str, self._levels))}"
        failures = f", of which {failed:,} failed" if failed else ""
        return f"<ResultSet: {size}{failures}>"
