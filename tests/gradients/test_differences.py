"""Differences, where the other estimators fail and at the edges of a parameter's range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp

KEY = jax.random.key(0)


class Awkward(dp.Process):
    """One class for each difficulty. `share` declares no range, and breaks a run past 1."""

    rate: float = dp.parameter(at_least=0, at_most=1)
    share: float = dp.parameter()
    mean: float = dp.parameter()
    switch: float = dp.parameter()

    def __call__(self, state, chance):
        counts = [
            chance.binomial(10, self.rate) ** 2,
            chance.binomial(10, self.share),
            self.mean + 0.01 * chance.normal() > 10,
            self.switch > 0.5,
        ]
        return state.replace(jnp.array(counts, float))


def table(values, key=KEY, replicates=8000, process=None):
    model = dp.Model(x=process or Awkward(*values))
    return dp.risk.sensitivities(
        lambda run: run.counts[1, 0, 0] @ np.array([1, 1, 100, 1]),
        *(model, np.zeros(4), 1, replicates),
        key=key,
        parameters="x",
        estimator="difference",
    )


@pytest.mark.usefixtures("optimised")
def test_edges_and_steps():
    found = table((0.0, 1.0, 0.0, 0.5))
    assert list(found.note) == ["for an increase", "", "no effect seen", "no derivative"]
    assert np.all(np.abs(found.sensitivity[:2] - 10) < 3 * found.sensitivity_se[:2])
    assert np.all(found.sensitivity_se[:2] < 1)
    assert found.attrs["estimator"] == "difference"


@pytest.mark.parametrize("z", [0.0, -1.3, -2.3])
@pytest.mark.usefixtures("optimised")
def test_errors_cover_on_a_steep_curve_and_in_its_tail(z):
    """The curve rises within a thousandth of the parameter, far inside the first step."""
    found = [table((0.3, 0.5, 10 + 0.01 * z, 0.2), key) for key in jax.random.split(KEY, 16)]
    slopes, errors = np.array([t[["sensitivity", "sensitivity_se"]][:3] for t in found]).T
    exact = np.array([[64], [10], [1e4 * stats.norm.pdf(z)]])
    assert np.all(np.sqrt(np.mean(((slopes - exact) / errors) ** 2, 1)) < 1.6)
    assert np.all(errors.mean(1, keepdims=True) < 0.2 * exact)


def test_draws_move_together():
    drawn = dp.Draws(Awkward(np.array([0.1, 0.5]), 0.5, 0.0, 0.0))
    row = table(None, process=drawn).loc["x.rate"]
    assert row.sensitivity == pytest.approx(64, abs=3 * row.sensitivity_se)
    assert row.elasticity == pytest.approx(26.4 / 19.7, abs=3 * row.elasticity_se)


@pytest.mark.usefixtures("optimised")
def test_a_curve_with_detail_finer_than_the_first_step():
    """Steps of 0.015 and 0.03 both give about -290, where the chain's slope is -402."""
    model = dp.Model(g=dp.demography.BirthDeath(0.25, 0.15, breeding_limit=300))
    options = {"parameters": "g.death", "estimator": "difference"}
    problem = (lambda run: run.total[-1], model, 240, 15, 10_000)
    found = [dp.risk.sensitivities(*problem, key=x, **options) for x in jax.random.split(KEY, 10)]
    slopes, errors = np.array([table.iloc[0, 1:3] for table in found], float).T
    assert np.sum(np.abs(slopes + 402) < 3 * errors) >= 8


def ricker(r):
    law = dp.growth.Logistic(r, 100.0)
    return dp.Model(g=dp.demography.Growth(law, step="ricker", process_sd=0.05))


def power(run):
    return (run.total[1:] ** 2).mean() / 1e4


def chaotic(r, **options):
    return dp.expectation(power, ricker(r), 80, 400, 2048, key=KEY, **options)


def test_chaos_is_noticed_even_when_slopes_overflow():
    def in_numpy(r):
        n, total = np.full(4000, 80.0), 0.0
        for z in np.random.default_rng(0).normal(size=(400, 4000)):
            n = n * np.exp(r * (1 - n / 100) + 0.05 * z)
            total += np.mean(n**2) / 400e4
        return total

    exact = (in_numpy(3.02) - in_numpy(2.98)) / 0.04
    with pytest.warns(dp.DiffpopWarning, match='g.law.r explode.*estimator="difference"'):
        assert jax.grad(chaotic)(3.0) == pytest.approx(exact, rel=0.05)
    options = {"key": KEY, "parameters": "g.law.r", "estimator": "score"}
    with pytest.warns(dp.DiffpopWarning, match="Neither their mean nor its error"):
        found = dp.risk.sensitivities(power, ricker(3.0), 80, 400, 2048, **options)
    assert list(found.note) == ["unreliable"]
    chaos, calm = jax.vmap(jax.grad(chaotic))(jnp.array([3.0, 1.5]))
    assert np.isnan(chaos)
    assert np.isfinite(calm)


class Ricker(dp.Process):
    r: float = dp.parameter()

    def __call__(self, state, chance):
        n = state.counts
        return state.replace(
            chance.poisson(n * jnp.exp(self.r * (1 - n / 1e4) + 0.25 * chance.normal()))
        )


@pytest.mark.usefixtures("optimised")
def test_a_large_herd_needs_no_option_and_its_errors_are_there_under_jit():
    def fell(run):
        return run.total.min() <= 4000

    @jax.jit
    def found(model, key):
        return dp.expectation_and_gradient(fell, model, 8000, 50, 4000, key=key, parameters="g")

    each = [found(dp.Model(g=Ricker(0.3)), key) for key in jax.random.split(KEY, 20)]
    stacked = jax.tree.map(lambda *x: np.array(x), *each)
    assert stacked.initial is None
    assert stacked.value_se.mean() == pytest.approx(stacked.value.std(ddof=1), rel=0.4)
    slopes, errors = stacked.model.g.r, stacked.model_se.g.r
    assert errors.mean() == pytest.approx(slopes.std(ddof=1), rel=0.4)
    # With these replicates the score's error is 1.3, and the right slope is -1.41.
    assert errors.mean() < 0.12
    assert slopes.mean() == pytest.approx(-1.41, abs=0.07)
