import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.filtering.particle import _parents

seen = dp.observation
KEY = jax.random.key(0)
MANY = {"method": "particle", "particles": 40_000, "key": KEY}
pytestmark = pytest.mark.usefixtures("optimised_module")


def slopes_of(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([function(*(point + h)) - function(*(point - h)) for h in steps]) / 2e-5


def test_a_users_process_has_the_likelihood_and_slopes_of_the_forward_recursion(shrikes):
    def loglik(model, data):
        return dp.log_likelihood(model, shrikes.start, data, **MANY)

    value, (model, data) = jax.value_and_grad(loglik, (0, 1))(shrikes.model, shrikes.data)
    assert value == pytest.approx(shrikes.truth().loglik, abs=0.06)
    expected = slopes_of(lambda *rates: shrikes.truth(*rates).loglik, np.array([0.5, 0.55, 6.0]))
    found = model.life.recruitment, model.life.survival, data["census"].sd
    assert np.all(np.abs(found - expected) < [1.5, 2.0, 0.02])
    with pytest.raises(dp.InputError, match="first derivatives only"):
        jax.hessian(loglik)(shrikes.model, shrikes.data)


def test_states_and_residuals_are_the_exact_ones(shrikes):
    found, truth, n = (
        dp.filter_states(shrikes.model, shrikes.start, shrikes.data, **MANY),
        shrikes.truth(),
        np.arange(220),
    )
    assert abs(found.loglik - truth.loglik) < 4 * found.loglik_se < 0.15
    assert found.ess[[0, 3]] == pytest.approx(40_000, rel=1e-3)
    for ours, theirs in ((found.filtered, truth.filtered), (found.smoothed, truth.smoothed)):
        np.testing.assert_allclose(ours.total.mean, theirs @ n, atol=0.3)
        np.testing.assert_allclose(ours.total.high, (theirs.cumsum(1) < 0.975).sum(1), atol=1)
    kalman = dp.filter_states(shrikes.model, shrikes.start, shrikes.data)
    np.testing.assert_allclose(found.residuals["census"], kalman.residuals["census"], atol=0.12)


def test_the_error_is_the_spread_between_keys_and_the_likelihood_is_unbiased(shrikes):
    def run(seed):
        options = {"method": "particle", "particles": 1000, "key": jax.random.key(seed)}
        return dp.filter_states(shrikes.model, shrikes.start, shrikes.data, **options)

    logliks, errors = np.transpose([(one.loglik, one.loglik_se) for one in map(run, range(60))])
    assert 0.75 < errors.mean() / logliks.std() < 1.5
    assert np.exp(logliks - shrikes.truth().loglik).mean() == pytest.approx(1, abs=0.05)


def test_a_few_animals_a_catastrophe_and_a_start_in_doubt(shrikes):
    values, n = np.array([3, 4, 1, 0, 2, np.nan, 1]), np.arange(60)

    def exact(fire, detection, start):
        born, alive = (stats.binom.pmf(n, n[:, None], p) for p in (0.3, 0.9))
        moves = np.array([np.convolve(a, b)[:60] for a, b in zip(born, alive, strict=True)])
        moves = moves @ ((1 - fire) * np.eye(60) + fire * stats.binom.pmf(n, n[:, None], 0.4))
        fits = [np.ones(60) if np.isnan(y) else stats.binom.pmf(y, n, detection) for y in values]
        return shrikes.recursion(moves, stats.poisson.pmf(n, start), fits).loglik

    @jax.jit
    @jax.value_and_grad
    def ours(point):
        fire = dp.demography.Catastrophe(point[0], 0.6)
        model = dp.Model(growth=dp.demography.BirthDeath(0.3, 0.1), fire=fire)
        data = {"seen": seen.Binomial(values, point[1])}
        return dp.log_likelihood(model, dp.Start(point[2]), data, **MANY)

    point = np.array([0.2, 0.6, 5.0])
    value, slopes = ours(point)
    assert value == pytest.approx(exact(*point), abs=0.06)
    assert np.all(np.abs(slopes - slopes_of(exact, point)) < [0.25, 0.25, 0.02])


def test_a_rate_of_zero_has_no_slope_and_spoils_no_other():
    model = dp.Model(growth=dp.demography.BirthDeath(birth=0.0, death=0.2))
    data = {"census": seen.Exact([10, 8, 7])}
    value, slopes = jax.value_and_grad(dp.log_likelihood)(model, 10, data, **MANY)
    assert value == pytest.approx(stats.binom.logpmf([2, 1], [10, 8], 0.2).sum(), abs=0.04)
    assert slopes.growth.death == pytest.approx(3 / 0.2 - 15 / 0.8, abs=1e-3)
    assert np.isnan(slopes.growth.birth)


def test_collapse_and_impossible_values_are_named(shrikes):
    few = {"method": "particle", "particles": 1000, "key": KEY}
    precise = {
        "census": seen.Normal(
            shrikes.counts + 25 * (np.arange(12) == 5) + 3 * (np.arange(12) == 0), sd=0.5
        )
    }
    with pytest.warns(dp.DiffpopWarning, match=r"collapsed.* at time \d.*more particles.*kalman"):
        dp.filter_states(shrikes.model, shrikes.start, precise, **few)
    model, data = dp.Model(cull=dp.policy.Quota(2)), {"found": seen.Binomial([4, 3, 2], 0.5)}
    with pytest.raises(
        dp.InputError, match=r"found: the model makes the value at time 2, 2., impossible"
    ):
        dp.log_likelihood(model, 5, data, **few)
    assert (
        jax.jit(lambda key: dp.log_likelihood(model, 5, data, **few | {"key": key}))(KEY) == -np.inf
    )


class Halving(dp.Process):
    def __call__(self, state, chance):
        return state.replace(chance.poisson(state.counts) / 2)


def test_a_broken_particle_is_explained_and_not_dropped():
    with pytest.raises(dp.InputError, match=r"life .*not a whole number"):
        dp.log_likelihood(dp.Model(life=Halving()), 9, {"n": seen.Normal([9, 4], 1.0)}, **MANY)


def test_resampling_gives_each_its_share_and_none_to_a_weight_of_zero():
    weights = np.random.default_rng(0).exponential(size=200_000) * (np.arange(200_000) % 3 == 1)
    shares = jnp.asarray(weights / weights.sum())
    offspring = np.bincount(
        jax.jit(_parents, static_argnums=2)(shares, 0.99, 200_000), minlength=200_000
    )
    assert not offspring[weights == 0].any()
    assert np.abs(offspring - 200_000 * np.asarray(shares)).max() < 1.05


@pytest.mark.slow
def test_a_fit_by_particles_finds_the_exact_maximum_its_error_and_its_profile(shrikes):
    from scipy import optimize

    def height(survival):
        return -shrikes.truth(survival=survival).loglik

    best = optimize.minimize_scalar(height, bounds=(0.4, 0.7), options={"xatol": 1e-4})
    error = 0.01 / np.sqrt(height(best.x + 0.01) + height(best.x - 0.01) - 2 * best.fun)
    model = dp.Model(life=shrikes.process(0.5, 0.45))
    fit = dp.fit_model(
        model, shrikes.start, shrikes.data, "life.survival", **MANY | {"particles": 3000}
    )
    assert fit.converged
    assert fit.params["life.survival"] == pytest.approx(best.x, abs=0.2 * error)
    assert fit.se["life.survival"] == pytest.approx(error, rel=0.15)
    assert fit.loglik == pytest.approx(-best.fun, abs=4 * fit.loglik_se)
    profile = dp.diagnostics.profile(fit, "life.survival")
    assert [height(end) - best.fun for end in (profile.low, profile.high)] == pytest.approx(
        [1.92] * 2, abs=0.3
    )
    today = fit.to_model(draws=100, key=KEY).initial.values.sum(1)
    assert today.mean() == pytest.approx(
        shrikes.truth(survival=best.x).filtered[-1] @ np.arange(220), abs=2
    )
