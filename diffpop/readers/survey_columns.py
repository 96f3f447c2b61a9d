"""Decide which column of a survey table holds what, and refuse to guess."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence

from diffpop._errors import InputError, check_choice
from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers._headings import has, mentions_count, names_population, role
from diffpop.readers.cells import is_total, option, words, written
from diffpop.readers.numbers import is_numeric, readings
from diffpop.readers.table import Table

UNCERTAINTY = ("se", "cv", "lower", "upper", "interval")
ROLES = (*UNCERTAINTY, *LOSS_SIGNS, "population", "ignore")

Given = Mapping[str, str | Sequence[str] | None]


@dataclasses.dataclass
class Columns:
    """The columns of a table, by what they hold.

    Attributes:
        counts: Every column that may hold the counts.
        roles: The other columns that are used. Several for one kind of loss are added up.
    """

    time: int
    counts: list[int]
    roles: dict[str, list[int]]
    covariates: dict[str, int]


def choose_columns(
    table: Table, time: int, count: str | None, given: Given, covariates: Sequence[str]
) -> Columns:
    """The columns that the options name, and for the rest those that the headings do."""
    roles = _given_roles(table, given)
    measured = {name: table.find(name) for name in covariates}
    counts = [] if count is None else [table.find(count)]
    named = [time, *counts, *(column for columns in roles.values() for column in columns)]
    for column in named:
        if named.count(column) > 1:
            raise table.sheet.error(f"{table.name(column)} cannot hold two things.")
    taken = [*named, *measured.values(), *_other_tables(table, time)]
    free = {column: role(table.names[column]) for column in table.unused(taken)}
    if "population" not in roles:
        roles["population"] = [column for column in free if _holds_names(table, column, time)]
        free = {c: kind for c, kind in free.items() if c not in roles["population"]}
    if counts:
        _drop_others_errors(table, free, counts[0])
    counts = counts or _counts(table, free)
    if not counts:
        raise table.sheet.lacks(
            f"no column holds counts. There are {table.listing()}. Name one with {option('count')}."
        )
    wanted = [*LOSS_SIGNS, "month", "day"]
    if not any(kind in roles for kind in UNCERTAINTY):
        wanted += _best_uncertainty(table, free)
    elif bool(roles.get("lower")) != bool(roles.get("upper")):
        wanted += ["lower", "upper"]
    settled = set(roles)
    _name_moves(free, roles)
    for kind in wanted:
        found = [column for column in free if free[column] == kind]
        found = [column for column in found if table.values(column)] or found[:1]
        if kind not in settled and len(found) > 1:
            names = [table.names[column] for column in found]
            advice = f"Choose with {_column_option(kind, names[0])}."
            if kind in LOSS_SIGNS:
                advice = (
                    f"To add them up, pass {_column_option(kind, *names)}. If one of them is the "
                    "total of the others, name that one alone."
                )
            raise table.sheet.error(f"{kind} may be in any of {table.listing(found)}. {advice}")
        roles.setdefault(kind, found)
    _check_losses(table, free, roles, settled, counts)
    if bool(roles.get("lower")) != bool(roles.get("upper")):
        raise table.sheet.error("confidence limits need both a lower and an upper column.")
    return Columns(time, counts, {k: v for k, v in roles.items() if v and k != "ignore"}, measured)


def _column_option(kind: str, *names: str) -> str:
    pairs = [f"{kind}={name}" for name in names]
    shown = [pair if re.fullmatch(r"[\w=]+", pair) else f'"{pair}"' for pair in pairs]
    value = names[0] if len(names) == 1 else list(names)
    return f"--column {' --column '.join(shown)} (columns={{{kind!r}: {value!r}}} in Python)"


def _given_roles(table: Table, given: Given) -> dict[str, list[int]]:
    if not isinstance(given, Mapping):
        raise InputError("columns must map roles to headings, such as {'removals': 'Sold'}.")
    roles = {}
    for kind, names in given.items():
        check_choice("A column's role", kind, ROLES)
        roles[kind] = [table.find(n) for n in ([names] if isinstance(names, str) else names or ())]
        if kind in UNCERTAINTY and len(roles[kind]) > 1:
            raise InputError(f"Only one column can hold {kind}.")
    return roles


def _other_tables(table: Table, time: int) -> list[int]:
    """The columns of tables that stand beside this one, each with other times of its own."""
    kind = role(table.names[time])
    keys = [c for c, name in enumerate(table.names) if kind is not None and role(name) == kind]
    keys = [c for c in keys if c == time or (c - 1 not in keys and c + 1 not in keys)]
    ends = itertools.pairwise([*keys, len(table.names)])
    apart = [range(*span) for span in ends if table.cells(span[0]) != table.cells(time)]
    return [
        column for span in apart if table.names[span[0]] == table.names[time] for column in span
    ]


def _holds_names(table: Table, column: int, time: int) -> bool:
    """Whether a column names populations. `Population` and `Area` often head numbers instead."""
    heading, values = table.names[column], table.values(column)
    if not (values and names_population(heading)):
        return False
    if role(heading) is None or 2 * sum(map(is_numeric, values)) < len(values):
        return True
    repeats = len(set(table.cells(time))) < len(table.rows)
    return has("id|code|name", heading) or (repeats and 2 * len(set(values)) <= len(values))


def _counts(table: Table, free: dict[int, str | None]) -> list[int]:
    """The columns that may hold the counts: those headed so, or else any other with numbers."""
    numeric = [column for column in free if table.has_numbers(column)]
    numeric = [column for column in numeric if not _numbers_rows(table, column)] or numeric
    headed = [column for column in numeric if free[column] == "count"]
    unknown = [
        column
        for column in numeric
        if free[column] is None
        and 2 * sum(map(is_numeric, table.values(column))) >= len(table.values(column))
    ]
    # A total beside columns of unknown meaning may be the sum of several populations.
    if headed and all(
        is_total(table.names[c]) and " " not in words(table.names[c]) for c in headed
    ):
        return sorted(headed + unknown)
    empty = [c for c in free if words(table.names[c]) in ("count", "estimate", "abundance")]
    rest = unknown + [column for column in numeric if free[column] == "part"]
    # With no clear heading, one that only mentions a count is as likely as one that says nothing.
    rivals = [c for c in numeric if free[c] == "other" and mentions_count(table.names[c])]
    return headed or empty or sorted(rest and rest + rivals)


def _drop_others_errors(table: Table, free: dict[int, str | None], count: int) -> None:
    """Leave out a measure of error that stands after another column of counts than the chosen."""
    counts = [count, *_counts(table, free | {count: role(table.names[count])})]
    for column in [column for column in free if free[column] in UNCERTAINTY]:
        if max((each for each in counts if each < column), default=count) != count:
            del free[column]


def _numbers_rows(table: Table, column: int) -> bool:
    if words(table.names[column]) not in ("", "no", "n", "nr", "num", "number", "x", "survey"):
        return False
    if column and not table.names[column] and table.has_numbers(column - 1):
        return False
    cells, size = [written(cell) for cell in table.cells(column)], len(table.rows)
    return any(set(cells) == set(map(str, range(first, first + size))) for first in (0, 1))


def _best_uncertainty(table: Table, free: dict[int, str | None]) -> list[str]:
    """The most direct measure of the counts' error that the table has."""
    present = {kind for column, kind in free.items() if table.has_numbers(column)}
    choices = (["se"], ["cv"], ["lower", "upper"], ["interval"])
    return next((kinds for kinds in choices if present.issuperset(kinds)), [])


