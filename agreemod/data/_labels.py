"""Labels as a person typed them, whatever type a file's reader then gave them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from agreemod.data._types import Array

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0)?")
_DECIMAL = re.compile(r"-?[0-9]+\.[0-9]+")
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}


def as_typed(label: Any) -> Any:
    """Return one value for all the labels that were typed alike, such as 1, 1.0, "1" and " 1".

    Codes such as "01" and "1.10" stay text, because a number would not be written so.
    """
    if isinstance(label, float | np.floating) and label.is_integer() and abs(float(label)) < 1e15:
        return int(label)
    if not isinstance(label, str):
        return label
    text = label.strip()
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if _DECIMAL.fullmatch(text) and repr(float(text)) == text:
        return float(text)
    return _TRUTH.get(text, text)


def typed_labels(labels: Iterable[Any]) -> pd.Index:
    """Apply `as_typed` to each label."""
    return pd.Index([as_typed(label) for label in labels], tupleize_cols=False)


def merge_typed_alike(codes: Array, labels: pd.Index, keep_order: bool) -> tuple[Array, pd.Index]:
    """Give labels that were typed alike one code; a code of -1 stays missing.

    Unless they are to `keep_order`, the merged labels are sorted, with numbers before text.
    """
    if pd.api.types.is_numeric_dtype(labels.dtype):
        return codes, labels
    typed = [as_typed(label) for label in labels]
    # A blank marks a missing value, and would make text of a scale of numbers.
    distinct = [label for label in dict.fromkeys(typed) if label != ""]
    if len(distinct) == len(typed) - typed.count(""):
        return codes, labels
    if not keep_order:
        numbers: list[Any] = list(filter(pd.api.types.is_number, distinct))
        others = [label for label in distinct if not pd.api.types.is_number(label)]
        distinct = sorted(numbers) + others
    position = {label: code for code, label in enumerate(distinct)}
    recoded = np.array([*(position.get(label, -1) for label in typed), -1])
    return recoded[codes], pd.Index(distinct, tupleize_cols=False)
