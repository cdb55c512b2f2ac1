"""Which methods a CIA compares, and the checks that the data allow it."""

import copy
from typing import Any, TypeVar

from agreemod.base._model import AgreementModel
from agreemod.data._errors import DataError, counted, listing, show
from agreemod.individual._indices import CIAContrast
from agreemod.individual._moments import CIAMoments

Model = TypeVar("Model", bound="CIADesign")


class CIADesign(AgreementModel):
    """The part of `CIAModel` that its results use."""

    _takes_covariates = True
    _references: list[Any]
    _constant: float | None

    def _prepare(self) -> None:
        data, method = self._data, self._data.method
        codes = sorted(method.position(label) for label in self._references)
        if len(set(codes)) < len(codes):
            raise DataError(f"reference names a method twice: {listing(self._references)}.")
        if len(codes) == len(method):
            raise DataError(
                f"Every method in column {show(method.name)} is a reference, so none is left to "
                "compare with them. To treat all methods alike, leave out reference=."
            )
        self._references = list(method.labels[codes])
        replicated = (data.counts > 1).sum(0) >= self._min_subjects
        self._contrast = CIAContrast(tuple(codes), replicated, self._constant)
        self._check_design()
        self._moments = CIAMoments(data, self._contrast)
        self._check_variation()

    def _check_design(self) -> None:
        data, contrast, fewest = self._data, self._contrast, self._min_subjects
        labels = data.method.labels
        lacking = [code for code in contrast.standards if not contrast.replicated[code]]
        if lacking and self._constant is None:
            whose = "the reference" if contrast.references else "every method"
            usable = listing(labels[contrast.replicated], last="or")
            other = f"Choose {usable} as the reference=, or pass" if usable else "Pass"
            raise DataError(
                f"The CIA needs replicates by {whose}, but fewer than {fewest} subjects in column "
                f"{show(data.subject.name)} have two readings by {listing(labels[lacking])}. "
                f"{other} a tolerable within-subject variance as scale_variance=."
            )
        measured = (data.counts > 0).astype(float)
        in_common = (measured.T @ measured)[tuple(contrast.pairs.T)]
        if in_common.min() < fewest:
            raise DataError(
                f"Methods {listing(labels[contrast.pairs[in_common.argmin()]])} have "
                f"{counted(int(in_common.min()), 'subject')} in common, and at least {fewest} are "
                f"needed. Check the IDs in column {show(data.subject.name)}, or remove a method."
            )

    def _check_variation(self) -> None:
        point, data = self._moments.point, self._data
        if point["between"] == 0:
            raise DataError(
                f"Every subject's readings of {show(data.response)} are identical across methods "
                "and replicates: agreement is perfect, and the CIA is undefined even with "
                "scale_variance=. Check that one column is not a copy of another."
            )
        if point["scale"] == 0:
            raise DataError(
                f"The within-subject variance of {listing(self._references or data.method.labels)} "
                "is zero: replicates never differ, so there is nothing to scale by. Pass a "
                "tolerable within-subject variance as scale_variance=."
            )

    def _references_of(self, first: Any, second: Any) -> list[Any]:
        """Return a pair's reference, if exactly one of the two is one."""
        references = [label for label in (first, second) if label in self._references]
        return references if len(references) == 1 else []

    def _for_pair(self: Model, first: Any, second: Any) -> Model:
        other = copy.copy(self)
        other._references = self._references_of(first, second)
        return other._with_data(self._data.only_methods([first, second]))

    def _unscaled(self: Model, references: list[Any]) -> Model:
        """Return the model of the same data with other references and no constant."""
        other = copy.copy(self)
        other._references, other._constant = references, None
        other._prepare()
        return other
