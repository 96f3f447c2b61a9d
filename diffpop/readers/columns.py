"""Read named columns of a table with a row for each time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffpop._errors import warn
from diffpop.readers._times import read_times
from diffpop.readers.numbers import Numbers
from diffpop.readers.sheets import only_table, open_sheets
from diffpop.readers.survey_layout import find_surveys


class Columns(NamedTuple):
    """The time of each row and what messages call it; its numbers, NaN if blank; and notes."""

    time: np.ndarray
    rows: list[str]
    values: np.ndarray
    notes: list[str]


def read_columns(
    path: Any,
    names: Sequence[str],
    time: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Columns:
    """The table is found as `read_surveys` finds it, and the options are that reader's."""

    def find(each: Any) -> Any:
        table, key = find_surveys(each, time)
        return table, key, [table.find(name) for name in names]

    table, key, columns = only_table(open_sheets(path, sheet, encoding), find, "these columns")
    table.skip_others(key, columns, "is not a year or a season. Write it as 1998 or 1998/99.")
    for caution in table.sheet.cautions:
        warn(f"{table.sheet.place()}: {caution}")
    times, notes = read_times(table.sheet, table.rows, key, None, 0.0)
    numbers = Numbers(table.sheet, (cell for at in columns for cell in table.cells(at)), decimal)
    values = [[numbers.read(r.at(at), r, table.name(at)) for at in columns] for r in table.rows]
    notes = [*table.sheet.notes, *table.notes, *table.sheet.cautions, *notes]
    return Columns(np.array(times), [*map(table.sheet.place, table.rows)], np.array(values), notes)
