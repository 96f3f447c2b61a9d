"""Read projection matrices as people save them."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from diffpop._errors import InputError, check_choice, warn
from diffpop.data.stage_matrix import StageMatrix
from diffpop.readers._matrix_layout import MAX_STAGES, Block, block_at, find_blocks, stage_key
from diffpop.readers.cells import letters, listed, option, quoted, words
from diffpop.readers.numbers import Numbers
from diffpop.readers.sheets import open_sheets

# How a title, a corner cell or a sheet's name marks a part of the matrix.
_PARTS = {
    "U": r"(mat )?[upt]( matrix)?$|matrix [upt]$|.*\b(surviv\w*|mat u)\b",
    "F": r"(mat )?f( matrix)?$|matrix f$|.*\b(fecund\w*|fertil\w*|reproduction|births?|mat f)\b",
    "C": r"(mat )?c( matrix)?$|matrix c$|.*\b(clonal\w*|mat c)\b",
    "A": r"(mat )?a( matrix)?$|matrix a$|.*\b(projection|full|whole|mat a)\b",
}


class _Entries(NamedTuple):
    values: np.ndarray
    stages: list[str] | None


def read_matrix(
    path: Any,
    sheet: str | int | None = None,
    *,
    cells: str | None = None,
    reproduction: Any = None,
    rows: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> StageMatrix:
    """A projection matrix with its stages' names, from a text file, a workbook or a data frame.

    The matrix may have names above it, beside it, both or neither, and may lie anywhere in a
    sheet. Two matrices titled as survival and reproduction, or `U` and `F`, are kept apart in
    the result. Blanks and dashes in a matrix with names are zeros, with a warning.

    Args:
        path: A CSV or other text file, an xlsx, xls or ods workbook, an open file, or a pandas
            data frame.
        sheet: A workbook's sheet, by name or by number from 1.
        cells: The matrix's range, such as `"B3:F7"`, where a sheet holds several.
        reproduction: A second file with the reproduction matrix, when `path` holds survival.
        rows: `"to"` if a row is the stage entered, as is usual, or `"from"` if it is the stage
            left. Needed only where the labels suggest the second.
        decimal: The decimal mark, `"point"` or `"comma"`.
        encoding: The encoding of a text file that is not Unicode.

    >>> import io
    >>> read_matrix(io.StringIO(";calf;adult\\ncalf;0;0,4\\nadult;0,8;0,9")).stages
    ('calf', 'adult')
    """
    if rows is not None:
        check_choice("rows", rows, ("to", "from"))
    blocks = _blocks(path, sheet, cells, encoding)
    source = blocks[0].sheet.source
    if reproduction is not None:
        parts = {"U": _only(blocks), "F": _only(_blocks(reproduction, None, None, encoding))}
    else:
        parts = {"A": blocks[0]} if len(blocks) == 1 else _split(blocks)
    read = {part: _entries(block, rows, decimal) for part, block in parts.items()}
    stages = next((each.stages for each in read.values() if each.stages), None)
    size = len(next(iter(read.values())).values)
    values = {part: _ordered(parts[part], each, stages, size) for part, each in read.items()}
    if stages and not "".join(stages).isascii() and blocks[0].sheet.delimiter:
        for note in blocks[0].sheet.notes:
            _warn(f"{source}: {note}")
    if "C" in values and values["C"].any():
        _warn(f"{source}: clonal reproduction, {parts['C']}, is added to reproduction.")
        values["F"] = values["F"] + values["C"]
    if "U" in values and "A" in values:
        gap = np.abs(values["U"] + values["F"] - values["A"])
        if np.any(gap > 0.002 * np.maximum(values["A"], 1)):
            raise InputError(
                f"{source}: {parts['A']} is not the sum of {parts['U']} and {parts['F']}. "
                f"Mend them, or choose one with {option('sheet')} and {option('cells')}."
            )
    try:
        if "U" in values:
            return StageMatrix.from_parts(values["U"], values["F"], stages)
        return StageMatrix(values["A"], stages)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _warn(message: str) -> None:
    warn(message)


def _blocks(
    path: Any, sheet: str | int | None, cells: str | None, encoding: str | None
) -> list[Block]:
    """The square blocks of a file, of which there is at least one."""
    sheets = open_sheets(path, sheet, encoding)
    if cells is not None and len(sheets) > 1:
        names = listed(repr(each.name) for each in sheets)
        raise InputError(f"{sheets[0].source}: choose one of {names} with {option('sheet')}.")
    if cells is not None:
        blocks = [block_at(sheets[0], cells)]
    else:
        blocks = [block for each in sheets for block in find_blocks(each)]
    if not blocks:
        raise InputError(
            f"{sheets[0].source}: there is no square block of numbers. Write 0 in a matrix's "
            f"empty cells, or give its range with {option('cells')}."
        )
    squares = [block for block in blocks if block.is_square]
    for block in sorted(blocks, key=lambda block: -len(block.rows) * len(block.columns)):
        # A block that is nearly square may be the matrix, or a part of it, with a slip.
        nearly = abs(len(block.rows) - len(block.columns)) == 1
        rival = nearly and all(len(block.rows) + 1 >= len(each.rows) for each in squares)
        if not block.is_square and (
            not squares or (rival and (len(block.rows) > 3 or _part(block)))
        ):
            raise block.sheet.error(
                f"a matrix must be square, but {block.cells} has {len(block.rows)} rows and "
                f"{len(block.columns)} columns. Mend it, or give the matrix's range with "
                f"{option('cells')}. For the fates of marked animals, use diffpop.matrix.Fates."
            )
    return squares


def _only(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    apart = len({block.sheet.name for block in blocks})
    options = [option("sheet")] * (apart > 1) + [option("cells")] * (apart < len(blocks))
    raise InputError(
        f"{blocks[0].sheet.source}: there are several matrices: {listed(map(str, blocks))}. Choose "
        f"one with {' and '.join(options)}, or title two of them 'Survival' and 'Reproduction'."
    )


def _part(block: Block) -> str | None:
    """Which part of the matrix a block's corner, title or sheet says that it is."""
    for text in (block.corner, block.title, block.sheet.name or ""):
        found = [part for part, pattern in _PARTS.items() if re.match(pattern, words(text))]
        if len(found) == 1:
            return found[0]
    return None


