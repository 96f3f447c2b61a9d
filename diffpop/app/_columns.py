"""Read an uploaded survey table, and say what each of its columns was taken to hold."""

import contextlib
import dataclasses
import io
from typing import Any, NamedTuple

from diffpop._errors import InputError
from diffpop.data import Surveys
from diffpop.readers import read_surveys
from diffpop.readers.cells import Sheet, letters, written
from diffpop.readers.numbers import is_numeric
from diffpop.readers.populations import group_rows
from diffpop.readers.sheets import only_table, open_sheets
from diffpop.readers.survey_columns import ROLES, choose_columns
from diffpop.readers.survey_layout import find_surveys
from diffpop.readers.table import Table

# The roles that a person can give. Several columns can share a kind of loss.
CHOICES = {
    "time": "Year or date",
    "count": "Count",
    "mortalities": "Natural deaths",
    "poached": "Poached",
    "removals": "Removed",
    "introductions": "Introduced",
    "se": "Standard error",
    "cv": "CV of the count",
    "lower": "Lower limit",
    "upper": "Upper limit",
    "interval": "Both limits",
    "population": "Population's name",
    "ignore": "Not used",
}
SINGLE = ("time", "count", "se", "cv", "lower", "upper", "interval")
_SHOWN_ROWS, _MOST_COLUMNS = 5, 60


class Upload(NamedTuple):
    """A file, and how to read it.

    Attributes:
        roles: Those that the person chose, by column. The reader decides the rest.
        options: The arguments of `read_surveys` that were given, other than columns.
    """

    name: str
    content: bytes
    roles: dict[str, str]
    options: dict[str, Any]

    def stream(self) -> io.BytesIO:
        file = io.BytesIO(self.content)
        file.name = self.name
        return file

    def named(self, role: str) -> list[str]:
        return [column for column, chosen in self.roles.items() if chosen == role]


class Column(NamedTuple):
    """A column's name for the reader, its role (blank if undecided) and its first cells."""

    name: str
    role: str
    cells: list[str]


@dataclasses.dataclass
class Reading:
    """As much as could be learnt of a file. It has either `surveys` or a `fault`.

    Attributes:
        headings: Text that may head the years, if they were not found.
    """

    sheets: list[str] = dataclasses.field(default_factory=list)
    headings: list[str] = dataclasses.field(default_factory=list)
    populations: list[str] = dataclasses.field(default_factory=list)
    columns: list[Column] = dataclasses.field(default_factory=list)
    rows: int = 0
    surveys: Surveys | None = None
    fault: str = ""


def read(upload: Upload) -> Reading:
    reading = Reading()
    time, count = (next(iter(upload.named(role)), None) for role in ("time", "count"))
    given = {role: names for role in ROLES if (names := upload.named(role))}
    # The reader meets the same fault, and its message is the one to show.
    with contextlib.suppress(InputError):
        _describe(reading, upload, time, count, given)
    try:
        reading.surveys = read_surveys(
            upload.stream(), time, count, columns=given, **upload.options
        )
    except InputError as error:
        reading.fault = str(error)
    return reading


def _describe(
    reading: Reading, upload: Upload, time: str | None, count: str | None, given: dict[str, Any]
) -> None:
    sheets = open_sheets(upload.stream(), None, upload.options.get("encoding"))
    reading.sheets = [sheet.name for sheet in sheets if sheet.name]
    sheets = [sheet for sheet in sheets if upload.options.get("sheet") in (None, sheet.name)]
    if len(sheets) == 1:
        cells = (cell for row in sheets[0].rows[:15] for cell in row.filled if not is_numeric(cell))
        reading.headings = list(dict.fromkeys(map(written, cells)))[:_MOST_COLUMNS]

    def find(sheet: Sheet) -> tuple[Table, int]:
        table, key = find_surveys(sheet, time)
        if len(sheets) > 1:
            choose_columns(table, key, count, given, ())
        return table, key

    table, key = only_table(sheets, find, "surveys")
    reading.headings, reading.rows = [], len(table.rows)
    reading.columns = _columns(table, upload, {key: "time"}, "")
    found = choose_columns(table, key, count, given, ())
    roles = {column: role for role, columns in found.roles.items() for column in columns}
    roles |= {key: "time"} | dict.fromkeys(found.counts, "" if found.counts[1:] else "count")
    reading.columns = _columns(table, upload, roles, "ignore")
    reading.populations = list(group_rows(table, found))


def _columns(table: Table, upload: Upload, roles: dict[int, str], rest: str) -> list[Column]:
    columns = []
    for column in table.unused(()):
        if len(columns) < _MOST_COLUMNS or roles.get(column):
            name = table.names[column]
            name = name if name and table.names.count(name) == 1 else f"column {letters(column)}"
            role = upload.roles.get(name, roles.get(column, rest))
            cells = [written(row.at(column)) for row in table.rows[:_SHOWN_ROWS]]
            columns.append(Column(name, role, cells))
    return columns
