import itertools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import diffpop as dp
from diffpop.filtering.gaussian import eliminate

seen = dp.observation
NAN = np.nan
pytestmark = pytest.mark.usefixtures("x64")


def test_value_slopes_and_batches_are_those_of_a_filter_by_hand(shrikes, by_hand):
    def loglik(rates):
        data = {"census": seen.Normal(shrikes.counts, sd=rates[2])}
        return dp.log_likelihood(dp.Model(life=shrikes.process(*rates[:2])), shrikes.start, data)

    rates = np.array([[0.5, 0.55, 6.0], [0.3, 0.7, 2.0], [0.5, 1.2, 6.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(rates)
    for rate, value, slope in zip(rates[:2], values, slopes, strict=False):
        assert value == pytest.approx(by_hand(shrikes.counts, *rate), abs=1e-9)
        moved = [
            by_hand(shrikes.counts, *(rate + h)) - by_hand(shrikes.counts, *(rate - h))
            for h in 1e-6 * np.eye(3)
        ]
        np.testing.assert_allclose(slope, np.array(moved) / 2e-6, rtol=1e-6)
    assert np.isnan([values[2], *slopes[2]]).all()


def test_states_are_near_the_exact_ones_and_new_values_do_not_compile(shrikes, compilations):
    def states(sd):
        data = {"census": seen.Normal(shrikes.counts, sd=sd, of=lambda state: state.counts.sum())}
        return dp.filter_states(shrikes.model, shrikes.start, data)

    states(5.0)
    compilations.clear()
    found, truth, n = states(6.0), shrikes.truth(), np.arange(220)
    assert not compilations
    assert found.loglik == pytest.approx(truth.loglik, abs=0.1)
    for ours, theirs in ((found.filtered, truth.filtered), (found.smoothed, truth.smoothed)):
        np.testing.assert_allclose(ours.total.mean, theirs @ n, atol=0.4)
        np.testing.assert_allclose(
            ours.total.sd, np.sqrt(theirs @ n**2 - (theirs @ n) ** 2), atol=0.2
        )
        np.testing.assert_allclose(ours.expected["census"].mean, ours.total.mean, atol=1e-6)
    assert found.residuals["census"][0] == pytest.approx(-0.5)
    assert np.isnan(found.residuals["census"][3])
    assert "Kalman filter: log-likelihood" in repr(found)


def test_exact_counts_of_classes_have_the_covariance_of_fates_and_of_a_sample():
    U, F = np.array([[0.3, 0.0], [0.5, 0.9]]), np.array([[0.0, 0.6], [0.0, 0.0]])
    model = dp.Model(cull=dp.policy.Quota(40), life=dp.demography.Stages(U, F))
    counts = np.array([[200, 300], [215, 350], [250, 380.0]])
    data = {
        "classes": seen.Exact(counts, of=lambda state: state.counts[0, 0]),
        "again": seen.Exact(counts.sum(1)),
    }
    expected = 0.0
    for before, after in itertools.pairwise(counts):
        share, n = before / before.sum(), before.sum()
        left, taken = (
            before - 40 * share,
            40 * (n - 40) / (n - 1) * (np.diag(share) - np.outer(share, share)),
        )
        noise = np.diag((U + F) @ left) - U * left @ U.T
        expected += stats.multivariate_normal(
            (U + F) @ left, noise + (U + F) @ taken @ (U + F).T
        ).logpdf(after)
    found = dp.filter_states(model, counts[0], data)
    assert found.loglik == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(found.smoothed.counts.mean[:, 0, 0], counts)
    np.testing.assert_allclose(found.smoothed.counts.sd, 0, atol=1e-5)
    with pytest.raises(dp.InputError, match=r"again: .* time 2, 631., impossible"):
        dp.log_likelihood(model, counts[0], data | {"again": seen.Exact([500, 565, 631])})
    with pytest.raises(dp.InputError, match=r"classes: .* time 0.* The start must allow it"):
        dp.log_likelihood(model, [200.0, 301.0], data)


def test_lognormal_growth_with_a_memory_and_a_covariate_is_exact():
    rain, logs = np.array([1.0, -1, 0.5, 0, 2]), np.log([110, 150, 120, NAN, 190, 260])
    law = dp.growth.Exponential(dp.Regression(0.1, 0.05, rain, "identity"))
    model = dp.Model(growth=dp.demography.Growth(law, process_sd=0.2, autocorrelation=0.6))
    errors = np.array([0.1, 0.2, 0.1, NAN, 0.3, 0.1])
    data = {"index": seen.LogNormal(np.exp(logs) / 4, sd=errors, catchability=0.25)}
    found = dp.filter_states(model, dp.Start(100, sd=0.5), data)
    sums, made = np.tril(np.ones((6, 5)), -1), ~np.isnan(logs)
    mean = np.log(100) + sums @ (0.1 + 0.05 * rain)
    joint = 0.25 + sums @ (0.04 * 0.6 ** np.abs(np.arange(5) - np.arange(5)[:, None])) @ sums.T
    of_data = joint[made][:, made] + np.diag(errors[made] ** 2)
    expected = stats.multivariate_normal(mean[made], of_data).logpdf(logs[made])
    assert found.loglik == pytest.approx(expected - (logs[made] - np.log(4)).sum(), abs=1e-9)
    gain = joint[:, made] @ np.linalg.inv(of_data)
    smoothed = mean + gain @ (logs - mean)[made]
    reach = 1.959964 * np.sqrt(np.diag(joint - gain @ joint[made]))
    np.testing.assert_allclose(found.smoothed.total.mean, np.exp(smoothed), rtol=1e-9)
    np.testing.assert_allclose(found.smoothed.total.high, np.exp(smoothed + reach), rtol=1e-6)


class Robust(seen.Observation):
    scale: float = dp.parameter(above=0)

    def distribution(self, truth):
        return dist.StudentT(4, truth, self.scale)


class Correlated(seen.Observation):
    def distribution(self, truth):
        return dist.MultivariateNormal(truth, np.array([[4.0, 1.0], [1.0, 2.0]]))


def test_with_no_noise_every_observation_has_its_exact_density():
    model = dp.Model(hunt=dp.policy.Proportional([0.5, 0.25]))
    path = np.array([[16, 32], [8, 24], [4, 18.0]])
    total, y = path.sum(1), np.array([41, NAN, 20])
    rows, shares = np.array([[3, 9], [0, 5], [NAN, NAN]]), path * [2, 1] / (path @ [2, 1])[:, None]
    size, made = 0.3**-2, [0, 2]

    def classes(state):
        return state.counts[0, 0]

    cases = {
        "a": (seen.Poisson(y, catchability=0.9), stats.poisson.logpmf(y, 0.9 * total)[made]),
        "b": (
            seen.Binomial(y, dp.Schedule([0.8, 0.0, 0.9])),
            stats.binom.logpmf(y, total, [0.8, 0, 0.9])[made],
        ),
        "c": (
            seen.NegativeBinomial(y, 0.3),
            stats.nbinom.logpmf(y, size, size / (size + total))[made],
        ),
        "d": (Robust(y, np.array([2.0, NAN, 3.0])), stats.t.logpdf(y, 4, total, [2, 1, 3])[made]),
        "e": (
            seen.Composition(rows, of=classes, catchability=[2, 1]),
            stats.multinomial.logpmf(rows[:2], [12, 5], shares[:2]),
        ),
        "f": (
            seen.Poisson(
                [[NAN, NAN], [7, NAN], [0, 6]], of=lambda state: state.removed["hunt"][0, 0]
            ),
            stats.poisson.logpmf([7, 0, 6], [8, 4, 6]),
        ),
        "g": (
            Correlated(np.add(path, [1, -2]), of=classes),
            3 * stats.multivariate_normal([0, 0], [[4, 1], [1, 2]]).logpdf([1, -2]),
        ),
        "h": (seen.Poisson([0, 0, 0], of=lambda state: 0 * state.total), 0.0),
    }
    data = {name: case[0] for name, case in cases.items()}
    expected = sum(np.sum(case[1]) for case in cases.values())
    for options in ({}, {"method": "particle", "particles": 2, "key": jax.random.key(0)}):

        def loglik(model, options=options):
            return dp.log_likelihood(model, path[0], data, demographic=False, **options)

        both = jax.jit(jax.value_and_grad(loglik))
        value, slope = both(model)
        assert value == pytest.approx(expected, abs=1e-8)
        if not options:
            rates = (model.hunt.rate + np.array([h, 0]) for h in (1e-6, -1e-6))
            moved = [both(eqx.tree_at(lambda m: m.hunt.rate, model, rate))[0] for rate in rates]
        assert slope.hunt.rate[0] == pytest.approx(float(moved[0] - moved[1]) / 2e-6, rel=1e-5)


def test_small_counts_are_nearer_the_truth_than_their_normal_approximation(shrikes):
    values = np.array([2, 0, 5, 1, 9, 2, 0, 3, 4, 1, 8, 2])
    truth = shrikes.exact(0.5, 0.5, lambda y, n: stats.binom.pmf(y, n, 0.05), values)
    model = dp.Model(life=shrikes.process(0.5, 0.5))
    ours = dp.log_likelihood(model, shrikes.start, {"seen": seen.Binomial(values, 0.05)})
    mean, variance, plain = 60.0, 0.0, 0.0
    for value in values:
        spread = 0.05**2 * variance + 0.05 * 0.95 * mean
        plain += stats.norm.logpdf(value, 0.05 * mean, spread**0.5)
        mean += 0.05 * variance / spread * (value - 0.05 * mean)
        variance += 0.75 * mean - (0.05 * variance) ** 2 / spread
    assert abs(ours - truth.loglik) < min(0.4, abs(plain - truth.loglik) / 3)


def test_a_cut_off_is_followed_unless_its_side_is_in_doubt(shrikes):
    counts, n = np.array([200, 216, 241, 236, 255, 229, 248, 238, 251.0]), np.arange(330)
    born = stats.binom.pmf(n, (n * (n < 240))[:, None], 0.2)
    alive = stats.binom.pmf(n, n[:, None], 0.92)
    moves = np.array([np.convolve(a, b)[:330] for a, b in zip(born, alive, strict=True)])
    sd = 2.0
    model = dp.Model(growth=dp.demography.BirthDeath(0.2, 0.08, breeding_limit=240))
    with pytest.warns(dp.DiffpopWarning, match=r"a cut-off for normal noise.*particle"):
        dp.log_likelihood(model, 200, {"census": seen.Normal(counts, sd)})
    clear = np.array([200, 216, 248, 228, 255, 233, 260, 246, 226.0])
    truth = shrikes.recursion(moves, 1.0 * (n == 200), [stats.norm.pdf(y, n, sd) for y in clear])
    ours = dp.log_likelihood(model, 200, {"census": seen.Normal(clear, sd)})
    assert ours == pytest.approx(truth.loglik, abs=0.5)


@pytest.mark.parametrize(
    ("model", "counts", "message"),
    [
        ({}, [4, 5, 3, 4], 'so few animals: about .*method="particle"'),
        ({}, [200, 210, 20, 240], "census at time 2 is .* standard deviations"),
        ({}, [40, 42, -9, 45], "census is negative at time 2"),
        (
            {"fire": dp.demography.Catastrophe(0.1, 0.5)},
            [200, 210, 110, 120],
            'catastrophe.*"particle"',
        ),
    ],
)
def test_it_says_when_it_is_unfit(model, counts, message):
    model = dp.Model(growth=dp.demography.BirthDeath(0.14, 0.08), **model)
    with pytest.warns(dp.DiffpopWarning) as caught:
        dp.log_likelihood(model, counts[0], {"census": seen.Normal(counts, 5.0)})
    assert any(re.search(message, str(one.message)) for one in caught)


class Rounded(dp.Process):
    def __call__(self, state, chance):
        return state.replace(jnp.round(state.counts * jnp.exp(0.2 * chance.normal())))


def test_noise_that_a_rounding_hides_from_the_derivative_is_noticed():
    with pytest.warns(dp.DiffpopWarning, match="far from a straight line"):
        dp.log_likelihood(dp.Model(life=Rounded()), 100, {"n": seen.Normal([100, 104, 97], 5.0)})


def test_elimination_and_its_derivative_are_choleskys():
    root = np.random.default_rng(0).normal(size=(6, 9))

    def ours(root):
        inverse, pivots = eliminate(root @ root.T, jnp.zeros(6))
        return inverse / jnp.sqrt(pivots)[:, None]

    def theirs(root):
        return jnp.linalg.inv(jnp.linalg.cholesky(root @ root.T))

    found, expected = (
        jax.jit(lambda x, f=f: jax.jvp(f, (x,), (x[::-1],)))(root) for f in (ours, theirs)
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)
