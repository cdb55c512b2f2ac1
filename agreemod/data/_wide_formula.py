"""Answer a formula such as "plasma ~ serum", which sets two columns of readings side by side."""

from typing import Any

import pandas as pd

from agreemod.data._columns import column_of, is_number
from agreemod.data._errors import DataError, show
from agreemod.data._formula import plain_column
from agreemod.data._sources import LongData

# A column of numbers with more values than this is doubted as a list of methods.
MANY_METHODS = 10


def _both_readings(left: pd.Series, right: pd.Series, one_row_each: bool) -> bool:
    if not (is_number(left) and is_number(right)):
        return one_row_each and right.dropna().isin(left).mean() > 0.5
    x, y = right.astype(float), left.astype(float)
    if not (x.nunique() > 1 and y.nunique() > 1):
        return False
    if one_row_each and ((x.dropna() % 1 != 0).any() or x.isin(y).mean() > 0.9):
        return True
    # Raters' numbers would not follow the readings.
    many = x.nunique() > (min(MANY_METHODS, len(x) / 2) if one_row_each else MANY_METHODS)
    return many and x.rank().corr(y.rank()) > (0.3 if one_row_each else 0.5)


def refuse_wide(source: LongData, groups: Any, model: str) -> None:
    """Refuse a formula whose first term holds readings, and give the call that fits them."""
    formula, known = source.formula, source.columns
    first = next((term for term in formula.terms if term.factors), None)
    if source.origins or first is None or (groups is not None and groups not in known):
        return
    sides = (formula.variables(first), formula.names[formula.response])
    names = [[name for name in side if name in known] for side in sides]
    if [len(side) for side in names] != [1, 1] or names[0] == names[1] or [groups] in names:
        return
    (right,), (left,) = names
    single = groups is None or column_of(source.frame, groups).dropna().is_unique
    if not _both_readings(column_of(source.frame, left), column_of(source.frame, right), single):
        return
    subjects = "" if groups is None else f", groups={show(groups)}"
    plain = plain_column(formula.response) and plain_column(first.name(), through_c=True)
    raise DataError(
        f"Columns {show(left)} and {show(right)} both look like readings, but a formula's first "
        "term must name each row's method. For a column for each method"
        f"{'' if plain else ', transform them first and'}{',' * bool(plain)} use "
        f"{model}.from_wide(data, {[right, left]!r}{subjects}); the first is the reference."
        + f" If {show(right)} is a covariate, name the methods' column with method=."
        * (not single)
    ) from None
