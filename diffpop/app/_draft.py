"""A scenario being edited. It holds text, mistakes and all, so that nothing typed is lost."""

import contextlib
import copy
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from diffpop._errors import InputError
from diffpop.app._entries import AXES, ORIGIN, Entry, Shape, entry_for, typed_number
from diffpop.app._fields import NAME, SHAPE, SHARED, START, Field, Key, Part, fields_of

# The axis on which each of these fields chooses animals.
CHOOSERS = {"regions": "r", "sex": "s", "classes": "c"}


@dataclasses.dataclass
class Variant:
    """The baseline, or an alternative, which holds only what differs from it.

    Attributes:
        order: Its processes, on or off, in the order of events. None is the baseline's.
    """

    entries: dict[Key, Entry]
    order: list[Part] | None = None
    description: str = ""


@dataclasses.dataclass
class Draft:
    """The baseline and its alternatives, each known by its position. The baseline is 0.

    Attributes:
        shape: The last structure that was valid.
        others: The scenario's tables that the form does not show, such as `[optimize]`.
    """

    shape: Shape
    fields: dict[Part, dict[str, Field]]
    variants: list[Variant]
    others: dict[str, Any] = dataclasses.field(default_factory=dict)

    def owner(self, variant: int, key: Key) -> int:
        """The variant whose entry this one uses."""
        return variant if key in self.variants[variant].entries else 0

    def entry(self, variant: int, key: Key) -> Entry:
        return self.variants[self.owner(variant, key)].entries[key]

    def field(self, key: Key) -> Field:
        return self.fields[key.part][key.name] if key.name else Field("")

    def name(self, variant: int) -> str:
        return self.entry(variant, Key(NAME, "name")).text.strip()

    def order(self, variant: int) -> list[Part]:
        return self.variants[variant].order or self.variants[0].order or []

    def is_possible(self, part: Part) -> bool:
        return part.type != "Migration" or self.shape.r > 1

    def is_on(self, variant: int, part: Part) -> bool:
        return self.is_possible(part) and self.entry(variant, Key(part)).on

    def processes(self, variant: int) -> list[Part]:
        """Those that are switched on, in order."""
        return [part for part in self.order(variant) if self.is_on(variant, part)]

    def regions(self) -> list[str]:
        names = self.entry(0, Key(SHAPE, "regions")).cells
        return [names[r, 0, 0].strip() or f"Region {r + 1}" for r in range(self.shape.r)]

    def animals(self) -> float:
        """The baseline's starting total, without the cells that are not numbers."""
        key, total = Key(START, "initial"), 0.0
        entry, field = self.entry(0, key), self.field(key)
        for cell in entry.in_use(field, self.shape):
            with contextlib.suppress(InputError):
                total += typed_number(entry.cells[cell], field)
        return total

    def shown(self, variant: int, part: Part) -> Iterator[tuple[Key, Field, Entry]]:
        """A part's values that mean something with this structure. Only these are run."""
        entries = {name: self.entry(variant, Key(part, name)) for name in self.fields[part]}
        amount = entries.get("number") or entries.get("rate") or entries.get("level") or Entry()
        for name, entry in entries.items():
            field = self.fields[part][name]
            meant = not field.needs or bool(self.shape.varies(field.needs))
            if field.kind in ("sex", "ticks"):
                # A choice of males must not lapse unseen when the males do.
                chosen = entry.kept is not None or entry.text not in ("", "true")
                meant = (meant or chosen) and CHOOSERS[name] not in self.shape.varies(amount.axes)
            if name == "every":
                meant = amount.kept is None
            if meant and (entry.on or field.optional):
                yield Key(part, name), field, entry

    def edit(self, variant: int, key: Key, change: Mapping[str, Any]) -> None:
        """Set a `cell` to a `value`, or the switch or an `axis` to be `on`."""
        variant = 0 if key.part in SHARED else variant
        entry, field = copy.deepcopy(self.entry(variant, key)), self.field(key)
        if "cell" in change:
            r, s, c = map(int, change["cell"].split(","))
            entry.cells[r, s, c] = str(change["value"])
        elif "axis" in change:
            axes = set(entry.axes) - {change["axis"]} | (
                {change["axis"]} if change["on"] else set()
            )
            entry.axes = "".join(axis for axis in AXES if axis in axes)
        else:
            entry.on = bool(change["on"])
        self.variants[variant].entries[key] = entry.grow(field, self.shape) if key.name else entry
        if key.part == SHAPE and key.name in AXES:
            with contextlib.suppress(InputError):
                self._reshape(key.name, int(typed_number(entry.text, field)))

    def differs(self, variant: int, key: Key) -> bool:
        """Whether an alternative has its own value in place of one of the baseline's."""
        inherits = key in self.variants[0].entries and key.part != NAME
        return inherits and self.owner(variant, key) > 0

    def reset(self, variant: int, key: Key) -> None:
        if self.differs(variant, key):
            del self.variants[variant].entries[key]

    def add_alternative(self, like: int) -> int:
        """Add a copy of a variant, and return its position."""
        new = copy.deepcopy(self.variants[like]) if like else Variant({})
        names = {self.name(index) for index in range(len(self.variants))}
        name = next(n for i in itertools.count(1) if (n := f"Alternative {i}") not in names)
        new.entries[Key(NAME, "name")], new.description = Entry(cells={ORIGIN: name}), ""
        self.variants.append(new)
        return len(self.variants) - 1

    def offer(self, part: Part, axes: str = "") -> None:
        """Give the baseline the entries of a process that is switched off."""
        entries = self.variants[0].entries
        entries[Key(part)] = Entry(on=False)
        for name, field in self.fields.setdefault(part, fields_of(part)).items():
            entry = entries[Key(part, name)] = entry_for(field, None, self.shape)
            entry.axes = axes if name == "number" else entry.axes
            entry.grow(field, self.shape)

    def add_harvest(self, variant: int) -> None:
        """Add a random harvest, which is on in this variant."""
        taken = {part.name for part in self.fields}
        name = next(n for i in itertools.count(2) if (n := f"random harvest {i}") not in taken)
        part = Part(name, "Quota")
        self.offer(part)
        for order in filter(None, (each.order for each in self.variants)):
            quotas = [index for index, other in enumerate(order) if other.type == "Quota"]
            order.insert(quotas[-1] + 1 if quotas else len(order), part)
        self.edit(variant, Key(part), {"on": True})

    def move_earlier(self, variant: int, part: Part) -> None:
        active, order = self.processes(variant), list(self.order(variant))
        if part in active[1:]:
            order.remove(part)
            order.insert(order.index(active[active.index(part) - 1]), part)
            self.variants[variant].order = order

    def _reshape(self, axis: str, size: int) -> None:
        self.shape = self.shape._replace(**{axis: size})
        for variant in self.variants:
            for key, entry in variant.entries.items():
                if key.name:
                    entry.grow(self.field(key), self.shape)
