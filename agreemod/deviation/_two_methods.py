"""What the models of a difference share: the reference, and the pairs among several methods."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy import linalg

from agreemod.base._legacy_intervals import Interval
from agreemod.base._legacy_results import AgreementResults
from agreemod.base._model import AgreementModel
from agreemod.data._errors import DataError, listing, show
from agreemod.deviation._differences import Differences, matched
from agreemod.inference._deviation_bounds import pair_codes
from agreemod.inference._resampling import MonteCarlo
from agreemod.report._format import with_interval

Model = TypeVar("Model", bound="DifferenceModel")


def in_words(row: Any, digits: int) -> str:
    """Write a row of ``to_frame`` for a sentence that has already given the level."""
    return with_interval(row["estimate"], row["lower"], row["upper"], digits).replace("(", "(CI ")


class DifferenceModel(AgreementModel):
    """A model of one method minus the reference; with more methods, one for each of the others."""

    _factor_options = ("replicate",)
    reference: Any = None
    _parts: dict[Any, Any]
    _differences: Differences | None = None

    def _prepare(self) -> None:
        data, self._parts = self._data, {}
        labels = data.method.labels
        code = 0 if self.reference is None else data.method.position(self.reference)
        self.reference = labels[code]
        if len(labels) > 2:
            self._parts = {label: self._part(label) for label in labels.delete(code)}
            return
        if "replicate" in data.factors:
            data.check_unique("replicate", advice="Remove it, or give it its own replicate label.")
        self._check_replicates()
        self._measurements = matched(data, self._min_subjects)
        self._reduce(code)

    def _check_replicates(self) -> None:
        """Refuse replicates that the model cannot use."""

    def _reduce(self, reference: int) -> None:
        """Derive what the fit needs from two methods' matched readings."""
        raise NotImplementedError

    def _part(self: Model, label: Any) -> Model:
        try:
            return self._for_pair(self.reference, label)
        except DataError as error:
            raise DataError(f"For {listing([self.reference, label])}: {error}") from error

    def _for_pair(self: Model, first: Any, second: Any) -> Model:
        other = copy.copy(self)
        other.reference = first
        return other._with_data(self._data.only_methods([first, second]))

    @property
    def _other(self) -> Any:
        """The method that is not the reference."""
        labels = self._data.method.labels
        return labels[1 - self._data.method.position(self.reference)]


class DifferenceResults(AgreementResults):
    """The results of a `DifferenceModel`."""

    _headline = "bias"
    _index_name = "mean difference"

    @property
    def bias(self) -> float:
        """The mean difference, other minus reference; on the ratio scale, the geometric mean."""
        return float(self._one(None)._params["bias"])

    def _direction(self, other: Any, reference: Any) -> str:
        """Write how two methods are compared."""
        return f"{other} minus {reference}"

    @property
    def _compared(self) -> str:
        """The direction of this fit's differences."""
        model = self.model
        return (
            "as given"
            if model._measurements is None
            else self._direction(model._other, model.reference)
        )

    def _one(self, pair: Any) -> Any:
        """Return the fit of the user's `pair`: the second minus the first."""
        if pair is None and not self.model._parts:
            return self
        method = self.model._data.method
        first, second = (method.labels[code] for code in pair_codes(method, pair))
        if first == second:
            raise DataError(
                f"pair names {show(first)} twice. For a method's repeatability, use the tdi() or "
                "cp() of a fitted CCCModel."
            )
        return self._pair_fit(first, second)

    def _pairs(self) -> list[tuple[Any, Any]]:
        # The reference goes first, so that every row is the second minus the first.
        return [(b, a) if b == self.model.reference else (a, b) for a, b in super()._pairs()]

    def _pair_fit(self, first: Any, second: Any) -> Any:
        if not self.model._parts and first == self.model.reference:
            return self
        return super()._pair_fit(first, second)

    def _replicate_fact(self, counts: Any, noun: str) -> str:
        low, high = int(np.min(counts)), int(np.max(counts))
        return f"{low}{f' to {high}' * (high > low)} {noun}"

    def _pairing_facts(self, counts: Any) -> list[tuple[str, str]]:
        """Describe paired differences, from each subject's number of them."""
        data, text = self.model._measurements, self._replicate_fact(counts, "per subject")
        if data is not None and "replicate" in data.factors:
            text += f", matched by {data.factors['replicate'].name}"
        return [("Pairs", text)]


