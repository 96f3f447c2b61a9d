"""Dynamic programming against a linear programme, a closed form and the simulator."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import diffpop as dp
from diffpop.demography import BirthDeath

SMALL = dp.Model(take=dp.policy.Quota(0), growth=BirthDeath(0.6, 0.2, breeding_limit=5))
NDUMU = dp.Model(take=dp.policy.Proportional(0.038226), growth=BirthDeath(0.14, 0.08, 60))


def linear_programme(steps, discount, threshold, at_most, final_worth, size=10):
    """The constrained optimum, over how often each (time, fallen, count, left) is visited."""
    k = np.arange(size)
    after = [
        np.convolve(stats.binom.pmf(k, n, 0.6 * (n < 5)), stats.binom.pmf(k, n, 0.8))[:size]
        for n in k
    ]
    moves = [m for m in itertools.product(range(steps), (0, 1), k, k) if m[3] <= m[2]]
    flow = np.zeros((steps + 1, 2, size, len(moves)))
    gain, risk = np.zeros((2, len(moves)))
    for index, (t, fallen, n, left) in enumerate(moves):
        flow[t, fallen, n, index] += 1
        flow[t + 1, np.maximum(fallen, k <= threshold), k, index] -= after[left]
        gain[index] = discount**t * (n - left)
        gain[index] += (t == steps - 1) * final_worth * discount**steps * (after[left] @ k)
        risk[index] = (1 - fallen) * after[left][k <= threshold].sum()
    start = np.zeros((steps, 2, size))
    start[0, 0, 4] = 1
    equalities = flow[:-1].reshape(-1, len(moves))
    best = optimize.linprog(-gain, [risk], [at_most], equalities, start.ravel())
    return -best.fun, -best.ineqlin.marginals[0]


@pytest.mark.parametrize(
    ("discount", "at_most", "final_worth"),
    [(1, 0.1, 0), (0.8, 0.3, 0.5), (0.9, 1, 1), (1, 0.02, 0)],
)
def test_optimum_equals_that_of_a_linear_programme(discount, at_most, final_worth):
    options = {"discount": discount, "threshold": 1, "at_most": at_most, "final_worth": final_worth}
    best = dp.exact.best_policy(SMALL, 4, 6, tune="take", max_size=10, **options)
    value, price = linear_programme(6, **options)
    assert best.value == pytest.approx(value, rel=1e-6)
    assert best.price_of_risk == pytest.approx(price, rel=1e-4, abs=1e-9)
    assert best.risk <= at_most + 1e-12


def test_an_unreachable_limit_gives_the_least_risk():
    with pytest.raises(dp.InputError, match=r"No policy keeps .* it is 0\.0\d+ with the safest"):
        dp.exact.best_policy(SMALL, 4, 6, tune="take", max_size=10, threshold=1, at_most=1e-4)


def test_the_policy_does_in_simulation_what_it_claims():
    simple = dp.exact.distribution(NDUMU, 35, 50, max_size=100).removed["take"].sum()
    assert simple == pytest.approx(89.65, abs=0.006)
    best = dp.exact.best_policy(
        NDUMU, 35, 50, tune="take", max_size=100, threshold=19, at_most=0.05
    )
    assert best.value > simple
    assert best.risk == pytest.approx(0.05)
    assert best.leave[10, 80] == 59
    runs = dp.simulate(best.model, 35, 50, 40_000, key=jax.random.key(0))
    risk, taken = dp.risk.extinction(runs, 19)[-1], dp.risk.removals(runs).total
    assert abs(risk.value - 0.05) < 3.5 * risk.se
    assert abs(taken.value - best.value) < 3.5 * taken.se


def test_an_endless_future_keeps_animals_only_if_they_outgrow_the_discount():
    options = {"tune": "take", "max_size": 100}
    impatient = dp.exact.best_policy(NDUMU, 35, None, discount=0.9, **options)
    assert impatient.value == pytest.approx(35)
    assert not impatient.leave.any()
    patient = dp.exact.best_policy(NDUMU, 35, None, discount=0.96, **options)
    np.testing.assert_array_equal(patient.leave, np.minimum(np.arange(101), 59))
    taken = dp.exact.distribution(patient.model, 35, 400, max_size=100).removed["take"]
    assert taken @ 0.96 ** np.arange(400) == pytest.approx(patient.value, rel=1e-4)


def test_max_size_acting_as_a_ceiling_is_warned_of():
    model = SMALL | {"growth": BirthDeath(0.6, 0.2, breeding_limit=50)}
    with pytest.warns(dp.DiffpopWarning, match="acts as a ceiling"):
        dp.exact.best_policy(model, 4, 6, tune="take", max_size=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune": "tak"}, "Did you mean 'take'"),
        ({"initial": dp.Draws([3, 4])}, "choose one with Draws.at"),
        ({"steps": None}, "discount below 1"),
        ({"discount": 1.1}, "discount must be"),
        ({"at_most": 5}, "at_most must be"),
        ({"threshold": 10}, "above threshold"),
        ({"steps": None, "discount": 1 - 1e-9}, "too many decisions"),
    ],
)
def test_refusals(options, message):
    usual = {"initial": 4, "steps": 6, "tune": "take", "max_size": 10}
    with pytest.raises(dp.InputError, match=message):
        dp.exact.best_policy(SMALL, **usual | options)


def test_two_plans_that_tie_are_not_taken_for_a_coarse_grid(recwarn):
    model = SMALL | {"growth": BirthDeath(0.6, 0.2, breeding_limit=5, birth_sd=0.001)}
    for at_most in (0.02, 0.05, 0.1, 0.2, 0.3):
        best = dp.exact.best_policy(
            model, 4, 6, tune="take", max_size=10, threshold=1, at_most=at_most
        )
        assert best.value == pytest.approx(linear_programme(6, 1, 1, at_most, 0)[0], rel=1e-3)
    assert not recwarn
