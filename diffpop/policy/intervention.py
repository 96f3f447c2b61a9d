"""What all management shares: which animals it acts on, and what the manager knows of them."""

import abc
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, check_choice
from diffpop._parameters import Value, is_traced, whole_number
from diffpop.demography.rates import check_switches, clipped, published
from diffpop.simulation import Chance, Process, State

SEXES = ("female", "male")
AXES = ("region", "sex", "class")


def indices(name: str, value: Any) -> tuple[int, ...] | None:
    """One index or several, as a tuple that can be static."""
    if value is None:
        return None
    several = not is_traced(value) and np.iterable(value) and not isinstance(value, str)
    chosen = tuple(whole_number(name, entry) for entry in (value if several else [value]))
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"{name} must list one or more indices, each once, not {value!r}.")
    return chosen


class Intervention(Process):
    """A manager's action on chosen animals, decided on the true counts or on a survey."""

    _: KW_ONLY
    classes: Any = eqx.field(static=True, default=None, converter=lambda v: indices("classes", v))
    sex: str | None = eqx.field(static=True, default=None)
    surveyed: bool = eqx.field(static=True, default=False)
    counted: str = eqx.field(static=True, default="all")

    def __check_init__(self) -> None:
        check_switches(self, "surveyed")
        check_choice(f"{type(self).__name__}: counted", self.counted, ("all", "selected"))
        if self.sex is not None:
            check_choice(f"{type(self).__name__}: sex", self.sex, SEXES)

    def initial_memory(self, state: State, chance: Chance) -> Any:
        return jnp.zeros_like(state.counts) if self.surveyed else None

    def __call__(self, state: State, chance: Chance) -> State:
        for axis, chosen, size in zip(AXES, self._selection(), state.counts.shape, strict=True):
            if chosen is not None and max(chosen) >= size:
                missing = "males" if axis == "sex" else f"{axis} {max(chosen)}, counting from 0"
                raise InputError(
                    f"The population has shape {state.counts.shape} (region, sex, class), so it "
                    f"has no {missing}."
                )
        if not self.surveyed:
            return self._act(state, chance, state.counts)
        # Without this record, an old survey would have the same surplus taken again and again.
        estimate = published(state, "survey", "a Survey")
        since = jnp.where(state.shared["survey_age"] == 0, 0.0, state.memory)
        after = self._act(state, chance, estimate + since)
        return after.remember(since + after.counts - state.counts)

    @abc.abstractmethod
    def _act(self, state: State, chance: Chance, seen: Array) -> State:
        """The action, when the manager believes that the counts are `seen`."""

    def _selection(self) -> tuple[tuple[int, ...] | None, ...]:
        """The chosen indices on each axis. None stands for all."""
        return None, None if self.sex is None else (SEXES.index(self.sex),), self.classes

    def _pick(self, counts: Array, axes: tuple[int, ...] = (0, 1, 2)) -> Array:
        """The chosen animals' part of `counts`."""
        for axis in axes:
            if (chosen := self._selection()[axis]) is not None:
                counts = counts[(slice(None),) * axis + (np.array(chosen),)]
        return counts

    def _place(self, animals: Array, state: State) -> Array:
        """Undo `_pick`, with zeros for the animals that were not chosen."""
        for axis, chosen in enumerate(self._selection()):
            if chosen is not None:
                shape = (
                    *animals.shape[:axis],
                    state.counts.shape[axis],
                    *animals.shape[axis + 1 :],
                )
                where = (slice(None),) * axis + (np.array(chosen),)
                animals = jnp.zeros(shape).at[where].set(animals, unique_indices=True)
        return animals

    def _abundance(self, seen: Array, limit: Array) -> Array:
        """The abundance to compare with a limit: one for each of the limit's entries."""
        own = tuple(axis for axis in (1, 2) if self.counted == "selected" or limit.shape[axis] > 1)
        return pooled(self._pick(seen, (0, *own)), limit.shape)


def regions_field() -> Any:
    return eqx.field(static=True, default=None, converter=lambda v: indices("regions", v))


def pooled(counts: Array, shape: tuple[int, ...]) -> Array:
    """`counts` summed along the axes on which `shape` has length 1."""
    return clipped(counts.sum(tuple(axis for axis in range(3) if shape[axis] == 1), keepdims=True))


def above(chance: Chance, abundance: Array, threshold: Array) -> Array:
    return chance.below(-abundance, -threshold, animals=True)


def catch(chance: Chance, pool: Array, number: Array) -> Array:
    """A whole `number` of the `pool`, or all. Along its axes of length 1 they come at random."""
    axes = tuple(axis for axis in range(3) if number.shape[axis] < pool.shape[axis])
    taken = chance.sample(pool, number, axes) if axes else jnp.where(number >= pool, pool, number)
    # With none wanted and none there, a little more of either still takes nothing.
    return jnp.where((number == 0) & (pool == 0), 0.0, taken)


def applied(name: str, setting: Value, number: Array) -> Value:
    """A setting that modifies `number`, refused if it would turn one quota into several."""
    for axis, own, given in zip(AXES, np.shape(setting), number.shape, strict=False):
        if own > given:
            raise InputError(
                f"{name} differs by {axis}, so the number of animals must be set by {axis} too."
            )
    return setting
