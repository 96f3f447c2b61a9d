"""Processes as users write them, under every estimator.

A small herd is checked against its Markov chain, written here in SciPy. A large one is checked
against the limit of that chain, in which every draw is its mean.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp

STEPS, LARGE = 4, 2000


class Delay(dp.Process):
    rate: float = dp.parameter(at_least=0)
    area: float = 1.0

    def initial_memory(self, state, chance):
        return state.counts

    def __call__(self, state, chance):
        young = chance.poisson(self.rate * state.memory)
        return state.replace(chance.binomial(state.counts, 0.6) + young).remember(state.counts)


class TwoSpecies(dp.Process):
    rate: float = dp.parameter(at_least=0)
    area: float = 1.0

    def __call__(self, state, chance):
        density = state.counts[0, 0] / self.area
        survival = jnp.stack([jnp.exp(-self.rate * density[1]), density[0] / (density[0] + 1)])
        return state.replace(chance.binomial(state.counts, survival))


class Disease(dp.Process):
    rate: float = dp.parameter(at_least=0, at_most=1)
    area: float = 1.0

    def __call__(self, state, chance):
        healthy, ill = state.counts[0, 0]
        caught = chance.binomial(healthy, 1 - (1 - self.rate) ** (ill / self.area))
        return state.replace(jnp.stack([healthy - caught, caught]))


class Allee(dp.Process):
    rate: float = dp.parameter(above=0)
    area: float = 1.0

    def __call__(self, state, chance):
        n = state.counts / self.area
        mated = jax.scipy.stats.norm.cdf(n, self.rate, 3.0)
        return state.replace(chance.poisson(state.counts * 2 * mated / (1 + n / 10)))


class Interpolated(dp.Process):
    rate: float = dp.parameter(above=0)
    area: float = 1.0

    def __call__(self, state, chance):
        sizes = jnp.array([0.0, 1.0, 3.0]) * self.rate
        survival = jnp.interp(state.total / self.area, sizes, jnp.array([0.9, 0.8, 0.3]))
        return state.replace(chance.binomial(state.counts, survival))


class Case(NamedTuple):
    process: type
    rate: float
    start: tuple
    # The laws of a step's draws, given the state, and the state that those draws lead to.
    draws: object
    after: object = lambda state, drawn: drawn


B, P = stats.binom, stats.poisson
CASES = {
    "delay": Case(
        Delay,
        0.25,
        (3, 3),
        lambda s, r, a: [(B, s[0], 0.6), (P, r * s[1])],
        lambda s, drawn: (sum(drawn), s[0]),
    ),
    "two species": Case(
        TwoSpecies,
        0.1,
        (8, 3),
        lambda s, r, a: [(B, s[0], np.exp(-r * s[1] / a)), (B, s[1], s[0] / (s[0] + a))],
    ),
    "disease": Case(
        Disease,
        0.15,
        (10, 1),
        lambda s, r, a: [(B, s[0], 1 - (1 - r) ** (s[1] / a))],
        lambda s, drawn: (s[0] - drawn[0], drawn[0]),
    ),
    "Allee effect": Case(
        Allee,
        3.0,
        (6,),
        lambda s, r, a: [(P, s[0] * 2 * stats.norm.cdf(s[0] / a, r, 3) / (1 + s[0] / a / 10))],
    ),
    "interpolated rates": Case(
        Interpolated,
        3.3,
        (8,),
        lambda s, r, a: [(B, s[0], np.interp(s[0] / a, [0, r, 3 * r], [0.9, 0.8, 0.3]))],
    ),
}


def outcomes(first):
    return [first, first <= 2]


def by_the_chain(case, rate):
    chances = {case.start: 1.0}
    for _ in range(STEPS):
        after = collections.Counter()
        for state, chance in chances.items():
            masses = [law.pmf(range(40), *given) for law, *given in case.draws(state, rate, 1)]
            joint = chance * functools.reduce(np.multiply.outer, masses)
            for drawn in map(tuple, np.argwhere(joint > 1e-10)):
                after[case.after(state, drawn)] += joint[drawn]
        chances = after
    return sum(chance * np.array(outcomes(state[0]), float) for state, chance in chances.items())


def in_the_limit(case, rate):
    state = np.multiply(case.start, LARGE)
    for _ in range(STEPS):
        state = case.after(state, [np.prod(given) for _, *given in case.draws(state, rate, LARGE)])
    return state[0]


@functools.cache
def truth(answer, name):
    below, above = (answer(CASES[name], CASES[name].rate + step) for step in (-1e-4, 1e-4))
    return (below + above) / 2, (above - below) / 2e-4


def estimated(case, estimator, area):
    model = dp.Model(life=case.process(case.rate, area))
    start = np.multiply(case.start[:1] if case.process is Delay else case.start, area)
    found = dp.expectation_and_gradient(
        lambda run: jnp.array(outcomes(run.counts[-1, 0, 0, 0]), float),
        *(model, start, STEPS, 20_000),
        key=jax.random.key(0),
        parameters="life.rate",
        estimator=estimator,
    )
    assert found.reliable
    return map(np.asarray, (*found[:2], found.model.life.rate, found.model_se.life.rate))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "disease")) for name in CASES]
)
def test_every_estimator_in_a_small_herd_and_a_large_one(name):
    errors = {}
    for estimator in (None, "score", "relaxed", "difference"):
        value, value_se, slope, se = estimated(CASES[name], estimator, 1)
        exact, exact_slope = truth(by_the_chain, name)
        assert np.all(np.abs(value - exact) < 4 * value_se), estimator
        assert np.all(np.abs(slope - exact_slope) < 4 * se), estimator
        assert np.all(se < 0.07 * np.abs(exact_slope)), estimator

        _, _, (slope, _), (se, _) = estimated(CASES[name], estimator, LARGE)
        limit = truth(in_the_limit, name)[1]
        assert abs(slope - limit) < 4 * se + 1e-3 * abs(limit), estimator
        errors[estimator] = se / abs(limit)
    assert errors["score"] < 0.05
    assert errors[None] < min(2 * min(errors.values()), errors["score"] / 5), errors
