"""Reading files, beside pandas, which makes none of the checks."""

import tempfile
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import agreemod as am
from benchmarks.speed import Comparison, seconds


def _formatted_to_the_end(data: pd.DataFrame, file: Path) -> None:
    """Save a sheet with an empty, formatted cell in every row that Excel has."""
    data.to_excel(file, index=False)
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    rows = (f'<row r="{n}"><c r="A{n}" s="0"/></row>' for n in range(len(data) + 2, 2**20 + 1))
    end = "".join([*rows, "</sheetData>"]).encode()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(b"</sheetData>", end))


def comparisons() -> Iterator[Comparison]:
    """Yield every comparison."""
    data = am.datasets.simulated_blood_pressure(25_000)
    with tempfile.TemporaryDirectory() as folder:
        text, book = Path(folder, "study.csv"), Path(folder, "study.xlsx")
        data.to_csv(text, index=False)
        ours, theirs = (seconds(partial(read, text), 3) for read in (am.read_table, pd.read_csv))
        yield Comparison(f"CSV, {len(data):,} rows", ours, "pandas.read_csv", theirs)
        _formatted_to_the_end(data[:20], book)
        taken = seconds(partial(am.read_table, book), 3)
        yield Comparison("Workbook, 20 rows formatted down to row 1,048,576", taken, "", None)
