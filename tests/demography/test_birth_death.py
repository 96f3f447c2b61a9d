"""The Ndumu white rhino of Burgman, Ferson and Akçakaya, against values from the Markov chain."""

import numpy as np
import pytest

import diffpop as dp
from diffpop.demography import BirthDeath
from diffpop.policy import Escapement, Quota

NO_LIMIT = 2**30


def ndumu(quota=0, ceiling=NO_LIMIT, limit=NO_LIMIT, poaching=0, cv=0, birth=0.14, death=0.08):
    """Every algorithm is one model with other values, so all share a compilation."""
    growth = BirthDeath(birth, death, limit, poaching, birth_sd=cv * birth, death_sd=cv * death)
    return dp.Model(quota=Quota(quota), growth=growth, ceiling=Escapement(ceiling))


@pytest.mark.parametrize(
    ("plan", "extinct", "below_30", "mean"),
    [
        ({}, 0.0, 0.01285, 644.71),
        ({"ceiling": 40}, 0.0, 0.02558, 39.483),
        ({"limit": 40, "poaching": 0.06}, 0.00334, 0.97245, 25.904),
        ({"quota": 1}, 0.00344, 0.11266, 337.01),
        ({"quota": 2}, 0.46511, 0.63611, 66.775),
        ({"quota": 3}, 0.98511, 0.99068, 0.996),
        ({"quota": 2, "cv": 0.1}, 0.47347, 0.64466, 68.629),
        ({"quota": 3, "cv": 0.1}, 0.98227, 0.98860, 1.300),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_ndumu(plan, extinct, below_30, mean, key, assert_mean):
    total = np.asarray(dp.simulate(ndumu(**plan), 35, 50, 50_000, key=key).total)
    assert_mean(total[:, -1] == 0, extinct)
    assert_mean(total.min(1) < 30, below_30)
    assert_mean(total[:, -1], mean)


def test_a_death_is_not_poached_too(after):
    assert after(100, BirthDeath(0.2, 0.5, poaching=0.5)).item() == pytest.approx(45)


def test_the_breeding_limit_is_each_regions_own_and_includes_the_limit(after):
    counts = after([[[39]], [[40]]], BirthDeath(0.5, 0.0, breeding_limit=40))
    assert counts.ravel().tolist() == [58.5, 40]


def test_rates_vary_with_the_given_correlations(key, assert_mean):
    growth = BirthDeath(
        0.3,
        0.2,
        birth_sd=0.03,
        death_sd=0.02,
        correlation=0.4,
        autocorrelation=0.6,
        region_correlation=0.5,
    )
    runs = dp.simulate(
        dp.Model(g=growth), [[[1]], [[1]]], 3, 20_000, key=key, demographic=False, structure=True
    )
    net = np.diff(runs.counts[..., 0, 0], axis=1) / runs.counts[:, :-1, :, 0, 0] - 0.1
    variance = 0.03**2 + 0.02**2 - 2 * 0.4 * 0.03 * 0.02
    assert_mean(net**2 / variance, 1)
    assert_mean(net[:, 0] * net[:, 1] / variance, 0.6)
    assert_mean(net[:, 0] * net[:, 2] / variance, 0.36)
    assert_mean(net[..., 0] * net[..., 1] / variance, 0.5)
    assert_mean(runs.births["g"][:, 0], 0.6)


def test_varying_rates_are_cut_off_at_0_and_1(key):
    runs = dp.simulate(ndumu(birth=0.5, death=0.5, cv=10), 1, 50, 1000, key=key)
    assert set(np.unique(runs.total[:, 1])) == {0, 1, 2}


def test_runaway_growth_is_flagged_and_never_wraps(key):
    model = ndumu(birth=1.0, death=0.0)
    with pytest.warns(dp.DiffpopWarning, match="16,777,216"):
        runs = dp.simulate(model, 1, 50, 10, key=key)
    assert (runs.total[:, 24] == 2**24).all()
    assert np.isnan(runs.total[:, 25:]).all()
    assert not runs.valid.any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"poaching": 1.2}, "poaching must be"),
        ({"autocorrelation": 0.5}, "autocorrelation has no effect without birth_sd or death_sd"),
        ({"birth_sd": 0.1, "correlation": -2}, "correlation must be"),
        ({"birth_sd": 0.1, "weather": "yes"}, "weather must be True or False"),
        ({"birth_sd": 0.1, "weather": True}, "needs a Weather process earlier"),
        ({"breeding_limit": [40, 50]}, "breeding_limit has shape"),
    ],
)
def test_bad_input_is_named(settings, message, after):
    with pytest.raises(dp.InputError, match=message):
        after(10, BirthDeath(0.1, 0.1, **settings))
