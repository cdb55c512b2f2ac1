"""The package's exceptions and warnings, and the wording they share."""

import difflib
import importlib
import inspect
import json
import keyword
import numbers
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_RESERVED = ("Intercept", "Q")


class DataError(ValueError):
    """The data or an option cannot be used; the message names the cause and the way out.

    Examples
    --------
    >>> import agreemod as am
    >>> try:
    ...     am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Z"])
    ... except am.DataError as error:
    ...     print(error)
    The data have no column 'Z'. The columns are 'X' and 'Y'.
    """


class NotEstimableError(DataError):
    """The readings at hand cannot give the estimate, though other outcomes or subgroups may.

    A table's footnote prints the `finding`, in a paper's words, without the `remedy` in code.
    """

    def __init__(self, finding: str, remedy: str = "") -> None:
        super().__init__(f"{finding} {remedy}".strip())
        self.finding, self.remedy = finding, remedy


class AgreementWarning(UserWarning):
    """Base class of every warning that agreemod gives.

    Examples
    --------
    >>> import warnings
    >>> import agreemod as am
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", am.AgreementWarning)
    ...     res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    """


class ConvergenceWarning(AgreementWarning):
    """An optimiser stopped before it reached the maximum of the likelihood.

    Examples
    --------
    >>> import agreemod as am
    >>> issubclass(am.ConvergenceWarning, am.AgreementWarning)
    True
    """


class ResamplingWarning(AgreementWarning):
    """Some resamples could not be fitted and were left out of an interval.

    Examples
    --------
    >>> import agreemod as am
    >>> issubclass(am.ResamplingWarning, am.AgreementWarning)
    True
    """


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and how many frames up it is."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = AgreementWarning) -> None:
    """Warn, pointing at the user's own line."""
    warnings.warn(message, category, stacklevel=caller()[1])


def show(value: Any) -> str:
    """Write a label or value as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return repr(value) if isinstance(value, str) else str(value)


def listing(values: Iterable[Any], most: int = 8, last: str = "and") -> str:
    """Write values as "'a', 'b' and 'c'", cut short after `most`."""
    items = list(values)
    shown = [show(value) for value in items[:most]]
    if len(items) > most:
        return f"{', '.join(shown)} and {len(items) - most:,} more"
    return f"{', '.join(shown[:-1])} {last} {shown[-1]}" if len(shown) > 1 else "".join(shown)


def counted(number: int, noun: str) -> str:
    """Write "1 row" or "3 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(column: Any) -> str:
    """Write a column's name as a formula needs it."""
    name = str(column)
    # Python or patsy would misread any other name, or take it for one of their own.
    plain = re.fullmatch(r"\w+", name) and unicodedata.is_normalized("NFKC", name)
    if plain and name.isidentifier() and not keyword.iskeyword(name) and name not in _RESERVED:
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def unknown_column(name: Any, columns: Iterable[Any], *, in_formula: bool = False) -> DataError:
    """Build the error for a column that is not there, with the nearest one that is."""
    names = list(columns)
    folded = {str(column).casefold(): column for column in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    message = f"The data have no column {show(name)}."
    if nearest:
        column = folded[nearest[0]]
        needs_q = in_formula and quoted(column) != column
        message += f" Did you mean {quoted(column) if needs_q else show(column)}?"
    return DataError(f"{message} The columns are {listing(names, 12)}.")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not (np.ndim(value) == 0 and value in choices):
        raise DataError(f"{name} must be {listing(choices, 20, 'or')}, not {show(value)}.")


def check_between(name: str, value: Any, low: float = 0.0, high: float = 1.0) -> float:
    """Return `value` as a float, if it is a number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise DataError(f"{name} must be a number, not {show(value)}.")
    if not low < float(value) < high:
        requirement = f"between {low:g} and {high:g}"
        if high == np.inf:
            requirement = {0.0: "positive and finite", -np.inf: "finite"}.get(low, f"above {low:g}")
        raise DataError(f"{name} must be {requirement}, not {show(value)}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {show(value)}.")
    return int(value)


def check_units(spread: float, name: str) -> None:
    """Refuse a scale whose fourth power, the variance of a variance, nears a float's limits."""
    if spread and not 1e-60 < spread < 1e60:
        raise NotEstimableError(
            f"The values of {name} vary by about {spread:.0e}.",
            "Either change their units, or set codes for missing values to NaN.",
        )


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install it with: "
            f'pip install "agreemod[{extra}]"'
        ) from error
