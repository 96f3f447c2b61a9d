"""What a user asked to run, checked and in the form that the engine takes."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._jaxprs.frozen import Frozen
from diffpop._parameters import (
    NON_NEGATIVE,
    Value,
    checked,
    is_schedule,
    is_traced,
    whole_number,
    with_array_leaves,
)
from diffpop.random.philox import key_words
from diffpop.random.samplers import FLOAT32_COUNTS, TOO_MANY
from diffpop.simulation.draws import Draws, drawn, is_draws
from diffpop.simulation.model import Model
from diffpop.simulation.state import State

Observers: TypeAlias = Mapping[str, Callable[[State], Value]]


class Setup(eqx.Module):
    """Everything that decides a replicate but its index. Its arrays are data; the rest compiles."""

    model: Model
    initial: Any
    words: Array
    observers: dict[str, Frozen]
    steps: int = eqx.field(static=True)
    demographic: bool = eqx.field(static=True)
    environmental: bool = eqx.field(static=True)
    relaxed: bool = eqx.field(static=True)

    @property
    def whole(self) -> bool:
        """Whether counts must stay whole numbers. The relaxed estimator has noise without them."""
        return self.demographic and not self.relaxed

    @property
    def cells(self) -> int:
        """How many counts the population has: regions times sexes times classes."""
        return math.prod(jax.tree.leaves(self.initial)[0].shape[-3:])

    def refuse_draws(self, by: str) -> None:
        if any(map(is_draws, jax.tree.leaves((self.model, self.initial), is_leaf=is_draws))):
            raise InputError(f"{by} follows one set of parameters: choose one with Draws.at.")


def prepare(
    model: Model,
    initial: Value,
    steps: int,
    key: Any,
    demographic: bool,
    environmental: bool,
    observe: Observers | None = None,
    relaxed: bool = False,
) -> Setup:
    """Check what a user asked to run, and put it in the form that the engine takes."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, as in Model(growth=...), not {model!r}.")
    for name, switch in (("demographic", demographic), ("environmental", environmental)):
        if not isinstance(switch, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    steps = whole_number("steps", steps)
    if is_draws(initial):
        initial = Draws(initial.values.reshape(-1, *_on_axes(initial.at(0)).shape))
    else:
        initial = _on_axes(initial)
    one_model, counts = drawn((model, initial), 0)
    for name in model:
        for node in jax.tree.leaves(one_model[name], is_leaf=is_schedule):
            if is_schedule(node) and not node.repeat and len(node.values) < steps:
                raise InputError(
                    f"{name} has a Schedule of {len(node.values)} steps, but the run has {steps}."
                )
    whole = bool(demographic) and _has_whole_animals(one_model)
    if whole and not is_traced(counts) and counts.sum() > largest_count():
        raise InputError(f"initial has {counts.sum():.0f} animals. {TOO_MANY}")
    cells: Any = np.zeros(counts.shape, jnp.result_type(float))
    example = State(cells, cells[0, 0, 0].astype(np.int32), cells)
    return Setup(
        with_array_leaves(model),
        initial,
        key_words(key),
        {name: Frozen(function, example) for name, function in (observe or {}).items()},
        steps,
        whole,
        bool(environmental),
        relaxed,
    )


def _on_axes(initial: Value) -> Value:
    counts = checked("initial", initial, NON_NEGATIVE)
    if counts.ndim > 3 or not counts.size:
        raise InputError(f"initial has shape {counts.shape}; its axes are (region, sex, class).")
    return counts.reshape((1,) * (3 - counts.ndim) + counts.shape)


def _has_whole_animals(model: Model) -> bool:
    continuous = [name for name in model if model[name].whole_animals is False]
    counted = [name for name in model if model[name].whole_animals]
    if continuous and counted:
        raise InputError(
            f"{counted[0]} draws whole animals, but {continuous[0]} makes abundance continuous. "
            f"Give {continuous[0]} a demographic variance, or pass demographic=False."
        )
    return not continuous


def largest_count() -> float:
    dtype = jnp.result_type(float)
    return FLOAT32_COUNTS if dtype == jnp.float32 else float(jnp.finfo(dtype).max)
