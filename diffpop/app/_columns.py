"""Read an uploaded survey table, and say what each of its columns was taken to hold."""

import contextlib
import dataclasses
import io
from typing import Any, NamedTuple

from diffpop._errors import InputError
from diffpop.data import Surveys
from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers import read_surveys
from diffpop.readers.cells import written
from diffpop.readers.numbers import is_numeric
from diffpop.readers.populations import group_rows
from diffpop.readers.sheets import open_sheets
from diffpop.readers.survey_file import find_columns
from diffpop.readers.survey_layout import find_surveys
from diffpop.readers.table import Table
from diffpop.readers.vocabularies import SURVEYS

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
_SHOWN_AT_EACH_END, _MOST_COLUMNS = 3, 60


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
    """A column's name for the reader, its role and its first and last cells.

    The role is blank if it is in question, and "doubted" if it is unused but could be a loss.
    """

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
    given = {role: names for role in SURVEYS.offered if (names := upload.named(role))}
    # The reader meets the same fault, and its message is the one to show.
    with contextlib.suppress(InputError):
        _describe(reading, upload, time, count, given)
    try:
        file = upload.stream()
        reading.surveys = read_surveys(file, time, count, columns=given, **upload.options)
    except InputError as error:
        reading.fault = str(error)
    return reading


def _describe(
    reading: Reading, upload: Upload, time: str | None, count: str | None, given: dict[str, Any]
) -> None:
    """Fill in what can be learnt of the file, and add to `given` what the menus showed."""
    sheets = open_sheets(upload.stream(), None, upload.options.get("encoding"))
    reading.sheets = [sheet.name for sheet in sheets if sheet.name]
    sheets = [sheet for sheet in sheets if upload.options.get("sheet") in (None, sheet.name)]
    if len(sheets) == 1:
        cells = (cell for row in sheets[0].rows[:15] for cell in row.filled if not is_numeric(cell))
        reading.headings = list(dict.fromkeys(map(written, cells)))[:_MOST_COLUMNS]
    try:
        found = find_columns(sheets, time, count, given)
    except InputError:
        if len(sheets) == 1:
            table, key = find_surveys(sheets[0], time)
            reading.headings, reading.rows = [], len(table.rows)
            reading.columns = _columns(table, upload, {key: "time"}, "")
        raise
    table, about = found.table, []
    # A role that is given to one more column must not be taken from the one that had it.
    for role in filter(given.get, LOSS_SIGNS):
        rivals = [
            c for c in table.filled() if SURVEYS.role(table.names[c], table.values(c)) == role
        ]
        if len(rivals) == 1 and rivals[0] in found.free:
            given[role] = [table.key(rivals[0]), *given[role]]
            found = find_columns(sheets, time, count, given)
    try:
        found.settle()
        doubted = list(filter(found.is_doubted, found.free))
    except InputError as error:
        about, doubted = [*getattr(error, "about", ()), *found.seeming("moved", "lost")], []
    roles = {column: kind for column, kind in found.free.items() if kind in LOSS_SIGNS and about}
    roles |= {column: role for role, columns in found.used.items() for column in columns}
    roles |= dict.fromkeys(found.counts, "" if found.counts[1:] else "count")
    roles |= dict.fromkeys(doubted, "doubted") | dict.fromkeys(about, "")
    reading.headings, reading.rows = [], len(table.rows)
    reading.columns = _columns(table, upload, roles, "ignore")
    groups = group_rows(found)
    reading.populations = list(groups)
    # The rows that are shown are those that will be read.
    if rows := groups.get(upload.options.get("population", "")):
        table.rows = rows
        reading.columns, reading.rows = _columns(table, upload, roles, "ignore"), len(rows)


def _columns(table: Table, upload: Upload, roles: dict[int, str], rest: str) -> list[Column]:
    columns, rows, end = [], table.rows, _SHOWN_AT_EACH_END
    rows = [*rows[:end], None, *rows[-end:]] if len(rows) > 2 * end + 1 else rows
    for column in table.filled():
        if len(columns) < _MOST_COLUMNS or column in roles:
            name = table.key(column)
            cells = [written(row.at(column)) if row else "⋮" for row in rows]
            columns.append(Column(name, upload.roles.get(name, roles.get(column, rest)), cells))
    return columns
