"""Read a life table: survival, births and weights by age class and sex."""

import dataclasses
import re
from typing import Any

import numpy as np

from diffpop._errors import warn
from diffpop.data import LifeTable
from diffpop.data.surveys import Floats
from diffpop.readers._headings import has, is_percentage
from diffpop.readers.cells import Cell, Row, Sheet, is_total, quoted, words, written
from diffpop.readers.numbers import Numbers, is_missing, is_number, is_numeric
from diffpop.readers.sheets import only_table, open_sheets
from diffpop.readers.table import Table, headings, transposed

_SEXES = {"female": "females?|f|fem|cows?", "male": "males?|m|bulls?"}
_CHANCES = ("survival", "mortality", "survivorship")
# What a heading says that its column holds. The first match counts.
_QUANTITIES = {
    "other": "se|sd|cv|lower|upper|var|variance|notes?|comments?|newborn",
    "survivorship": "survivorship|l ?x",
    "survival": "survival|surv|[ps] ?x",
    "mortality": "mortality|death rate|q ?x",
    "weights": "weights?|biomass|mass",
    "births": "births?|young|fecundity|fertility|offspring|[mbf] ?x",
    "initial": "initial|start|starting|abundance|n 0|count|numbers?",
    "class": "class(es)?|ages?|stages?|x",
    "sex": "sex",
}


