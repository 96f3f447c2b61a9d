"""Find the matrices in a sheet, with the names and titles around them."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from diffpop._errors import InputError
from diffpop._options import option
from diffpop.readers.cells import Cell, Row, Sheet, has, is_total, letters, position, written
from diffpop.readers.numbers import counts_up, is_missing, is_number, sizes

MAX_STAGES = 500
# Rows and columns that people keep against a matrix, and that are no stage.
_BESIDE = "^(n|n 0|(initial|abundance|counts?|lambda|λ|growth rate|stable)( .*)?)$"


@dataclasses.dataclass
class Block:
    """A rectangle of entries, by the positions of its `rows` and `columns` in the sheet.

    It may have names `beside` it and `above` it, a `corner` where those meet, and a `title`.
    """

    sheet: Sheet
    rows: list[int]
    columns: list[int]
    beside: list[str] | None
    above: list[str] | None
    corner: str
    title: str

    @property
    def is_square(self) -> bool:
        return len(self.rows) == len(self.columns) > 1

    @property
    def cells(self) -> str:
        """Its range, as a spreadsheet writes one."""
        return ":".join(f"{letters(self.columns[at])}{self.rows[at] + 1}" for at in (0, -1))

    def __str__(self) -> str:
        sheet = f" of sheet {self.sheet.name!r}" if self.sheet.name else ""
        first = " ".join(written(self.sheet.rows[self.rows[0]].at(c)) for c in self.columns[:3])
        return f"{self.cells}{sheet} ({repr(self.title[:60]) if self.title else f'from {first}'})"


def stage_key(cell: Cell) -> str:
    """A stage's name without what differs between a row's and a column's copy of it."""
    text = written(sizes([cell])[0] if is_number(cell) else cell).casefold()
    return re.sub(r"^(from|to)\b[ :]*|^x(?=\d)|[ ._]", "", text)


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
    grid, lone = sheet.rows, []
    mask = np.zeros((len(grid), max(len(row.cells) for row in grid)), bool)
    filled = [index for index, row in enumerate(grid) if row.filled and not row.is_comment]
    for at, cells in ((at, grid[at].cells) for at in filled):
        mask[at, : len(cells)] = [_is_entry(cell) or is_missing(cell or "0") for cell in cells]
    # A program's settings, one to a line, may run into the matrices of its file.
    if (entries := np.append(mask.sum(1), 0)).max() > 2:
        lone = [at for at in filled if entries[at] == 1 and _is_entry(grid[at].filled[0])]
        lone = [at for at in lone if grid[at].filled[1:] or min(entries[[at - 1, at + 1]]) < 2]
        mask[lone] = False
    for top, left, bottom, right in (frames := list(_frames(grid, filled))):
        mask[top, left : right + 2] = mask[top : bottom + 2, left] = False
        mask[top + 1 : bottom + 1, left + 1 : right + 1] = True
    patches = list(_patches(sheet, mask, list(range(len(grid)))))
    # A blank row or a comment parts two matrices, unless no square is found that way.
    if not frames and not any(block.is_square for block in patches):
        joined = list(_patches(sheet, mask, filled))
        patches = joined if any(block.is_square for block in joined) else patches
    blocks = [block for block in patches if min(len(block.rows), len(block.columns)) > 1]
    bare = [b.rows[0] for b in patches if not (b in blocks or b.beside or b.above or b.title)]
    bare += [at for at in lone if not grid[at].filled[1:]]
    for block, at in itertools.product(blocks, bare):
        touches = block.rows[0] - 1 <= at <= block.rows[-1] + 1
        if not (blocks[1:] or block.beside) and (touches or not (block.above or block.title)):
            advice = f"Write 0 in a matrix's empty cells, or give its range with {option('cells')}."
            raise sheet.error(f"there are numbers here and in {block.cells}. {advice}", grid[at])
    return blocks


def _is_entry(cell: Cell) -> bool:
    return is_number(cell) or bool(re.fullmatch(r"\d+ ?/ ?\d+", written(cell)))