class SeveralMethods(DifferenceResults):
    """Each method's fit against the reference, side by side under keys such as ``bias[B]``."""

    def __init__(self, model: Any) -> None:
        self._fits = fits = {label: part.fit() for label, part in model._parts.items()}
        params = {
            f"{key}[{label}]": value
            for label, fit in fits.items()
            for key, value in fit._params.items()
        }
        blocks = [fit._cov for fit in fits.values()]
        known = linalg.block_diag(*map(np.ones_like, blocks)) > 0
        first, lead = next(iter(fits.items()))
        self._headline, self._labels, self._ranges = f"bias[{first}]", lead._labels, lead._ranges
        self._index_name, self._citation = lead._index_name, lead._citation
        self._estimator_name = " or ".join(dict.fromkeys(f._estimator_name for f in fits.values()))
        shared = (name for fit in fits.values() for name in fit._inferences)
        self._inferences = tuple(
            name
            for name in dict.fromkeys(shared)
            if all(name in f._inferences for f in fits.values())
        )
        note = (
            f"Each method is compared with {show(model.reference)} alone, so cov_params() has no "
            "covariances between methods. pairwise() gives every pair."
        )
        cov = np.where(known, linalg.block_diag(*blocks), np.nan)
        AgreementResults.__init__(self, model, params, cov, estimator=lead.estimator, notes=[note])

    @property
    def bias(self) -> Any:
        """Each method's bias, by its label."""
        keys = [f"bias[{label}]" for label in self._fits]
        return self._params[keys].set_axis(list(self._fits))

    def _pair_fit(self, first: Any, second: Any) -> Any:
        if first == self.model.reference:
            return self._fits[second]
        return super()._pair_fit(first, second)

    def _default_plot(self, first: str, options: Mapping[str, Any]) -> str:
        return first if "pair" in options else "forest"

    def _limits(self, inference: str, tail: float, options: MonteCarlo) -> Interval:
        found = [(fit, fit._limits(inference, tail, options)) for fit in self._fits.values()]
        return Interval(
            np.vstack([part.array(fit._params.index) for fit, part in found]),
            "; ".join(dict.fromkeys(part.name for _, part in found)),
            [f"{fit._compared}: {note}" for fit, part in found for note in part.notes],
        )

    def _cautions(self) -> list[str]:
        return [
            f"{fit._compared}: {note}"
            for fit in self._fits.values()
            for note in fit.notes
            if note not in self._notes
        ]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Comparison", self._direction("each method", self.model.reference))]
        # Each fit's first fact is its direction.
        each = {label: fit._facts()[1:] for label, fit in self._fits.items()}
        for label, own in each.items():
            for name, value in own:
                shared = all((name, value) in other for other in each.values())
                facts.append((name if shared else f"{name}, {label}", value))
        return list(dict.fromkeys(facts))

    def _tables(self, alpha: float, digits: int) -> list[Any]:
        return [
            replace(table, title=f"{table.title}: {fit._compared}")
            for fit in self._fits.values()
            for table in fit._tables(alpha, digits)
        ]

    def _findings(self, frame: Any, digits: int) -> list[str]:
        (_, lead), *rest = self._fits.items()
        others = "".join(
            f"; for {fit._compared} it was {in_words(frame.loc[f'bias[{label}]'], digits)}"
            for label, fit in rest
        )
        sentences = [f"That is for {lead._compared}{others}."]
        for label, fit in self._fits.items():
            keys = fit._params.index
            own = frame.loc[[f"{key}[{label}]" for key in keys]].set_axis(keys)
            sentences += fit._findings(own, digits)
        return sentences
