"""A fit as shared code sees it: its estimates, its data, and the words that report it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeGuard

import pandas as pd

from agreemod.base._estimates import Estimates
from agreemod.data._errors import DataError
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note
from agreemod.diagnostics._check import Change, Check
from agreemod.diagnostics._contradiction import Contradiction
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.inference._outcomes import Bound
from agreemod.report._document import Table
from agreemod.report._format import in_sentence


def _nothing(*arguments: object) -> tuple[()]:
    return ()


@dataclass(frozen=True, kw_only=True)
class Wording:
    """How summaries, paragraphs, tables and plots speak of a fit.

    Attributes
    ----------
    title : str
        The summary's title.
    headline, index_name : str
        The key of the main index, and its name in a sentence.
    estimator_name, citation : str
        The estimator in words ("restricted maximum likelihood"), and the method's source.
    analysis_name : str
        The analysis as a sentence names it, if that is not by its main index.
    leading : sequence of str
        The keys on which the conclusion rests, if that is not the headline alone.
    described : str
        The key that ``describe`` reports by default, if that is not the headline.
    reported : mapping
        For a key, all the keys whose intervals ``describe`` gives when it is asked for that one.
    names : mapping
        For a key, its name in a sentence after "the", if its label does not serve.
    citations : mapping
        For a key that is an analysis of its own, its source.
    concordance_key : str
        The key of the index that a concordance plot shows, if the fit has one.
    unlogged : bool
        Whether the indices undo the logarithm of the response, as a ratio of geometric means does.
    pattern : mapping
        The covariate pattern that ``at`` has fixed.
    qualifier : str
        Any other words that follow an index's name, such as "at the mean magnitude".
    direction : str
        A sentence for a table that says which way round the differences are taken.
    method_noun : str
        What the summary calls the methods. If it is empty, the summary does not list them.
    sample : str
        What a model that has no readings was built from, if not summary statistics.
    model : callable
        Gives the sentences that state the model in a methods paragraph.
    facts : callable
        Gives the model's own lines for the summary's first table.
    verdict_tables, tables : callable
        Give the summary's tables before the estimates, from ``(inference, digits)``, and after
        them, from ``(alpha, digits)``.
    verdict, findings : callable
        Give the sentences of ``describe`` before the estimates, from ``(digits, inference)``,
        and after them, from the frame of ``to_frame`` and ``digits``.
    """

    title: str
    headline: str
    index_name: str
    estimator_name: str
    citation: str
    analysis_name: str = ""
    leading: Sequence[str] = ()
    described: str = ""
    reported: Mapping[str, Sequence[str]] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    citations: Mapping[str, str] = field(default_factory=dict)
    concordance_key: str = ""
    unlogged: bool = False
    pattern: Mapping[str, Any] = field(default_factory=dict)
    qualifier: str = ""
    direction: str = ""
    method_noun: str = "Methods"
    sample: str = ""
    model: Callable[[], Sequence[str]] = _nothing
    facts: Callable[[], Sequence[tuple[str, str]]] = _nothing
    verdict_tables: Callable[[str | None, int], Sequence[Table]] = _nothing
    tables: Callable[[float, int], Sequence[Table]] = _nothing
    verdict: Callable[[int, str | None], Sequence[str]] = _nothing
    findings: Callable[[pd.DataFrame, int], Sequence[str]] = _nothing


class Results(Protocol):
    """The members of a model's results that shared code reads."""

    estimator: str
    nobs: int
    n_groups: int
    n_dropped: int

    @property
    def model(self) -> Any: ...

    @property
    def notes(self) -> list[Note]: ...

    @property
    def _analysis(self) -> "Analysis": ...


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """What tables, plots, paragraphs and checks need from any fit; see `analysis_of`.

    Attributes
    ----------
    results : results
        The object that the user holds.
    estimates : Estimates
        The indices, and the interval methods that are offered for them.
    wording : Wording
    measurements : Measurements or None
        The readings. A model that was built from summary statistics has none.
    checks : callable
        Gives the outcome of each check, which is run only once.
    implied, contradiction : callable
        Give what the fit implies of the differences between paired readings, and how that differs
        from them. Neither runs the other checks or any refit.
    pairs, pair_fit : callable
        Give the pairs of methods, and the same analysis of one pair alone.
    refit : callable
        Gives the same analysis of other measurements.
    refit_changed : callable
        Gives the analysis of the same rows under a `Change`, or None if the model lacks the
        options for it.
    tdi_bounds : callable
        Gives the TDI's bounds for a comparison, by what is compared ("" if there is only one),
        from ``(p, alpha, inference, options)``. ``p`` is None unless the user asked for a TDI.
    bias_at_level : callable
        Gives a line's bias at a decision level, with any notes on that level; None if the fit is
        not a line.
    """

    results: Results
    estimates: Estimates
    wording: Wording
    measurements: Measurements | None
    checks: Callable[[], Sequence[Check]]
    implied: Callable[[], ImpliedDifferences]
    contradiction: Callable[[], Contradiction]
    pairs: Callable[[], list[tuple[Any, Any]]]
    pair_fit: Callable[[Any, Any], "Analysis"]
    refit: Callable[[Measurements], "Analysis"]
    refit_changed: Callable[[Change], "Analysis | None"]
    tdi_bounds: Callable[[float | None, float, str | None, Mapping[str, Any]], dict[str, Bound]]
    bias_at_level: Callable[[float], tuple[Estimates, Sequence[Note]] | None]

    @property
    def data(self) -> Measurements:
        """The readings, for whatever cannot be done from summary statistics."""
        return required(self.measurements)

    @property
    def cautions(self) -> list[Note]:
        """The notes that whatever is derived from the fit must carry."""
        return [note for note in self.results.notes if note.caution]

    @property
    def leading(self) -> list[str]:
        """The keys on which the conclusion rests."""
        return list(self.wording.leading or [self.wording.headline])

    @property
    def described(self) -> str:
        """The key that ``describe`` reports by default."""
        return self.wording.described or self.wording.headline

    def label(self, key: str) -> str:
        """Name a parameter as a table does."""
        return self.estimates.parameter(key).label

    def in_words(self, key: str) -> str:
        """Name a parameter as a sentence does, after "the"."""
        wording = self.wording
        if key in wording.names:
            return wording.names[key]
        return wording.index_name if key == wording.headline else in_sentence(self.label(key))

    def as_subject(self, key: str) -> str:
        """Name a parameter before a verb, closing any aside: "ICC for agreement, ICC(2,1),"."""
        name = self.in_words(key)
        return f"{name}," if ", " in name else name

    def cited(self, key: str) -> tuple[str, str]:
        """Name the analysis that gives a parameter, and its source."""
        wording = self.wording
        if key in wording.citations:
            return self.in_words(key), wording.citations[key]
        return wording.analysis_name or wording.index_name, wording.citation


def required(measurements: Measurements | None) -> Measurements:
    """Return a model's readings, or say that it has none."""
    if measurements is None:
        raise DataError(
            "This needs the readings themselves, but the model was built from summary "
            "statistics. Build it with from_formula or from_wide."
        )
    return measurements


def analysis_of(results: Results) -> Analysis:
    """Look behind the public interface of a model's results."""
    return results._analysis


def is_results(value: object) -> TypeGuard[Results]:
    """Tell whether a value is the results of one of our models."""
    return hasattr(type(value), "_analysis")
