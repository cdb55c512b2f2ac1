"""What the models of a difference share: the reference, and the pairs among several methods."""

import copy
from typing import Any

from typing_extensions import Self, override

from agreemod.base._model import AgreementModel, with_data
from agreemod.data._errors import DataError, NotEstimableError, listing
from agreemod.inference._paired import matched


class DifferenceModel(AgreementModel):
    """A model of one method minus the reference; with more methods, one for each of the others."""

    _factor_options = ("replicate",)
    _covariate_advice = "To adjust for them, fit CCCModel and use its limits() and tdi()."
    reference: Any = None
    # With three or more methods, this holds the model of each other one against the reference.
    _pair_models: dict[Any, Any]

    @override
    def _prepare(self) -> None:
        data, self._pair_models = self._data, {}
        labels = data.method.labels
        code = 0 if self.reference is None else data.method.position(self.reference)
        self.reference = labels[code]
        if len(labels) > 2:
            self._pair_models = {
                label: self._against_reference(label) for label in labels.delete(code)
            }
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

    def _against_reference(self, label: Any) -> Self:
        try:
            return self._for_pair(self.reference, label)
        except NotEstimableError as error:
            finding = f"For {listing([self.reference, label])}: {error.finding}"
            raise NotEstimableError(finding, error.remedy) from error
        except DataError as error:
            raise DataError(f"For {listing([self.reference, label])}: {error}") from error

    @override
    def _for_pair(self, first: Any, second: Any) -> Self:
        other = copy.copy(self)
        other.reference = first
        return with_data(other, self._data.only_methods([first, second]))

    def _compared(self) -> list[Self]:
        """Return the model of each method against the reference."""
        return list(self._pair_models.values()) or [self]


def model_against_reference(model: DifferenceModel, method: Any) -> DifferenceModel:
    """Return the model of one among several methods against the reference."""
    part: DifferenceModel = model._pair_models[method]
    return part