def _name_moves(free: dict[int, str | None], roles: dict[str, list[int]]) -> None:
    """Translocations are removals where introductions have a column and removals have none."""
    kinds = {*free.values(), *(kind for kind in roles if roles[kind])}
    if "introductions" in kinds and "removals" not in kinds:
        free.update({column: "removals" for column in free if free[column] == "moved"})


def _sums_losses(table: Table, column: int, roles: dict[str, list[int]]) -> bool:
    """Whether a column is the sum of the losses that are read already."""
    parts = [part for kind in ("mortalities", "poached", "removals") for part in roles[kind]]
    return all(
        sum(readings(row.at(part)).get(".", 0) for part in parts)
        == readings(row.at(column)).get(".", 0)
        for row in table.rows
    )


def _check_losses(
    table: Table,
    free: dict[int, str | None],
    roles: dict[str, list[int]],
    settled: set[str],
    counts: list[int],
) -> None:
    """Refuse losses of an unclear kind, since leaving them out would change the advice."""
    for column, kind in free.items():
        name = table.names[column]
        unclear = kind in ("moved", "lost") and table.has_numbers(column)
        if unclear and not (is_total(name) and _sums_losses(table, column, roles)):
            raise table.sheet.error(
                f"{table.name(column)} may hold removals, mortalities, poached or introductions. "
                f"Say which, as with {_column_option('removals', name)}, or give it the role "
                "'ignore'."
            )
    animals = [readings(cell).get(".", 0) for cell in table.cells(counts[0])]
    for kind in [kind for kind in LOSS_SIGNS if kind not in settled and roles[kind]]:
        (column,) = roles[kind]
        lost = [min(readings(cell).values(), default=0) for cell in table.cells(column)]
        if 0 < max(lost) < 1 and max(animals) >= 20:
            raise table.sheet.error(
                f"{table.name(column)} seems to hold rates, where losses are numbers of animals. "
                "Give it the role 'ignore', or confirm that it holds animals with "
                f"{_column_option(kind, table.names[column])}."
            )
    for column in roles["mortalities"] if "mortalities" not in settled else ():
        if roles["poached"] and has("total|all", table.names[column]):
            raise table.sheet.error(
                f"{table.name(column)} may include the animals in {table.listing(roles['poached'])}"
                f". If it does, give that column the role 'ignore'. If not, confirm it with "
                f"{_column_option('mortalities', table.names[column])}."
            )
