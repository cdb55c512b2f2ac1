"""One cell of a file: a number, a word, or a way of writing "missing"."""

import datetime
import re
import string
import unicodedata

# Text, or a workbook's own number or date. An empty cell is "".
Cell = str | int | float | datetime.datetime

# What programs write for a missing value.
MACHINE_MISSING = {"NA", "NaN", "nan", "NAN", "NaT", "NULL", "<NA>", "#N/A", "#NA", "#NULL!", "\\N"}
# What people write for one, in any letter case.
_USUAL_MISSING = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "null", "."}
_DOUBTFUL = re.compile(r"[-–—−]{1,3}|\?{1,3}|(?i:missing)|None")

_PADDING = re.compile(r"^[\s\u200b-\u200f\u2060\ufeff]+|[\s\u200b-\u200f\u2060\ufeff]+$")
# Excel writes a control character as _x000D_, and the text survives an export to CSV.
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
# East Asian keyboards type digits and Latin letters at full width.
_NARROW = {ord(c) + 0xFEE0: c for c in string.ascii_letters + string.digits + ".+-"}
_GROUPS = " '’\xa0\u202f\u2009"
NUMBERS = {
    mark: re.compile(
        rf"[-+−]?(?=[{mark}]?[0-9])"
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{other}{_GROUPS}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(other + _GROUPS)})
    for mark, other in (".,", ",.")
}


def tidy(cell: Cell) -> Cell:
    """Trim a cell, and write its line ends, accents and wide characters in one way."""
    if not isinstance(cell, str):
        return cell
    if "_x00" in cell:
        cell = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), cell)
    text = cell.strip()
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", _PADDING.sub("", text)).translate(_NARROW)
    # Exports write ="007" to keep Excel from dropping the zeros.
    return text[2:-1].strip() if text[:2] == '="' and text[-1] == '"' else text


def as_text(cell: Cell) -> str:
    """Write a cell as a label."""
    return str(cell).removesuffix(" 00:00:00") if not isinstance(cell, str) else cell


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is a usual spelling of "missing". Na is sodium."""
    if not isinstance(cell, str) or cell == "Na":
        return False
    return cell in MACHINE_MISSING or cell.lower() in _USUAL_MISSING


def is_doubtful(cell: Cell) -> bool:
    """Tell whether a cell is a rating in some files and a missing value in others."""
    return isinstance(cell, str) and bool(_DOUBTFUL.fullmatch(cell))


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    if isinstance(cell, str):
        return bool(NUMBERS["."].fullmatch(cell) or NUMBERS[","].fullmatch(cell))
    return isinstance(cell, int | float)


def is_word(cell: Cell) -> bool:
    """Tell whether a cell holds something other than a number or a mark for a missing one."""
    return not (is_number(cell) or is_missing(cell) or is_doubtful(cell))


def stem(cell: Cell) -> str:
    """Return what the labels of a series share: P7 and P12 are both ``P0``."""
    return "0" if is_number(cell) else re.sub(r"\d+", "0", as_text(cell))
