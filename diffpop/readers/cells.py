"""A sheet of cells, whatever kind of file it came from, and the words for pointing into it."""

import dataclasses
import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from diffpop._errors import InputError

# Text is trimmed, and a blank cell is "".
Cell: TypeAlias = str | float | datetime.date

# A workbook's cells are measured one by one, so it may have fewer than a text file.
MAX_CELLS, MAX_WORKBOOK_CELLS = 5_000_000, 1_000_000
MAX_ROWS, MAX_COLUMNS = 1_000_000, 5_000
CONTROL = "".join(map(chr, (*range(9), *range(14, 28), 127)))

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\xad"), "")
# A control character within a value must not join its halves into another number.
_INVISIBLE |= dict.fromkeys(map(ord, CONTROL), "\ufffd")
_TOTAL = "totals?|totaal|totale|totaux|sums?|summe|somme|suma|gesamt|mean|average|avg|median"


class Row(NamedTuple):
    """A row's cells, and what messages call it, such as `line 7`."""

    label: str
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if 0 <= column < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with # or //. Neither `#N/A` nor a name like `#2` counts."""
        first = next((cell for cell in self.cells if cell != ""), "")
        return bool(re.match(r"//|#(?![A-Z/0]+[!?]$|N/A$|\d{1,3}$)", str(first)))

    def uncommented(self, sheet: "Sheet") -> "Row":
        """The row without its mark, which NumPy puts before headings."""
        first = str(self.at(0)).lstrip("#/ ")
        cells = [first] * bool(first or sheet.delimiter != " ") + self.cells[1:]
        return Row(self.label, cells) if self.is_comment else self


class TableError(InputError):
    """A fault in a table. `about` are the columns whose roles are in question."""

    def __init__(self, message: str, about: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.about = about


class NoTable(TableError):
    """A sheet lacks the table that is sought. It is `about` any columns of losses that it has."""


@dataclasses.dataclass
class Sheet:
    """Every row of a text file, a data frame or one sheet of a workbook.

    Attributes:
        source: The file's name.
        name: The sheet's name, in a workbook.
        delimiter: What parts the cells of a text file. A space stands for any run of them.
        others: The names of a workbook's other sheets.
        notes: What was assumed in getting this far.
        cautions: What was left out, and could change a result.
    """

    source: str
    rows: list[Row]
    name: str | None = None
    delimiter: str | None = None
    others: Sequence[str] = ()
    notes: list[str] = dataclasses.field(default_factory=list)
    cautions: list[str] = dataclasses.field(default_factory=list)

    def place(self, row: Row | None = None) -> str:
        """The file, and the row or else the sheet."""
        sheet = f", sheet {self.name!r}" if self.name else ""
        return f"{self.source}: {row.label}" if row else f"{self.source}{sheet}"

    def error(self, message: str, row: Row | None = None, about: Sequence[int] = ()) -> InputError:
        return TableError(f"{self.place(row)}: {message}", about)

    def lacks(self, message: str, losses: str = "") -> NoTable:
        """An error after which the table may still be found on another sheet."""
        return NoTable(f"{self.place()}: {message}", losses)


@functools.lru_cache(maxsize=4096)
def trimmed(text: str) -> str:
    """Text as a cell, without what cannot be seen."""
    text = " ".join(text.strip(CONTROL + " ").translate(_INVISIBLE).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def as_cell(value: Any) -> Cell:
    """A value from a workbook or a data frame, as a cell."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    text = "" if value is None else str(value)
    return value if isinstance(value, datetime.date) else trimmed(text)


def check_extent(place: str, rows: int, columns: int, most: int = MAX_WORKBOOK_CELLS) -> None:
    """Refuse a sheet past the limits of size."""
    if rows * columns > most or rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{place} reaches {rows:,} rows by {columns:,} columns, past the limit of {most:,} "
            f"cells, {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Save the table alone, as CSV."
        )


def written(cell: Cell) -> str:
    """A cell as text, with no `.0` after a whole number."""
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell)


def quoted(cell: Cell) -> str:
    """A cell as a message quotes it."""
    text = written(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(items: Iterable[str], most: int = 20) -> str:
    """Items with commas between, cut short if there are many."""
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def letters(column: int) -> str:
    """A spreadsheet's name for a column counted from 0: A, B, ..., Z, AA."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def position(reference: str) -> tuple[int, int] | None:
    """The row and column, counted from 0, of a reference such as `B3`."""
    found = re.fullmatch(r"\$?([A-Z]{1,7})\$?(\d{1,10})", reference.strip().upper())
    if not found:
        return None
    column = functools.reduce(lambda total, letter: total * 26 + ord(letter) - 64, found[1], 0)
    return int(found[2]) - 1, column - 1


@functools.lru_cache(maxsize=4096)
def words(cell: Cell) -> str:
    """A heading as lower-case words without accents: `Lower95CI` gives `lower 95 ci`."""
    text = unicodedata.normalize("NFKD", written(cell)[:200])
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]+|\d+|%|±", text.casefold()))


def has(pattern: str, cell: Cell) -> bool:
    """Whether some whole `words` of a heading match a pattern."""
    return bool(re.search(rf"(?<!\S)(?:{pattern})(?!\S)", words(cell)))


def is_total(cell: Cell) -> bool:
    """Whether a cell labels a row or column of totals or means."""
    return has(f"^(grand |sub ?|column |row )?({_TOTAL})", cell)
