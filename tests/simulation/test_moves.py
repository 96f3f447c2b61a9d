"""Only the possible moves are drawn, which changes no path and hides no derivative."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop.gradients.problem import pose
from diffpop.simulation.ensemble import moves_drawn

KEY = jax.random.key(0)
SIZE = 10
U = np.diag(np.linspace(0.1, 0.4, SIZE)) + np.diag(np.full(SIZE - 1, 0.5), -1)
F = np.outer(np.eye(SIZE)[0], np.linspace(0.0, 0.5, SIZE))
RING = np.eye(SIZE) + np.roll(np.eye(SIZE), 1, 1) + 0.5 * np.roll(np.eye(SIZE), -2, 1)
HERD, PATCHES = np.full(SIZE, 3.0), np.arange(1.0, SIZE + 1).reshape(-1, 1, 1)
Stages, Migration = dp.demography.Stages, dp.demography.Migration


def drawn(model, initial):
    setup = pose(lambda run: run.total[-1], model, initial, 1, KEY, True, True, None).setup
    return moves_drawn(setup), moves_drawn(dataclasses.replace(setup, widths=()))


def counts(model, initial, replicates=64):
    return dp.simulate(model, initial, 3, replicates, key=KEY, structure=True).counts


def test_the_work_follows_the_possible_moves():
    assert drawn(dp.Model(life=Stages(U, F)), HERD) == (2 * SIZE, SIZE**2)
    assert drawn(dp.Model(moves=Migration(0.3, RING)), PATCHES) == (2 * SIZE, SIZE * (SIZE - 1))


def test_paths_are_those_of_the_whole_matrices():
    """As arguments of `jit` the matrices cannot be read, and so are drawn whole."""
    varied = {"growth_sd": [0.05] * (SIZE - 1) + [0.0], "survival_crowding": 90.0}
    model = dp.Model(
        life=dp.Draws([Stages(x, F, 2, newborn_crowding=50.0, **varied) for x in (U, 0.9 * U)]),
        years=dp.demography.YearlyStages([U, np.eye(SIZE)], [F, 0 * F]),
        moves=Migration(0.3, dp.Schedule([RING, RING.T], repeat=True), avoid_crowding=True),
    )
    initial = PATCHES * HERD[None, None]
    few, every = drawn(model, initial)
    assert few < every / 3
    short, whole = counts(model, initial), eqx.filter_jit(counts)(model, initial)
    assert np.isfinite(short).all()
    np.testing.assert_array_equal(short, whole)


def test_continuous_abundance_follows_the_matrix(x64):
    size = 20
    survival, young = np.diag(np.full(size - 1, 0.9), -1), np.outer(np.eye(size)[1], np.ones(size))
    start = np.arange(size, dtype=float)

    def last(young):
        model = dp.Model(life=Stages(survival, young))
        runs = dp.simulate(model, start, 1, 2, key=KEY, demographic=False, structure=True)
        return runs.counts[0, -1, 0, 0]

    np.testing.assert_allclose(last(young), (survival + young) @ start)
    np.testing.assert_allclose(jax.grad(lambda x: last(x)[7])(young)[7], start)


def test_new_values_and_new_places_compile_nothing_and_a_new_move_is_drawn(compilations):
    model = dp.Model(life=Stages(U, F))
    counts(model, HERD)
    compilations.clear()
    counts(dp.Model(life=Stages(0.5 * U[::-1], F)), HERD)
    assert not compilations
    leap = eqx.tree_at(lambda m: m.life.U, model, U + 0.3 * np.eye(SIZE, k=1 - SIZE))
    arrived = counts(leap, 50 * np.eye(SIZE)[0], 2000)[:, 1, 0, 0, -1]
    assert arrived.mean() == pytest.approx(15, abs=4 * (10.5 / 2000) ** 0.5)


def test_a_limit_serves_inside_jit_and_a_matrix_that_breaks_it_is_refused():
    @jax.jit
    def inside(survival):
        return counts(dp.Model(life=Stages(survival, F, max_moves=2)), HERD)

    np.testing.assert_array_equal(inside(U), counts(dp.Model(life=Stages(U, F)), HERD))
    wider = U + 0.05 * np.eye(SIZE, k=-3)
    assert np.isnan(inside(wider)[:, 1:]).all()
    with pytest.raises(dp.InputError, match="max_moves is 2, but U has 3 possible moves"):
        Stages(wider, F, max_moves=2)
    with pytest.raises(dp.InputError, match="max_moves is 1, but connectivity has 2"):
        Migration(0.1, RING, max_moves=1)
    with pytest.raises(dp.InputError, match="in any region, step or kind of year"):
        dp.demography.YearlyStages([U, U.T], [F, F], max_moves=2)
    outgrown = eqx.tree_at(lambda m: m.life.U, dp.Model(life=Stages(U, F, max_moves=2)), wider)
    assert drawn(outgrown, HERD)[0] == 3 * SIZE


def test_zeros_that_few_replicates_measure_claim_no_precision():
    model = dp.Model(life=Stages(U, F))
    table = dp.risk.sensitivities(
        lambda run: run.total[-1], model, HERD, 1, 500, key=KEY, parameters="life.U"
    )
    zeros = table.value == 0
    assert set(table.note[zeros]) == {"too few replicates"}
    assert np.array_equal(np.isinf(table.sensitivity_se), zeros)
    assert "Error unknown" in dp.plot.sensitivities(table, "sensitivity").axes[0].get_xlabel()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "field", "initial", "estimator"),
    [
        (Stages(U, F), "U", HERD, "score"),
        (Migration(0.4, RING), "connectivity", 200 * PATCHES, "relaxed"),
    ],
)
def test_every_entry_has_its_derivative(process, field, initial, estimator, optimised):
    """Both models are linear, so the projection gives the exact slope of the mean."""
    worth = np.linspace(-1.0, 2.0, SIZE) ** 2

    def statistic(run):
        return jnp.dot(run.counts[-1].ravel(), worth)

    model = dp.Model(p=process)
    exact = jax.grad(lambda model: statistic(dp.project(model, initial, 2)))(model)
    found = dp.expectation_and_gradient(
        statistic, model, initial, 2, 60_000, key=KEY, parameters=f"p.{field}", estimator=estimator
    )
    exact, slope, error = (getattr(x.p, field) for x in (exact, found.model, found.model_se))
    assert np.all(np.abs(slope - exact) <= 4.5 * error + 1e-3 * np.abs(exact).max())
    assert np.median(error[getattr(process, field) == 0]) < 0.25 * np.median(np.abs(exact))


def test_a_particle_filter_draws_the_same_particles():
    data = {"census": dp.observation.Normal([30.0, 33.0, 31.0], sd=4.0)}

    def loglik(model):
        return dp.log_likelihood(model, HERD, data, method="particle", particles=500, key=KEY)

    model = dp.Model(life=Stages(U, F))
    assert loglik(model) == pytest.approx(float(eqx.filter_jit(loglik)(model)), rel=1e-5)


def test_a_difference_can_raise_a_zero():
    model = dp.Model(life=Stages(np.diag(np.full(4, 0.5), -1), np.zeros((5, 5))))
    found = dp.expectation_and_gradient(
        lambda run: run.total[-1],
        model,
        np.arange(1.0, 6),
        1,
        2048,
        key=KEY,
        parameters="life.U",
        estimator="difference",
    )
    assert np.all(np.abs(found.model.life.U - np.arange(1, 6)[None]) < 5 * found.model_se.life.U)


def test_a_range_can_raise_a_zero():
    table = dp.risk.global_sensitivity(
        lambda run: run.total[-1],
        dp.Model(life=Stages(U, 0 * F)),
        100 * np.eye(SIZE)[0],
        1,
        ranges={"life.U[5, 0]": (0.0, 0.4)},
        samples=64,
        replicates=8,
        key=KEY,
    )
    assert table.attrs["mean"] == pytest.approx(80, abs=1)
