"""The model of each alternative: the baseline's processes, with the changes that it lists."""

import re
from typing import Any, NamedTuple

import numpy as np

from diffpop._parameters import NON_NEGATIVE, checked
from diffpop.scenario._mistakes import Key, ScenarioError, blamed, check_spelling, shown, unknown
from diffpop.scenario.processes import PLACES, build
from diffpop.scenario.schema import MOST_REGIONS, Document
from diffpop.scenario.values import array
from diffpop.simulation import Model

_MOST_CELLS = 100_000
# Each region has a histogram for each time.
_MOST_REGION_STEPS = 200_000


class Entry(NamedTuple):
    """A process, with the table that describes it and where that is written."""

    key: Key
    table: dict[str, Any]
    process: Any


class Plan(NamedTuple):
    """One thing to simulate: the baseline or an alternative."""

    entries: dict[str, Entry]
    initial: np.ndarray
    key: Key
    description: str

    @property
    def model(self) -> Model:
        return Model(**{name: entry.process for name, entry in self.entries.items()})


def plans(document: Document) -> dict[str, Plan]:
    """The baseline and then each alternative, by name."""
    initial = _initial(("population", "initial"), document.population.initial, document)
    entries = {
        name: Entry(key, table, build(key, table, document.run.steps))
        for name, key, table in _named(("process",), document.process)
    }
    found = {document.baseline: Plan(entries, initial, (), "")}
    for index, alternative in enumerate(document.alternative):
        key = ("alternative", index)
        if alternative.name in found:
            raise ScenarioError(
                (*key, "name"), "another alternative, or the baseline, has this name."
            )
        if not (alternative.process or alternative.without or alternative.initial is not None):
            raise ScenarioError(key, "it changes nothing. Put [[alternative.process]] under it.")
        changed = dict(entries)
        for name in alternative.without:
            if changed.pop(name, None) is None:
                raise unknown((*key, "without"), name, changed, "process")
        for name, at, table in _named((*key, "process"), alternative.process):
            changed = _changed(changed, name, at, table, document.run.steps)
        if not changed:
            raise ScenarioError((*key, "without"), "no process is left.")
        start = initial
        if alternative.initial is not None:
            start = _initial((*key, "initial"), alternative.initial, document)
            if (start.shape[:-2] or (1,)) != (initial.shape[:-2] or (1,)):
                raise ScenarioError((*key, "initial"), "it must have the baseline's regions.")
        found[alternative.name] = Plan(changed, start, key, alternative.description)
    return found


def _named(key: Key, tables: list[dict[str, Any]]) -> list[tuple[str, Key, dict[str, Any]]]:
    found: dict[str, tuple[str, Key, dict[str, Any]]] = {}
    for index, table in enumerate(tables):
        name, at = table.get("name"), (*key, index)
        check_spelling(at, table, "name")
        if not (isinstance(name, str) and re.fullmatch(r"[^\W_][^/\n]{0,79}", name)):
            what = "a set of data" if key[-1] == "data" else "a process"
            fault = f"{what} needs a name, up to 80 characters, that starts with a letter or digit"
            given = "" if name is None else f" and has no slash, not {shown(name)}"
            raise ScenarioError((*at, "name"), f"{fault}{given}.")
        if name in found:
            raise ScenarioError(
                (*at, "name"),
                f"an earlier {'one' if key[-1] == 'data' else 'process'} has this name.",
            )
        found[name] = (name, at, {k: v for k, v in table.items() if k != "name"})
    return list(found.values())


def _changed(
    entries: dict[str, Entry], name: str, key: Key, table: dict[str, Any], steps: int
) -> dict[str, Entry]:
    """Without a type, a table changes some values. With one, it is a whole new process."""
    places = {side: table.pop(side) for side in PLACES if side in table}
    if "type" not in table:
        if name not in entries:
            check_spelling(key, table, "type")
            fault = unknown((*key, "name"), name, entries, "process").fault
            raise ScenarioError((*key, "name"), f"{fault} To add a process, give its type.")
        old = entries[name].table
        if isinstance(table.get("law"), dict) and "type" not in table["law"] and "law" in old:
            table["law"] = {**old["law"], **table["law"]}
        table = {**old, **table}
    entry = Entry(key, table, build(key, table, steps))
    if entries and name not in entries and not places:
        last = next(reversed(entries))
        raise ScenarioError(key, f'say when in the step it happens, as in after = "{last}".')
    entries = {**entries, name: entry}
    if len(places) > 1:
        raise ScenarioError(key, "give before or after, and not both.")
    order = list(entries)
    for side, other in places.items():
        order.remove(name)
        if other not in order:
            raise unknown((*key, side), other, order, "process")
        order.insert(order.index(other) + (side == "after"), name)
    return {name: entries[name] for name in order}


def _initial(key: Key, given: Any, document: Document) -> np.ndarray:
    with blamed(key):
        counts = checked("initial", array(key, given), NON_NEGATIVE)
    regions, names = len(counts) if counts.ndim == 3 else 1, document.population.regions
    if counts.ndim > 3 or (counts.ndim > 1 and counts.shape[-2] > 2):
        axes = "(region, sex, class), with one or two sexes"
        raise ScenarioError(key, f"its shape is {counts.shape}, but its axes must be {axes}.")
    if names is not None and (len(names) != regions or len(set(names)) != regions):
        raise ScenarioError(
            key,
            f"it has {regions} region{'s' * (regions > 1)}, and population.regions must give each "
            f"a name of its own, not {shown(names)}. For several regions write "
            "initial = { by_region = [...] }.",
        )
    if regions > MOST_REGIONS or counts.size > _MOST_CELLS:
        limits = f"{MOST_REGIONS} regions and {_MOST_CELLS:,} counts"
        raise ScenarioError(key, f"a scenario can have at most {limits}.")
    if regions * document.run.steps > _MOST_REGION_STEPS:
        most = _MOST_REGION_STEPS // regions
        raise ScenarioError(
            ("run", "steps"), f"{regions} regions can run for at most {most:,} steps."
        )
    return counts
