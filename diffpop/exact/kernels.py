"""Find a process's transition kernel. Those of the built-in processes are written here.

They are written apart from the processes, so that the chain is a check on the simulator.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import declared_values
from diffpop.demography import BirthDeath, Catastrophe, Growth
from diffpop.demography.environment import blend
from diffpop.exact._net_growth import net_growth
from diffpop.exact.odds import Odds, Outcomes
from diffpop.growth.law import take_step
from diffpop.policy import Escapement, Proportional, Quota, Stocking, ThresholdSlope

# Each built-in kernel, with the fields that it accounts for.
_BUILT_IN: dict[type, tuple[Callable[..., Any], tuple[str, ...]]] = {}
_RULE = ("threshold", "counted")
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


@_kernel(Growth, "law", "step", "process_sd", "demographic_variance")
def _growth(process: Growth, n: Array, odds: Odds) -> Outcomes:
    if process.demographic_variance is None:
        raise InputError("abundance is continuous unless Growth has a demographic_variance.")
    for name, value, _ in declared_values(process):
        _single(name, value)
    some = jnp.maximum(n, 1.0)
    mean = take_step(process.law, some, 1.0, None, process.step, "spread").ravel() / some
    mean = mean * jnp.exp(_single("process_sd", process.process_sd) * odds.normal())
    return net_growth(n, mean, process.demographic_variance.reshape(()), odds)


@_kernel(Catastrophe, "probability", "mortality")
def _catastrophe(process: Catastrophe, n: Array, odds: Odds) -> Outcomes:
    probability = _single("probability", process.probability)
    mortality = _single("mortality", process.mortality)
    if not odds.environmental:
        return odds.descendants([probability * mortality, 1 - probability * mortality])
    struck = odds.descendants([mortality, 1 - mortality])
    return odds.either(probability, struck, odds.descendants([0.0, 1.0]))


def _above_threshold(process: Any, n: Array, odds: Odds, after: Outcomes) -> Outcomes:
    if process.threshold is None:
        return after
    allowed = odds.below(_single("threshold", process.threshold), n)
    return odds.either(allowed, after, odds.descendants([0.0, 1.0]) if after.square else n)


@_kernel(Quota, "number", *_RULE)
def _quota(process: Quota, n: Array, odds: Odds) -> Outcomes:
    taken = odds.round(_single("number", process.number))
    return _above_threshold(process, n, odds, odds.remove(taken))


@_kernel(Proportional, "rate", *_RULE)
def _proportional(process: Proportional, n: Array, odds: Odds) -> Outcomes:
    rate = _single("rate", process.rate)
    after = odds.descendants([rate, 1 - rate]).book(removed=n * rate)
    return _above_threshold(process, n, odds, after)


@_kernel(Escapement, "level", *_RULE)
def _escapement(process: Escapement, n: Array, odds: Odds) -> Outcomes:
    level = odds.round(_single("level", process.level))
    after = odds.remove(level.map(lambda level: jnp.maximum(n - level, 0)))
    return _above_threshold(process, n, odds, after)


@_kernel(ThresholdSlope, "level", "slope", "most", *_RULE)
def _threshold_slope(process: ThresholdSlope, n: Array, odds: Odds) -> Outcomes:
    level = _single("level", process.level)
    number = _single("slope", process.slope) * jnp.where(n <= level, 0.0, n - level)
    if process.most is not None:
        most = _single("most", process.most)
        number = jnp.where(number > most, most, number)
    return _above_threshold(process, n, odds, odds.remove(odds.round(number)))


@_kernel(Stocking, "number", "mortality", "below", "counted")
def _stocking(process: Stocking, n: Array, odds: Odds) -> Outcomes:
    number = _single("number", process.number)
    arrived = odds.round(number)
    if process.mortality is not None:
        lives, whole = 1 - _single("mortality", process.mortality), jnp.floor(number)
        arrived = odds.binomial(whole, lives) + odds.binomial(1, (number - whole) * lives)
    if process.below is None:
        return odds.add(arrived)
    return odds.either(odds.below(n, _single("below", process.below)), odds.add(arrived), n)
