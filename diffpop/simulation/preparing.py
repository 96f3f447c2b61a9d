"""Check what a user asked to run, and make the `Setup` that the engine takes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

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
from diffpop.random.samplers import TOO_MANY
from diffpop.simulation.draws import Draws, drawn, is_draws
from diffpop.simulation.model import Model
from diffpop.simulation.setup import Observers, Setup, largest_count
from diffpop.simulation.step import first_state


def prepare(
    model: Model,
    initial: Value,
    steps: int,
    key: Any,
    demographic: bool,
    environmental: bool,
    observe: Observers | None = None,
) -> Setup:
    """Check what a user asked to run, and put it in the form that the engine takes."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, as in Model(growth=...), not {model!r}.")
    for name, switch in (("demographic", demographic), ("environmental", environmental)):
        if not isinstance(switch, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    steps = whole_number("steps", steps)
    if is_draws(initial):
        initial = Draws(initial.values.reshape(-1, *on_axes(initial.at(0)).shape))
    else:
        initial = on_axes(initial)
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
    model, words = with_array_leaves(model), key_words(key)
    setup = Setup(model, initial, words, {}, steps, whole, bool(environmental))
    if not observe:
        return setup
    example = eqx.filter_eval_shape(first_state, setup)
    observers = {name: Frozen(function, example) for name, function in observe.items()}
    return dataclasses.replace(setup, observers=observers)


def on_axes(initial: Value) -> Value:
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
