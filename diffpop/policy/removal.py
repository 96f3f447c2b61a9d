"""Rules for taking animals out."""

import jax.numpy as jnp

from diffpop._parameters import Value, parameter
from diffpop.simulation import Chance, Process, State


def _take(state: State, chance: Chance, number: Value) -> State:
    """Remove a whole `number` of animals, at random from all classes."""
    if state.counts.size == 1:
        return state.remove(number)
    return state.remove(chance.sample(state.counts, number, axis=(0, 1, 2)))


class Quota(Process):
    """Remove `number` animals in each step, or all if there are fewer.

    A fractional quota is met on average, by random rounding.
    """

    number: Value = parameter(at_least=0)

    def __call__(self, state: State, chance: Chance) -> State:
        return _take(state, chance, chance.round(self.number))


class Proportional(Process):
    """Remove each animal with probability `rate` in each step."""

    rate: Value = parameter(at_least=0, at_most=1)

    def __call__(self, state: State, chance: Chance) -> State:
        return state.remove(chance.binomial(state.counts, state.broadcast("rate", self.rate)))


class Escapement(Process):
    """Remove all animals above `level`. Placed after growth, it is a ceiling."""

    level: Value = parameter(at_least=0)

    def __call__(self, state: State, chance: Chance) -> State:
        excess = state.total - chance.round(self.level)
        return _take(state, chance, jnp.where(excess <= 0, 0.0, excess))
