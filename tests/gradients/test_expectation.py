"""Gradients through each kind of draw, against closed forms."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp

KEY = jax.random.key(0)
NAMES = ("p", "rate", "a", "b", "amount", "sd", "limit", "cut")
INSIDE = (0.3, 1.7, 0.2, 0.5, 2.4, 0.3, 9.0, 0.5)
AT_ZERO = (0.0, 0.0, 0.0, 0.5, 0.0, 0.0, 9.0, 0.5)
AT_ONE = (1.0, 30.0, 1.0, 0.0, 3.0, 0.1, 9.0, 0.5)
START = np.array([7.0, *[0.0] * 11])


class Everything(dp.Process):
    """One kind of draw for each class."""

    values: tuple

    def __call__(self, state, chance):
        p, rate, a, b, amount, sd, limit, cut = self.values
        fates = chance.multinomial(6, jnp.stack([a, b]))
        nobody = state.counts[0, 0, -1]
        drawn = [
            chance.binomial(state.counts[0, 0, 0], p),
            chance.poisson(rate),
            fates[0] * fates[1] + fates[0],
            chance.round(amount),
            chance.sample(jnp.array([3.0, 5.0]), chance.round(amount))[0],
            chance.event(p),
            (chance.choice(jnp.stack([a, b])) * np.array([1.0, 3.0])).sum(),
            chance.poisson(rate * jnp.exp(sd * chance.normal())),
            chance.binomial(4, p * chance.uniform()),
            chance.below(3.0, limit),
            1.0 * (chance.uniform() < cut),
            # One more animal here would break the model, but nothing can make that happen.
            nobody - chance.round(nobody * p),
        ]
        return state.replace(jnp.stack(drawn))


def mean_squares(p, rate, a, b, amount, sd, limit, cut):
    low, up = int(amount), amount % 1

    def rounded(f):
        return (1 - up) * f(low) + up * f(low + 1)

    def fates(i, j):
        ways = np.prod(range(7 - i - j, 7)) / np.prod(range(1, i + 1)) / np.prod(range(1, j + 1))
        return ways * a**i * b**j * (1 - a - b) ** (6 - i - j)

    return np.array(
        [
            7 * p + 42 * p**2,
            rate + rate**2,
            sum((i * j + i) ** 2 * fates(i, j) for i in range(7) for j in range(7 - i)),
            rounded(np.square),
            rounded(lambda k: stats.hypergeom(8, 3, k).pmf(range(4)) @ np.arange(4) ** 2),
            p,
            a + 9 * b,
            rate * np.exp(sd**2 / 2) + rate**2 * np.exp(2 * sd**2),
            2 * p + 4 * p**2,
            1,
            cut,
            0,
        ]
    )


@pytest.fixture(scope="module")
def jacobians():
    """One program under jit, vmap and reverse mode: 32 estimates for any parameters."""

    def squares(values, key):
        model = dp.Model(all=Everything(tuple(values)))
        means = dp.expectation(lambda run: run.counts[1, 0, 0] ** 2, model, START, 1, 5000, key=key)
        return means, means

    program = jax.jit(jax.vmap(jax.jacrev(squares, has_aux=True), (None, 0)))

    @functools.cache
    def found(values):
        return jax.device_get(program(jnp.array(values), jax.random.split(KEY, 32)))

    return found


def agrees(estimates, truth, slack=1e-3):
    error = estimates.std(0, ddof=1) / len(estimates) ** 0.5
    return np.abs(estimates.mean(0) - truth) <= 4.5 * error + slack * (1 + np.abs(truth))


@pytest.mark.parametrize("values", [INSIDE, AT_ZERO, AT_ONE], ids=["inside", "zero", "one"])
@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_every_kind_of_draw_is_unbiased(jacobians, values):
    slopes, means = jacobians(values)
    truth = mean_squares(*values)
    assert agrees(means, truth).all()
    for at, name in enumerate(NAMES[:-2]):
        exact = (mean_squares(*(values + 1e-7 * np.eye(8)[at])) - truth) / 1e-7
        assert agrees(slopes[..., at], exact).all(), (name, slopes[..., at].mean(0), exact)
        # Agreement means something only if the estimates are sharp.
        assert np.allclose(slopes[..., at].mean(0)[exact > 1], exact[exact > 1], rtol=0.15), name


@pytest.mark.slow
def test_cut_offs_have_no_derivative_and_spoil_nothing_else(jacobians):
    slopes, _ = jacobians(INSIDE)
    assert np.isnan(slopes[..., -2:]).all()
    assert np.isfinite(slopes[..., :-2]).all()


@pytest.mark.slow
def test_a_bad_rate_gives_nan_under_jit(jacobians):
    slopes, means = jacobians((1.5, *INSIDE[1:]))
    assert np.isnan(means).all()
    assert np.isnan(slopes).all()


def test_many_parameters_and_a_number_that_the_statistic_closes_over():
    def worth(rates, price):
        model = dp.Model(hunt=dp.policy.Proportional(dp.Schedule(rates)))
        return dp.expectation(lambda run: price * run.total[-1], model, 20, 3, 40_000, key=KEY)

    rates = jnp.array([0.2, 0.0, *[0.5] * 298])
    for_rates, for_price = jax.grad(worth, (0, 1))(rates, 2.0)
    assert for_rates[:3] == pytest.approx([-20, -16, -32], rel=0.04)
    assert not for_rates[3:].any()
    assert for_price == pytest.approx(8, rel=0.01)


def test_the_value_is_the_mean_of_simulate():
    model = dp.Model(removal=dp.policy.Quota(2), growth=dp.demography.BirthDeath(0.14, 0.08))
    curve = dp.expectation(lambda run: run.total == 0, model, 35, 50, 5000, key=KEY)
    runs = dp.simulate(model, 35, 50, 5000, key=KEY)
    np.testing.assert_allclose(curve, np.mean(runs.total == 0, 0), atol=1e-6)


def wandering(r, sd):
    return dp.Model(growth=dp.demography.Growth(dp.growth.Exponential(r), process_sd=sd))


def test_continuous_noise_is_pathwise():
    def last(r, sd, start):
        model = wandering(r, sd)
        return dp.expectation(lambda run: run.total[-1], model, start, 10, 50_000, key=KEY)

    mean, slopes = jax.value_and_grad(last, (0, 1, 2))(0.02, 0.1, 100.0)
    assert mean == pytest.approx(100 * np.exp(0.25), rel=0.005)
    np.testing.assert_allclose([slopes[0], slopes[2]], [10 * mean, mean / 100], rtol=1e-4)
    assert slopes[1] == pytest.approx(100 * np.exp(0.25), rel=0.06)


def falls(r, sd=0.1, limit=90.0, **options):
    def statistic(run):
        return run.total[-1] < limit

    return dp.expectation(statistic, wandering(r, sd), 100, 10, 200_000, key=KEY, **options)


def test_a_threshold_on_continuous_abundance_is_refused_or_right():
    with pytest.raises(dp.InputError, match='estimator="relaxed"'):
        jax.grad(falls)(0.02)
    spread = 0.1 * 10**0.5
    z = (np.log(0.9) - 0.2) / spread
    risk, slopes = jax.value_and_grad(falls, (0, 1, 2))(0.02, 0.1, 90.0, estimator="relaxed")
    assert risk == pytest.approx(stats.norm.cdf(z), abs=0.003)
    exact = stats.norm.pdf(z) * np.array([-10 / spread, -z / 0.1, 1 / 90 / spread])
    assert np.array(slopes) == pytest.approx(exact, rel=0.04)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_relaxed_estimator_is_near_the_chain_even_through_a_breeding_limit():
    def outcomes(run):
        return jnp.stack([run.total.min() < 20, run.removed["removal"].sum()])

    def reserve(birth, limit):
        growth = dp.demography.BirthDeath(birth, 0.08, breeding_limit=limit)
        return dp.Model(removal=dp.policy.Proportional(0.038226), growth=growth)

    found = dp.expectation_and_gradient(
        outcomes,
        reserve(0.14, 60),
        35,
        50,
        40_000,
        key=KEY,
        estimator="relaxed",
        parameters="growth",
    )
    # The right values are the exact chain's.
    np.testing.assert_allclose(found.value, [0.05, 89.65], rtol=0.05)
    np.testing.assert_allclose(found.model.growth.birth, [-5.809, 930.4], rtol=0.06)
    chains = [dp.exact.distribution(reserve(0.14, x), 35, 50, max_size=100) for x in (59, 61)]
    trend = np.diff([chain.removed["removal"].sum() for chain in chains])[0] / 2
    assert found.model.growth.breeding_limit[1] == pytest.approx(trend, rel=0.06)


class Rule(dp.Process):
    act: object
    number: float = 50.0

    def __call__(self, state, chance):
        return state.replace(self.act(state.counts, self.number, chance))


def test_a_cut_off_on_continuous_abundance_is_refused_by_the_score():
    def last(model):
        return dp.expectation(lambda r: r.total[-1], model, 9, 3, 9, key=KEY, demographic=False)

    rule = Rule(lambda n, k, chance: n * chance.below(n, k) * (1 + chance.uniform()))
    with pytest.raises(dp.InputError, match="A process has a threshold"):
        eqx.filter_grad(last)(dp.Model(rule=rule))


def test_a_number_that_a_process_closes_over_is_refused():
    def last(rate):
        model = dp.Model(rule=Rule(lambda n, _, chance: chance.binomial(n, rate)))
        return dp.expectation(lambda run: run.total[-1], model, 9, 3, 9, key=KEY)

    with pytest.raises(dp.InputError, match="not part of the model"):
        jax.grad(last)(0.5)


def test_second_derivatives_are_refused():
    with pytest.raises(dp.InputError, match="first derivatives only"):
        jax.hessian(falls)(0.02, estimator="relaxed")


def test_bad_input_is_named():
    with pytest.raises(dp.InputError, match="Did you mean 'relaxed'"):
        falls(0.02, estimator="relax")
    model = dp.Model(rule=Rule(lambda n, k, _: n - k))
    with pytest.raises(dp.InputError, match="from time 0 to 1: rule"):
        dp.expectation(lambda run: run.total.min() < 5, model, 9, 3, 9, key=KEY)
