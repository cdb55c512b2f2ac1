"""What the results of the models of a difference share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from typing_extensions import Self, override

from agreemod.base._analysis import Wording, analysis_of
from agreemod.base._estimates import CovType
from agreemod.base._results import AgreementResults
from agreemod.data._errors import DataError, show
from agreemod.data._notes import Note, about
from agreemod.deviation._comparison import (
    ComparisonEstimates,
    ReferenceComparison,
    estimate_in_words,
)
from agreemod.deviation._implied import ComparedDifferences
from agreemod.deviation._model import DifferenceModel, model_against_reference
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._implied import ImpliedDifferences
from agreemod.diagnostics._readings import Readings
from agreemod.inference._differences import pair_codes
from agreemod.report._document import Table

C = TypeVar("C", bound=ReferenceComparison)


class DifferenceResults(AgreementResults[DifferenceModel], Generic[C]):
    """The results of a `DifferenceModel`: a comparison with the reference for each other method."""

    # Each model gives the summary's title, its analysis as a sentence names it, and the keys on
    # which a comparison's conclusion rests.
    _report_title: str
    _report_subject: str
    _leading_keys: tuple[str, ...]

    def __init__(
        self,
        model: DifferenceModel,
        comparisons: Sequence[C],
        cov_type: CovType,
        notes: Iterable[Note] = (),
        nobs: int | None = None,
    ) -> None:
        self._comparisons, self._several = comparisons, len(comparisons) > 1
        self._first = first = comparisons[0]
        if self._several:
            finding = f"Each method is compared with {first.reference} alone."
            remedy = "cov_params() has no covariances between them; pairwise() gives every pair."
            notes = [*notes, Note("separate_pairs", finding, remedy)]
        super().__init__(
            model,
            ComparisonEstimates(comparisons, cov_type),
            estimator=first.estimator,
            notes=notes,
            nobs=nobs,
            n_groups=None if self._several else first.estimand.source.n_units,
        )

    def _key(self, key: str, comparison: C) -> str:
        """Return the name that `params` has for one comparison's `key`."""
        return (
            comparison.estimand.parameters[key].of(comparison.other).key if self._several else key
        )

    @property
    def bias(self) -> Any:
        """The mean difference, other minus reference; with several methods, a Series of them."""
        biases = [float(self._params[self._key("bias", c)]) for c in self._comparisons]
        return (
            pd.Series(biases, [c.other for c in self._comparisons]) if self._several else biases[0]
        )

    # Pairs of methods.

    def _results_for(self, pair: Any) -> Self:
        """Return the fit of the user's `pair`: the second minus the first."""
        if pair is None and not self._several:
            return self
        method = self._data.method
        first, second = (method.labels[code] for code in pair_codes(method, pair))
        if first == second:
            raise DataError(
                f"pair names {show(first)} twice. For one method's own readings, use the "
                "repeatability() of a fitted BlandAltmanModel or CCCModel."
            )
        return self._pair_fit(first, second)

    def _comparison_for(self, pair: Any) -> C:
        """Return the comparison of the user's `pair`."""
        return self._results_for(pair)._first

    def _with_comparisons(self, model: DifferenceModel, comparisons: Sequence[C]) -> Self:
        """Return the same kind of results for other comparisons."""
        return type(self)(model, comparisons, self.cov_type)

    @override
    def _pairs(self) -> list[tuple[Any, Any]]:
        # The reference goes first, so that every row is the second minus the first.
        return [(b, a) if b == self.model.reference else (a, b) for a, b in super()._pairs()]

    @override
    def _pair_fit(self, first: Any, second: Any) -> Self:
        if first != self.model.reference:
            return super()._pair_fit(first, second)
        return self._by_method[second] if self._several else self

    @cached_property
    def _by_method(self) -> dict[Any, Self]:
        """The results of each of several methods against the reference."""
        return {
            c.other: self._with_comparisons(model_against_reference(self.model, c.other), [c])
            for c in self._comparisons
        }

    @override
    def _default_plot(self, first: str, options: Mapping[str, Any]) -> str:
        return "forest" if self._several and "pair" not in options else first

    # Reporting.

    def _about(self, comparison: C, notes: Iterable[Note]) -> list[Note]:
        return about(comparison.direction(), notes) if self._several else list(notes)

    @override
    def _fit_notes(self) -> list[Note]:
        notes = []
        for each in self._comparisons:
            unmatched = () if each.data is None else each.data.notes
            notes += self._about(
                each, [n for n in unmatched if n not in self._notes] + each.notes()
            )
        return notes

    @override
    def _assumptions(self) -> Mapping[str, str]:
        if self._several:
            return {}
        reverse = "Check whether one scale is reversed, or the subjects' readings are mismatched."
        return {"influential_subject": "", "negative_correlation": reverse, "linked_replicates": ""}

    @override
    def _readings(self) -> Readings:
        data = self._data
        if self._first.scale == "difference" or data.y.min() <= 0:
            return Readings(data)
        # Ratios and percentages are judged as logarithms, but a note quotes the readings.
        readings = Readings(replace(data, y=np.log(data.y)))
        readings.data = data
        return readings

    @override
    def _implied_differences(self) -> ImpliedDifferences:
        return ComparedDifferences(self._data, self._first, self._comparison_for)

    @override
    def _run_checks(self) -> list[Check]:
        checks = super()._run_checks()
        if not self._several:
            return [*checks, *(check for check in self._first.checks() if check is not None)]
        for comparison in self._comparisons:
            for check in analysis_of(self._by_method[comparison.other]).checks():
                if check.note is not None:
                    check = replace(check, note=self._about(comparison, [check.note])[0])
                checks.append(check)
        return checks

    @override
    def _wording(self) -> Wording:
        first, comparisons = self._first, self._comparisons
        return Wording(
            title=self._report_title,
            analysis_name=self._report_subject,
            headline=self._key("bias", first),
            index_name=first.index_name,
            estimator_name=" or ".join(dict.fromkeys(c.estimator_name for c in comparisons)),
            citation=first.citation,
            leading=[self._key(key, c) for c in comparisons for key in self._leading_keys],
            names={
                self._key(key, c): c.in_words(key) for c in comparisons for key in c.estimand.keys
            },
            direction="" if first.data is None else "{} are {}.".format(*self._direction_fact()),
            model=first.model_sentences,
            facts=self._design_lines,
            tables=self._comparison_tables,
            findings=self._comparison_findings,
        )

    def _direction_fact(self) -> tuple[str, str]:
        name = "Ratios" if self._first.scale == "ratio" else "Differences"
        return name, self._first.direction("each method" if self._several else None)

    def _design_lines(self) -> list[tuple[str, str]]:
        facts = [self._direction_fact()]
        by_method = {c.other: c.facts() for c in self._comparisons}
        for label, comparison_facts in by_method.items():
            for name, value in comparison_facts:
                shared = all((name, value) in other for other in by_method.values())
                facts.append((name if shared else f"{name}, {label}", value))
        return list(dict.fromkeys(facts))

    def _comparison_tables(self, alpha: float, digits: int) -> list[Table]:
        return [
            replace(table, title=f"{table.title}: {c.direction()}") if self._several else table
            for c in self._comparisons
            for table in c.tables(alpha, digits, self.cov_type)
        ]

    def _comparison_findings(self, frame: pd.DataFrame, digits: int) -> list[str]:
        sentences = []
        for each in self._comparisons:
            keys = each.estimand.keys
            rows = frame.loc[[self._key(key, each) for key in keys]].set_axis(keys)
            if each is not self._first:
                name = each.in_words("bias")
                sentences.append(f"The {name} was {estimate_in_words(rows, 'bias', digits)}.")
            sentences += each.findings(rows, digits)
        return sentences
