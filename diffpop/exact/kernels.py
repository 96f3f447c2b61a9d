"""Find a process's transition kernel. Those of the built-in processes are written here.

They share no code with the processes, so that the chain is an independent check on the simulator.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop.demography import BirthDeath
from diffpop.demography.environment import blend
from diffpop.exact.odds import Odds, Outcomes
from diffpop.policy import Escapement, Proportional, Quota

# Each built-in kernel, with the fields that it accounts for.
_BUILT_IN: dict[type, tuple[Callable[..., Any], tuple[str, ...]]] = {}
_VARYING_RATES = ("birth_sd", "death_sd", "correlation")


def kernel_of(process: Any) -> Callable[[Array, Odds], Any]:
    """The kernel of a process, or an `InputError` that says why it has none."""
    kind = type(process)
    if kind in _BUILT_IN:
        kernel, known = _BUILT_IN[kind]
        for field in dataclasses.fields(process):
            value = getattr(process, field.name)
            unset = value is None or (field.metadata.get("static") and value == field.default)
            if field.name not in known and not unset:
                raise InputError(f"{kind.__name__} has no transition kernel with {field.name}.")
        return functools.partial(kernel, process)
    # A kernel inherited from above the class that defines the step describes some other step.
    for ancestor in kind.__mro__:
        if "kernel" in vars(ancestor):
            return process.kernel
        if "__call__" in vars(ancestor):
            break
    raise InputError(
        f"{kind.__name__} offers no transition kernel. Use diffpop.simulate, or give a process of "
        "your own a method kernel(self, n, odds)."
    )


def _kernel(kind: type, *known: str) -> Callable[[Any], Any]:
    def register(kernel: Any) -> Any:
        _BUILT_IN[kind] = (kernel, known)
        return kernel

    return register


def _single(name: str, value: Array) -> Array:
    if jnp.size(value) != 1:
        raise InputError(f"{name} has shape {jnp.shape(value)}, but there is one population.")
    return jnp.reshape(value, ())


@_kernel(BirthDeath, "birth", "death", "breeding_limit", "poaching", *_VARYING_RATES)
def _birth_death(process: BirthDeath, n: Array, odds: Odds) -> Outcomes:
    birth, death = _yearly_rates(process, odds)
    poaching = 0.0 if process.poaching is None else _single("poaching", process.poaching)
    stays = (1 - death) * (1 - poaching)
    one = (1 - birth) * stays + birth * (1 - stays)
    after = odds.descendants([(1 - birth) * (1 - stays), one, birth * stays])
    if process.breeding_limit is not None:
        breeding = odds.below(n, process.breeding_limit)
        after = odds.either(breeding, after, odds.descendants([1 - stays, stays]))
    return after if process.poaching is None else after.book(removed=n * (1 - death) * poaching)


def _yearly_rates(process: BirthDeath, odds: Odds) -> list[Array]:
    birth, death = _single("birth", process.birth), _single("death", process.death)
    if process.birth_sd is not None or process.death_sd is not None:
        good = odds.normal()
        bad = -good
        if not (
            process.correlation is None or process.birth_sd is None or process.death_sd is None
        ):
            bad = blend(good, odds.normal(), _single("correlation", process.correlation))
        if process.birth_sd is not None:
            birth = birth + _single("birth_sd", process.birth_sd) * good
        if process.death_sd is not None:
            death = death + _single("death_sd", process.death_sd) * bad
    # At a bound `clip` would halve the derivative.
    return [jnp.where(rate < 0, 0.0, jnp.where(rate > 1, 1.0, rate)) for rate in (birth, death)]


@_kernel(Quota, "number")
def _quota(process: Quota, n: Array, odds: Odds) -> Outcomes:
    return odds.remove(odds.round(process.number))


@_kernel(Proportional, "rate")
def _proportional(process: Proportional, n: Array, odds: Odds) -> Outcomes:
    rate = _single("rate", process.rate)
    return odds.descendants([rate, 1 - rate]).book(removed=n * rate)


@_kernel(Escapement, "level")
def _escapement(process: Escapement, n: Array, odds: Odds) -> Outcomes:
    return odds.remove(odds.round(process.level).map(lambda level: jnp.maximum(n - level, 0)))
