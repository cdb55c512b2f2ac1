"""A fitted CCC at a covariate pattern: its estimates, its notes and its summary."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from agreemod.base._checks import shared_checks
from agreemod.base._estimates import CovType
from agreemod.base._mixed import LikelihoodResults
from agreemod.base._model import AgreementModel
from agreemod.base._regression import Regression
from agreemod.base.plots._plots import concordance_plot
from agreemod.concordance.ccc import _notes as notes
from agreemod.concordance.ccc._indices import concordance
from agreemod.concordance.ccc._pattern import shares_at
from agreemod.concordance.ccc._view import View
from agreemod.data._errors import DataError, show
from agreemod.data._notes import Note, merged
from agreemod.diagnostics._check import Check
from agreemod.diagnostics._readings import Readings
from agreemod.inference._estimand import Estimand
from agreemod.report._document import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Same = TypeVar("Same", bound="Concordance")
_MOST_WEIGHTS = 24


class Concordance(LikelihoodResults[AgreementModel]):
    """The part of `CCCResults` that reports one view of a fit.

    `options` are the arguments of ``fit`` that gave it, and `everyone` is the model before an
    estimator left out incomplete subjects. A view at a pattern has the `root` that it came from.
    """

    _title = "Concordance correlation coefficient"
    _headline = _concordance_key = "ccc"
    _index_name = "concordance correlation coefficient"

    def __init__(
        self,
        model: AgreementModel,
        view: View,
        cov_type: CovType,
        options: Mapping[str, Any],
        everyone: AgreementModel | None = None,
        root: "Concordance | None" = None,
    ) -> None:
        self._view, self._options, self._root = view, options, root
        self._everyone = model if everyone is None else everyone
        self._pattern, self._likelihood = view.pattern, view.likelihood
        self._estimator_name, self._citation = view.name, view.citation
        has_cv = view.source.point["mean"] > 1e-12 * max(view.data.y.max(), -view.data.y.min())
        estimand = Estimand(
            view.source, concordance(view.readings), {} if has_cv else {"wcv": np.nan}
        )
        super().__init__(
            model,
            estimand,
            view.methods(),
            estimator=view.estimator,
            cov_type=cov_type,
            refusals=view.refusals,
        )

    @property
    def ccc(self) -> float:
        """The concordance correlation coefficient."""
        return float(self._estimand.estimate[0])

    @property
    def mixed(self) -> Any:
        """The statsmodels ``MixedLMResults`` that the estimates come from; None for moments."""
        return self._view.mixed

    @property
    def _regression(self) -> Regression:  # type: ignore[override]
        return self._view.regression

    # The same fit, seen another way.

    def _seen(self: Same, view: View) -> Same:
        root = self if self._root is None else self._root
        return type(self)(self.model, view, self.cov_type, self._options, self._everyone, root)

    def _at(self: Same, pattern: Mapping[str, Any]) -> Same:
        whole = self._view if self._root is None else self._root._view
        return self._seen(whole.at(pattern, shares_at(whole.data, pattern, whole.shares)))

    def _refit(self: Same, model: Any) -> Same:
        fit: Same = model.fit(cov_type=self.cov_type, **self._options)
        return fit._at(self._pattern) if self._pattern else fit

    def _pair_fit(self: Same, first: Any, second: Any) -> Same:
        # A subject that lacks a third method still counts for this pair.
        return self._refit(self._everyone._for_pair(first, second))

    # Reporting.

    def _assumptions(self) -> Mapping[str, str]:
        return dict.fromkeys(self._view.assumptions(), "")

    def _readings(self) -> Readings:
        return self._view.residuals()

    @cached_property
    def _checked(self) -> list[Check]:
        # The checks are of the fit, whatever the pattern.
        return shared_checks(self) if self._root is None else self._root._checked

    def _fit_notes(self) -> list[Note]:
        view = self._view
        return [
            *notes.cv_notes(view.data, defined=not np.isnan(self._params["wcv"])),
            *view.pattern_notes(),
            *notes.estimate_notes(self._estimand),
            *view.boundary_notes(),
            *notes.small_sample(view.source, "gci" in self._inferences),
        ]

    def _pair_notes(self, first: int, second: int) -> tuple[Note, ...]:
        """Check a pair, and return what any figure on its differences must carry."""
        view, data = self._view, self._view.data
        if first == second and data.counts[:, first].max() < 2:
            raise DataError(
                "Repeatability needs replicates, but no subject in column "
                f"{show(data.subject.name)} has two readings by {show(data.method.labels[first])}."
            )
        mixture = [notes.MIXTURE] * view.differences(first, second).is_mixture
        return merged(view.pair_notes(first, second), mixture, self._cautions)

    def _facts(self) -> list[tuple[str, str]]:
        data, shares = self._view.data, self._view.shares
        counts = data.counts[data.counts > 0]
        span = dict.fromkeys(map(str, (counts.min(), counts.max())))
        facts = [("Readings", f"{' to '.join(span)} per subject and method")]
        if (time := data.factors.get("time")) is not None and shares is not None:
            facts.append(("Times", f"{len(time):,} ({time.name})"))
            if np.ptp(shares) > 0 and time.name not in self._pattern:
                weights = [f"{t}: {w:.3g}" for t, w in zip(time.labels, shares, strict=True) if w]
                more = ", ..." * (len(weights) > _MOST_WEIGHTS)
                facts.append(("Time weights", ", ".join(weights[:_MOST_WEIGHTS]) + more))
        return [*facts, *self._pattern_facts(), *self._view.facts()]

    def _tables(self, alpha: float, digits: int) -> list[Table]:
        return [] if self._likelihood is None else super()._tables(alpha, digits)

    def _plots(self) -> Mapping[str, Callable[..., "Axes"]]:
        return {"concordance": partial(concordance_plot, self), **self._view.plots()}
