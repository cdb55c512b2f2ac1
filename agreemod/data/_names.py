"""Finding the column that a user means, when its header is typed a little differently."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from agreemod.data._errors import show
from agreemod.data._notes import Note


def _canonical(name: Any) -> str:
    # Python itself reads a keyboard's micro sign as a Greek mu.
    return unicodedata.normalize("NFKC", str(name))


def _folded(name: Any) -> str:
    return "".join(_canonical(name).split()).casefold()


def _without_remark(name: Any) -> str:
    return _folded(re.sub(r"(?<=\S) [(\[].*[)\]]$", "", str(name)))


def match_column(name: Any, columns: Iterable[Any], notes: list[Note]) -> Any:
    """Return the one column that `name` can mean, or else `name` itself.

    A match that differs in letter case, spaces or a bracketed unit is added to `notes`.
    """
    known = list(columns)
    if name in known:
        return name
    for simplify in (_canonical, _folded, _without_remark):
        wanted = _canonical(name) if simplify is _canonical else _folded(name)
        found = [column for column in known if simplify(column) == wanted]
        if len(found) == 1 and simplify is not _canonical:
            note = Note("column_name", f"{show(name)} was taken to mean column {show(found[0])}.")
            notes += [note] * (note not in notes)
        if found:
            return found[0] if len(found) == 1 else name
    return name
