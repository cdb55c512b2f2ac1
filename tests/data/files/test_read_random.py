"""Random tables, written in random dialects, are read back whole."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import agreemod as am

SCALES = [
    ["-", "1+", "2+"],
    ["Sound", "Missing", "Filled"],
    ["neg", "?", "pos"],
    ["None", "Mild, early", 'Severe "4"'],
    ["Müller", "Núñez", "O'Neil"],
]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%d %b %Y", "%Y-%m-%d %H:%M"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_table(rng):
    n, digits = int(rng.integers(5, 30)), int(rng.integers(0, 5))
    size = 10.0 ** rng.integers(1, 5)
    readings = (rng.normal(size, size, (n, 1)) + rng.normal(0, size / 5, (n, 2))).round(digits)
    readings[1:][rng.random((n - 1, 2)) < pick(rng, [0, 0.15])] = np.nan
    table = {"id": list(map(pick(rng, ["S{}", "{:03}", "Site 1-{}"]).format, range(1, n + 1)))}
    table |= {"x": readings[:, 0], pick(rng, ["y", "dose µg", "weight, kg"]): readings[:, 1]}
    if rng.random() < 0.6:
        table["grade"] = rng.permutation(np.resize(pick(rng, SCALES), n))
    if rng.random() < 0.5:
        table["seen"] = pd.Timestamp("2024-01-25") + pd.to_timedelta(np.arange(n) * 9, "D")
    return pd.DataFrame(table), digits


def write(rng, table, digits):
    """Return a file's bytes, and the decimal mark that it uses."""
    sep, mark = pick(rng, ",;\t| "), pick(rng, ".,")
    missing = pick(rng, ["NA", "NaN", ".", "#NULL!", "n/a", "-", *[""] * 3 * (sep != " ")])
    dates, row_names = pick(rng, DATES), rng.random() < 0.15

    def cell(value):
        if isinstance(value, float):
            return missing if np.isnan(value) else f"{value:.{digits}f}".replace(".", mark)
        return value if isinstance(value, str) else value.strftime(dates)

    out = io.StringIO()
    out.write(pick(rng, ["", "", "# made up, seed 1, no dropouts\n", "Glucose\n\n" * (sep != " ")]))
    quoting = csv.QUOTE_ALL if row_names or rng.random() < 0.2 else csv.QUOTE_MINIMAL
    writer = csv.writer(out, delimiter=sep, quoting=quoting, lineterminator="\n")
    writer.writerow(table)
    for n, row in enumerate(table.itertuples(index=False), 1):
        writer.writerow([n] * row_names + [*map(cell, row)])
        out.write(pick(rng, [""] * 20 + ["\n", "# checked\n"]))
    text = out.getvalue().replace("\n", pick(rng, ["\n", "\r\n", "\r"]))
    return text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])), mark


def check(noted, seed):
    rng = np.random.default_rng(seed)
    table, digits = random_table(rng)
    raw, mark = write(rng, table, digits)
    try:
        found, _ = noted(raw)
    except am.DataError as error:
        # Only three decimals can be taken for thousands.
        assert digits == 3 and "decimal=" in str(error)
        found, _ = noted(raw, decimal=mark)
    found = found.drop(columns="Unnamed: 0", errors="ignore")
    pd.testing.assert_frame_equal(found, table, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("start", range(0, 150, 50))
def test_random_tables_are_read_back_whole(noted, start):
    for seed in range(start, start + 50):
        check(noted, seed)
