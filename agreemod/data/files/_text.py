"""A text file's encoding, separator and rows."""

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from agreemod.data._errors import DataError, show
from agreemod.data._notes import Note
from agreemod.data.files._cells import Cell, is_number, tidy
from agreemod.data.files._grid import CellGrid, in_rows

# UTF-32's marks come first, because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1258), 932, 949, 950)), "gb18030", "mac_roman"]
# A wrong code page shows as a run of accents, or as a symbol or a capital inside a word.
_GARBLED = re.compile(
    "[^\x00-\x7f]{4}|[a-z][À-ÞŠŒŽŸ]|[a-zA-Z][£¥¹³¼-¿‚ƒ„†‡ˆ‰‹›˜¡¢¤¦¨¬¯¸×÷][a-z]|[£¥¯¼¾ƒˆ][a-zà-ÿ]|\ufffd"
    "|(?<![a-zA-Z])[À-ÿ]{2}"
)
_BINARY = re.compile("[\x01-\x08\x0e-\x19]")
_COMMENT = re.compile(r"(?:^|(?<=[\r\n]))#(?![\w/]*[,;\t|])[^\r\n]*")
_SAMPLE = 200


def _example(text: str) -> str:
    match = re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)
    return show(match[0][:40] if match else text[:40])


def _code_page(raw: bytes, notes: list[Note]) -> str:
    """Name the code page of a file that is not UTF-8, and say so where that is a guess."""
    lines = {line: n for n, line in enumerate(raw.splitlines(), 1) if not line.isascii()}
    as_utf8 = {n: line.decode("utf-8", "replace") for line, n in lines.items()}
    faulty = [n for n, text in as_utf8.items() if "\ufffd" in text]
    letters = "".join(c for text in as_utf8.values() for c in text if not c.isascii())
    if len(faulty) < len(as_utf8) or 3 * letters.count("\ufffd") <= len(letters):
        raise DataError(
            f"The file mixes encodings: some of it is UTF-8, but not {in_rows(faulty)} "
            f"({_example(as_utf8[faulty[0]])}), so one label could be read as two. Retype that "
            "text, or pass encoding= if the file does have one encoding."
        )
    # Only the cells with letters beyond ASCII say anything about the code page.
    cells = (cell for line in lines for cell in re.split(rb'[,;\t"]', line) if not cell.isascii())
    sample = b" ".join(islice(cells, 2000))
    western, guess = sample.decode("cp1252", "replace"), "cp1252"
    if _GARBLED.search(western):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        if best is None and "\ufffd" in western:
            raise DataError(
                f"The file is not UTF-8, and its encoding cannot be identified from "
                f'{_example(western)}. Pass encoding=, such as encoding="cp1250".'
            )
        guess = guess if best is None else best.encoding
    elif all(sample.decode(page, "replace") == western for page in ("cp1250", "cp1254")):
        return guess
    finding = (
        f"The file does not state its encoding. It was read as {guess}, which gives "
        f"{_example(sample.decode(guess, 'replace'))}."
    )
    notes.append(Note("encoding_guessed", finding, "Pass encoding= to confirm or correct this."))
    return guess


