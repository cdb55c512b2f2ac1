"""Times that are not what they seem: the order of a table's rows, or dates taken as labels."""

import pandas as pd

from agreemod.data._columns import is_date, is_number
from agreemod.data._errors import quoted, show
from agreemod.data._formula import plain_column
from agreemod.data._measurements import Measurements
from agreemod.data._notes import Note

ROW_ORDER = Note(
    "row_order",
    "The order of each subject's rows was taken as time, and this answer depends on it. Sorting "
    "the table, or a missed visit, would change which readings count as the same time.",
    "Give time=, the column of visits.",
    caution=True,
    brief="The order of the rows was taken as time.",
)


def time_as_factor(data: Measurements) -> list[Note]:
    """Note dates, durations or numbers in text that a formula takes as a set of labels."""
    time = data.factors.get("time")
    codes = [code for each in (data.formula, *data.formulas.values()) for code in each.names]
    if time is None or time.name not in map(plain_column, codes) or "time" in data.stated_orders:
        return []
    labels, column = pd.Series(time.labels), f"data[{show(time.name)}]"
    if is_number(labels):
        return []
    if labels.dtype.kind == "m":
        kind, numbers = "durations", f'{column} / pd.Timedelta("1D")'
    elif is_date(labels):
        kind, numbers = "dates", f'({column} - {column}.min()) / pd.Timedelta("1D")'
    elif pd.to_numeric(labels.astype(str), errors="coerce").notna().all():
        kind, numbers = "numbers as text", f"pd.to_numeric({column})"
    else:
        return []
    finding = (
        f"The formulas take {time.name} as categories, because it holds {kind}. Each of its "
        f"{len(time):,} values has an effect of its own, so there is no slope in time."
    )
    remedy = (
        f"For a slope, replace the column by {numbers}; to keep the categories, write "
        f"C({quoted(time.name)})."
    )
    return [Note("time_as_factor", finding, remedy, caution=len(time) > 2)]