def _frames(grid: list[Row], filled: list[int]) -> Iterator[tuple[int, int, int, int]]:
    """The corners of matrices whose rows and columns have the same names, or are both numbered."""
    for at, top in enumerate(filled[:-2]):
        header, below = grid[top], filled[at + 1 : at + 1 + MAX_STAGES]
        keys = list(map(stage_key, header.cells))
        corners = (c for c in range(len(keys) - 2) if not _is_entry(header.at(c - 1)))
        for left in (column for column in corners if keys[column + 1]):
            run = list(itertools.takewhile(bool, keys[left + 1 :]))
            across = run[: len(set(run))]
            down = [stage_key(grid[row].at(left)) for row in below[: len(across)]]
            same = (n for n in range(len(down), 1, -1) if set(down[:n]) == set(across[:n]))
            size = len(down) if counts_up(run) and counts_up(down) else next(same, 0)
            while size and is_total(across[size - 1]):
                size -= 1
            names = header.cells[left + 1 : left + 1 + size]
            if size and all(map(_is_entry, names)):
                # A matrix of its own may have 0 and 1 down its sides, but hardly 1 and 2.
                ages = sizes(names)
                whole = ages[-1] > 1 and not any(age % 1 for age in ages)
                size *= ages == sorted(ages) and (whole or not _is_entry(header.at(left)))
            if size > 1 and len(set(across[:size])) == size:
                yield top, left, below[size - 1], left + size


def _patches(sheet: Sheet, mask: np.ndarray, among: list[int]) -> Iterator[Block]:
    """The rectangles around entries that touch, at a side or a corner, among some rows."""
    from scipy import ndimage

    def is_beside(cell: Cell) -> bool:
        return is_total(cell) or has(_BESIDE, cell)

    def is_corner(cell: Cell) -> bool:
        return has("^(|stages?|class(es)?|ages?)$", cell)

    grid, labels = sheet.rows, ndimage.label(mask[among], np.ones((3, 3)))[0]  # pyright: ignore
    for down, across in ndimage.find_objects(labels) if among else ():
        rows = [at for at in among[down] if grid[at].filled and not grid[at].is_comment]
        columns = list(range(across.start, across.stop))
        header = grid[_above(sheet, rows[0])] if _above(sheet, rows[0]) < rows[0] else Row("", [])
        while len(rows) > 2 and is_beside(grid[rows[-1]].at(columns[0] - 1)):
            rows.pop()
        while len(columns) > 2 and is_beside(header.at(columns[-1])):
            columns.pop()
        # R and pandas number the rows, or the columns.
        top, side = grid[rows[0]], [grid[row].at(columns[0]) for row in rows]
        if len(columns) == len(rows) + 1 > 2 and is_corner(header.at(columns[0])):
            columns = columns[counts_up(side) :]
        elif len(rows) == len(columns) + 1 > 2 and is_corner(top.at(columns[0] - 1)):
            rows = rows[counts_up([top.at(column) for column in columns]) :]
        yield _labelled(sheet, rows, columns)


def _above(sheet: Sheet, row: int) -> int:
    """The nearest of the two rows above that is not blank, or else the row itself."""
    return next((at for at in (row - 1, row - 2) if at >= 0 and sheet.rows[at].filled), row)


def _labelled(sheet: Sheet, rows: list[int], columns: list[int]) -> Block:
    """A block with whatever names stand around it."""
    grid, top = sheet.rows, _above(sheet, rows[0])
    header = grid[top] if top < rows[0] else Row("", [])
    # The words of a title or a comment may happen to stand over the columns.
    if header.is_comment or (sheet.delimiter == " " and len(header.cells) > len(columns) + 1):
        header = Row("", [])
    sides = [[grid[row].at(c) for row in rows] for c in (columns[0] - 1, columns[-1] + 1)]
    ends = [[r.at(c) for c in columns] for r in (header, grid[min(rows[-1] + 1, len(grid) - 1)])]

    def names(own: list[list[Cell]], other: Sequence[Cell]) -> list[str] | None:
        """Those before the block; or, if they match the `other` side's, numbers or those after."""
        for at, cells in enumerate(own):
            same = set(map(stage_key, cells)) == set(map(stage_key, other))
            if "" not in cells and (same or not (at or all(map(_is_entry, cells)))):
                return None if at and all(map(_is_entry, cells)) else list(map(written, cells))
        return None

    beside, above = names(sides, ends[0]), names(ends, sides[0])
    top = top if above and header.cells else rows[0]
    near = grid[max(top - 2, 0) : top][::-1]
    texts = ([row.at(column) for column in (columns[0] - 1, *columns)] for row in near)
    title = next(filter(None, ([cell for cell in cells if cell != ""] for cells in texts)), [""])
    title = "" if _is_entry(title[0]) else " ".join(map(written, title))
    corner = written(header.at(columns[0] - 1)) if above else ""
    return Block(sheet, rows, columns, beside, above, corner, title)
