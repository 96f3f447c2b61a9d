"""The relaxed estimator against exact answers, and ramps that keep the truth of a tie."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop._jaxprs.frozen import Frozen
from diffpop.gradients.thresholds import smoothed


def softened(statistic, totals, whole):
    """The statistic with ramps, for each row of totals."""
    runs = dp.Run(jnp.array(totals, float), {}, {}, {}, jnp.ones(len(totals), bool))
    runs = dataclasses.replace(runs, counts=runs.total)
    frozen = Frozen(statistic, jax.tree.map(lambda part: part[0], runs))
    return np.asarray(jax.jit(jax.vmap(lambda run: smoothed(frozen, run, whole)))(runs))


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


@pytest.mark.parametrize(
    "statistic",
    [
        lambda run: run.total[-1] <= 200,
        lambda run: run.total.min() < 200.3,
        lambda run: run.total[-1] / run.total[0] < 0.4001,
    ],
)
def test_a_ramp_on_whole_numbers_covers_as_many_on_each_side(statistic):
    truths = softened(statistic, [[500, last] for last in range(180, 222)], True)
    assert np.sum(truths > 0.5) == 21
    assert np.sum(truths[:21] < 1) == np.sum(truths[21:] > 0) > 3


def relaxed(statistic, model, start, steps, parameters):
    options = {"key": jax.random.key(0), "estimator": "relaxed", "parameters": parameters}
    return dp.risk.sensitivities(statistic, model, start, steps, 40_000, **options)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_poisson_births_from_a_small_herd_to_a_large_one():
    """The generating function of a branching process gives the chance of every last size."""

    def exact(survival, fecundity, start, most):
        z = np.exp(-2j * np.pi * np.arange(2**14) / 2**14)
        for _ in range(12):
            z = (1 - survival + survival * z) * np.exp(fecundity * (z - 1))
        return np.fft.ifft(z**start).real[: most + 1].sum()

    for *rates, start, most in [(0.3, 0.8, 5, 0), (0.7, 0.3, 20, 5), (0.9, 0.1, 2000, 1900)]:
        model = dp.Model(g=dp.demography.Stages([[rates[0]]], [[rates[1]]]))
        limit = np.array([most])
        table = relaxed(lambda run, x=limit: run.total[-1] <= x, model, start, 12, ["g.U", "g.F"])
        risk = exact(*rates, start, most)
        slopes = [(exact(*(rates + h), start, most) - risk) / 1e-7 for h in 1e-7 * np.eye(2)]
        assert table.attrs["mean"] == pytest.approx(risk, rel=0.05)
        assert table.sensitivity.tolist() == pytest.approx(slopes, rel=0.06)


class Cliff(dp.Process):
    """All die below a limit, so a slope through a ramp would miss what is at stake."""

    limit: float = dp.parameter()
    sd: float = dp.parameter()

    @property
    def whole_animals(self):
        return False

    def __call__(self, state, chance):
        n = state.counts * jnp.exp(self.sd * chance.normal())
        return state.replace(100 * chance.below(self.limit, n))


def test_a_cut_off_is_right_or_is_warned_of():
    def slope(sd):
        model = dp.Model(c=Cliff(100 * np.exp(-sd), sd))
        return relaxed(lambda run: run.total[-1], model, 100, 5, "c.limit").sensitivity.iloc[0]

    exact = -5 * stats.norm.cdf(1) ** 4 * stats.norm.pdf(1) / 0.2 / np.exp(-0.2)
    assert slope(0.2) == pytest.approx(exact, rel=0.06)
    with pytest.warns(dp.DiffpopWarning, match=r'biased.*c\.limit.*estimator="difference"'):
        slope(0.003)


def test_a_ramp_keeps_clear_of_a_ceiling_or_says_that_it_cannot():
    growth = dp.demography.Growth(dp.growth.Exponential(0.0), process_sd=0.1)
    model = dp.Model(growth=growth, cap=dp.policy.Escapement(110))

    @jax.jit
    def found(limit):
        options = {"key": jax.random.key(0), "estimator": "relaxed"}
        return dp.expectation_and_gradient(
            lambda r: r.total[-1] >= limit, model, 100, 1, 20_000, **options
        )

    below = found(108.0)
    assert (below.model.cap.level, below.reliable) == (0, True)
    assert below.model.growth.law.r == pytest.approx(stats.norm.pdf(np.log(1.08), 0, 0.1), rel=0.1)
    assert not found(110.0).reliable
