"""A table with named columns, found inside a sheet."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

from diffpop._errors import InputError
from diffpop.readers.cells import (
    Cell,
    Row,
    Sheet,
    is_total,
    letters,
    listed,
    quoted,
    words,
    written,
)
from diffpop.readers.numbers import is_missing, is_number, is_numeric, readings

_SUMMARY = re.compile(r"(min|max)(imum)?|sd|st(d|andard)? ?dev\w*|range")
_NOTE = re.compile(r"(?i)[*†‡§¹²³]|\(?[a-z]\) |(sources?|notes?|nb|data|see|from|quelle|fuente)\b")


@dataclasses.dataclass
class Table:
    """Named columns over rows of data.

    Attributes:
        names: Each column's heading, or "" where it has none.
        others: Rows under the headings that are not data: totals, notes or mistakes.
    """

    sheet: Sheet
    names: list[str]
    rows: list[Row]
    others: list[Row] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def cells(self, column: int) -> list[Cell]:
        return [row.at(column) for row in self.rows]

    def values(self, column: int) -> list[Cell]:
        """A column's cells that are not missing."""
        return [cell for cell in self.cells(column) if not is_missing(cell)]

    def has_numbers(self, column: int) -> bool:
        return any(is_numeric(row.at(column)) for row in self.rows)

    def name(self, column: int) -> str:
        """A column as messages call it: by its heading, and by its letter if that is not enough."""
        heading = self.names[column]
        if heading and self.names.count(heading) == 1:
            return quoted(heading)
        return f"column {letters(column)}" + (f" ({quoted(heading)})" if heading else "")

    def listing(self, columns: Iterable[int] | None = None) -> str:
        """Some columns as a message lists them, or all that hold anything."""
        return listed(map(self.name, self.unused(()) if columns is None else columns))

    def unused(self, used: Iterable[int]) -> Sequence[int]:
        left = sorted(set(range(len(self.names))) - set(used))
        return [column for column in left if self.names[column] or self.values(column)]

    def find(self, name: str) -> int:
        """The column that an option names: by heading, in any case, or as `column C`."""
        found = matching(self.names, name)
        if len(found) > 1:
            raise self.sheet.error(
                f"{name!r} heads more than one column: {self.listing(found)}. Name one by its "
                f"letter, as 'column {letters(found[0])}'."
            )
        if not found:
            raise self.sheet.lacks(f"there is no column {name!r}. There are {self.listing()}.")
        return found[0]

    def skip_others(self, key: int, used: Sequence[int], fault: str) -> None:
        """Note the rows that are left out, and refuse one that has numbers in a `used` column."""
        for row in self.others:
            numbers = [column for column in used if is_numeric(row.at(column))]
            first = written(row.filled[0])
            if _is_remark(row, key, bool(numbers)) or self._adds_up(row, key, numbers):
                continue
            mistyped = is_numeric(row.at(key)) and (len(row.filled) > 1 or " " not in first)
            if numbers or mistyped:
                shown = "a blank" if row.at(key) == "" else quoted(row.at(key))
                raise self.sheet.error(f"{shown} in {self.name(key)} {fault}", row)
        if self.others:
            rows = listed((f"{row.label} ({quoted(row.filled[0])})" for row in self.others), 8)
            self.notes.append(f"Left out as totals or notes: {rows}.")

    def _adds_up(self, row: Row, key: int, columns: Sequence[int]) -> bool:
        """Whether a row with no label holds the sums of these columns."""
        return row.at(key) == "" and all(
            readings(row.at(column)).get(".")
            == sum(readings(cell).get(".", 0) for cell in self.cells(column))
            for column in columns
        )


def matching(names: Sequence[Cell], wanted: str) -> list[int]:
    """The positions of the names that `wanted` stands for, by the closest kind of match."""
    wanted = " ".join(str(wanted).split())
    for same in (
        lambda column: written(names[column]) == wanted,
        lambda column: written(names[column]).casefold() == wanted.casefold(),
        lambda column: words(names[column]) == words(wanted) != "",
        lambda column: f"column {letters(column)}".casefold() == wanted.casefold(),
    ):
        if found := [column for column in range(len(names)) if same(column)]:
            return found
    return []


def headings(sheet: Sheet, header: Sequence[Row], rows: Sequence[Row]) -> list[str]:
    """The name of each column, from the rows of headings above `rows`, which must line up."""
    width = max(len(row.cells) for row in (*header, *rows))
    levels = [[written(row.at(column)) for column in range(width)] for row in header]
    # A heading over a group of columns is written only in the first of them.
    for upper, lower in itertools.pairwise(levels):
        for column in range(1, width):
            if not upper[column] and lower[column] and lower[column - 1]:
                upper[column] = upper[column - 1]
    parts = [dict.fromkeys(level[column] for level in levels) for column in range(width)]
    names = [" ".join(filter(None, part)) for part in parts]
    if not (header and sheet.delimiter):
        return names
    named = max(column for column, name in enumerate(names) if name) + 1
    written_width = max(len(row.cells) for row in header)
    padded = any(len(row.cells) > written_width and not _split_number(row) for row in rows)
    full = [row for row in rows if len(row.cells) >= named]
    short = any(
        len(row.cells) < named and is_number(row.cells[-1]) for row in rows if row.cells[1:]
    )
    # Short rows, where every full one has cells like 2 and 230, are the rows that are whole.
    shifted = short and all(re.match(r"\d\d?,", _split_number(row) or "") for row in full)
    for row in rows:
        beyond = [cell for cell in row.cells[named:] if cell != ""]
        overlong = len(row.cells) > written_width
        if sheet.delimiter == " " and len(row.cells) not in (1, named):
            raise _misfit(sheet, row, named, "Write NA for a blank, and no spaces within a cell.")
        split = sheet.delimiter == "," and _split_number(row)
        if split and (shifted or (overlong and not padded) or any(map(is_number, beyond))):
            raise _misfit(sheet, row, named, f"If {split} is one number, put it in quotes.")
        if overlong and any(map(is_number, beyond)):
            raise _misfit(sheet, row, named, "Give each column a heading.")
    return names


def transposed(rows: Sequence[Row], columns: Iterable[int], of: Row) -> list[Row]:
    """Some columns as rows, labelled by their letters. `of` is the row that heads them."""
    suffix = "".join(of.label.partition(" of sheet ")[1:])
    return [Row(f"column {letters(c)}{suffix}", [row.at(c) for row in rows]) for c in columns]


def _is_remark(row: Row, key: int, has_numbers: bool) -> bool:
    """Whether a row is a comment, a total or a note. `key` is the column that labels rows."""
    first = written(row.filled[0])
    label = written(row.at(key)) or first
    if row.is_comment or is_total(label) or _SUMMARY.fullmatch(words(label)):
        return True
    # A sentence with a comma in it may put a number under a heading.
    dated = has_numbers and re.search(r"\d{4}", first)
    prose = len(first.split()) > 3 and row.at(key) == first and not (dated or is_numeric(first))
    return prose or bool(_NOTE.match(first))


def _split_number(row: Row) -> str | None:
    """Two neighbouring cells that may be one number, cut at its comma."""
    pairs = (f"{left},{right}" for left, right in itertools.pairwise(row.cells))
    return next((pair for pair in pairs if re.fullmatch(r"[1-9]\d{0,2},\d{3}(\.\d+)?", pair)), None)


def _misfit(sheet: Sheet, row: Row, named: int, advice: str) -> InputError:
    return sheet.error(f"there are {len(row.cells)} cells under {named} headings. {advice}", row)
