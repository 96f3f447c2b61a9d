"""Lay out one tab of a draft as the groups, boxes and tables that `form.html` draws."""

import contextlib
import dataclasses
import itertools
import json
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from diffpop._errors import InputError
from diffpop.app._draft import Draft
from diffpop.app._entries import AXES, Cell, Entry, typed_number
from diffpop.app._fields import NAME, PSEUDO, SETTINGS, SHARED, TABS, Field, Key, Part, home_of
from diffpop.app._writing import Mistake

_AXIS_NAMES = {"r": "region", "s": "sex", "c": "class"}
_SEXES = ("Females", "Males")


class Box(NamedTuple):
    """One place to type. `label` tells it from its field's others, and `title` from all.

    `value` is where its slider stands.
    """

    key: Key
    cell: str
    text: str
    label: str
    title: str
    state: str
    value: float = 0.0


class Sheet(NamedTuple):
    """A table of boxes, under rows of headings that each span some columns."""

    caption: str
    headings: list[list[tuple[str, int]]]
    rows: list[tuple[str, list[Box]]]


@dataclasses.dataclass
class Item:
    """A field as it stands. Its `sheets` may hold the boxes of the items that follow, too."""

    key: Key
    field: Field
    entry: Entry
    differs: bool
    faults: list[str]
    toggles: list[tuple[str, str, bool]]
    kept: str
    boxes: dict[Cell, Box]
    slider: dict[str, float] | None = None
    tabled: bool = False
    sheets: list[Sheet] = dataclasses.field(default_factory=list)


class Group(NamedTuple):
    """What one part has on a tab. `switch` is None if the part cannot be switched there."""

    heading: str
    summary: str
    shared: bool
    switch: Item | None
    faults: list[str]
    items: list[Item]


def cell_name(draft: Draft, axes: str, cell: Sequence[int]) -> str:
    """Which animals a cell is for, as in `North, females, class 3`."""
    r, s, c = cell
    names = {"r": draft.regions()[r], "s": _SEXES[s].lower(), "c": f"class {c + 1}"}
    return ", ".join(names[axis] for axis in draft.shape.varies(axes))


def tab_of(draft: Draft, key: Key) -> str:
    return draft.field(key).tab or home_of(key.part)[0]