def guess_encoding(raw: bytes, notes: list[Note]) -> str:
    """Name the encoding of some text, with a note if that is in doubt."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > len(raw[:4000]) / 5 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    # NUL alone may be padding, but not beside other control characters.
    controls = len(_BINARY.findall(raw[:4000].decode("latin-1")))
    if controls > len(raw[:4000]) / 50 or (controls and even + odd):
        raise DataError("This is neither text nor a known format. Save it as CSV or .xlsx.")
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(raw, notes)
    return "utf-8"


def _decode(raw: bytes, encoding: str | None, notes: list[Note]) -> str:
    name = guess_encoding(raw, notes) if encoding is None else encoding
    try:
        text = raw.decode(name)
    except (LookupError, TypeError) as error:
        raise DataError(f'Unknown encoding {show(name)}: try "utf-8" or "cp1252".') from error
    except UnicodeError as error:
        lines = enumerate(raw.decode(name, "replace").splitlines(), 1)
        rows = in_rows([n for n, line in lines if "\ufffd" in line])
        raise DataError(f"The text of {rows} is not valid {name}. Check encoding=.") from error
    if text.startswith(("ï»¿", "ÿþ", "þÿ")):
        raise DataError(f"The file says that it is Unicode, not {name}: leave encoding= out.")
    # NUL pads fixed-width exports, and old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\x00", " ")


def _records(text: str, sep: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not blank, each with the line that it starts on."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    start = 1
    if sep == " ":
        lines = (line.strip() + "\n" for line in lines)
    if "#" in text:
        # A lone quote in a comment opens nothing.
        lines = (
            line.replace('"', "") if n == start and line[0] == "#" and line.count('"') % 2 else line
            for n, line in enumerate(lines, 1)
        )
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    try:
        for row in reader:
            if reader.line_num > start or (row and row[-1].endswith("\n")):
                _check_quotes(row, sep, start)
            if tidy("".join(row)):
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Row {start} cannot be read ({error}): check its quotes.") from error


def _check_quotes(row: list[str], sep: str, number: int) -> None:
    """Refuse a cell that has swallowed the rows below it."""
    for cell in row:
        _, *below = cell.strip().split("\n")
        numbers = any(is_number(part.strip()) for line in below for part in line.split(sep))
        rows = cell.count(sep) >= len(below) * max(len(row) - 1, 1)
        if below and rows and (numbers or len(below) > 1):
            raise DataError(
                f'Row {number} opens a quote (") that is not closed on that line, so the rows '
                "below would be read as one cell. Close or remove the quote."
            )


def _commas_are_decimal(text: str) -> bool:
    """Tell whether each comma outside quotes is within a number, and none is in the first line."""
    first, *others = re.sub(r'"[^"]*"', '""', text).strip().splitlines()[:_SAMPLE]
    return "," not in first and all(is_number(w) for w in " ".join(others).split() if "," in w)


def _separator(text: str) -> str:
    """Pick the separator that leaves most numbers whole, then the most rows of one length."""
    head = text[:100_000]
    head = bare if (bare := _COMMENT.sub("", head)).strip() else head
    scores: dict[str, tuple[int, int]] = {}
    for sep in "\t;|, ":
        rows: list[list[str]] = []
        # A quote that is wrong for this separator need not be for the right one.
        with contextlib.suppress(csv.Error):
            reader = csv.reader(io.StringIO(head, None), delimiter=sep, skipinitialspace=True)
            rows.extend(islice((row for row in reader if "".join(row).strip()), _SAMPLE))
        split = [row for row in rows if len(row) > 1]
        # R writes one column as a quoted name above pairs of a row name and a value.
        lone = head.startswith('"') and len(rows) > 1 and len(rows[0]) == 1
        if sep == " " and (len(split) + lone < len(rows) or scores.keys() - {","}):
            break
        if sep == " " and scores:
            return " " if _commas_are_decimal(head) else ","
        if len(split) > 1 or 2 * len(split) >= len(rows) > 0:
            numbers = sum(is_number(cell.strip()) for row in split for cell in row)
            scores[sep] = numbers, max(Counter(map(len, split)).values())
    if len(scores) > 1 and "," in scores:
        # Splitting at decimal commas makes numbers too, so a tie goes to the other separator.
        best = max(scores.keys() - {","}, key=lambda sep: scores[sep])
        if scores[best][0] >= max(scores[","][0], 1):
            return best
    return max(scores, key=lambda sep: scores[sep], default=",")


def read_text(raw: bytes, sep: str | None, encoding: str | None) -> CellGrid:
    """Split a delimited file into rows."""
    notes: list[Note] = []
    text = _decode(raw, encoding, notes)
    if re.match(r"\s*(<(\?xml|!doctype|html|table)|[\[{]\s*[\[{]|\{\s*\"|\{\\rtf)", text, re.I):
        raise DataError("This is HTML, XML, JSON or RTF, not a table. Save it as CSV or .xlsx.")
    if stated := re.match(r'"?sep=([^"\r\n])"?[,;\t]*(?=[\r\n])', text):
        sep, text = sep or stated[1], text[stated.end() :]
    sep = sep or _separator(text)
    starts = [line[0] for line in text[:100_000].splitlines() if line[:1] not in ("", "#")]
    quoted = 3 * starts.count('"') > 2 * len(starts)
    if quoted and re.search(rf'\\"[^{re.escape(sep)}\r\n]', text):
        # R's write.table puts a backslash before a quote, where others double it.
        text = text.replace('\\"', '""')
    rows: dict[int, Sequence[Cell]] = dict(_records(text, sep))
    if quoted and len(rows.get(1, ())) == 1 and len(rows.get(2, ())) == 2 and rows[2][0] == "1":
        rows[1] = ["Unnamed: 0", *rows[1]]
    return CellGrid(rows, sep, notes=notes, quoted=quoted)
