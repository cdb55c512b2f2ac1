"""The fits of one specification to many outcomes and subgroups."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from agreemod.base._fit import AnyFit
from agreemod.base._rows import Quantity, Request, Row, attempts, row_frame
from agreemod.base.plots._forests import Line, forest_of
from agreemod.base.plots._plots import draw
from agreemod.base.sets._homogeneity import Homogeneity, compare_subgroups
from agreemod.base.sets._members import Label, Members
from agreemod.base.sets._study import Study
from agreemod.data._errors import DataError, check_choice, counted, listing, show
from agreemod.data._notes import Note
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import as_label, spoken

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNCHECKED = Note(
    "unchecked",
    "Outcomes that share a design were fitted together, without the checks of assumptions.",
    "fits[outcome].diagnose() runs them for one.",
)


class _Absent(DataError, KeyError):
    """A set has no such member."""

    __str__ = DataError.__str__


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
        self._names = {key: own.label for key, own in study.outcomes.items() if own}
        self._response = study.formula.response
        self._levels = [*["outcome"] * bool(self._names), *study.by] or ["outcome"]
        self._labels: dict[Any, Label] = {}
        for key in study.outcomes:
            for subgroup in study.subgroups:
                parts = (*[key] * bool(self._names), *subgroup) or (self._response,)
                self._labels[parts if len(parts) > 1 else parts[0]] = key, subgroup
        self.notes = [*study.notes, *[_UNCHECKED] * bool(members.batches)]

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __contains__(self, key: object) -> bool:
        return key in self._labels

    def __getitem__(self, key: Any) -> Any:
        if not pd.api.types.is_hashable(key):
            raise _Absent("Index a set of results by one outcome and subgroup at a time.")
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
            raise _Absent(f"There is no fit for {show(key)}. The keys are {listing(self._labels)}.")
        return part

    @property
    def _index(self) -> pd.Index:
        if len(self._levels) == 1:
            return pd.Index(list(self._labels), name=self._levels[0], tupleize_cols=False)
        # Rising codes keep the user's order, without pandas' warnings of an unsorted index.
        columns = [pd.Index(own).factorize() for own in map(list, zip(*self._labels, strict=True))]
        codes, levels = zip(*columns, strict=True)
        return pd.MultiIndex(levels, codes, names=self._levels)

    @property
    def _main(self) -> str:
        """The key that stands for all: the headline, unless some member's design rules that out."""
        fits = [fit for fit in self._members.fits.values() if not isinstance(fit, DataError)]
        others = (fit._described() for fit in fits if fit._described() != fit._headline)
        return next(others, fits[0]._headline)

    def _named(self, label: Label, names: Mapping[Any, str] = {}) -> tuple[str, str]:
        """Name a member's outcome and its subgroup for readers, who may have their own `names`."""
        parts = []
        for column, value in zip(self._by, label[1], strict=False):
            # A bare code needs its column's name: "visit 2".
            bare = not isinstance(value, str) or len(value) < 2
            start = f"{names.get(column, spoken(column))}{':' * isinstance(value, bool)} "
            parts.append(names.get(value, start * bare + as_label(value)))
        return names.get(label[0], self._names.get(label[0], "")), ", ".join(parts)

    def _report(
        self, wanted: Sequence[Quantity], request: Request, batched: bool = True
    ) -> dict[Label, list[Row]]:
        """Report some quantities of every member, or why it has none."""
        members, options, found = self._members, dict(request.options), dict[Label, list[Row]]()
        wanted = wanted or [self._main]
        if batched and len(wanted) == 1 and not callable(key := wanted[0]):
            for shared in members.batches:
                found |= {label: [row] for label, row in shared.rows(key, request).items()}
        labels = [label for label in self._labels.values() if label not in found]
        fits = dict(zip(labels, members.fit(labels), strict=True))
        good = {label: fit for label, fit in fits.items() if not isinstance(fit, DataError)}
        shown = {n: options.pop(n, getattr(members.run, n)) for n in ("n_jobs", "progress")}
        run = MonteCarlo(rng=options.get("rng", 0), **shown).seeded()
        options |= {"rng": run.rng} if "rng" in options else {}
        each = replace(request, options=options).quiet()
        tasks = (partial(each.report, fit, wanted) for fit in good.values())
        rows = attempts(tasks, run, "fit", some=not found)
        for label, own in (fits | dict(zip(good, rows, strict=True))).items():
            found[label] = own if isinstance(own, list) else [Row(reason=str(own))]
        return {label: found[label] for label in self._labels.values()}

    def _rows(self, key: Quantity | None, request: Request) -> list[Row]:
        found = self._report([] if key is None else [key], request).values()
        if any(len(rows) > 1 for rows in found):
            raise DataError("key must give one figure for each fit; am.table takes several.")
        return [rows[0] for rows in found]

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
            ``n_groups``. ``cautions`` has the codes of the notes that cast doubt on a row, and
            ``attrs["notes"]`` their text. ``reason`` says why a row is NaN. Where a robust
            interval is materially wider, it is in ``robust_lower`` and ``robust_upper``.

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
        about, table.attrs = table.attrs, {}
        table = table.drop(columns="reason", errors="ignore").assign(
            **({"text": [row.text for row in rows]} if any(row.text for row in rows) else {}),
            cautions=[", ".join({n.code: 0 for n in row.notes if n.caution}) for row in rows],
            reason=[row.reason for row in rows],
        )
        # pandas copies attrs at every step, so they hold no more than they must.
        notes = {label: own for label, own in about["notes"].items() if own}
        table.attrs = about | {"notes": notes, "general_notes": list(self.notes)}
        return table

    def _homogeneity(
        self, key: str | None, inference: str | None
    ) -> dict[Any, tuple[Homogeneity, Homogeneity | None] | DataError]:
        """Test each outcome; again robustly, if a member's robust interval is materially wider."""
        if not self._by:
            raise DataError("test_homogeneity() compares subgroups: pass by= to fit_each.")
        check_choice("inference", inference, (None, "robust"))
        if callable(key):
            raise DataError("The test needs a standard error, so key must be one of params.")
        labels, outcomes = list(self._labels.values()), dict[Any, dict[str, AnyFit | DataError]]()
        fits = self._members.fit(labels)
        for label, fit in zip(labels, fits, strict=True):
            outcomes.setdefault(label[0], {})[self._named(label)[1]] = fit
        good = [fit for fit in fits if not isinstance(fit, DataError)]
        if key is not None:
            check_choice("key", key, list({k: 0 for fit in good for k in fit._estimand.keys}))
        key = key or self._main
        tasks = (partial(compare_subgroups, own, key, inference) for own in outcomes.values())
        run = replace(self._members.run, n_jobs=1)
        return dict(zip(outcomes, attempts(tasks, run, "test"), strict=True))

    def test_homogeneity(
        self, key: str | None = None, *, inference: str | None = None
    ) -> pd.DataFrame:
        """Test, for each outcome, that a quantity is the same in all the subgroups.

        The statistic is Cochran's Q on the quantity's own scale, such as Fisher's z, and the
        p-value is Welch's, which allows for estimated standard errors. Subgroups that share
        subjects, such as visits, are compared by a jackknife of those subjects.

        Parameters
        ----------
        key : str, optional
            Which of ``params``. By default the headline index.
        inference : {"robust"}, optional
            Use the robust standard errors, as fits with ``cov_type="robust"`` do anyway.

        Returns
        -------
        DataFrame
            A row for each outcome, with ``statistic``, ``df``, ``pvalue``, ``cautions`` and
            ``reason``; ``attrs["notes"]`` holds the cautions' text. Where a subgroup's robust
            interval is materially wider, ``robust_pvalue`` is the one to trust.

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> fits = spec.fit_each(am.datasets.simulated_blood_pressure(), by="sex")
        >>> fits.test_homogeneity()["df"].tolist()
        [1]
        """
        rows, notes, methods = {}, {}, dict[str, None]()
        for outcome, found in self._homogeneity(key, inference).items():
            name = self._response if outcome is None else outcome
            if isinstance(found, DataError):
                rows[name] = (np.nan, np.nan, np.nan, np.nan, "", str(found))
                continue
            test, robust = found
            codes = ", ".join(dict.fromkeys(note.code for note in test.notes))
            second = np.nan if robust is None else robust.pvalue
            rows[name] = (test.statistic, test.df, test.pvalue, second, codes, "")
            notes[name], methods[test.inference] = list(test.notes), None
        columns = ["statistic", "df", "pvalue", "robust_pvalue", "cautions", "reason"]
        index = pd.Index(list(rows), name="outcome", tupleize_cols=False)
        table = pd.DataFrame(list(rows.values()), index, columns)
        if table["robust_pvalue"].isna().all():
            del table["robust_pvalue"]
        table.attrs.update(inference="; ".join(methods), notes=notes)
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
        if not isinstance(units, Mapping):
            units = dict.fromkeys([None, *self._names], units or "")
        for label, row in zip(self._labels.values(), rows, strict=True):
            outcome, subgroup = self._named(label)
            name = ", ".join(filter(None, [outcome, subgroup])) or self._response
            lines.append(Line(name, row, outcome, units.get(label[0], "")))
        return forest_of(lines, digits, ax)

    def __repr__(self) -> str:
        fits = self._members.fits
        failed = sum(isinstance(fits.get(label), DataError) for label in self._labels.values())
        size = f"{counted(len(self), 'fit')} by {' and '.join(map(str, self._levels))}"
        return f"<ResultSet: {size}{f', of which {failed:,} failed' * bool(failed)}>"
