"""A model without data."""

from typing import Any, Generic, TypeVar

from agreemod.data._columns import as_frame
from agreemod.data._errors import DataError
from agreemod.data._formula import Formula
from agreemod.data._sources import Source

Model = TypeVar("Model")


class Specification(Generic[Model]):
    """A model without data, from ``from_formula``; fit it to any number of data sets.

    Examples
    --------
    >>> import agreemod as am
    >>> spec = am.CCCModel.from_formula("sbp ~ method + sex", groups="subject")
    >>> spec.fit(data=am.datasets.simulated_blood_pressure(n_subjects=50)).n_groups
    50
    """

    def __init__(self, model: type[Model], formula: Formula, arguments: dict[str, Any]) -> None:
        self._model, self._formula, self._arguments = model, formula, arguments

    def fit(self, data: Any = None, **options: Any) -> Any:
        """Fit the model to `data`.

        Parameters
        ----------
        data : pandas or polars DataFrame, or dict of columns
            Long data.
        **options
            The options of the model's ``fit``.

        Returns
        -------
        results

        Examples
        --------
        >>> import agreemod as am
        >>> spec = am.CCCModel.from_formula("sbp ~ method", groups="subject")
        >>> spec.fit(am.datasets.simulated_blood_pressure(), estimator="ml").estimator
        'ml'
        """
        if data is None:
            raise DataError(f"{self!r} has no data yet: call fit(data=...).")
        build: Any = self._model
        model = build(Source(self._formula, as_frame(data)), **self._arguments)
        return model.fit(**options)

    def __repr__(self) -> str:
        return f"<{self._model.__name__} specification {self._formula.text!r}>"
