"""One value of a scenario as the text that a person typed, and back."""

import dataclasses
import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from diffpop._errors import InputError
from diffpop.app._fields import Field
from diffpop.readers.numbers import readings
from diffpop.scenario.values import array

AXES = "rsc"
ORIGIN = (0, 0, 0)
BLANK = "Fill this in."

Cell: TypeAlias = tuple[int, int, int]


class Shape(NamedTuple):
    """The numbers of regions, sexes and classes."""

    r: int
    s: int
    c: int

    def varies(self, axes: str) -> str:
        """Those of the axes that are longer than 1."""
        return "".join(axis for axis in AXES if axis in axes and getattr(self, axis) > 1)


@dataclasses.dataclass
class Entry:
    """A value as typed. Cells that go out of use stay, so that they can come back.

    Attributes:
        axes: Those along which it differs.
        kept: A value that the form cannot edit, such as a trend, as the scenario gave it.
    """

    on: bool = True
    axes: str = ""
    cells: dict[Cell, str] = dataclasses.field(default_factory=dict)
    kept: Any = None

    @property
    def text(self) -> str:
        return self.cells.get(ORIGIN, "")

    def extent(self, field: Field, shape: Shape) -> Cell:
        if field.kind == "links":
            return shape.r, shape.r, 1
        r, s, c = (size if axis in self.axes else 1 for axis, size in zip(AXES, shape, strict=True))
        return r, s, c

    def in_use(self, field: Field, shape: Shape) -> list[Cell]:
        r, s, c = self.extent(field, shape)
        return list(itertools.product(range(r), range(s), range(c)))

    def grow(self, field: Field, shape: Shape) -> "Entry":
        """Give text to each cell in use that has none."""
        for cell in self.in_use(field, shape):
            if cell not in self.cells:
                r, s, c = cell
                last = (r - 1, s, c) if r else (r, s - 1, c) if s else (r, s, c - 1)
                copied = self.cells.get(last, field.start)
                self.cells[cell] = copied if field.fill is None or cell == ORIGIN else field.fill
        return self


def entry_for(field: Field, given: Any, shape: Shape, fixed: str = "") -> Entry:
    """The entry for a scenario's value, or for None if it has none.

    A value that differs along one of the `fixed` axes is kept as it is.
    """
    if given is None:
        start = "false" if field.kind == "switch" else field.start
        return Entry(not field.optional, field.always, {ORIGIN: start}).grow(field, shape)
    if field.kind == "text" and isinstance(given, list):
        return Entry(axes="r", cells={(r, 0, 0): name for r, name in enumerate(given)})
    if field.kind in ("text", "sex", "switch"):
        return Entry(cells={ORIGIN: str(given).lower() if field.kind == "switch" else given})
    values = _ticks(field, given, shape) if field.kind == "ticks" else _values(field, given, shape)
    if values is None:
        return Entry(kept=given)
    differs = "" if field.kind == "links" else Shape(*values.shape).varies(AXES)
    if not set(differs) <= set(field.axes + field.always) - set(fixed):
        return Entry(kept=given)
    entry = Entry(axes="".join(axis for axis in AXES if axis in differs + field.always))
    values = np.broadcast_to(values, entry.extent(field, shape))
    entry.cells = {
        cell: str(values[cell].item()).lower().removesuffix(".0")
        for cell in entry.in_use(field, shape)
    }
    return entry


def value_of(field: Field, entry: Entry, shape: Shape) -> tuple[Any, dict[Cell, str]]:
    """An entry as a scenario writes it, or None to leave it out; and what is wrong, by cell."""
    if entry.kept is not None:
        return entry.kept, {}
    cells = entry.in_use(field, shape)
    texts = [entry.cells[cell].strip() for cell in cells]
    if field.kind == "switch":
        return entry.text == "true", {}
    if field.kind in ("text", "sex"):
        return texts if field.always else texts[0] or None, {}
    if field.kind == "ticks":
        chosen = [index for index, text in enumerate(texts) if text == "true"]
        return None if len(chosen) == len(cells) else chosen, {} if chosen else {
            ORIGIN: "Tick one."
        }
    numbers, faults = [], {}
    for cell, text in zip(cells, texts, strict=True):
        try:
            numbers.append(typed_number(text, field))
            if field.kind == "class" and numbers[-1] >= shape.c:
                raise InputError("Choose a class.")
        except InputError as error:
            faults[cell] = str(error)
    return (None if faults else _written(field, numbers, entry.extent(field, shape))), faults


def typed_number(text: str, field: Field, share: bool = False) -> float:
    """The number in a box. A decimal comma is accepted unless it may mark thousands.

    A percentage is accepted for a chance, or for any other `share`.
    """
    if not (text := text.strip()):
        raise InputError(BLANK)
    share = text.endswith("%") and (share or field.domain.high == 1)
    found = readings(text.removesuffix("%").strip() if share else text)
    if not found:
        raise InputError(f"“{text[:40]}” is not a number.")
    if "," in text and len(set(found.values())) > 1:
        raise InputError(f"“{text}” reads two ways. Write {found['.']:.12g} or {found[',']:.12g}.")
    number = found.get(".", found.get(",", 0.0)) / (100 if share else 1)
    if not field.domain.contains(number):
        raise InputError(f"{text} must be {str(field.domain).removeprefix('finite and ')}.")
    if field.kind not in ("whole", "class"):
        return number
    if not number.is_integer():
        raise InputError(f"{text} must be a whole number.")
    return int(number)


def _values(field: Field, given: Any, shape: Shape) -> np.ndarray | None:
    try:
        values = array((), given)
    except InputError:
        return None
    if field.kind == "links":
        return values[..., None] if values.shape == (shape.r, shape.r) else None
    if values.ndim and not (field.axes or field.always):
        return None
    if field.flat and values.ndim == 1:
        along = field.axes + field.always
        values = values.reshape([-1 if axis in along else 1 for axis in AXES])
    values = values.reshape((1,) * (3 - values.ndim) + values.shape)
    fits = values.ndim == 3 and all(n in (1, m) for n, m in zip(values.shape, shape, strict=True))
    return values if fits else None


def _ticks(field: Field, given: Any, shape: Shape) -> np.ndarray | None:
    chosen = given if isinstance(given, list) else [given]
    ticks = np.isin(np.arange(getattr(shape, field.always)), chosen)
    along = [-1 if axis == field.always else 1 for axis in AXES]
    return ticks.reshape(along) if chosen == sorted(chosen) else None


def _written(field: Field, numbers: list[float], extent: Cell) -> Any:
    """Numbers without the leading axes that they do not need, and whole ones without a point."""
    numbers = [int(n) if n == int(n) and abs(n) < 1e15 else n for n in numbers]
    if len(numbers) == 1 or field.flat:
        return numbers if numbers[1:] else numbers[0]
    values = np.array(numbers, object).reshape(extent)
    if field.kind == "links":
        return values[..., 0].tolist()
    if extent[1:] == (1, 1) and field.kind == "number":
        return {"by_region": numbers}
    return (values if extent[0] > 1 else values[0] if extent[1] > 1 else values[0, 0]).tolist()
