"""Find a life table in a sheet, and the rows of its classes."""

import itertools
import re

from diffpop.readers.cells import Cell, Row, Sheet, has, quoted, words, written
from diffpop.readers.numbers import holds_data, is_missing, is_number, unmarked
from diffpop.readers.table import SEARCHED, Table, leave_out, matching, table_under, transposed
from diffpop.readers.vocabularies import LIFE

COHORTS = ("survivorship", "alive", "number")
SURVIVAL = ("survival", "mortality", *COHORTS)
SEXES = {"female": "females?|f|fem|cows?", "male": "males?|m|bulls?"}


def sex_of(cell: Cell, heading: bool = False) -> str:
    """The one sex that a cell names, or else "". As a `heading`, m and mx are births."""
    text = re.sub(r"\b(per female|[mf] [xai])\b" + "|^[mf]$" * heading, "", words(cell))
    found = [sex for sex, pattern in SEXES.items() if has(pattern, text)]
    return found[0] if len(found) == 1 else ""


def find_life_table(sheet: Sheet, named: list[str]) -> Table:
    """The table under a row of headings, or else beside a column of them. `named` hold rates."""

    def rates(row: Row) -> list[int]:
        kinds = [LIFE.role(cell) for cell in row.cells]
        found = [column for name in named for column in matching(row.cells, name)]
        found += [c for c, kind in enumerate(kinds) if kind in SURVIVAL[: 4 + ("births" in kinds)]]
        is_header = found and row.filled[1:] and not any(map(is_number, row.cells))
        return found + [c for c, kind in enumerate(kinds) if kind == "births"] if is_header else []

    rows = [row for row in sheet.rows if not all(map(is_missing, row.cells))]
    if table := table_under(sheet, rows, rates):
        return table
    wide = [row for row in rows if row.filled[1:] and not row.is_comment][:SEARCHED]
    turned = transposed(wide, range(max(len(row.cells) for row in wide))) if wide else []
    leave_out(sheet, [row for row in rows if row.is_comment and holds_data(row)])
    if table := table_under(sheet, [row for row in turned if row.filled], rates):
        return table
    advice = f"Name it with {LIFE.ask('survival', 'its heading')}."
    raise sheet.lacks(f"there is no column of numbers headed 'survival' or 'lx'. {advice}")


def by_sex(table: Table, key: int, sex: int) -> dict[str, dict[str, Row]]:
    """The rows of each sex, or all under "", by class, in order of age if classes are numbers."""
    groups: dict[str, dict[str, Row]] = {}
    for row in table.rows:
        rows = groups.setdefault(sex_of(row.at(sex)), {})
        name = unmarked(written(row.at(key))).removesuffix(".0") if key >= 0 else f"{len(rows) + 1}"
        if sex >= 0 and "" in groups:
            raise table.sheet.error(f"{quoted(row.at(sex))} is not 'female' or 'male'.", row)
        if not name or rows.setdefault(name, row) is not row:
            fault = f"{name!r} repeats {rows[name].label}." if name else "the class is blank."
            raise table.sheet.error(fault, row)
    groups = {group: _in_order(table, rows) for group, rows in groups.items()}
    if len(set(map(tuple, groups.values()))) > 1:
        raise table.sheet.error("females and males must have the same classes.")
    return groups


def _in_order(table: Table, rows: dict[str, Row]) -> dict[str, Row]:
    """Numbered classes are sorted, and must be evenly spaced, since each lasts one step."""
    ages = {name: re.match(r"(?i)(?:age|class)? ?(\d+(?:[.,]\d+)?)", name) for name in rows}
    starts = {name: float(age[1].replace(",", ".")) for name, age in ages.items() if age}
    names = sorted(starts, key=starts.__getitem__) if len(starts) == len(rows) else list(rows)
    if len(starts) == len(rows) and all(re.fullmatch(r"\d+(\+| ?[-–] ?\d+)?", n) for n in names):
        steps = {(a, b): starts[b] - starts[a] for a, b in itertools.pairwise(names)}
        for a, b in (pair for pair in steps if steps[pair] != min(steps.values())):
            raise table.sheet.error(f"class {b} follows {a}. Give each step a row.", rows[b])
    return {name: rows[name] for name in names}
