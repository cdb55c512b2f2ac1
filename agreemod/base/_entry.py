"""Each model's ``from_formula`` and ``from_wide``, with the options that its class declares.

A model lists its options once, as the typed keywords of ``__init__`` and in its docstring. Here
they are copied for ``help()`` when the class is made, and typed for editors by a ParamSpec.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, overload

from agreemod.base._specification import Specification

P = ParamSpec("P")
Model = TypeVar("Model", covariant=True)

SHARED = ("groups", "method", "missing")
_INTERNAL = ("self", "endog", "exog", "columns")


class _FromFormula(Protocol[P, Model]):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, formula: str, data: None = None, subset: Any = None, *_: P.args, **__: P.kwargs
    ) -> "Specification[Any]": ...

    @overload
    def __call__(
        self, formula: str, data: object, subset: Any = None, *_: P.args, **__: P.kwargs
    ) -> Model: ...


class _FromWide(Protocol[P, Model]):
    def __call__(
        self,
        data: Any,
        columns: Sequence[Any] | Mapping[Any, Any],
        covariates: Sequence[Any] = (),
        subset: Any = None,
        *_: P.args,
        **__: P.kwargs,
    ) -> Model: ...


class FromFormula(Protocol):
    """The type of ``from_formula``: its own arguments, then those of the class."""

    def __get__(
        self, instance: object, owner: Callable[Concatenate[Any, Any, P], Model]
    ) -> _FromFormula[P, Model]: ...


class FromWide(Protocol):
    """The type of ``from_wide``: its own arguments, then those of the class."""

    def __get__(
        self, instance: object, owner: Callable[Concatenate[Any, Any, P], Model]
    ) -> _FromWide[P, Model]: ...


def own_options(model: type) -> dict[str, inspect.Parameter]:
    """Return the options that a model's class adds to the shared ones."""
    parameters = inspect.signature(model.__init__).parameters  # type: ignore[misc]
    return {name: own for name, own in parameters.items() if name not in SHARED + _INTERNAL}


def _documented(model: type, options: Mapping[str, Any]) -> str:
    """Take the entries for some options from the Parameters of a class's docstring."""
    section = re.search(r"Parameters\n-+\n(.*?)(?:\n\n\S|\Z)", inspect.getdoc(model) or "", re.S)
    entries = re.split(r"\n(?=\S)", section[1]) if section else []
    return "\n".join(entry for entry in entries if re.split(r"[ ,]", entry)[0] in options)


def with_options(template: Callable[..., Any], model: type) -> Any:
    """Copy a classmethod's function for one model, spelling out its ``**options``."""

    @wraps(template)
    def build(*arguments: Any, **options: Any) -> Any:
        return template(*arguments, **options)

    signature, own = inspect.signature(template), own_options(model)
    *shared, _ = signature.parameters.values()
    build.__signature__ = signature.replace(parameters=[*shared, *own.values()])  # type: ignore[attr-defined]
    build.__name__ = template.__name__.lstrip("_")
    build.__qualname__ = f"{model.__name__}.{build.__name__}"
    text = _documented(model, own)
    doc = inspect.getdoc(template) or ""
    build.__doc__ = re.sub(r"\n\*\*options\n.*", lambda _: f"\n{text}" if text else "", doc)
    return classmethod(build)
