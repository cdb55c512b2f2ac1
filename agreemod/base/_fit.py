"""A fit as tables, plots and sentences see it: what each model's results provide."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import pandas as pd

from agreemod.base._estimates import CovType, Estimates
from agreemod.data._errors import counted
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note, merged
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._readings import Readings
from agreemod.inference._estimand import Estimand
from agreemod.inference._intervals import IntervalMethod
from agreemod.inference._outcomes import Bound
from agreemod.inference._sources import Source
from agreemod.report._document import Table
from agreemod.report._format import in_sentence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Modelled(Protocol):
    """A model, as far as shared code needs it."""

    _measurements: Measurements | None

    @property
    def _data(self) -> Measurements: ...

    def _for_pair(self, first: Any, second: Any) -> Any: ...

    def _with_data(self, data: Measurements) -> Any: ...


ModelT = TypeVar("ModelT", bound=Modelled, covariant=True)


class Fit(Estimates, Generic[ModelT]):
    """The estimates of one model, with their notes and names."""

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
    # Whether the indices undo the logarithm of the response, as a ratio of geometric means does.
    _unlogged = False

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
        """Run the checks that are the model's own."""
        return []

    def _assumptions(self) -> Mapping[str, str]:
        """Return the codes of the shared checks that apply, each with its remedy or else ""."""
        return {}

    def _readings(self) -> Readings:
        """Return what the shared checks examine."""
        return Readings(self.model._data)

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

    def _verdict_tables(self, inference: str | None, digits: int) -> list[Table]:
        """Return the summary's tables before the estimates."""
        return []

    def _verdict(self, digits: int, inference: str | None = None) -> list[str]:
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

    def _direction(self) -> str:
        """Say, in a sentence for a table, which way round the differences are taken."""
        return ""

    def _described(self) -> str:
        """Return the key that `describe` reports by default."""
        return self._headline

    def _reported(self, key: str) -> list[str]:
        """Return the keys whose intervals `describe` gives when it is asked for one."""
        return [key]

    def _cited(self, key: str) -> tuple[str, str]:
        """Name the analysis that gives a parameter, and its source."""
        return self._analysis_name or self._index_name, self._citation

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

    def _refit(self, model: Any) -> "Fit[Any]":
        """Fit another model of the same class, as this one was fitted."""
        return model.fit(cov_type=self.cov_type)

    # What follows from those.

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

    def _label(self, key: str) -> str:
        return self._parameter(key).label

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

    def _pairs(self) -> list[tuple[Any, Any]]:
        return list(combinations(self.model._data.method.labels, 2))

    def _pair_fit(self, first: Any, second: Any) -> Any:
        return self._refit(self.model._for_pair(first, second))


AnyFit = Fit[Modelled]
