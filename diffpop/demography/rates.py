"""Arithmetic on vital rates that several processes share, safe to differentiate at its edges."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import Value, checked, is_schedule, is_traced, whole_number
from diffpop.simulation import State


def known(name: str, value: Value) -> Any:
    """A parameter's numbers for all its steps, or None if it is absent or traced."""
    value = value.values if is_schedule(value) else value
    return None if value is None or is_traced(value) else checked(name, value)


def check_switches(process: Any, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(process, name), bool):
            owner = type(process).__name__
            raise InputError(f"{owner}: {name} must be True or False, not {value!r}.")


def check_needs(process: Any, names: tuple[str, ...], *needed: str) -> None:
    """Refuse settings that would do nothing, because none of the `needed` fields is given."""
    if all(getattr(process, name) is None for name in needed):
        for name in names:
            if getattr(process, name) is not None and getattr(process, name) is not False:
                owner = type(process).__name__
                raise InputError(f"{owner}: {name} has no effect without {' or '.join(needed)}.")


def published(state: State, name: str, source: str) -> Any:
    if name not in state.shared:
        raise InputError(f"This process needs {source} earlier in the model.")
    return state.shared[name]


def fitted(name: str, value: Value, shape: tuple[int, ...]) -> Array:
    """`value` with three axes, each as long as in `shape` or of length 1, which is kept."""
    value = jnp.asarray(value, float)
    padded = (1,) * (3 - value.ndim) + value.shape
    if value.ndim > 3 or any(n not in (1, size) for n, size in zip(padded, shape, strict=True)):
        raise InputError(
            f"{name} has shape {value.shape}, which does not fit {shape} (region, sex, class). "
            "Leading axes may be left out, so one value for each region has shape (regions, 1, 1), "
            "and one for each sex (2, 1)."
        )
    return value.reshape(padded)


def by_region(name: str, value: Value, state: State) -> Array:
    return fitted(name, value, (len(state.counts), 1, 1))


def litter_sizes(value: Any) -> Any:
    """The largest litters as whole numbers in nested tuples, so that they can be static."""
    if value is None:
        return None
    if not is_traced(value) and np.iterable(value) and not isinstance(value, str):
        return tuple(litter_sizes(entry) for entry in value)
    return whole_number("max_litter", value)


def moves_field() -> Any:
    def checked_limit(value: Any) -> int | None:
        return None if value is None else whole_number("max_moves", value, at_least=1)

    return eqx.field(static=True, default=None, kw_only=True, converter=checked_limit)


def check_litters(name: str, mean: Any, max_litter: Any) -> None:
    """Refuse a mean litter above the largest. Shapes that clash are named when the model runs."""
    if mean is None or max_litter is None:
        return
    try:
        mean, most = np.broadcast_arrays(mean, np.asarray(max_litter))
    except ValueError:
        return
    for index in map(tuple, np.argwhere(mean > most * (1 + 1e-6))):
        raise InputError(
            f"{name} gives a mean litter of {mean[index]:g}, but max_litter is {most[index]}. "
            "Raise max_litter, or set it to None for Poisson litters."
        )


def biomass(state: State, weights: Value) -> Array:
    """Each region's animals, weighted by how much they consume."""
    weights = 1.0 if weights is None else state.broadcast("weights", weights)
    return (state.counts * weights).sum((1, 2), keepdims=True)


def crowding_factor(load: Array, half: Array, abruptness: Array) -> Array:
    """1 / (1 + (load / half)^abruptness), in logs, so that no power overflows."""
    tiny = jnp.finfo(load.dtype).tiny ** 0.5
    log_load = jnp.log(jnp.where(load < tiny, tiny, load))
    factor = jax.nn.sigmoid(abruptness * (jnp.log(jnp.where(half < tiny, tiny, half)) - log_load))
    return jnp.where(load < tiny, 1.0, factor)


def ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, for a part that is 0 when the whole is."""
    return part / jnp.where(whole < jnp.finfo(whole.dtype).tiny ** 0.5, 1.0, whole)


def remaining(animals: Array, gone: Array) -> Array:
    """`animals - gone`. When all go, rounding in fractions of animals must not leave a debt."""
    left = animals - gone
    return jnp.where(left < 0, left - lax.stop_gradient(left), left)


def without(state: State, animals: Array) -> State:
    """`state.remove`, for animals that were drawn from those present.

    When all are taken, `remove` gives the derivative for asking more, which is 0. A rate of 1 can
    only fall, and a rate on an empty class would still take its share, so these keep their own.
    """
    taken = jnp.where(animals >= 0, clipped(animals, high=state.counts), jnp.nan)
    return state.replace(jnp.inf).remove(taken).replace(state.counts - taken)


def clipped(value: Array, low: Value = 0.0, high: Value = jnp.inf) -> Array:
    """As `jnp.clip`, but a value on a bound keeps its whole derivative."""
    return jnp.where(value < low, low, jnp.where(value > high, high, value))