@dataclasses.dataclass
class Layout:
    """A variant of a draft, with the mistakes to show beside its fields."""

    draft: Draft
    variant: int
    mistakes: list[Mistake]

    def __post_init__(self) -> None:
        self._at: dict[Key, list[Mistake]] = {}
        for mistake in self.mistakes:
            key = mistake.key
            if key and (mistake.variant == self.variant or self._inherited(mistake.variant, key)):
                self._at.setdefault(key, []).append(mistake)

    def tabs(self) -> list[tuple[str, str, str]]:
        """Each tab's name and title, and the worst state of its fields."""
        return [
            (
                tab,
                title,
                _state([m for k, ms in self._at.items() for m in ms if self._is_on_tab(k, tab)]),
            )
            for tab, title in TABS.items()
        ]

    def name(self) -> Item:
        return self._item(Key(NAME, "name"))

    def classes(self) -> list[tuple[str, str]]:
        """The index of each class, and its name, which counts from 1."""
        return [(str(c), f"Class {c + 1}") for c in range(self.draft.shape.c)]

    def groups(self, tab: str) -> Iterator[Group]:
        draft, variant = self.draft, self.variant
        active = draft.processes(variant)
        breeding = [part for part in active if home_of(part)[0] == "rates"]
        for part in (*SETTINGS, *draft.order(variant)):
            home, heading, summary = home_of(part)
            on = draft.is_on(variant, part)
            keys = [key for key, *_ in draft.shown(variant, part) if tab_of(draft, key) == tab]
            if not draft.is_possible(part) or not (home == tab or (on and keys)):
                continue
            # The one process that breeds needs no switch, and no name.
            alone = breeding == [part] and not draft.differs(variant, Key(part))
            switched = home == tab and (part == PSEUDO or bool(part.name)) and not alone
            items = self._with_sheets([self._item(key) for key in keys]) if on else []
            yield Group(
                "" if alone else heading,
                summary * (home == tab),
                bool(variant) and part in SHARED,
                self._item(Key(part)) if switched else None,
                [m.message for m in self._at.get(Key(part), ()) if home == tab],
                items,
            )

    def _inherited(self, variant: int, key: Key) -> bool:
        known = key in self.draft.variants[0].entries
        return known and variant == 0 == self.draft.owner(self.variant, key)

    def _is_on_tab(self, key: Key, tab: str) -> bool:
        return key.part != NAME and tab_of(self.draft, key) == tab

    def _item(self, key: Key) -> Item:
        draft, mistakes = self.draft, self._at.get(key, [])
        field, entry = draft.field(key), draft.entry(self.variant, key)
        editable = bool(key.name) and entry.on and entry.kept is None
        boxes = {
            cell: self._box(key, field, entry, cell)
            for cell in (entry.in_use(field, draft.shape) if editable else ())
        }
        faults = [
            ": ".join(filter(None, (boxes[m.cell].label if m.cell in boxes else "", m.message)))
            for m in mistakes
            if not m.is_blank
        ]
        axes = draft.shape.varies(field.axes) if editable else ""
        item = Item(
            key,
            field,
            entry,
            draft.differs(self.variant, key),
            [fault[:1].upper() + fault[1:] for fault in faults[:3]],
            [(axis, _AXIS_NAMES[axis], axis in entry.axes) for axis in axes],
            "" if entry.kept is None else textwrap.shorten(json.dumps(entry.kept), 200),
            boxes,
        )
        by_class = "c" in draft.shape.varies(entry.axes) and field.kind != "ticks"
        item.tabled = editable and (by_class or field.kind == "links")
        item.slider = self._slider(item) if field.slider and not item.tabled else None
        return item

    def _box(self, key: Key, field: Field, entry: Entry, cell: Cell) -> Box:
        label = cell_name(self.draft, entry.axes, cell) if field.kind != "links" else ""
        if field.kind == "links":
            label = "from {} to {}".format(*(self.draft.regions()[r] for r in cell[:2]))
        if field.kind == "text" and field.always:
            label = f"Region {cell[0] + 1}"
        state = _state([m for m in self._at.get(key, ()) if m.cell in (cell, None)])
        title = ", ".join(filter(None, (field.label, label)))
        box = Box(key, ",".join(map(str, cell)), entry.cells[cell], label, title, state)
        with contextlib.suppress(InputError):
            box = box._replace(value=typed_number(box.text, field)) if field.slider else box
        return box

    def _slider(self, item: Item) -> dict[str, float]:
        field, values = item.field, [0.0, *(box.value for box in item.boxes.values())]
        top = field.slider * (max(self.draft.animals(), 10) if field.animals else 1)
        step = 1 if field.animals else 0.01
        low = max(field.domain.low, -1) + step * field.domain.open
        return {"min": low, "max": math.ceil(max(top, *values)), "step": step}

    def _with_sheets(self, items: list[Item]) -> list[Item]:
        tabled = [item for item in items if item.tabled]
        for _, together in itertools.groupby(tabled, lambda item: item.field.merged or item.key):
            first, *rest = together
            first.sheets = self._links(first) or self._sheets([first, *rest])
        return items

    def _links(self, item: Item) -> list[Sheet]:
        if item.field.kind != "links":
            return []
        names = self.draft.regions()
        rows = [
            (f"From {name}", [item.boxes[i, j, 0] for j in range(len(names))])
            for i, name in enumerate(names)
        ]
        return [Sheet("", [[(f"To {name}", 1) for name in names]], rows)]

    def _sheets(self, items: list[Item]) -> list[Sheet]:
        """A table for what all regions share, and one for each region's own values."""
        shape, sheets = self.draft.shape, []
        regional = [item for item in items if "r" in shape.varies(item.entry.axes)]
        common = [item for item in items if item not in regional]
        places = [("All regions" * (shape.r > 1), 0, common)]
        places += [(name, r, regional) for r, name in enumerate(self.draft.regions())]
        for caption, r, members in (place for place in places if place[2]):
            widths = [item.entry.extent(item.field, shape)[AXES.index("s")] for item in members]
            columns = [(m, s) for m, n in zip(members, widths, strict=True) for s in range(n)]
            headings: list[Any] = [
                [(m.field.label, n) for m, n in zip(members, widths, strict=True)]
                * (len(items) > 1),
                [(_SEXES[s] * (n > 1), 1) for n in widths for s in range(n)] * (max(widths) > 1),
            ]
            rows = [
                (f"Class {c + 1}", [member.boxes[r, s, c] for member, s in columns])
                for c in range(shape.c)
            ]
            sheets.append(Sheet(caption, [row for row in headings if row], rows))
        return sheets


def order_of_events(draft: Draft, variant: int) -> list[tuple[Part, str]]:
    """Each process that is on, with what to call it."""
    return [
        (part, home_of(part)[1] + " (births and deaths)" * (home_of(part)[0] == "rates"))
        for part in draft.processes(variant)
    ]


def _state(mistakes: list[Mistake]) -> str:
    return "" if not mistakes else "blank" if all(m.is_blank for m in mistakes) else "wrong"
