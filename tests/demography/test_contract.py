"""What every process promises, checked on a few models that between them hold all processes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import diffpop as dp
from diffpop import demography, policy
from diffpop._parameters import described_leaves

U = np.array([[0.2, 0.1], [0.5, 0.7]])
F = np.array([[0.1, 0.6], [0.05, 0.1]])
STEPS = 4


class Linear(eqx.Module):
    weight: np.ndarray

    def __call__(self, inputs):
        return self.weight @ inputs


class Vigour(eqx.Module):
    survival: float = dp.parameter(at_least=0)


def by_size(rates):
    return dp.matrix.integral_projection(
        lambda y, z: jax.nn.sigmoid(rates.survival + z) * y / 2,
        lambda y, z: 0.1 * z,
        limits=(0, 2),
        mesh=2,
        check=False,
    )


CASES = {
    "unstructured": (
        dp.Model(
            survey=policy.Survey(cv=0.2, bias=0.9, every=2),
            rule=policy.ThresholdSlope(20.5, 0.3, most=9, surveyed=True),
            limit=policy.PotentialBiologicalRemoval(0.1, 0.5, kill_cv=0.3),
            herd=demography.BirthDeath(
                0.3, 0.1, poaching=0.05, birth_sd=0.03, death_sd=0.02, correlation=-0.5
            ),
            law=demography.Growth(dp.growth.Logistic(0.2, 60), "euler", 0.1, 0.3),
            network=policy.Feedback(Linear(np.array([0.5, -0.3])), 40, 0.2, horizon=STEPS),
        ),
        np.full((1, 1, 1), 35.0),
    ),
    "ages": (
        dp.Model(
            sky=demography.Weather(autocorrelation=0.3, region_correlation=0.5),
            grass=demography.Resource(2, 3, 0.5, 0.01, 30, limitation_cv=0.2, weather=True),
            herd=demography.AgeStructured(
                survival=[[0.9], [0.8]],
                births=[0.1, 0.5, 0.9],
                newborn_survival=0.8,
                female_fraction=0.6,
                male_maturity=1,
                weights=[0.5, 1, 1],
                newborn_crowding=30,
                oldest_crowding=50,
                male_crowding=25,
                newborn_variation=0.5,
                capacity_cv=0.2,
                resource=True,
            ),
            move=demography.Migration([0.3, 0.1, 0.05], avoid_crowding=True),
            ceiling=policy.Escapement(55.5, classes=[1, 2]),
        ),
        np.arange(1.0, 13).reshape(2, 2, 3),
    ),
    # This one is linear, since its quotas never run short.
    "stages": (
        dp.Model(
            stock=policy.Stocking(2.5, mortality=0.2, classes=1, regions=0),
            quota=policy.Quota(dp.Schedule([1.5, 0.25], repeat=True), classes=1, regions=0),
            herd=demography.Stages(U, F, survival_sd=0.1, fecundity_sd=0.05, correlation=0.5),
            years=demography.YearlyStages([U, 0.8 * U], [F, 2 * F], region_correlation=0.5),
            sizes=demography.IntegralProjection(by_size, Vigour(np.array(1.0))),
            fire=demography.Catastrophe(0.2, [0.3, 0.1]),
            hunt=policy.Proportional([0.02, 0.1]),
            move=policy.Translocation([(1, 0)], rate=0.2, mortality=0.1),
        ),
        np.array([[[30.0, 60.0]], [[20.0, 10.0]]]),
    ),
}
each_case = pytest.mark.parametrize("case", CASES)


def test_the_cases_hold_every_process():
    held = {type(model[name]).__name__ for model, _ in CASES.values() for name in model}
    assert held == {*demography.__all__, *policy.__all__}


@each_case
def test_every_number_declares_its_domain(case):
    free = [name for name, _, domain in described_leaves(CASES[case][0]) if domain is None]
    assert free in ([], ["network.controller.weight"])


# Each pairing takes 5 to 25 seconds to compile. Other files run the processes with one noise off.
@pytest.mark.parametrize(
    ("case", "demographic", "environmental"),
    [*((case, 1, 1) for case in CASES), ("unstructured", 0, 1)],
)
def test_the_books_balance_with_each_kind_of_noise(
    case, demographic, environmental, key, assert_mean
):
    model, start = CASES[case]
    noise = {"demographic": bool(demographic), "environmental": bool(environmental)}
    runs = dp.simulate(model, start, STEPS, 2000, key=key, structure=True, **noise)
    runs = jax.tree.map(np.asarray, runs)
    gains, losses = (runs.births, runs.added), (runs.deaths, runs.removed)
    change = sum(sum(book.values()) for book in gains) - sum(sum(book.values()) for book in losses)
    np.testing.assert_allclose(np.diff(runs.total), change, atol=0 if demographic else 1e-3)
    assert runs.valid.all()
    assert (runs.counts == np.floor(runs.counts)).all() == demographic
    assert runs.total[:, -1].std() > 0.1
    if case == "stages":
        assert_mean(runs.counts, np.asarray(dp.project(model, start, STEPS).counts))


@each_case
@pytest.mark.usefixtures("x64")
def test_projection_under_jit_vmap_and_grad(case):
    point, unravel = ravel_pytree(CASES[case])

    def outcome(point):
        run = dp.project(*unravel(point), STEPS)
        return jnp.square(run.counts[-1]).sum() + sum(map(jnp.sum, run.removed.values()))

    model, start = CASES[case]
    edges = {"no animals": (model, 0 * start)}
    leaves, tree = jax.tree.flatten(model)
    for at, (name, value, domain) in enumerate(described_leaves(model)):
        is_rate = domain is not None and (domain.low, domain.high) == (0, 1)
        for edge in (0.0, 1.0) if is_rate and not name.endswith(".U") else ():
            edged = [*leaves[:at], np.full_like(value, edge), *leaves[at + 1 :]]
            edges[f"{name} = {edge}"] = (tree.unflatten(edged), start)

    nudges = 1e-6 * np.eye(len(point))
    at_edges = [np.concatenate(jax.tree.leaves(edge), axis=None) for edge in edges.values()]
    points = np.vstack([point[None] + nudges, point[None] - nudges, point, *at_edges])
    values, gradients = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(outcome)))(points))
    differences = np.subtract(*values[: 2 * len(point)].reshape(2, -1)) / 2e-6
    np.testing.assert_allclose(gradients[2 * len(point)], differences, rtol=1e-5, atol=1e-5)
    for name, gradient in zip(edges, gradients[-len(edges) :], strict=True):
        assert np.isfinite(gradient).all(), name


def test_new_values_do_not_recompile():
    first = demography.AgeStructured(1, [0, 1], 0.5, newborn_crowding=10)
    second = demography.AgeStructured(0.3, [0.2, 0.0], 1.0, newborn_crowding=7.5)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert {leaf.dtype for leaf in jax.tree.leaves([first, second])} == {np.dtype(float)}
