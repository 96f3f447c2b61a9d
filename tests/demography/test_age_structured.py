"""The generic rhino of Getz et al. (2016), and each equation of its Appendix 3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop.demography import AgeStructured, Resource, Weather
from diffpop.policy import Quota

RHINO = {
    "survival": [[0.95] * 8 + [0.6], [0.9] * 8 + [0.6]],
    "births": [0, 0.3] + [0.95] * 6 + [0.5],
    "newborn_survival": 0.8,
    "female_fraction": 0.6,
    "male_maturity": 2,
    "weights": [[0.5] + [0.75] * 8, [0.5] + [1.0] * 8],
}
START = [[10, 9, 8, 7, 6, 5, 4, 3, 4]] * 2
FEW = [[3, 3, 3, 3, 2, 2, 1, 1, 1]] * 2


def test_growth_rate():
    total = dp.project(dp.Model(growth=AgeStructured(**RHINO)), START, 100).total
    assert total[-1] / total[-2] == pytest.approx(1.20451, abs=1e-5)


def test_equilibria():
    growth = AgeStructured(**RHINO, newborn_crowding=[[[50]], [[100]], [[150]]])
    last = dp.project(dp.Model(growth=growth), [START] * 3, 300).counts[-1]
    np.testing.assert_allclose(last.sum((1, 2)), [82.66, 165.31, 247.97], atol=0.006)


def poached(crowding, quota):
    return dp.Model(
        growth=AgeStructured(**RHINO, newborn_crowding=crowding),
        bulls=Quota(quota, sex="male", classes=range(3, 9)),
        cows=Quota(quota, sex="female", classes=range(4, 9)),
    )


def test_mean_with_demographic_noise(key, assert_mean):
    runs = dp.simulate(poached(100, 0), START, 100, 6000, key=key)
    assert_mean(runs.total[:, -1], 164.9, also=0.1)


@pytest.mark.parametrize(("quota", "extinct"), [(0, 0.045), (1, 0.985)])
def test_poaching(quota, extinct, key, assert_mean):
    runs = dp.simulate(poached(10, quota), FEW, 100, 6000, key=key)
    assert_mean(runs.total[:, 33] == 0, extinct, also=0.001)


def test_all_five_density_dependences_by_hand(after):
    counts = np.array([[[4.0, 5, 6, 7], [3, 2, 8, 1]], [[1, 2, 3, 4], [5, 6, 7, 8]]])
    growth = AgeStructured(
        survival=[[0.9], [0.8]],
        births=[0, 0.5, 1.5, 0.2],
        newborn_survival=[[0.7], [0.6]],
        female_fraction=0.55,
        male_maturity=[2, 3],
        max_litter=2,
        weights=[[1.0], [2.0]],
        newborn_crowding=[[40], [30]],
        oldest_crowding=[[60], [50]],
        male_crowding=12,
        abruptness=3,
    )
    for region, found in enumerate(after(counts, growth)):
        (females, males), mature = counts[region], 2 + region
        load = females.sum() + 2 * males.sum()
        alive = counts[region] * [[0.9], [0.8]]
        alive[:, -1] /= 1 + (load / np.array([60, 50])) ** 3
        alive[1, mature - 1] /= 1 + (males[mature:].sum() / 12) ** 3
        young = females @ [0, 0.5, 1.5, 0.2] * np.array([0.55 * 0.7, 0.45 * 0.6])
        young /= 1 + (load / np.array([40, 30])) ** 3
        expected = np.c_[young, alive[:, :2], alive[:, 2:].sum(1)]
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_no_births_without_a_mature_male(after):
    counts = [[[0, 10], [9, males]] for males in (0, 0.5, 1, 7)]
    young = after(counts, AgeStructured(1.0, 1.0, 1.0, 0.5, male_maturity=1))[:, :, 0]
    assert young.sum(1).tolist() == [0, 5, 10, 10]


def test_one_sex_and_one_class(after):
    assert after(10, AgeStructured(0.8, 0.6, 0.5)).item() == pytest.approx(11)
    daughters_only = AgeStructured(0.8, 0.6, 0.5, 0.5, survival_crowding=10)
    assert after(10, daughters_only).item() == pytest.approx(4 + 1.5)


@pytest.mark.parametrize("max_litter", [[1, 4], None])
def test_litters_have_the_right_moments(max_litter, key, assert_mean):
    births, female, alive = np.array([0.5, 3.0]), np.array([0.3, 0.6]), np.array([[0.9], [0.5]])
    growth = AgeStructured(0.0, births, alive, female, max_litter=max_litter)
    runs = dp.simulate(dp.Model(g=growth), [[2, 3], [0, 0]], 1, 20_000, key=key, structure=True)
    young = np.asarray(runs.counts[:, 1, 0, :, 0])
    each = births * alive * np.stack([female, 1 - female])
    mean = each @ [2, 3]
    covariance = np.diag(mean)
    if max_litter is not None:
        covariance -= (each * [2, 3] / max_litter) @ each.T
        assert 13 <= young.sum(1).max() <= 14
    assert_mean(young, mean)
    assert_mean((young - mean)[:, None] * (young - mean)[..., None], covariance)


def test_environmental_variation_is_the_papers(key, assert_mean):
    # The first region varies in newborn survival, and the second in its capacity.
    growth = AgeStructured(
        survival=0.0,
        births=1.0,
        newborn_survival=0.8,
        newborn_crowding=[[[1e9]], [[1.0]]],
        abruptness=1,
        newborn_variation=[[[0.5]], [[0.0]]],
        capacity_cv=0.3,
        weather=True,
    )
    model = dp.Model(weather=Weather(), growth=growth)
    runs = dp.simulate(
        model, np.ones((2, 1, 1)), 1, 20_000, key=key, demographic=False, structure=True
    )
    survival, crowded = np.asarray(runs.counts[:, 1, :, 0, 0]).T
    assert (survival.min(), survival.max()) == pytest.approx((0.4, 0.9), abs=1e-3)
    assert_mean(survival[:, None] < [0.6, 0.8, 0.85], [0.25, 0.5, 0.75])
    capacity = crowded / (0.8 - crowded)
    assert_mean(capacity, 1)
    assert_mean((capacity - 1) ** 2, 0.09)
    good = runs.shared["weather"][:, 0, 0].ravel() > 0.7
    assert survival[good].min() > 0.85
    assert capacity[good].min() > 1


def test_the_resource_follows_equation_9():
    model = dp.Model(
        grass=Resource(2.0, growth=3.0, self_limitation=0.5, consumption=0.01, crowding=20.0),
        herd=AgeStructured(0.8, 0.6, 0.9, newborn_crowding=20.0, resource=True),
    )
    run = dp.project(model, 30, 20)
    animals, food = 30.0, 2.0
    for step in range(20):
        assert run.shared["resource"][step].item() == pytest.approx(food, rel=1e-4)
        fed = 1 / (1 + (animals / (20 * food)) ** 2)
        food = 3 * food * np.exp(-0.01 * animals * fed) / (1 + 0.5 * food)
        animals *= 0.8 + 0.54 * fed
    assert run.total[-1] == pytest.approx(animals, rel=1e-4)


def test_a_climate_trend():
    growth = AgeStructured(0.5, 1.0, dp.Schedule([0.9, 0.5, 0.1]))
    np.testing.assert_allclose(dp.project(dp.Model(g=growth), 10, 3).total, [10, 14, 14, 8.4], 1e-6)


def test_too_many_births_under_jit_are_nan():
    def last(births):
        return dp.project(dp.Model(g=AgeStructured(0.5, births, 0.1)), 10, 1).total[-1]

    found = jax.vmap(last)(jnp.array([1.0, 1.5]))
    np.testing.assert_allclose(found, [6, np.nan])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"births": 1.5}, "births gives a mean litter of 1.5, but max_litter is 1"),
        ({"births": dp.Schedule([0.5, 2.0])}, "mean litter of 2"),
        ({"births": np.ones((2, 9))}, r"births has shape \(2, 9\)"),
        ({"max_litter": 1.5}, "max_litter must be a whole number"),
        ({"female_fraction": None}, "needs a female_fraction"),
        ({"male_maturity": 9}, "classes are 0 to 8"),
        ({"male_maturity": [1, 2]}, "male_maturity must be one index"),
        ({"male_maturity": None, "male_crowding": 5}, "male_crowding has no effect"),
        ({"newborn_crowding": [50, 100, 150]}, "newborn_crowding has shape"),
        ({"newborn_crowding": 0}, "newborn_crowding must be"),
        ({"capacity_cv": 0.2}, "capacity_cv has no effect"),
        ({"newborn_crowding": 5, "resource": True}, "needs a Resource process earlier"),
        ({"survival": [0.9] * 8}, "survival has shape"),
    ],
)
def test_bad_input_is_named(settings, message, after):
    with pytest.raises(dp.InputError, match=message):
        after(START, AgeStructured(**RHINO | settings))
