import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.random.philox import philox

KEY = jax.random.key(0)
DRAWS = 100_000


def test_philox_matches_the_published_answers():
    """The known-answer vectors of Random123 for Philox-2x32-10."""
    key, left, right = jnp.array(
        [[0, 0xFFFFFFFF, 0x13198A2E], [0, 0xFFFFFFFF, 0x243F6A88], [0, 0xFFFFFFFF, 0x85A308D3]],
        jnp.uint32,
    )
    assert np.array(philox(key, left, right)).T.tolist() == [
        [0xFF1DAE59, 0x6CD10DF2],
        [0x2C3F628B, 0xAB4FD7AD],
        [0xDD7CE038, 0xF62A4C12],
    ]


def test_binomial_draws_fit_their_distribution():
    draws = np.asarray(dp.random.binomial(KEY, 35, 0.14, (DRAWS,)), int)
    seen = np.bincount(np.minimum(draws, 13))
    expected = np.append(stats.binom.pmf(range(13), 35, 0.14), stats.binom.sf(12, 35, 0.14))
    assert stats.chisquare(seen, expected * DRAWS).pvalue > 1e-3
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / DRAWS**0.5


def test_the_two_numbers_of_a_counter_are_independent_and_none_is_used_twice():
    class Noise(dp.Process):
        def __call__(self, state, chance):
            drawn = [chance.uniform(shape).ravel() for shape in ((), (2,), (), (3,), (2, 2))]
            return state.publish(u=jnp.concatenate(drawn))

    def drawn():
        runs = dp.simulate(dp.Model(noise=Noise()), 1, 1, 20_000, key=KEY, structure=True)
        return np.asarray(runs.shared["u"][:, 0])

    single = drawn()
    assert np.abs(np.corrcoef(single.T) - np.eye(11)).max() < 4 / 20_000**0.5
    assert stats.kstest(single.ravel(), "uniform").pvalue > 1e-3
    with jax.enable_x64(True):
        double = drawn()
    assert 0 < np.abs(double - single).max() <= 2.0**-24
    assert stats.kstest(double.ravel() * 2**23 % 1, "uniform").pvalue > 1e-3


def test_a_huge_poisson_has_the_right_variance(x64):
    draws = np.asarray(dp.random.poisson(KEY, 1e8, (DRAWS,)))
    assert abs(draws.mean() - 1e8) < 4 * (1e8 / DRAWS) ** 0.5
    assert draws.var() / 1e8 == pytest.approx(1, abs=4 * (2 / DRAWS) ** 0.5)


def test_multinomial_is_not_rescaled_and_loses_nothing_when_full():
    p = np.array([[0.2, 0.0, 0.3], [0.1, 0.7, 0.2]])
    draws = np.asarray(dp.random.multinomial(KEY, [50, 10**6], p, (DRAWS, 2)))
    assert np.all(draws[:, 1].sum(-1) == 10**6)
    np.testing.assert_allclose(draws[:, 0].mean(0), 50 * p[0], atol=0.05)
    covariance = 50 * (np.diag(p[0]) - np.outer(p[0], p[0]))
    np.testing.assert_allclose(np.cov(draws[:, 0].T), covariance, atol=0.2)


def test_transformations_change_no_draw():
    keys = jax.random.split(KEY, 3)
    batched = jax.jit(jax.vmap(dp.random.binomial))(keys, jnp.array([3, 30, 300]), jnp.full(3, 0.4))
    single = [dp.random.binomial(key, n, 0.4) for key, n in zip(keys, [3, 30, 300], strict=True)]
    np.testing.assert_array_equal(batched, single)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dp.random.binomial(KEY, 5, [0.1, 1.2]), r"p\[1\]"),
        (lambda: dp.random.binomial(KEY, 2.5, 0.1), "whole number"),
        (lambda: dp.random.binomial(KEY, 2**24 + 1, 0.1), "enable_x64"),
        (lambda: dp.random.binomial(0, 5, 0.1), "key"),
        (lambda: dp.random.binomial(KEY, [1, 2], 0.1, (3,)), "shape"),
        (lambda: dp.random.poisson(KEY, -1), "rate"),
        (lambda: dp.random.poisson(KEY, 1e8), "enable_x64"),
        (lambda: dp.random.multinomial(KEY, 5, [0.6, 0.6]), "at most 1"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(dp.InputError, match=words):
        call()


def test_a_traced_count_too_large_to_hold_is_nan():
    assert np.isnan(jax.jit(dp.random.binomial)(KEY, 2**24 + 1, 0.5))


def test_draws_keep_the_types_of_a_users_own_mesh():
    spec, sizes = jax.sharding.PartitionSpec("d"), jnp.tile(jnp.array([5.0, 500.0]), 256)
    model = dp.Model(growth=dp.demography.BirthDeath(0.14, 0.08))

    def draws(key, n):
        return dp.random.binomial(key, n, 0.3) + dp.random.poisson(KEY, n)

    def on_device(keys, n):
        return draws(keys[0], n) + dp.simulate(model, 35, 1, 512, key=keys[0]).total[:, 1]

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("d",))
    own = jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec))
    assert own.lower(KEY[None], sizes).out_info.shape == (512,)
    explicit = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(explicit):
        assert jax.jit(draws).lower(KEY, jax.device_put(sizes, spec)).out_info.shape == (512,)
