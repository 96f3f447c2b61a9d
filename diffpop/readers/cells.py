"""A sheet of cells, whatever kind of file it came from, and the words for pointing into it."""

import dataclasses
import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

from diffpop._errors import InputError

# Text is trimmed, and a blank cell is "".
Cell: TypeAlias = str | float | datetime.date

MAX_CELLS = 1_000_000
MAX_COLUMNS = 5_000

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff\xad"))
_TOTAL = re.compile(
    r"(grand |sub ?|column |row )?"
    r"(totals?|totaal|totale|totaux|sums?|summe|somme|suma|gesamt|mean|average|avg|median)\b"
)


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


class NoTable(InputError):
    """A sheet holds nothing like the table that is sought, as a cover sheet does not."""


@dataclasses.dataclass
class Sheet:
    """Every row of a text file, a data frame or one sheet of a workbook.

    Attributes:
        source: The file's name.
        name: The sheet's name, in a workbook.
        delimiter: What parts the cells of a text file. A space stands for any run of them.
        notes: What was assumed in getting this far.
    """

    source: str
    rows: list[Row]
    name: str | None = None
    delimiter: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)

    def error(self, message: str, row: Row | None = None) -> InputError:
        """An error that names the file, and the row or else the sheet."""
        if row is not None:
            return InputError(f"{self.source}: {row.label}: {message}")
        sheet = f", sheet {self.name!r}" if self.name else ""
        return InputError(f"{self.source}{sheet}: {message}")

    def lacks(self, message: str) -> NoTable:
        """An error after which the table may still be found on another sheet."""
        return NoTable(str(self.error(message)))


def as_cell(value: Any) -> Cell:
    """A value from a workbook, a data frame or a line of text, as a cell."""
    if isinstance(value, str):
        text = " ".join((value if value.isascii() else value.translate(_INVISIBLE)).split())
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text
    if isinstance(value, datetime.date):
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else str(value)


def check_extent(place: str, rows: int, columns: int) -> None:
    """Refuse a sheet past the limits of size."""
    if rows * columns > MAX_CELLS or columns > MAX_COLUMNS:
        raise InputError(
            f"{place} reaches {rows:,} rows by {columns:,} columns, past the limit of "
            f"{MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. Save the table on its own."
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


def option(name: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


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


def is_total(cell: Cell) -> bool:
    """Whether a cell labels a row or column of totals or means."""
    return isinstance(cell, str) and bool(_TOTAL.match(words(cell)))
