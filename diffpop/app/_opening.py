"""Make a draft: from a scenario, with all that it holds, or blank."""

from typing import Any

import numpy as np

from diffpop._errors import InputError
from diffpop.app._draft import CHOOSERS, Draft, Variant
from diffpop.app._entries import Entry, Shape, entry_for
from diffpop.app._fields import (
    ABOUT,
    MOST_CLASSES,
    MOST_REGIONS,
    NAME,
    NOISE,
    OFFERED,
    PSEUDO,
    RISK,
    RUN,
    SHAPE,
    START,
    Field,
    Key,
    Part,
    declared,
    fields_of,
)
from diffpop.scenario import Scenario
from diffpop.scenario.alternatives import plans
from diffpop.scenario.processes import NONE
from diffpop.scenario.values import array

_EDITED = (
    "title",
    "description",
    "baseline",
    "population",
    "run",
    "risk",
    "process",
    "alternative",
)
_BLANK = {
    "format_version": 1,
    "population": {"initial": [[0] * 4] * 2},
    "run": {"steps": 50, "replicates": 2000},
    "process": [
        {
            "name": "life",
            "type": "AgeStructured",
            **dict.fromkeys(("survival", "births", "newborn_survival", "female_fraction"), 0),
        }
    ],
}


def blank_draft() -> Draft:
    """Two sexes in four age classes, with nothing that describes a species filled in."""
    draft = draft_of(Scenario(_BLANK))
    for key, entry in draft.variants[0].entries.items():
        if key.part == START or (key.part.name == "life" and key.name in _BLANK["process"][0]):
            entry.cells = dict.fromkeys(entry.cells, "")
    return draft


def draft_of(scenario: Scenario) -> Draft:
    """A draft that runs as the scenario does."""
    settings, found = scenario.settings, plans(scenario.settings)
    shapes = {Shape(*(1,) * (3 - p.initial.ndim), *p.initial.shape) for p in found.values()}
    shape = max(shapes)
    if len(shapes) > 1 or shape.r > MOST_REGIONS or shape.c > MOST_CLASSES:
        raise InputError(
            f"The app edits up to {MOST_REGIONS} regions and {MOST_CLASSES} classes, the same in "
            "every alternative. Run this scenario with 'diffpop simulate'."
        )
    run, pseudo = settings.run.model_dump(), settings.risk.pseudo_extinction
    shared = {
        ABOUT: {"title": settings.title, "description": settings.description},
        SHAPE: {**shape._asdict(), "regions": settings.population.regions},
        NOISE: {name: run.pop(name) for name in fields_of(NOISE)},
        RISK: {"threshold": settings.risk.threshold},
        PSEUDO: pseudo.model_dump() if pseudo else {"females": 2},
        RUN: run,
    }
    variants = [
        {NAME: {"name": name}, START: {"initial": plan.initial.tolist()}}
        | {Part(n, one.table["type"]): _flat(one.table) for n, one in plan.entries.items()}
        for name, plan in found.items()
    ]
    variants[0] |= shared
    others = {k: v for k, v in scenario.to_dict().items() if k not in ("format_version", *_EDITED)}
    draft = Draft(shape, _fields(variants), [], others)
    for tables, plan in zip(variants, found.values(), strict=True):
        entries = {}
        for part, table in tables.items():
            entries |= _entries(draft, part, table)
        order = [part for part in tables if part.name]
        draft.variants.append(Variant(entries, order, plan.description))
    draft.entry(0, Key(PSEUDO)).on = pseudo is not None
    _offer(draft)
    for variant in draft.variants[1:]:
        _keep_differences(variant, draft.variants[0])
    return draft


def _flat(table: dict[str, Any]) -> dict[str, Any]:
    """A process's values, with its law's beside them, and a regular schedule as `every`."""
    values = {k: v for k, v in table.items() if k not in ("type", "law") and v != NONE}
    values |= {f"law.{name}": value for name, value in table.get("law", {}).items()}
    if table["type"] == "AgeStructured":
        values["max_litter"] = (
            None if table.get("max_litter") == NONE else table.get("max_litter", 1)
        )
    elif table.get("max_litter") == NONE:
        values["max_litter"] = NONE
    number = values.get("number")
    if table["type"] in ("Quota", "Stocking") and isinstance(number, dict) and number.get("repeat"):
        first, *rest = number["schedule"]
        if len(rest) < 1000 and not any(np.any(array((), step)) for step in rest):
            values |= {"number": first, "every": 1 + len(rest)}
    return values


def _fields(variants: list[dict[Part, dict[str, Any]]]) -> dict[Part, dict[str, Field]]:
    """The form's own fields for each part, and a plain one for any other key that it has."""
    fields: dict[Part, dict[str, Field]] = {}
    for tables in variants:
        for part, table in tables.items():
            known = fields.setdefault(part, fields_of(part))
            for name, value in table.items():
                kind = "switch" if isinstance(value, bool) else "number"
                plain = Field(name.replace("_", " ").replace(".", " "), kind=kind)
                known.setdefault(name, declared(part, name, plain))
    return fields


def _entries(draft: Draft, part: Part, table: dict[str, Any]) -> dict[Key, Entry]:
    fixed = "".join(axis for name, axis in CHOOSERS.items() if part.name and name in table)
    entries, own = {Key(part): Entry()}, fields_of(part)
    for name, field in draft.fields[part].items():
        given = table.get(name)
        entry = entry_for(field, given, draft.shape, "" if name in CHOOSERS else fixed)
        entry.on &= name in own or given is not None
        entries[Key(part, name)] = entry
    return entries


def _offer(draft: Draft) -> None:
    order = draft.order(0)
    for part, axes in OFFERED.items():
        repeated = part.type != "Quota" and any(other.type == part.type for other in order)
        if not repeated and all(other.name != part.name for other in order):
            draft.offer(part, axes)
            for name in draft.fields[part].keys() - fields_of(part).keys():
                draft.entry(0, Key(part, name)).on = False
            moves = [index for index, other in enumerate(order) if other.type == "Migration"]
            order.insert(moves[0] if moves else len(order), part)


def _keep_differences(variant: Variant, baseline: Variant) -> None:
    """Drop what an alternative shares with the baseline, so that it follows the baseline there."""
    order, following = variant.order or [], None
    for part in reversed(baseline.order or ()):
        if all(other.name != part.name for other in order):
            variant.entries[Key(part)] = Entry(on=False)
            order.insert(order.index(following) if following else len(order), part)
        following = part if part in order else following
    variant.entries = {k: v for k, v in variant.entries.items() if v != baseline.entries.get(k)}
    variant.order = None if order == baseline.order else order
