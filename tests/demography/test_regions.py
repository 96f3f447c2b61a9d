"""Migration, and environments that regions share in part."""

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.demography import AgeStructured, Catastrophe, Migration, Weather
from diffpop.demography._correlation import correlated

# Region 2 is empty, and region 3 is cut off.
COUNTS = np.array([[[10, 20, 7]], [[5, 3, 9]], [[0, 0, 0]], [[4, 6, 8]]], float)
LINKS = np.array([[1, 0.5, 0.2, 0], [0.9, 0.7, 0, 0], [1, 1, 1, 0], [0, 0, 0, 0]])
PROPENSITY, APPEAL = np.array([0, 0.4, 1]), np.array([1, 2, 0.5, 3])


def equation_11(counts, appeal):
    moved = np.zeros_like(counts)
    for home in range(4):
        for stage, q in enumerate(PROPENSITY):
            weights = LINKS[home] * appeal * np.where(np.arange(4) == home, 1 - q, q / 3)
            chances = weights / weights.sum() if weights.any() else np.eye(4)[home]
            moved[:, 0, stage] += counts[home, 0, stage] * chances
    return moved


def test_migration_follows_equation_11_and_loses_no_animal(key, assert_mean):
    model = dp.Model(move=Migration(PROPENSITY, LINKS, APPEAL))
    counts = np.asarray(dp.simulate(model, COUNTS, 10, 10_000, key=key, structure=True).counts)
    assert_mean(counts[:, 1], equation_11(COUNTS, APPEAL))
    assert (counts.sum(2) == COUNTS.sum(0)).all()
    assert (counts[:, :, 3] == COUNTS[3]).all()


def test_the_score_gradient_of_migration_sees_rates_of_0_and_1(key):
    model = dp.Model(move=Migration([0.0, 0.3], [[1, 0.5], [0, 1]]))
    start = np.full((2, 1, 2), 6.0)

    def arrived(run):
        return run.counts[-1, 1].sum()

    exact = jax.jit(jax.grad(lambda model: arrived(dp.project(model, start, 1))))(model)
    found = jax.grad(lambda model: dp.expectation(arrived, model, start, 1, 20_000, key=key))(model)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(one, other, rtol=0.05, atol=0.2)


def test_migrants_avoid_crowding(after):
    still = AgeStructured(1.0, 0.0, 1.0, newborn_crowding=20)
    aged = np.concatenate(
        [0 * COUNTS[..., :1], COUNTS[..., :1], COUNTS[..., 1:].sum(2)[..., None]], 2
    )
    expected = equation_11(aged, 1 / (1 + (COUNTS.sum((1, 2)) / 20) ** 2))
    found = after(COUNTS, still, Migration(PROPENSITY, LINKS, avoid_crowding=True))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_zero_diagonal_is_warned_of():
    with pytest.warns(dp.DiffpopWarning, match="leaves region 0"):
        Migration(0.1, [[0, 1], [1, 0]])


def test_weather_has_the_given_correlations(key, assert_mean):
    between = np.array([[1, 1, -0.3], [1, 1, -0.3], [-0.3, -0.3, 1]])
    model = dp.Model(sky=Weather(autocorrelation=-0.5, region_correlation=between))
    runs = dp.simulate(model, np.ones((3, 1, 1)), 2, 20_000, key=key, structure=True)
    z = np.asarray(runs.shared["weather"][..., 0, 0])
    assert_mean(z[..., None] * z[:, :, None], between)
    assert_mean(z[:, 0] * z[:, 1], -0.5)


def test_perfect_correlation_spoils_only_its_own_derivative():
    def last(correlation, sd):
        return sd * correlated("c", correlation, np.array([1.0, 2.0]), "regions")[1]

    slopes = jax.jit(jax.grad(last, (0, 1)))
    assert slopes(0.0, 3.0) == pytest.approx((3, 2))
    assert slopes(1.0, 3.0) == pytest.approx((np.nan, 1), nan_ok=True)
    assert np.isnan(correlated("c", np.array(-0.9), np.ones(3), "regions")).all()


def test_many_regions_get_choleskys_factor(x64):
    places = np.arange(70.0)
    near = np.exp(-np.abs(places[:, None] - places) / 9)
    even = np.where(np.eye(70, dtype=bool), 1.0, 0.3)
    for given, matrix in ((near, near), (np.array(0.3), even)):
        factor = correlated("c", given, np.eye(70), "regions")
        np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(correlated("c", np.array(1.0), 1 + places, "regions"), 1)
    assert np.isnan(correlated("c", np.array(-0.02), places, "regions")).all()


def test_catastrophes(key, assert_mean):
    chances = np.array([0.2, 0.5, 0.2])
    fire = Catastrophe(chances[:, None, None], [1.0, 0.25], region_correlation=0.6)
    runs = dp.simulate(
        dp.Model(fire=fire), np.full((3, 1, 2), 8), 1, 20_000, key=key, structure=True
    )
    left = np.asarray(runs.counts[:, 1, :, 0])
    struck = left[..., 0] == 0
    assert_mean(struck, chances)
    together = 0.6 * np.minimum.outer(chances, chances) + 0.4 * np.outer(chances, chances)
    assert_mean(struck[:, :1] & struck[:, 1:], together[0, 1:])
    assert (left[~struck] == 8).all()
    assert_mean(left[struck][:, 1], 6)


@pytest.mark.parametrize(
    ("initial", "build", "message"),
    [
        (5, lambda: Migration(0.1), "two or more regions"),
        (COUNTS, lambda: Migration(0.1, np.ones((3, 3))), "connectivity must be a 4 by 4"),
        (COUNTS, lambda: Migration(0.1, attractivity=[1, 2]), "attractivity has shape"),
        (COUNTS, lambda: Migration(0.1, avoid_crowding=True), "newborn_crowding earlier"),
        (COUNTS, lambda: Weather(region_correlation=[[1, 0.2], [0.3, 1]]), "symmetric"),
        (COUNTS, lambda: Weather(region_correlation=np.eye(2)), "4 by 4 matrix, for 4 regions"),
        (COUNTS, lambda: Catastrophe([0.1, 0.2, 0.3], 0.5), "probability has shape"),
    ],
)
def test_bad_input_is_named(initial, build, message, after):
    with pytest.raises(dp.InputError, match=message):
        after(initial, build())
