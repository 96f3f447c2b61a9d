"""The smooth stand-ins keep the moments of their draws, and ramps keep the truth of a tie."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop._jaxprs.frozen import Frozen
from diffpop.gradients.relaxed import smooth_binomial, smooth_poisson
from diffpop.gradients.thresholds import smoothed

LEVELS = (np.arange(200_000) + 0.5) / 200_000


@pytest.mark.parametrize(("n", "p"), [(3, 0.5), (10, 0.08), (35, 0.14), (20, 0.97), (5000, 0.3)])
def test_binomial(n, p):
    drawn = np.asarray(jax.jit(smooth_binomial)(LEVELS, float(n), p), float)
    assert drawn.mean() == pytest.approx(n * p, rel=1e-3)
    assert drawn.var() == pytest.approx(n * p * (1 - p), rel=0.02)
    assert 0 <= drawn.min() <= drawn.max() <= n


@pytest.mark.parametrize("rate", [1.0, 7.0, 400.0])
def test_poisson(rate):
    drawn = np.asarray(jax.jit(smooth_poisson)(LEVELS, rate), float)
    assert (drawn.mean(), drawn.var()) == pytest.approx((rate, rate), rel=0.01)


def softened(statistic, totals, whole):
    """The statistic with ramps, for each row of totals."""
    runs = dp.Run(jnp.array(totals, float), {}, {}, {}, jnp.ones(len(totals), bool))
    runs = dataclasses.replace(runs, counts=runs.total)
    frozen = Frozen(statistic, jax.tree.map(lambda part: part[0], runs))
    return np.asarray(jax.jit(jax.vmap(lambda run: smoothed(frozen, run, whole)))(runs))


@pytest.mark.parametrize(
    "statistic",
    [
        lambda run: run.total[-1] < 0.5,
        lambda run: run.total.min() <= 2,
        lambda run: run.total[-1] >= 2.3,
        lambda run: run.total[-1] / run.total[0] < 0.3,
    ],
)
def test_whole_numbers_are_judged_exactly_wherever_the_threshold_lies(statistic):
    totals = [[7, last] for last in range(6)]
    hard = [statistic(dp.Run(np.array(total), {}, {}, {}, True)) for total in totals]
    assert softened(statistic, totals, True) == pytest.approx(np.float64(hard), abs=1e-5)


@pytest.mark.parametrize(
    ("statistic", "total", "truth"),
    [
        (lambda run: run.total.min() < 100, [100, 120, 130], 0),
        (lambda run: run.total.min() / run.total[0] < 0.99, [100, 120, 130], 0),
        (lambda run: run.total.max() >= 100, [100, 80, 70], 1),
        (lambda run: run.total[-1] < 40, [60, 40, 40], 0),
        (lambda run: (run.total <= 40).any(), [60, 40, 40], 1),
        (lambda run: run.total[-1] < 40, [60, 50, 40], 0.5),
    ],
)
def test_the_start_and_a_ceiling_are_not_half_past_a_threshold(statistic, total, truth):
    assert softened(statistic, [total], False) == pytest.approx([truth], abs=1e-5)


def test_the_chance_of_ever_falling_below_the_start():
    """By Sparre Andersen's theorem, n P(n) is the sum over k of P(n - k) P(up at time k)."""

    def risk(r):
        never = [1.0]
        for n in range(1, 11):
            up = stats.norm.cdf(r * np.sqrt(np.arange(n, 0, -1)) / 0.2)
            never.append(up @ never / n)
        return 1 - never[-1]

    def falls(r):
        model = dp.Model(growth=dp.demography.Growth(dp.growth.Exponential(r), process_sd=0.2))
        key, fell = jax.random.key(0), lambda run: run.total.min() < 100
        return dp.expectation(fell, model, 100, 10, 200_000, key=key, estimator="relaxed")

    value, slope = jax.value_and_grad(falls)(0.1)
    assert value == pytest.approx(risk(0.1), abs=0.015)
    assert slope == pytest.approx((risk(0.1001) - risk(0.1)) / 1e-4, rel=0.05)


def test_a_rate_of_zero_that_reaches_no_ramp_is_no_silent_zero():
    def lost_one(rate, estimator):
        model, key = dp.Model(hunt=dp.policy.Proportional(rate)), jax.random.key(0)
        return dp.expectation(
            lambda run: run.total[-1] < 10, model, 10, 1, 100, key=key, estimator=estimator
        )

    slope = jax.grad(lost_one)(0.0, "relaxed")
    assert np.isnan(slope) or slope == pytest.approx(10)


@pytest.mark.parametrize(
    "statistic",
    [
        lambda run: run.total[-1] - run.total[0] < 0,
        lambda run: jnp.log(run.total[-1] / run.total[0]) < 0,
        lambda run: run.total[-1] - 1000 < 0,
    ],
)
def test_a_comparison_with_zero_is_centred_like_any_other(statistic):
    totals = [[1000, 900], [1000, 1000], [1000, 1100]]
    assert softened(statistic, totals, False) == pytest.approx([1, 0.5, 0], abs=1e-3)


def test_a_cut_off_on_a_share_is_not_taken_for_one_on_animals():
    class Flood(dp.Process):
        often: float = dp.parameter(at_least=0, at_most=1)

        def __call__(self, state, chance):
            return state.remove(state.counts * chance.below(chance.uniform(), self.often))

    def left(often):
        model, key = dp.Model(flood=Flood(often)), jax.random.key(0)
        return dp.expectation(
            lambda run: run.total[-1], model, 1, 1, 200_000, key=key, estimator="relaxed"
        )

    assert jax.value_and_grad(left)(0.1) == (pytest.approx(0.9, abs=0.003), pytest.approx(-1, 0.15))
