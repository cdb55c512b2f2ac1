"""The object that ``summary()`` and ``compare`` return."""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable
from typing_extensions import override

from agreemod.data._errors import DataError, listing, show
from agreemod.report import _latex, _office, _render
from agreemod.report._document import Document, Table

_T = TypeVar("_T")


def _encoded(
    render: Callable[[Document], str], codec: str = "utf-8"
) -> Callable[[Document], bytes]:
    return lambda document: (render(document).rstrip("\n") + "\n").encode(codec)


def _published(render: Callable[[Document], _T]) -> Callable[[Document], _T]:
    """Make a renderer one for a journal: findings without remedies, and real minus signs."""
    return lambda document: render(document.without_remedies().typeset())


def _as_latex(document: Document, label: str | None = None) -> str:
    return _latex.as_latex(document.without_remedies().with_split_columns(), label)


def _as_csv(document: Document) -> str:
    # A spreadsheet reads only a hyphen as a number's sign.
    return _render.as_csv(document.without_remedies())


_WRITERS = {
    ".txt": _encoded(lambda document: _render.as_text(document.without_remedies())),
    ".md": _encoded(_published(_render.as_markdown)),
    ".html": _encoded(_published(_render.as_html_page)),
    ".tex": _encoded(_as_latex),
    # Excel reads a CSV file as UTF-8 only if it starts with a byte-order mark.
    ".csv": _encoded(_as_csv, "utf-8-sig"),
    ".xlsx": _published(_office.as_excel),
    ".docx": _published(lambda document: _office.as_word(document.with_split_columns())),
}


def _replace(file: Path, content: bytes) -> None:
    """Write beside the file and rename, so that a failure leaves the old file whole."""
    target = file.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with draft.open("xb") as out:
            out.write(content)
            out.flush()
            os.fsync(out.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(file)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _to_statsmodels(table: Table) -> SimpleTable:
    rows = [[*row, *[""] * (table.n_columns - len(row))] for row in table.rows]
    return SimpleTable(rows, table.header, title=table.title)


def _from_statsmodels(table: SimpleTable) -> Table:
    grid = [[str(cell.data) for cell in row] for row in table]
    header = grid.pop(0) if table[0].datatype == "header" else None
    rows = [row if any(row[1:]) or not header else row[:1] for row in grid]
    return Table(header, rows, table.title or "")


class Summary(summary.Summary):
    """Tables and notes, ready to print or to put in a paper.

    It prints as text and shows as HTML in a notebook. There each finding has one line, and one
    next step follows. Saved files and the formats for a paper give each finding in full, without
    its remedy or any subject's identifier. Labels stay text.

    Attributes
    ----------
    title : str
        The caption. Assign to it to change it.
    tables : list of statsmodels SimpleTable
        The tables, as in any statsmodels summary. Remove one to leave it out.
    extra_txt : str
        The notes in full, one on each line.

    Examples
    --------
    >>> import agreemod as am
    >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
    >>> table = res.summary()
    >>> table.title = "Agreement of X and Y"
    >>> print(table)
    Agreement of X and Y
    ...
    """

    def __init__(self, document: Document) -> None:
        super().__init__()
        document = document.cleaned()
        self.title, self._document = document.title, document
        self.tables = [_to_statsmodels(table) for table in document.tables]
        self.extra_txt = "\n".join(document.notes)
        # extra_txt is the user's to edit; a line that is still a note keeps its two parts.
        self._notes = {str(note): note for note in document.notes}

    @override
    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Add notes after those that are there.

        Parameters
        ----------
        etext : str or list of str
            The notes.

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> table = res.summary()
        >>> table.add_extra_txt(["CI, confidence interval."])
        >>> table.as_text().splitlines()[-1]
        '- CI, confidence interval.'
        """
        added = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join([self.extra_txt or "", *added])

    @override
    def as_text(self) -> str:
        """Return plain text. A table wider than 120 characters is cut into panels.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.summary().as_text().splitlines()[0]
        'Concordance correlation coefficient'
        """
        return _render.as_text(document_of(self).on_screen())

    def as_markdown(self) -> str:
        """Return Markdown, with the pipe tables that GitHub, pandoc and Quarto read.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.summary().as_markdown().splitlines()[0]
        '**Concordance correlation coefficient**'
        """
        return _published(_render.as_markdown)(document_of(self))

    @override
    def as_html(self) -> str:
        """Return an HTML fragment; `save` writes a whole page.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> res.summary().as_html().count("<table")
        3
        """
        return _published(_render.as_html)(document_of(self))

    @override
    def as_latex(self, label: str | None = None) -> str:
        """Return a LaTeX ``table`` float, for a document that loads booktabs.

        It fits the line of the standard article at 10, 11 and 12 points. A long table goes on in a
        second float, and a landscape one needs graphicx with any engine but pdflatex.

        Greek letters, common signs and accented Latin letters compile with pdflatex. Other
        characters, such as Chinese, print there as their code, ``[U+8840]``. LuaLaTeX and XeLaTeX
        get the character itself, and need a font that has it.

        Parameters
        ----------
        label : str, optional
            The name by which the text refers to the table, such as ``"tab:agreement"``.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> "toprule" in res.summary().as_latex()
        True
        """
        return _as_latex(document_of(self), label)

    @override
    def as_csv(self) -> str:
        """Return the printed cells as CSV; ``to_frame()`` has the unrounded numbers.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Returns
        -------
        str

        Examples
        --------
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> "Subjects,16," in res.summary().as_csv()
        True
        """
        return _as_csv(document_of(self))

    def save(self, path: "str | os.PathLike[str]", *, label: str | None = None) -> None:
        """Write a file in the format that its extension names, replacing any that is there.

        Parameters
        ----------
        path : str or path
            Ends in ``.txt``, ``.md``, ``.html``, ``.tex``, ``.csv``, ``.xlsx`` or ``.docx``.
            The last two need the ``office`` extra.
        label : str, optional
            For a ``.tex`` file, as in `as_latex`.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import agreemod as am
        >>> res = am.CCCModel.from_wide(am.datasets.sixteen_subjects(), ["X", "Y"]).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.summary().save(pathlib.Path(folder, "table1.tex"))
        """
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"path must be the name of a file, not {type(path).__name__}.")
        file = Path(path).expanduser()
        write = _WRITERS.get(file.suffix.lower())
        if write is None:
            raise DataError(
                f"The extension picks the format, so {show(file.name)} must end in "
                f"{listing(_WRITERS, last='or')}."
            )
        if label is not None:
            if file.suffix.lower() != ".tex":
                raise DataError(f"label= is for a .tex file, not for {show(file.name)}.")
            write = _encoded(partial(_as_latex, label=label))
        _replace(file, write(document_of(self)))

    @override
    def _repr_html_(self) -> str:
        return notebook_html(self)

    @override
    def __repr__(self) -> str:
        return self.as_text()


def document_of(report: Summary) -> Document:
    """Return what a summary says, with the user's edits to its title, tables and notes."""
    tables = [_from_statsmodels(table) for table in report.tables]
    notes = [report._notes.get(line, line) for line in (report.extra_txt or "").split("\n")]
    return replace(report._document, title=report.title, tables=tables, notes=notes).cleaned()


def notebook_html(report: Summary) -> str:
    """Render a summary for a notebook, with its notes as on any screen."""
    return _render.as_html(document_of(report).on_screen().typeset())