def read_life_table(
    path: Any,
    sheet: str | int | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> LifeTable:
    """A life table, from a text file, a workbook or a data frame.

    The table has a row or a column for each class, and needs survival (or mortality) and births.
    The sexes are told apart in the headings, as in `female_survival`, or by a `sex` column. The
    arguments are those of `read_surveys`.

    >>> import io
    >>> table = read_life_table(io.StringIO("Age,Survival,Births\\n1,80%,0\\n2+,95%,0.4"))
    >>> table.classes, table.survival.tolist()
    (('1', '2+'), [[0.8, 0.95]])
    """
    table = only_table(open_sheets(path, sheet, encoding), _find, "a life table")
    found = _columns(table)
    key, sex = found.pop(("class", ""), -1), found.pop(("sex", ""), -1)
    table.skip_others(max(key, 0), list(found.values()), "is not a class.")
    numbers = Numbers(table.sheet, (v for c in found.values() for v in table.cells(c)), decimal)
    groups = _by_sex(table, key, sex)
    values: dict[str, dict[str, Floats]] = {}
    for (quantity, headed), column in found.items():
        for group, rows in groups.items():
            if quantity == "births" and "male" in (headed, group):
                continue
            by_sex = values.setdefault("survival" if quantity == "mortality" else quantity, {})
            by_sex[headed or group] = _read(table, rows, column, quantity, numbers)
    if "births" not in values:
        raise table.sheet.error(f"no column holds females' births. There are {table.listing()}.")
    (births,) = values.pop("births").values()
    two = any("male" in by_sex for by_sex in values.values())
    arrays = {name: _stacked(table, name, by_sex, two, found) for name, by_sex in values.items()}
    found.pop(("births", "male"), None)
    used = sorted(column for column in (*found.values(), key, sex) if column >= 0)
    notes = [*table.sheet.notes, f"Columns used: {table.listing(used)}."]
    if unused := table.unused(used):
        notes.append(f"Columns not used: {table.listing(unused)}.")
    rows = next(iter(groups.values()))
    return LifeTable(
        tuple(written(row.at(key)).removesuffix(".0") or str(n) for n, row in enumerate(rows, 1)),
        arrays["survival"],
        births,
        arrays.get("weights"),
        arrays.get("initial"),
        (*notes, *table.notes),
    )


def _quantity(cell: Cell) -> str | None:
    return next((name for name, pattern in _QUANTITIES.items() if has(pattern, cell)), None)


def _sex(cell: Cell) -> str:
    text = re.sub(r"\b(per female|[mf] x)\b", "", words(cell))
    found = [sex for sex, pattern in _SEXES.items() if has(pattern, text)]
    return found[0] if len(found) == 1 else ""


def _find(sheet: Sheet) -> Table:
    """The table under a row of headings, or else beside a column of them."""
    rows = [row for row in sheet.rows if not (all(map(is_missing, row.cells)) or row.is_comment)]
    wide = [row for row in rows if len(row.filled) > 1][:200]
    turned = transposed(wide, range(max(len(row.cells) for row in wide)), wide[0]) if wide else []
    turned = [row for row in turned if row.filled]
    for lines, layout in ((rows, sheet), (turned, dataclasses.replace(sheet, delimiter=None))):
        for index, header in enumerate(lines[:200]):
            kinds = list(map(_quantity, header.cells))
            rates = [column for column, kind in enumerate(kinds) if kind in _CHANCES]
            if len(header.filled) < 2 or any(map(is_number, header.cells)) or not rates:
                continue
            body = lines[index + 1 :]
            if not any(is_number(row.at(column)) for row in body[:3] for column in rates):
                continue
            measured = [c for c, kind in enumerate(kinds) if kind in (*_CHANCES, "births")]
            data = _classes(body, measured)
            if data:
                kept = set(map(id, data))
                others = [row for row in body if id(row) not in kept]
                return Table(sheet, headings(layout, [header], data), data, others)
    raise sheet.lacks("there is no column of numbers headed 'survival'.")


def _classes(body: list[Row], measured: list[int]) -> list[Row]:
    """The rows that are classes. One with no rates is among them, so that it will be refused."""
    firsts = [written(row.filled[0]) for row in body]
    rows = [
        row
        for row, first in zip(body, firsts, strict=True)
        if not is_total(first) and not re.match(r"(?i)(source|note)s?\b|[*†(\[]", first)
    ]
    rated = [
        at
        for at, row in enumerate(rows)
        if any(is_numeric(row.at(column)) for column in measured)
        or is_number(written(row.filled[0]).rstrip("+"))
    ]
    if not rated:
        return []
    has_units = rated[0] > 0 and not any(is_missing(rows[0].at(column)) for column in measured)
    return rows[has_units : rated[-1] + 1]


def _columns(table: Table) -> dict[tuple[str, str], int]:
    """The column of each quantity, by the sex in its heading."""
    found: dict[tuple[str, str], int] = {}
    kinds = [_quantity(name) for name in table.names]
    if "survival" not in kinds and "mortality" not in kinds:
        raise table.sheet.error(
            f"{table.name(kinds.index('survivorship'))} is survival from birth. Add a column "
            "'survival' with the chance of surviving each class, l(x + 1) / l(x)."
        )
    for column, kind in enumerate(kinds):
        if kind in (None, "other", "survivorship") or (kind == "mortality" and "survival" in kinds):
            continue
        key = (kind, "" if kind in ("class", "sex") else _sex(table.names[column]))
        rivals = [
            c for k, c in found.items() if k == key or (k[0] == kind and "" in (k[1], key[1]))
        ]
        if rivals and kind != "class":
            raise table.sheet.error(
                f"{kind} may be in any of {table.listing([*rivals, column])}. Keep one, or name "
                "the sex in each heading."
            )
        found.setdefault(key, column)
    return found


def _by_sex(table: Table, key: int, sex: int) -> dict[str, list[Row]]:
    """The rows of each sex, or all under "", in order of age where the classes are numbers."""
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        if sex >= 0 and not _sex(row.at(sex)):
            raise table.sheet.error(f"{quoted(row.at(sex))} is not 'female' or 'male'.", row)
        if key >= 0 and row.at(key) == "":
            raise table.sheet.error(f"{table.name(key)} is blank.", row)
        groups.setdefault(_sex(row.at(sex)), []).append(row)
    for rows in groups.values() if key >= 0 else ():
        seen: dict[str, Row] = {}
        for row in rows:
            if (first := seen.setdefault(written(row.at(key)), row)) is not row:
                raise table.sheet.error(f"{quoted(row.at(key))} repeats {first.label}.", row)
        ages = {name: re.match(r"(?i)(?:age|class)? ?(\d+(?:[.,]\d+)?)", name) for name in seen}
        starts = {name: float(age[1].replace(",", ".")) for name, age in ages.items() if age}
        if len(starts) == len(rows):
            rows[:] = [seen[name] for name in sorted(starts, key=starts.__getitem__)]
            _check_gaps(table, rows, key)
    if len({tuple(row.at(key) for row in rows) for rows in groups.values()}) > 1:
        raise table.sheet.error("females and males must have the same classes.")
    return groups


def _check_gaps(table: Table, rows: list[Row], key: int) -> None:
    """Refuse numbered classes that are not evenly spaced, since each lasts one step."""
    names = [written(row.at(key)).removesuffix("+") for row in rows]
    if len(rows) > 2 and all(map(str.isdecimal, names)):
        steps = np.diff([float(name) for name in names])
        for at in np.flatnonzero(steps != steps.min()):
            fault = f"class {names[at + 1]} follows {names[at]}. Give each class a row."
            raise table.sheet.error(fault, rows[at + 1])


def _read(table: Table, rows: list[Row], column: int, quantity: str, numbers: Numbers) -> Floats:
    name, heading, values = table.name(column), table.names[column], []
    is_chance = quantity in ("survival", "mortality")
    for row in rows:
        cell = row.at(column)
        value = numbers.read(cell, row, name, "amount" if quantity == "initial" else "rate")
        if is_percentage(heading) and not str(cell).endswith("%"):
            value /= 100
        if np.isnan(value):
            raise table.sheet.error(f"{name} is missing. Write 0 for none.", row)
        if value < 0 or (is_chance and value > 1):
            bounds = "from 0 to 1, or have a % sign" if is_chance else "0 or more"
            raise table.sheet.error(f"{quoted(cell)} in {name} must be {bounds}.", row)
        values.append(value)
    if is_percentage(heading) and max(values) <= 0.01 and any(values):
        raise table.sheet.error(f"{name} is headed as percentages, but seems to hold fractions.")
    if quantity == "births" and has("m ?x", heading):
        warn(
            f"{table.sheet.source}: {name} is read as young of both sexes. If it counts daughters "
            "only, divide it by the fraction of young that are female."
        )
    return 1 - np.array(values) if quantity == "mortality" else np.array(values)


def _stacked(
    table: Table, name: str, by_sex: dict[str, Floats], two: bool, found: dict[tuple[str, str], int]
) -> Floats:
    """One quantity with a row for each sex. A column that names no sex holds for both."""
    if not two:
        return np.array(list(by_sex.values()))
    if "" not in by_sex:
        for sex in _SEXES.keys() - by_sex.keys():
            raise table.sheet.error(f"the table has two sexes, but no {name} for {sex}s.")
        return np.array([by_sex["female"], by_sex["male"]])
    if name == "initial" and not has("(per|each) sex", table.names[found[name, ""]]):
        raise table.sheet.error(
            f"{table.name(found[name, ''])} may count each sex or both together. Head it "
            "'initial per sex', or give 'initial females' and 'initial males'."
        )
    return np.array([by_sex[""], by_sex[""]])