def _split(blocks: list[Block]) -> dict[str, Block]:
    """Several blocks as the parts of one matrix, if that is what their titles say."""
    parts = {_part(block) or "": block for block in blocks}
    if len(parts) == len(blocks) and {"U", "F"} <= set(parts) <= set(_PARTS):
        return parts
    return {"A": _only(blocks)}


def _entries(block: Block, rows: str | None, decimal: str | None) -> _Entries:
    """A block's numbers with the stage entered in the rows, and the names of its stages."""
    sheet = block.sheet
    if len(block.rows) > MAX_STAGES:
        raise sheet.error(f"{len(block.rows)} stages are more than the limit of {MAX_STAGES}.")
    grid = [sheet.rows[index] for index in block.rows]
    numbers = Numbers(sheet, (row.at(column) for row in grid for column in block.columns), decimal)
    named, zeros = bool(block.row_names or block.column_names), 0
    values = np.zeros((len(grid), len(grid)))
    for i, row in enumerate(grid):
        if sheet.delimiter == " " and len(row.cells) <= block.columns[-1]:
            raise sheet.error("an entry is missing. Write 0 for none.", row)
        for j, column in enumerate(block.columns):
            cell, place = row.at(column), f"column {letters(column)}"
            if re.fullmatch(r"[-–—.]*" if named else r"[-–—.]+", str(cell)):
                zeros += 1
                continue
            values[i, j] = numbers.read(cell, row, place, "rate")
            if math.isnan(values[i, j]):
                raise sheet.error(f"the entry in {place} is missing. Write 0 for none.", row)
            if values[i, j] < 0:
                raise sheet.error(f"{quoted(cell)} in {place} is negative.", row)
    if zeros:
        _warn(
            f"{sheet.source}: blanks and dashes in {block.cells} are read as 0 ({zeros} of them)."
        )
    margin = [row.at(block.columns[0] - 2) for row in grid if block.row_names]
    turned = [block.corner, *(block.row_names or ())[:1], *margin]
    if rows is None and any(re.match(r"from\b", words(text)) for text in turned):
        raise sheet.error(
            f"the labels of {block.cells} suggest that a row is the stage left, where usually it "
            f"is the stage entered. Choose 'from' or 'to' with {option('rows')}."
        )
    order, stages = _stages(block)
    return _Entries(values[:, order].T if rows == "from" else values[:, order], stages)


def _stages(block: Block) -> tuple[list[int], list[str] | None]:
    """The order that puts the columns in step with the rows, and the stages' names."""
    beside, above = block.row_names, block.column_names
    order = list(range(len(block.rows)))
    if above and all(re.fullmatch(r"[VX]\d+|\[, ?\d+\]", name) for name in above):
        above = None
    if beside and all(re.fullmatch(r"\[\d+,\]", name) for name in beside):
        beside = None
    if beside and above:
        down, across = list(map(stage_key, beside)), list(map(stage_key, above))
        if sorted(down) == sorted(across):
            order = [across.index(key) for key in down]
            above = beside
        else:
            fault = f"the rows are {listed(map(repr, beside))}, "
            fault += f"but the columns {listed(map(repr, above))}"
            if any(key in across and key != across[row] for row, key in enumerate(down)):
                raise block.sheet.error(f"{fault}. Give both the same names.")
            _warn(f"{block.sheet.source}: {fault}. They are taken as the same stages, in order.")
    names = above or beside
    return order, names and [re.sub(r"(?i)^(from|to)[ :]+", "", name) for name in names]


def _ordered(block: Block, entries: _Entries, stages: list[str] | None, size: int) -> np.ndarray:
    """One part's entries, with its stages in the order of the first part's."""
    if len(entries.values) != size:
        raise block.sheet.error(f"{block.cells} has {len(entries.values)} stages, not {size}.")
    if stages is None or entries.stages in (None, stages):
        return entries.values
    own, wanted = list(map(stage_key, entries.stages)), list(map(stage_key, stages))
    if sorted(own) != sorted(wanted):
        raise block.sheet.error(f"the stages of {block.cells} are not {listed(map(repr, stages))}.")
    order = [own.index(key) for key in wanted]
    return entries.values[np.ix_(order, order)]
