"""A table with named columns, found inside a sheet."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

from diffpop.readers._times import is_calendar
from diffpop.readers.cells import (
    Cell,
    Row,
    Sheet,
    has,
    is_total,
    letters,
    listed,
    quoted,
    words,
    written,
)
from diffpop.readers.numbers import holds_data, is_missing, is_number, is_numeric, sizes

# Headings are sought among this many rows that are not blank.
SEARCHED = 200
_SUMMARY = r"^((min|max)(imum)?|sd|st(d|andard)? ?dev\w*|range)$"
_NOTE = re.compile(r"(?i)[*†‡§¹²³]|\(?[a-z]\) |(sources?|notes?|nb|data|see|from|quelle|fuente)\b")


class Table:
    """The `rows` of data under some rows of headings.

    Attributes:
        names: Each column's heading, or "" where it has none.
        others: The rest of the `body`: totals, notes or mistakes.
    """

    def __init__(
        self, sheet: Sheet, header: list[Row], rows: list[Row], body: Sequence[Row] = ()
    ) -> None:
        self.sheet, self.rows, self.notes = sheet, rows, []
        self.names = _headings(header, rows)
        kept = set(map(id, rows)) if body else ()
        self.others = [row for row in body if id(row) not in kept]
        if header and sheet.delimiter and header[-1].label.startswith("line"):
            self._check_widths(max(len(row.cells) for row in header))

    def cells(self, column: int) -> list[Cell]:
        return [row.at(column) for row in self.rows]

    def values(self, column: int) -> list[Cell]:
        """A column's cells that are not missing."""
        return list(itertools.filterfalse(is_missing, self.cells(column)))

    def has_numbers(self, column: int) -> bool:
        return any(is_numeric(row.at(column)) for row in self.rows)

    def heading(self, column: int) -> str:
        return self.names[column] if column >= 0 else ""

    def key(self, column: int) -> str:
        """What an option calls a column: its heading, or its letter if that is not enough."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else f"column {letters(column)}"

    def name(self, column: int) -> str:
        """A column as messages call it."""
        heading, key = self.names[column], self.key(column)
        return quoted(key) if key == heading else key + f" ({quoted(heading)})" * bool(heading)

    def filled(self) -> list[int]:
        return [column for column, name in enumerate(self.names) if name or self.values(column)]

    def listing(self, columns: Iterable[int] | None = None, most: int = 20) -> str:
        """Some columns as a message lists them, or all that hold anything."""
        return listed(map(self.name, self.filled() if columns is None else columns), most)

    def find(self, name: str) -> int:
        """The column that an option names: by heading, in any case, or as `column C`."""
        if not (found := matching(self.names, name)):
            raise self.sheet.lacks(f"there is no column {name!r}. There are {self.listing()}.")
        if len(found) > 1:
            advice = f"Name one by its letter, as 'column {letters(found[0])}'."
            raise self.sheet.error(f"{name!r} heads each of {self.listing(found)}. {advice}")
        return found[0]

    def skip_others(self, key: int, used: Sequence[int], fault: str) -> None:
        """Account for each row that is left out. `key` labels the rows, and `used` are read.

        A row with numbers is a total, or is refused, or if it is marked as a remark is warned of.
        """
        doubted = []
        for row in self.others:
            first = written(row.filled[0])
            label = written(row.at(key)) or first
            numbers = {c: row.at(c) for c in used if is_numeric(row.at(c))}
            dated = bool(numbers and re.search(r"\d{4}", label))
            total = is_total(label) or has(_SUMMARY, label)
            sums = (sizes([cell]) == [sum(sizes(self.cells(c)))] for c, cell in numbers.items())
            if (total and not dated) or (numbers and (total or row.at(key) == "") and all(sums)):
                continue
            # A sentence with a comma in it may put a number under a heading.
            prose = len(first.split()) > 3 and row.at(key) == first and not is_numeric(first)
            remark = row.is_comment or _NOTE.match(first) or (prose and not dated) or total
            mistyped = is_numeric(row.at(key)) and (len(row.filled) > 1 or " " not in first)
            if (numbers or mistyped) and not remark:
                shown = "a blank" if row.at(key) == "" else quoted(row.at(key))
                raise self.sheet.error(f"{shown} in {self.name(key)} {fault}", row)
            if dated or holds_data(row) or not all(map(is_calendar, numbers.values())):
                doubted.append(row)
        leave_out(self.sheet, doubted)
        if self.others:
            self.notes.append(f"Left out as totals or notes: {shown_rows(self.others)}.")

    def _check_widths(self, width: int) -> None:
        """Refuse a line of text whose cells do not line up with the `width` headings."""
        named = max(column for column, name in enumerate(self.names) if name) + 1
        rows, delimiter = self.rows, self.sheet.delimiter
        padded = any(len(row.cells) > width and not _split_number(row) for row in rows)
        short = any(1 < len(row.cells) < named and is_number(row.cells[-1]) for row in rows)
        # Short rows, where every full one has cells like 2 and 230, are the rows that are whole.
        full = (_split_number(row) for row in rows if len(row.cells) >= named)
        shifted = short and all(re.match(r"\d\d?,", number) for number in full)
        for row in rows:
            beyond, overlong = any(map(is_number, row.cells[named:])), len(row.cells) > width
            suspect = delimiter == "," and (shifted or (overlong and not padded) or beyond)
            if delimiter == " " and len(row.cells) not in (1, named):
                advice = "Write NA for a blank, and no spaces within a cell."
            elif suspect and _split_number(row):
                advice = f"If {_split_number(row)} is one number, put it in quotes."
            elif not (advice := "Give each column a heading." * (overlong and beyond)):
                continue
            fault = f"there are {len(row.cells)} cells under {named} headings."
            raise self.sheet.error(f"{fault} {advice}", row)


def table_under(sheet: Sheet, rows: list[Row], keys: Callable[[Row], list[int]]) -> Table | None:
    """The table under the first row in which `keys` finds headings with numbers just below.

    Every row is data but for remarks, so that one with a slip in it will be refused.
    """
    # NumPy writes its headings as a comment, so comments are tried last.
    for index, row in sorted(enumerate(rows[:SEARCHED]), key=lambda pair: pair[1].is_comment):
        columns = keys(header := row.uncommented(sheet))
        body = rows[index + 1 :] if columns else []
        data = [r for r in body if r.cells != row.cells and not _is_remark(r, columns)]
        if any(_is_rated(each, columns) for each in data[:3]):
            rated = [i for i, r in enumerate(data) if _is_rated(r, [0, *columns])]
            units = not (holds_data(data[0]) or any(is_missing(data[0].at(c)) for c in columns))
            units = units and rated[0] > 0
            return Table(sheet, [header], data[units : rated[-1] + 1], body)
    return None


def matching(names: Sequence[Cell], wanted: str) -> list[int]:
    """The positions of the names that `wanted` stands for, by the closest kind of match."""
    wanted = " ".join(str(wanted).split())
    for form in (written, lambda name: written(name).casefold(), words):
        if found := [at for at, name in enumerate(names) if form(name) == form(wanted) != ""]:
            return found
    return [at for at in range(len(names)) if f"column {letters(at)}".lower() == wanted.lower()]


def shown_rows(rows: Sequence[Row]) -> str:
    return listed((f"{row.label} ({quoted(row.filled[0])})" for row in rows), 8)


def transposed(rows: Sequence[Row], columns: Iterable[int]) -> list[Row]:
    """Some columns as rows, labelled by their letters."""
    suffix = "".join(rows[0].label.partition(" of sheet ")[1:])
    return [Row(f"column {letters(c)}{suffix}", [row.at(c) for row in rows]) for c in columns]


def leave_out(sheet: Sheet, rows: Sequence[Row]) -> None:
    """Warn of rows that seem to hold data, and are not read."""
    fault = f"Left out as comments or notes, though they hold numbers: {shown_rows(rows)}."
    sheet.cautions += [f"{fault} If they are data, write them as the other rows are."] * bool(rows)


def _is_rated(row: Row, columns: list[int]) -> bool:
    return any(is_numeric(row.at(column)) for column in columns)


def _is_remark(row: Row, columns: list[int]) -> bool:
    first, rated = written(row.filled[0]), _is_rated(row, columns)
    noted = _NOTE.match(first) or first[0] in "([" or (" " in first and not row.filled[1:])
    return row.is_comment or is_total(first) or bool(noted and not rated)


def _headings(header: Sequence[Row], rows: Sequence[Row]) -> list[str]:
    width = max(len(row.cells) for row in (*header, *rows))
    levels = [[written(row.at(column)) for column in range(width)] for row in header]
    # A heading over a group of columns is written only in the first of them.
    for (upper, lower), column in itertools.product(itertools.pairwise(levels), range(1, width)):
        if not upper[column] and lower[column] and lower[column - 1]:
            upper[column] = upper[column - 1]
    parts = [dict.fromkeys(level[column] for level in levels) for column in range(width)]
    return [" ".join(filter(None, part)) for part in parts]


def _split_number(row: Row) -> str:
    """Two neighbouring cells that may be one number, cut at its comma."""
    pairs = (f"{left},{right}" for left, right in itertools.pairwise(row.cells))
    return next((pair for pair in pairs if re.fullmatch(r"[1-9]\d{0,2},\d{3}(\.\d+)?", pair)), "")
