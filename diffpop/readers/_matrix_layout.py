"""Find the matrices in a sheet, with the names and titles around them."""

import bisect
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from diffpop._errors import InputError
from diffpop.readers.cells import (
    Cell,
    Row,
    Sheet,
    is_total,
    letters,
    option,
    position,
    words,
    written,
)
from diffpop.readers.numbers import is_missing, is_number

MAX_STAGES = 500

# Rows and columns that people keep against a matrix, and that are no stage.
_BESIDE = re.compile(r"n|n 0|(initial|abundance|counts?|lambda|λ|growth rate|stable)\b.*")


@dataclasses.dataclass
class Block:
    """A rectangle of entries.

    Attributes:
        rows: Its rows, by their position in the sheet. `columns` likewise.
        row_names: The names beside the rows, if there are any. `column_names` likewise.
        corner: The cell where the two runs of names meet.
        title: The nearest text above.
    """

    sheet: Sheet
    rows: list[int]
    columns: list[int]
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    corner: str = ""
    title: str = ""

    @property
    def is_square(self) -> bool:
        return len(self.rows) == len(self.columns)

    @property
    def cells(self) -> str:
        """Its range, as a spreadsheet writes one."""
        first = f"{letters(self.columns[0])}{self.rows[0] + 1}"
        return f"{first}:{letters(self.columns[-1])}{self.rows[-1] + 1}"

    def __str__(self) -> str:
        sheet = f" of sheet {self.sheet.name!r}" if self.sheet.name else ""
        return f"{self.cells}{sheet}" + (f" ({self.title[:60]!r})" if self.title else "")


def stage_key(cell: Cell) -> str:
    """A stage's name without what differs between a row's and a column's copy of it."""
    return re.sub(r"^(from|to)\b[ :]*|^x(?=\d)|[ ._]", "", written(cell).casefold())


def block_at(sheet: Sheet, cells: str) -> Block:
    """The block in a range such as `B3:F7`, which may take in the names or not."""
    corners = [position(part) for part in str(cells).split(":")]
    first, last = corners[0], corners[-1]
    if len(corners) != 2 or not first or not last or first[0] < 0:
        raise InputError(f"cells must be a range such as 'B3:F7', not {cells!r}.")
    width = max(len(row.cells) for row in sheet.rows)
    if not (first[0] <= last[0] < len(sheet.rows) and first[1] <= last[1] < width):
        raise sheet.error(f"{cells} is not inside A1:{letters(width - 1)}{len(sheet.rows)}.")
    rows, columns = list(range(first[0], last[0] + 1)), list(range(first[1], last[1] + 1))
    top = sheet.rows[rows[0]]
    if len(rows) > 1 and not any(_is_entry(top.at(column)) for column in columns):
        rows = rows[1:]
    if len(columns) > 1 and not any(_is_entry(sheet.rows[row].at(columns[0])) for row in rows):
        columns = columns[1:]
    return _labelled(sheet, rows, columns)


def find_blocks(sheet: Sheet) -> list[Block]:
    """Every rectangle of entries, at least two by two, whether it is square or not."""
    if sum(len(row.filled) for row in sheet.rows) > 3 * (MAX_STAGES + 2) ** 2:
        raise sheet.error(f"there is more here than the limit of {MAX_STAGES} stages allows.")
    filled = [index for index, row in enumerate(sheet.rows) if row.filled and not row.is_comment]
    named, taken = list(_named_blocks(sheet, filled)), set()
    for block in named:
        above = filled[bisect.bisect_left(filled, block.rows[0]) - 1]
        columns = range(block.columns[0] - 1, block.columns[-1] + 1)
        taken.update(itertools.product([above, *block.rows], columns))
    # A blank row parts two matrices, unless no square is found that way.
    every = [index for index, row in enumerate(sheet.rows) if not row.is_comment]
    patches = list(_patches(sheet, every, taken))
    if not named and not any(block.is_square and len(block.rows) > 1 for block in patches):
        joined = list(_patches(sheet, filled, taken))
        patches = joined if any(block.is_square for block in joined) else patches
    blocks = [block for block in patches if min(len(block.rows), len(block.columns)) > 1]
    bare = [b for b in patches if not (b.row_names or b.column_names or b.title)]
    if len(bare) > 1 and any(b in blocks for b in bare) and any(b not in blocks for b in bare):
        raise sheet.error(
            f"there are numbers in {bare[0].cells} and in {bare[1].cells}. Write 0 in a matrix's "
            f"empty cells, or give its range with {option('cells')}."
        )
    return sorted(named + blocks, key=lambda block: (block.rows[0], block.columns[0]))


def _is_entry(cell: Cell) -> bool:
    return is_number(cell) or bool(re.fullmatch(r"\d+ ?/ ?\d+", written(cell)))


def _is_beside(cell: Cell) -> bool:
    return is_total(cell) or bool(_BESIDE.fullmatch(words(cell)))


