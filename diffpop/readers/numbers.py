"""Numbers as people write them, never guessing between two readings."""

import functools
import math
import re
from collections.abc import Iterable, Sequence

from diffpop._errors import check_choice
from diffpop._options import option
from diffpop.readers.cells import Cell, Row, Sheet, quoted, written

_MISSING = re.compile(
    r"[-‐‑‒–—―−_.…?*]*|#?n[./]? ?a\.?|<na>|nan|nat|null|\\n|n[./]?[dcs]\.?|missing|unknown|"
    r"no (data|survey|count)|not (counted|surveyed|available|recorded)",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"^[*†‡§]+ ?| ?([*†‡§¹²³⁰⁴-⁹ᵃᵇᶜᵈᵉ]+|\[\w{1,2}\]|\([a-z]\))$")
# The commonest numbers skip the search for marks and groups.
_PLAIN_DECIMAL = re.compile(r"0\.\d+|\d+\.(\d\d?|\d{4,})")
_SIGNS = str.maketrans("−–’ʼ，．", "--'',.")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(
        rf"[+-]?(?:(?:{grouped}{lakhs})(?:[{mark}]\d*)?|"
        rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@functools.lru_cache(maxsize=4096)
def is_missing(cell: Cell) -> bool:
    """Whether a cell is blank, or says that there is no value."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def unmarked(text: str) -> str:
    """Text without a footnote's mark, or a spreadsheet's apostrophe before it."""
    return _FOOTNOTE.sub("", text.removeprefix("'"))


@functools.lru_cache(maxsize=4096)
def readings(cell: Cell) -> dict[str, float]:
    """A cell's value under each decimal mark by which it is a number. Do not change the result."""
    if isinstance(cell, float):
        return dict.fromkeys(_PATTERNS, cell)
    if not isinstance(cell, str) or len(cell) > 60:
        return {}
    if cell.isdecimal():
        return dict.fromkeys(_PATTERNS, float(cell))
    if _PLAIN_DECIMAL.fullmatch(cell):
        return {".": float(cell)}
    text = unmarked(cell).translate(_SIGNS)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: Cell) -> bool:
    """Whether a cell can be read as a number or a percentage."""
    return bool(readings(_without_percent(cell)))


def is_numeric(cell: Cell) -> bool:
    """Whether a cell is meant as a number, even if one like `~300` or `12 (est.)` is unreadable."""
    if isinstance(cell, str):
        return bool(re.match(r"(?i)(ca?\.? ?|approx\.? ?|about )?[-+−~≈<>≥≤±(*†‡' ]*[.,]?\d", cell))
    return isinstance(cell, float)


def mostly_numeric(values: Sequence[Cell]) -> bool:
    return 2 * sum(map(is_numeric, values)) >= len(values)


def are_numbers(values: Sequence[Cell]) -> bool:
    """Whether a column is of numbers, with perhaps some slips, and not of words."""
    return any(map(is_number, values)) or mostly_numeric(values)


def sizes(cells: Sequence[Cell]) -> list[float]:
    """A column's numbers, with 0 for other cells, to judge it by. They are never a result."""
    found = [readings(_without_percent(cell)) for cell in cells]
    shown = next((mark for ways in found if len(ways) == 1 for mark in ways), "")
    return [ways.get(shown, max(ways.values(), default=0.0)) for ways in found]


def holds_data(row: Row) -> bool:
    """Whether a row is mostly numbers, whatever mark it starts with."""
    cells = re.findall(r"[^,;\s#]+", " ".join(map(written, row.filled)).lstrip("/"))
    return sum(map(is_number, cells)) >= max(2, len(cells) / 2)


def counts_up(cells: Sequence[Cell]) -> bool:
    """Whether cells run 0, 1, 2 or 1, 2, 3, as the numbers of rows and stages do."""
    numbers = sizes(cells) if all(map(is_number, cells)) else None
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


class Numbers:
    """Reads the numbers of one table, whose `cells` together show its decimal mark.

    `2,230` and `2.230` each have two readings. They are settled by the `decimal` option, or by
    another cell with only one reading, or else by commas between the file's cells.
    """

    def __init__(self, sheet: Sheet, cells: Iterable[Cell], decimal: str | None) -> None:
        self.sheet = sheet
        if decimal is not None:
            check_choice("decimal", decimal, _MARKS)
        self.given = _MARKS.get(decimal or "")
        found = (readings(_without_percent(cell)) for cell in set(cells))
        self.shown = {mark for values in found if len(values) == 1 for mark in values}

    def read(self, cell: Cell, row: Row, name: str, kind: str = "amount") -> float:
        """A cell's value, or NaN if it is missing.

        A `"rate"` may be a percentage or a fraction. A `"count"` such as 2.230 is in doubt even
        in a comma-separated file, since two animals and a bit is no likelier than 2230.
        """
        if is_missing(cell) or (kind != "count" and str(cell).lower() == "none"):
            return math.nan
        if kind == "rate" and isinstance(cell, str):
            if cell.endswith("%") and is_number(cell):
                return self.read(_without_percent(cell), row, name) / 100
            if parts := re.fullmatch(r"(\d{1,9}) ?/ ?([1-9]\d{0,8})", cell):
                return int(parts[1]) / int(parts[2])
        values = readings(cell)
        doubtful = kind == "count" and values.get(".", 0) < 10
        implied = "." * (not self.shown and self.sheet.delimiter == "," and not doubtful)
        mark = self.given or (next(iter(self.shown)) if len(self.shown) == 1 else implied)
        if not values or not all(map(math.isfinite, values.values())):
            fault = "is not a number. Give one number, or none."
        elif self.given and mark not in values:
            fault = f"is not a number if the decimal mark is {self.given!r}."
        elif mark in values or len(set(values.values())) == 1:
            return values.get(mark, max(values.values()))
        else:
            fault = f"is {values['.']:.12g} if the decimal mark is a point, and {values[',']:.12g} "
            fault += f"if it is a comma. Choose 'point' or 'comma' with {option('decimal')}."
        raise self.sheet.error(f"{quoted(cell)} in {name} {fault}", row)


def _without_percent(cell: Cell) -> Cell:
    return cell.removesuffix("%").rstrip() if isinstance(cell, str) else cell
