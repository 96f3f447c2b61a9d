"""A core of the library under JAX's strictest checks, against answers known in closed form.

The other tests also raise on rank promotion, unless `--stock-compiler` is given.
"""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp

KEY = jax.random.key(0)
U, F = np.array([[0.2, 0], [0.5, 0.9]]), np.array([[0, 0.6], [0, 0]])
SURVEYS = dp.Surveys(np.arange(8.0), [100, 112, 119, 141, 150, 171, 180, 204])


@pytest.fixture(autouse=True)
def strict():
    # The check for leaks collects garbage often, and need not search what earlier tests left.
    gc.freeze()
    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        yield
    gc.unfreeze()


class Snares(dp.Process):
    risk: float = dp.parameter(at_least=0, at_most=1)

    def __call__(self, state, chance):
        return state.remove(chance.binomial(state.counts, self.risk))


def test_an_ensemble_its_projection_and_its_risks():
    life = dp.demography.Stages(U, F, survival_sd=0.05, autocorrelation=0.3)
    model = dp.Model(life=life, move=dp.demography.Migration(0.2), cull=dp.policy.Quota(1))
    start = np.full((2, 1, 2), 20.0)
    runs = dp.simulate(model, start, 1, 5000, key=KEY)
    expected = 2 * ((U + F) @ [20, 20]).sum() - 1
    mean = dp.risk.mean(runs)[-1]
    assert abs(mean.value - expected) < 4 * mean.se
    assert dp.project(model, start, 1).total[-1] == pytest.approx(expected)
    assert dp.risk.extinction(runs).value[-1] == 0


@pytest.mark.parametrize(("estimator", "transform"), [("score", None), ("relaxed", jax.jit)])
def test_the_gradient_through_a_users_process(estimator, transform):
    def few_left(risk):
        model, options = dp.Model(snares=Snares(risk)), {"key": KEY, "estimator": estimator}
        return dp.expectation(lambda run: run.total[-1] <= 20, model, 40, 1, 20_000, **options)

    slope = (transform or (lambda f: f))(jax.grad(few_left))(0.5)
    assert slope == pytest.approx(40 * stats.binom.pmf(20, 39, 0.5), rel=0.05)


def test_a_users_own_rank_promotion_is_still_refused():
    class Careless(dp.Process):
        def __call__(self, state, chance):
            return state.replace(state.counts * jnp.ones(2))

    with pytest.raises(ValueError, match="rank_promotion"):
        dp.simulate(dp.Model(own=Careless()), [3, 4], 1, 10, key=KEY)


def test_an_equilibrium_and_its_derivative():
    def level(capacity):
        growth = dp.demography.Growth(dp.growth.Logistic(0.5, capacity), "euler")
        return dp.equilibrium(dp.Model(growth=growth), 50).total

    assert jax.value_and_grad(level)(100.0) == pytest.approx((100, 1), rel=1e-4)


def test_a_matrix_and_its_derivatives():
    roots, right = np.linalg.eig(U + F)
    lead = np.argmax(roots)
    slopes = np.outer(np.linalg.inv(right)[lead], right[:, lead])
    assert dp.matrix.growth_rate(U + F) == pytest.approx(roots[lead], rel=1e-5)
    np.testing.assert_allclose(dp.matrix.sensitivity(U + F), slopes, rtol=1e-4)
    batch = jax.jit(jax.vmap(jax.grad(dp.matrix.growth_rate)))(np.stack([U + F, 2 * (U + F)]))
    np.testing.assert_allclose(batch, [slopes] * 2, rtol=1e-4)
    np.testing.assert_allclose(dp.matrix.life_expectancy(U), [7.5, 10], rtol=1e-5)


def test_a_fit_and_its_standard_error():
    fit = dp.fit(dp.growth.Exponential, SURVEYS, scale="log")
    line = stats.linregress(SURVEYS.time, np.log(SURVEYS.count))
    assert fit.params["r"] == pytest.approx(line.slope, rel=1e-6)
    assert fit.se["r"] == pytest.approx(line.stderr * (6 / 8) ** 0.5, rel=1e-3)
    assert fit.abundance().estimate[0] == pytest.approx(np.exp(line.intercept))


def test_the_exact_chain():
    model = dp.Model(hunt=dp.policy.Proportional(0.5))
    assert dp.exact.extinction(model, 3, 2, max_size=5).value[-1] == pytest.approx(0.75**3)
