"""Rules for taking animals out."""

import abc
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from diffpop._parameters import Value, parameter
from diffpop.demography.rates import clipped, fitted, without
from diffpop.policy.intervention import Intervention, above, applied, catch, pooled, regions_field
from diffpop.simulation import Chance, State


class Occasion(NamedTuple):
    """What a removal rule has before it in one step."""

    # The chosen animals that are truly there.
    pool: Array
    # All the counts, as the manager believes them to be.
    seen: Array
    # 1 above the threshold, and otherwise 0.
    allowed: Value
    time: Array
    # What earlier processes have published.
    shared: dict[str, Any]


class Removal(Intervention):
    """A rule for taking animals out. Its settings are described under `Quota`."""

    _: KW_ONLY
    regions: Any = regions_field()
    threshold: Value = parameter(at_least=0, default=None)

    @abc.abstractmethod
    def _taken(self, chance: Chance, occasion: Occasion) -> Array:
        """The animals to take from the pool."""

    def _selection(self) -> tuple[tuple[int, ...] | None, ...]:
        return self.regions, *super()._selection()[1:]

    def _act(self, state: State, chance: Chance, seen: Array) -> State:
        pool, allowed = self._pick(state.counts), 1.0
        if self.threshold is not None:
            threshold = fitted("threshold", self.threshold, pool.shape)
            allowed = above(chance, self._abundance(seen, threshold), threshold)
        taken = self._taken(chance, Occasion(pool, seen, allowed, state.time, state.shared))
        return without(state, self._place(taken, state))

    def _by_number(self, chance: Chance, occasion: Occasion, number: Array) -> Array:
        pool, _, allowed, *_ = occasion
        return catch(chance, pool, chance.round(number * applied("threshold", allowed, number)))

    def _by_rate(self, chance: Chance, occasion: Occasion, rate: Array) -> Array:
        pool, seen, allowed, *_ = occasion
        if not self.surveyed:
            return chance.binomial(pool * allowed, rate)
        rate = rate * allowed
        return catch(chance, pool, chance.round(rate * pooled(self._pick(seen), rate.shape)))


class Quota(Removal):
    """Remove `number` animals in each step, or all if there are fewer.

    A fractional quota is met on average, by random rounding. The keywords are those of every
    removal rule. Arrays fit the chosen animals on the axes (region, sex, class), and an axis of
    length 1 is pooled: one number is a total, taken at random without replacement, and one number
    for each region is taken from that region.

    Args:
        number: How many to take.
        classes: The index of a class to take from, or several. By default all.
        sex: `"female"` or `"male"`. By default both.
        regions: The index of a region to take from, or several. By default all.
        threshold: Nothing is taken unless abundance is above this.
        counted: Whether abundance means `"all"` animals in the chosen regions, or only the
            `"selected"` sex and classes. A limit given by sex or class always counts its own.
        surveyed: Whether abundance is the estimate of an earlier `Survey`, less what this rule has
            taken since, and not the true number.

    >>> import diffpop as dp
    >>> old_bull = dp.policy.Quota(1, sex="male", classes=range(3, 9), threshold=40)
    """

    number: Value = parameter(at_least=0)

    def _taken(self, chance: Chance, occasion: Occasion) -> Array:
        return self._by_number(chance, occasion, fitted("number", self.number, occasion.pool.shape))


class Proportional(Removal):
    """Remove each animal with probability `rate` in each step.

    If `surveyed`, it takes a quota of `rate` times the estimate. Keywords are as in `Quota`.
    """

    rate: Value = parameter(at_least=0, at_most=1)

    def _taken(self, chance: Chance, occasion: Occasion) -> Array:
        return self._by_rate(chance, occasion, fitted("rate", self.rate, occasion.pool.shape))


class Escapement(Removal):
    """Remove as many animals as abundance is above `level`. Placed after growth, it is a ceiling.

    One level is for all the chosen regions together. Keywords are as in `Quota`.
    """

    level: Value = parameter(at_least=0)

    def _taken(self, chance: Chance, occasion: Occasion) -> Array:
        pool, seen, allowed, *_ = occasion
        level = fitted("level", self.level, pool.shape)
        surplus = _surplus(self._abundance(seen, level), chance.round(level))
        return catch(chance, pool, surplus * applied("threshold", allowed, surplus))


class ThresholdSlope(Removal):
    """Remove a share of the surplus: min(slope (N - level), most), and none at or below `level`.

    A slope of 1 is `Escapement`. A gentler one gives a steadier yield, and passes on less of a
    survey's error. Keywords are as in `Quota`.

    Args:
        level: The abundance at which removal begins.
        slope: The share of each animal above it that is taken. Given by sex or class, each entry
            sets the quota of its own animals.
        most: The largest quota. By default there is none.
    """

    level: Value = parameter(at_least=0)
    slope: Value = parameter(at_least=0, at_most=1)
    most: Value = parameter(at_least=0, default=None)

    def _taken(self, chance: Chance, occasion: Occasion) -> Array:
        pool, seen, *_ = occasion
        level = fitted("level", self.level, pool.shape)
        surplus = _surplus(self._abundance(seen, level), level)
        number = fitted("slope", self.slope, pool.shape) * surplus
        if self.most is not None:
            most = applied("most", fitted("most", self.most, pool.shape), number)
            number = clipped(number, high=most)
        return self._by_number(chance, occasion, number)


def _surplus(abundance: Array, level: Array) -> Array:
    # At a tie the derivative is that for a slightly higher level, which takes nothing.
    return jnp.where(abundance <= level, 0.0, abundance - level)
