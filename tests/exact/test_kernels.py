"""Kernels against the simulator, and users' kernels against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.demography import BirthDeath, Catastrophe, Growth
from diffpop.exact import Odds
from diffpop.policy import Escapement, Proportional, Quota, Stocking, ThresholdSlope

REPLICATES = 20_000


def check_against_simulation(model, initial, steps, max_size, **options):
    exact = dp.exact.distribution(model, initial, steps, max_size=max_size, **options)
    options.pop("nodes", None)
    runs = dp.simulate(model, initial, steps, REPLICATES, key=jax.random.key(1), **options)
    seen = (np.asarray(runs.total)[..., None] <= np.arange(max_size)).mean(0)
    # Kolmogorov's bound, which chance exceeds once in 1,500 times.
    assert np.abs(seen - np.cumsum(exact.probabilities, 1)[:, :-1]).max() < 2 / REPLICATES**0.5
    for kind in ("removed", "added"):
        assert getattr(exact, kind).keys() == getattr(runs, kind).keys()
        for name, mean in getattr(exact, kind).items():
            animals = np.asarray(getattr(runs, kind)[name], float)
            assert np.all(np.abs(animals.mean(0) - mean) < 4.5 * stats.sem(animals) + 1e-3), name


def test_every_rule_agrees_with_the_simulator():
    model = dp.Model(
        quota=Quota(1.3, threshold=12),
        growth=BirthDeath(0.5, 0.1, 25, 0.05, birth_sd=0.08, death_sd=0.04, correlation=0.6),
        fire=Catastrophe(0.2, 0.6),
        hunt=Proportional(0.1, threshold=15),
        release=Stocking(2.5, mortality=0.3, below=10),
        slope=ThresholdSlope(14.5, 0.4, most=2.5),
        ceiling=Escapement(19.5),
    )
    check_against_simulation(model, 15.5, 6, 45)


def test_a_steady_environment_takes_a_catastrophe_at_its_mean():
    model = dp.Model(fire=Catastrophe(0.2, 0.5))
    found = dp.exact.distribution(model, 9, 1, max_size=10, environmental=False)
    np.testing.assert_allclose(
        found.probabilities[1], stats.binom.pmf(range(11), 9, 0.9), atol=1e-6
    )


@pytest.mark.parametrize("variance", [0.03, 0.6, 2.5])
@pytest.mark.usefixtures("optimised")
def test_growth_agrees_with_the_simulator(variance):
    law = dp.growth.Logistic(0.4, 20)
    model = dp.Model(growth=Growth(law, "ricker", 0.03, variance))
    check_against_simulation(model, 8, 5, 110, nodes=33)


class Recruits(dp.Process):
    """Beverton and Holt's recruitment, and then density-dependent culling."""

    fecundity: float = dp.parameter(at_least=0)
    death: float = dp.parameter(at_least=0, at_most=1)

    def __call__(self, state, chance):
        raise NotImplementedError

    def kernel(self, n, odds):
        born = odds.poisson(self.fecundity * n / (1 + n / 10))
        after = n + born - odds.binomial(n, self.death)
        return after, odds.remove(odds.binomial(n, n / 100))


def test_a_users_kernel_in_two_stages():
    found = dp.exact.distribution(dp.Model(it=Recruits(0.8, 0.3)), 10, 1, max_size=60)
    k = np.arange(61)
    between = np.convolve(stats.poisson.pmf(k, 4), stats.binom.pmf(k, 10, 0.7))[:61]
    truth = between @ stats.binom.pmf(k, k[:, None], 1 - k[:, None] / 100)
    np.testing.assert_allclose(found.probabilities[1], truth, atol=1e-6)
    assert found.removed["it"][0] == pytest.approx(between @ k**2 / 100, rel=1e-5)


def test_a_subclass_with_its_own_step_does_not_inherit_the_kernel():
    class Other(Recruits):
        def __call__(self, state, chance):
            return state

    class Doubled(Quota):
        pass

    for process in (Other(1, 0.1), Doubled(1)):
        with pytest.raises(dp.InputError, match="offers no transition kernel"):
            dp.exact.extinction(dp.Model(it=process), 5, 1, max_size=9)


def test_an_impossible_kernel_is_an_error():
    class Halve(Recruits):
        def kernel(self, n, odds):
            return n / 2

    with pytest.raises(dp.InputError, match="negative or not whole"):
        dp.exact.extinction(dp.Model(it=Halve(1, 0.1)), 5, 1, max_size=9)


def test_a_coarse_quadrature_is_warned_of():
    model = dp.Model(growth=BirthDeath(0.5, 0.5, birth_sd=0.2, death_sd=0.2))
    with pytest.warns(dp.DiffpopWarning, match="larger nodes"):
        dp.exact.extinction(model, 40, 1, 35, max_size=90, nodes=9)


@jax.jit
def draws(p, rate):
    odds, n = Odds(3000, 0, None, True), jnp.arange(3001.0)
    found = (odds.binomial(n, p), odds.poisson(rate))
    return [(one.values[-1], one.probabilities[-1]) for one in found]


@pytest.mark.parametrize(("p", "rate"), [(0, 0), (1, 0.3), (1e-4, 7), (0.5, 2999.5), (0.93, 1)])
def test_draws_keep_their_digits_and_slopes_in_single_precision(p, rate):
    p, rate = np.float32(p), np.float32(rate)
    found, tangents = jax.jvp(draws, (p, rate), (np.float32(1), np.float32(1)))
    k, j = (np.asarray(values, float) for values, _ in found)
    fewer, poisson = stats.binom(2999, float(p)), stats.poisson(float(rate))
    truths = (stats.binom.pmf(k, 3000, float(p)), poisson.pmf(j))
    slopes = (3000 * (fewer.pmf(k - 1) - fewer.pmf(k)), poisson.pmf(j - 1) - poisson.pmf(j))
    for index in range(2):
        np.testing.assert_allclose(found[index][1], truths[index], rtol=1e-4, atol=1e-15)
        margin = 1e-4 * np.abs(slopes[index]).max()
        np.testing.assert_allclose(tangents[index][1], slopes[index], atol=margin)
