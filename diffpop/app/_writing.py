"""Write a draft as a scenario's tables, and tie each mistake to the field that holds it."""

import re
from typing import Any, NamedTuple

import numpy as np

from diffpop.app._draft import Draft
from diffpop.app._entries import BLANK, Cell, value_of
from diffpop.app._fields import ABOUT, NAME, NOISE, PSEUDO, RISK, RUN, SHAPE, START, Key, Part
from diffpop.scenario import ScenarioError
from diffpop.scenario.processes import NONE
from diffpop.scenario.schema import FORMAT_VERSION
from diffpop.scenario.values import array


class Mistake(NamedTuple):
    """What is wrong, and where: in a variant, a field if one is to blame, and perhaps a cell."""

    message: str
    variant: int = 0
    key: Key | None = None
    cell: Cell | None = None

    @property
    def is_blank(self) -> bool:
        return self.message == BLANK


def document_of(draft: Draft) -> tuple[dict[str, Any], list[Mistake]]:
    """The draft's tables, which are complete only if there are no mistakes."""
    mistakes: dict[Mistake, None] = {}

    def table(variant: int, part: Part) -> dict[str, Any]:
        values = {}
        for key, field, entry in draft.shown(variant, part):
            value, faults = value_of(field, entry, draft.shape) if entry.on else (None, {})
            for cell, fault in faults.items():
                mistakes[Mistake(fault, draft.owner(variant, key), key, cell)] = None
            if key.name == "max_litter" and not entry.on:
                value = NONE
            values |= {} if value is None else {key.name: value}
        return values

    def processes(variant: int) -> dict[str, dict[str, Any]]:
        return {
            part.name: _process(part, table(variant, part)) for part in draft.processes(variant)
        }

    table(0, SHAPE)
    base, start = processes(0), table(0, START)
    pseudo = {"pseudo_extinction": table(0, PSEUDO)} if draft.is_on(0, PSEUDO) else {}
    named = draft.shape.r > 1 or draft.entry(0, Key(SHAPE, "regions")).text
    document: dict[str, Any] = {"format_version": FORMAT_VERSION} | table(0, ABOUT)
    document |= {
        "baseline": draft.name(0),
        "population": ({"regions": draft.regions()} if named else {}) | start,
        "run": table(0, RUN) | table(0, NOISE),
        "risk": table(0, RISK) | pseudo,
        "process": [{"name": name, **values} for name, values in base.items()],
    }
    for index, variant in list(enumerate(draft.variants))[1:]:
        own, own_start = processes(index), table(index, START)
        notes = {"description": variant.description, "without": [n for n in base if n not in own]}
        document.setdefault("alternative", []).append(
            {"name": draft.name(index)}
            | {name: value for name, value in notes.items() if value}
            | ({} if own_start == start else own_start)
            | {"process": _changes(base, own)}
        )
    for index in range(len(draft.variants)):
        if not draft.name(index):
            mistakes[Mistake(BLANK, index, Key(NAME, "name"), (0, 0, 0))] = None
    return document, list(mistakes)


def placed(draft: Draft, document: dict[str, Any], error: ScenarioError) -> Mistake:
    """The scenario's own objection to a document, at its field and in the form's words."""
    path, fault, variant, tables = list(error.key), error.fault, 0, document
    if path[:1] == ["alternative"] and path[1:]:
        variant, tables, path = 1 + int(path[1]), document["alternative"][path[1]], path[2:]
    words = [step for step in path if isinstance(step, str)]
    parts = {part.name: part for part in draft.processes(variant)}
    if path[:1] == ["process"] and path[1:]:
        part = parts.get(tables["process"][path[1]]["name"])
    elif words[-1:] in (["name"], ["baseline"]):
        part, words = NAME, ["name"]
    elif "initial" in words and "regions" in fault:
        return Mistake("Give each region a name of its own.", 0, Key(SHAPE, "regions"))
    elif "pseudo_extinction" in words:
        part = PSEUDO
    else:
        settings = (ABOUT, START, RISK, RUN, SHAPE)
        part = next((p for p in settings if set(words) & set(draft.fields[p])), None)
        part = part or parts.get(fault.partition(": ")[0])
    if part is None:
        return Mistake(str(error), variant)
    shown = [key.name for key, *_ in draft.shown(variant, part)]
    names = [".".join(words[-2:]), *words[::-1], *re.findall(r"\w*_\w+", fault), ""]
    name = next(name for name in names if name in shown or not name)
    return Mistake(_reworded(draft, fault.removeprefix(f"{part.type}: ")), variant, Key(part, name))


def _reworded(draft: Draft, fault: str) -> str:
    labels = {
        name: field.label for fields in draft.fields.values() for name, field in fields.items()
    }
    fault = fault.replace('set it to "none" for Poisson litters', "switch it off")
    fault = re.sub(r"\w+_\w+", lambda m: f"“{labels[m[0]]}”" if m[0] in labels else m[0], fault)
    return fault[:1].upper() + fault[1:]


def _process(part: Part, values: dict[str, Any]) -> dict[str, Any]:
    """A process's table, with its law and its schedule put together again."""
    law = {name[4:]: values.pop(name) for name in list(values) if name.startswith("law.")}
    if (every := values.pop("every", 1)) > 1 and "number" in values:
        first = array((), values["number"])
        rest = [np.zeros(first.shape, int).tolist()] * (every - 1)
        values["number"] = {"schedule": [first.tolist(), *rest], "repeat": True}
    return {"type": part.type, **({"law": law} if law else {}), **values}


def _changes(base: dict[str, Any], own: dict[str, Any]) -> list[dict[str, Any]]:
    """The `[[alternative.process]]` tables that turn the baseline's processes into these."""
    order, changes = [name for name in base if name in own], []
    for index, (name, table) in enumerate(own.items()):
        old = base.get(name, {})
        if old.get("type") == table["type"] and old.keys() <= table.keys():
            table = {key: value for key, value in table.items() if old.get(key) != value}
        if order[index : index + 1] != [name]:
            if order:
                table = table | ({"after": order[index - 1]} if index else {"before": order[0]})
            order = [*order[:index], name, *(other for other in order[index:] if other != name)]
        changes += [{"name": name, **table}] if table else []
    # An alternative that is still a copy of the baseline must list something.
    return changes or [{"name": name} for name in order[:1]]