def _named_blocks(sheet: Sheet, filled: list[int]) -> Iterator[Block]:
    """Matrices whose rows and columns carry the same names. Their entries may be blank."""
    for at, index in enumerate(filled[:-2]):
        header, below = sheet.rows[index], filled[at + 1 : at + 2 + MAX_STAGES]
        first = sheet.rows[below[0]]
        keys = [stage_key(cell) for cell in header.cells]
        for left in range(len(keys) - 2):
            if _is_entry(header.at(left)) or first.at(left) == "" or not keys[left + 1]:
                continue
            across = list(itertools.takewhile(bool, keys[left + 1 : left + 2 + MAX_STAGES]))
            down = (stage_key(sheet.rows[row].at(left)) for row in below)
            names = []
            for name in itertools.takewhile(set(across).__contains__, down):
                if name in names or is_total(name):
                    break
                names.append(name)
            size = len(names)
            if size < 2 or set(names) != set(across[:size]):
                continue
            # Names that are numbers must count up, or they may be the entries themselves.
            if all(map(_is_entry, names)) and not _counts_up(across[:size], any_start=True):
                continue
            rows, columns = below[:size], list(range(left + 1, left + 1 + size))
            beyond, after = left + 1 + size, sheet.rows[below[size]] if size < len(below) else None
            wider = any(_is_entry(sheet.rows[row].at(beyond)) for row in rows)
            if wider and not _is_beside(header.at(beyond)):
                continue
            if after and below[size] == rows[-1] + 1 and not _is_beside(after.at(left)):
                entries = [after.at(column) for column in columns]
                if any(map(_is_entry, entries)) and set(map(stage_key, entries)) != set(names):
                    continue
            yield Block(
                sheet,
                rows,
                columns,
                [written(sheet.rows[row].at(left)) for row in rows],
                [written(header.at(column)) for column in columns],
                written(header.at(left)),
                _title(sheet, index, [left, *columns]),
            )


def _patches(sheet: Sheet, rows: list[int], taken: set[tuple[int, int]]) -> Iterator[Block]:
    """The rectangles around entries that touch, at a side or a corner, among these rows."""
    left = {
        (at, column)
        for at, index in enumerate(rows)
        for column, cell in enumerate(sheet.rows[index].cells)
        if (index, column) not in taken and (_is_entry(cell) or (cell != "" and is_missing(cell)))
    }
    for start in sorted(left):
        if start not in left:
            continue
        left.remove(start)
        patch = [start]
        for at, column in patch:
            near = left.intersection(
                itertools.product(range(at - 1, at + 2), range(column - 1, column + 2))
            )
            left -= near
            patch.extend(near)
        down, across = zip(*patch, strict=True)
        columns = list(range(min(across), max(across) + 1))
        yield _labelled(sheet, rows[min(down) : max(down) + 1], columns, trim=True)


def _counts_up(cells: Sequence[Cell], any_start: bool = False) -> bool:
    texts = [written(cell) for cell in cells]
    if any_start:
        return all(map(str.isdecimal, texts)) and all(
            int(a) < int(b) for a, b in itertools.pairwise(texts)
        )
    return any(texts == [str(n + first) for n in range(len(texts))] for first in (0, 1))


def _labelled(sheet: Sheet, rows: list[int], columns: list[int], trim: bool = False) -> Block:
    """A block with whatever names stand above it and to its left."""
    grid = sheet.rows
    above = next((index for index in range(rows[0] - 1, -1, -1) if grid[index].filled), None)
    header = Row("", []) if above is None or rows[0] - above > 2 else grid[above]
    if trim:
        while len(rows) > 2 and _is_beside(grid[rows[-1]].at(columns[0] - 1)):
            rows = rows[:-1]
        while len(columns) > 2 and _is_beside(header.at(columns[-1])):
            columns = columns[:-1]
        # Numbered rows or columns, as R and pandas write them.
        numbered = _counts_up([grid[row].at(columns[0]) for row in rows])
        unnamed = words(header.at(columns[0])) in ("", "stage", "class", "age")
        if len(columns) == len(rows) + 1 > 2 and numbered and unnamed:
            columns = columns[1:]
        elif (
            len(rows) == len(columns) + 1 > 2
            and _counts_up([grid[rows[0]].at(c) for c in columns])
            and words(grid[rows[0]].at(columns[0] - 1)) in ("", "stage", "class", "age")
        ):
            rows = rows[1:]

    def names(cells: list[Cell]) -> list[str] | None:
        named = all(cell != "" for cell in cells) and not all(map(_is_entry, cells))
        return [written(cell) for cell in cells] if named else None

    beside = names([grid[row].at(columns[0] - 1) for row in rows])
    # The words of a title or a comment may happen to stand over the columns.
    is_prose = header.is_comment or (
        sheet.delimiter == " " and len(header.cells) > len(columns) + 1
    )
    over = None if is_prose else names([header.at(column) for column in columns])
    # Names to the right, or below, count if they are the same as those of the other side.
    right = names([grid[row].at(columns[-1] + 1) for row in rows])
    under = names([grid[min(rows[-1] + 1, len(grid) - 1)].at(column) for column in columns])
    if not beside and _same_names(right, over):
        beside = right
    if not over and _same_names(under, beside):
        over = under
    top = above if over and above is not None else rows[0]
    corner = written(header.at(columns[0] - 1)) if over else ""
    return Block(
        sheet, rows, columns, beside, over, corner, _title(sheet, top, [columns[0] - 1, *columns])
    )


def _same_names(one: list[str] | None, other: list[str] | None) -> bool:
    return bool(one and other and set(map(stage_key, one)) == set(map(stage_key, other)))


def _title(sheet: Sheet, below: int, columns: Sequence[int]) -> str:
    for row in reversed(sheet.rows[max(below - 2, 0) : below]):
        cells = [row.at(column) for column in columns if row.at(column) != ""]
        if cells:
            return "" if _is_entry(cells[0]) else " ".join(map(written, cells))
    return ""
