"""The chain against the reference values for Ndumu, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.demography import BirthDeath
from diffpop.policy import Escapement, Proportional, Quota

RATES = {"birth": 0.14, "death": 0.08}
VARYING = {**RATES, "birth_sd": 0.014, "death_sd": 0.008}


def ndumu(quota=2.0, birth=0.14, death=0.08):
    return dp.Model(removal=Quota(quota), growth=BirthDeath(birth, death))


def risk(quota, birth, death, initial=35.0):
    return dp.exact.extinction(ndumu(quota, birth, death), initial, 50, max_size=300).value[-1]


slopes = jax.jit(jax.value_and_grad(risk, (0, 1, 2, 3)))


@pytest.mark.parametrize(
    ("model", "max_size", "extinct", "below_30", "mean"),
    [
        (ndumu(0), 2500, 0.0, 0.01285, "644.71"),
        (dp.Model(growth=BirthDeath(**RATES), cull=Escapement(40)), 90, 0.0, 0.02558, "39.483"),
        (dp.Model(growth=BirthDeath(0.14, 0.08, 40, 0.06)), 90, 0.00334, 0.97245, "25.904"),
        (ndumu(1), 2500, 0.00344, 0.11266, "337.01"),
        (ndumu(2), 2500, 0.46511, 0.63611, "66.775"),
        (ndumu(3), 2500, 0.98511, 0.99068, "0.996"),
        (ndumu(2) | {"growth": BirthDeath(**VARYING)}, 1500, 0.47347, 0.64466, "68.629"),
        (ndumu(3) | {"growth": BirthDeath(**VARYING)}, 1500, 0.98227, 0.98860, "1.300"),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_burgman_in_single_precision(model, max_size, extinct, below_30, mean):
    nodes = {"nodes": 25} if model.growth.birth_sd is not None else {}
    risks = dp.exact.extinction(model, 35, 50, [0, 29], max_size=max_size, **nodes)
    assert risks.value.shape == (2, 51)
    np.testing.assert_allclose(risks.value[:, -1], [extinct, below_30], atol=1e-5)
    found = dp.exact.distribution(model, 35, 50, max_size=max_size, **nodes)
    last_place = 10.0 ** -len(mean.split(".")[1])
    assert found.mean[-1] == pytest.approx(float(mean), abs=0.7 * last_place)
    assert found.at_most(0)[-1] == pytest.approx(extinct, abs=1e-5)


def test_branching_process_closed_forms():
    found = dp.exact.distribution(ndumu(0), 35, 50, max_size=2500)
    t, growth, variance = np.arange(51), 1.06, 0.14 * 0.86 + 0.08 * 0.92
    np.testing.assert_allclose(found.mean, 35 * growth**t, rtol=1e-5)
    spread = 35 * variance * growth ** (t - 1) * (growth**t - 1) / (growth - 1)
    np.testing.assert_allclose(found.sd, np.sqrt(spread), rtol=1e-4)
    # A tiny risk keeps its digits: one line dies out by iterating the generating function.
    line = 0.0
    for _ in range(50):
        line = (0.08 + 0.92 * line) * (0.86 + 0.14 * line)
    tiny = dp.exact.extinction(ndumu(0), 35, 50, [0, 29], max_size=2500).value[0, -1]
    assert line**35 < 1e-9
    assert tiny == pytest.approx(line**35, rel=1e-3, abs=0)


def test_ndumu_derivatives_in_single_precision():
    _, (_, birth, death, _) = slopes(2.0, 0.14, 0.08, 35.0)
    np.testing.assert_allclose([birth, death], [-25.737, 26.293], atol=1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "point",
    [
        (2.0, 0.14, 0.08, 35.0),
        (0.0, 0.0, 0.08, 35.0),
        (1.0, 0.05, 0.0, 20.0),
        (1.0, 1.0, 0.95, 20.5),
        (0.5, 0.98, 1.0, 30.0),
    ],
)
def test_derivatives_are_one_sided_at_edges_and_whole_numbers(point):
    value, gradient = jax.device_get(slopes(*point))
    assert 0.01 < value < 0.99
    for index, slope in enumerate(gradient):
        step = -1e-8 if index in (1, 2) and point[index] == 1 else 1e-8
        moved = float(slopes(*(x + step * (i == index) for i, x in enumerate(point)))[0])
        assert slope == pytest.approx((moved - value) / step, rel=1e-4, abs=1e-6)


def test_a_cut_off_has_no_derivative_and_spoils_no_other():
    def final(model):
        return dp.exact.distribution(model, 5, 1, max_size=12).mean[-1]

    gradient = jax.jit(jax.grad(final))(dp.Model(growth=BirthDeath(0.2, 0.1, 8))).growth
    assert np.isnan(gradient.breeding_limit)
    np.testing.assert_allclose([gradient.birth, gradient.death], [5, -5], rtol=1e-5)


def test_traced_bad_values_spoil_only_their_own_member():
    births = jnp.array([0.14, 1.2, 0.14, 0.14])
    values = jax.jit(jax.vmap(risk, (None, 0, None, 0)))(
        2.0, births, 0.08, jnp.array([35.0, 35, 300, -1])
    )
    np.testing.assert_allclose(values, [0.46511, np.nan, np.nan, np.nan], atol=1e-5)


def test_lost_bounds_the_error_and_is_no_error():
    small = dp.exact.extinction(ndumu(), 35, 50, max_size=45)
    assert small.lost.shape == ()
    assert small.value[-1] + 0.005 < 0.46511 < small.value[-1] + small.lost
    doubling = dp.exact.distribution(dp.Model(growth=BirthDeath(1, 0)), 2, 3, max_size=8)
    assert doubling.probabilities[:, -1].tolist() == [0, 0, 1, 1]
    with pytest.warns(dp.DiffpopWarning, match="Raise max_size"):
        np.testing.assert_equal(np.asarray(doubling.mean), [2, 4, np.nan, np.nan])
    np.testing.assert_equal(np.asarray(doubling.quantile(0.5)), [2, 4, np.nan, np.nan])


def test_schedules_yield_and_quantiles():
    rates = np.array([0.1, 0.0, 0.5])
    model = dp.Model(hunt=Proportional(dp.Schedule(rates)))
    found = dp.exact.distribution(model, 30, 3, max_size=31)
    alive = np.cumprod([1, *(1 - rates)])
    truth = stats.binom(30, alive[:, None])
    np.testing.assert_allclose(found.probabilities, truth.pmf(np.arange(32)), atol=1e-6)
    np.testing.assert_allclose(found.removed["hunt"], -30 * np.diff(alive), rtol=1e-5)
    np.testing.assert_array_equal(found.quantile([0.1, 0.9]), truth.ppf([0.1, 0.9]).T)
    ever = dp.exact.quasi_extinction(model, 30, 3, [10, 20, 30], max_size=31).value
    np.testing.assert_allclose(ever, truth.cdf([10, 20, 30])[-1], rtol=1e-5)


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (dp.demography.Growth(dp.growth.Logistic(0.5, 100)), {}, "continuous"),
        (BirthDeath(**VARYING, autocorrelation=0.5), {}, "with autocorrelation"),
        (Escapement(40, surveyed=True), {}, "with surveyed"),
        (Quota(1, sex="male"), {}, "with sex"),
        (dp.policy.Survey(0.2), {}, "include it: Survey offers no transition kernel"),
        (Quota([1, 2]), {}, "number has shape"),
        (Quota(1), {"initial": [3, 4]}, "unstructured"),
        (dp.Draws([Quota(1), Quota(2)]), {}, "one set of parameters: choose one with Draws.at"),
        (Quota(1), {"initial": dp.Draws([30, 40])}, "choose one with Draws.at"),
        (Quota(1), {"initial": 50}, "must be above the 50 initial"),
        (Quota(1), {"threshold": 50}, "must be above threshold"),
        (Quota(1), {"threshold": -1}, "threshold must be"),
        (Quota(1), {"max_size": 10**6}, "at most 20,000"),
        (Quota(1), {"nodes": 10}, "odd"),
        (Quota(dp.Schedule([1, 2])), {}, "Schedule of 2 steps"),
    ],
)
def test_refusals(process, options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.exact.extinction(
            dp.Model(it=process), **{"initial": 35, "steps": 5, "max_size": 50, **options}
        )
