import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.demography import BirthDeath
from diffpop.policy import (
    Escapement,
    Feedback,
    Proportional,
    Quota,
    Stocking,
    Survey,
    ThresholdSlope,
    Translocation,
)

KEY = jax.random.key(5)
# Two regions, of 30 and 60 animals.
HERD = np.array([[[2, 4, 6], [3, 5, 10]], [[4, 8, 12], [6, 10, 20]]], float)


def change(rule, initial=HERD):
    counts = np.asarray(dp.project(dp.Model(rule=rule), initial, 1).counts)
    return counts[1] - counts[0]


def only(place, values):
    animals = np.zeros_like(HERD)
    animals[place] = values
    return animals


@pytest.mark.parametrize(
    ("rule", "taken"),
    [
        (Quota(9), HERD / 10),
        (Quota([[[3]], [[100]]]), HERD * [[[0.1]], [[1]]]),
        (Quota([1, 2], sex="male", classes=[2, 0], regions=1), only((1, 1), [2, 0, 1])),
        (Quota([[[3]], [[3]]], threshold=[[[30]], [[59]]]), only(1, HERD[1] / 20)),
        (Quota(9, sex="male", threshold=54), HERD * [[0], [1 / 6]]),
        (Quota(9, sex="male", threshold=54, counted="selected"), 0 * HERD),
        (Proportional([[0.0], [0.5]], classes=2), only(np.s_[:, 1, 2], [5, 10])),
        (Escapement(82, classes=2), HERD * [0, 0, 1 / 6]),
        (Escapement([[18], [60]]), HERD * [[0.5], [0]]),
        (Escapement(15, regions=0), only(0, HERD[0] / 2)),
        (ThresholdSlope([[[24]], [[24]]], 0.5, most=6), HERD / 10),
        (ThresholdSlope(100, 0.5), 0 * HERD),
        (Feedback(lambda n: 0 * n.sum(), most=0.2), HERD / 10),
        (Feedback(lambda n: n[:2] * 0, most=4, decides="number", classes=0, regions=0),
         only(np.s_[0, :, 0], 2)),
    ],
)  # fmt: skip
def test_who_is_taken(rule, taken):
    np.testing.assert_allclose(-change(rule), taken, atol=1e-5)


def test_a_quota_is_taken_without_replacement():
    model = dp.Model(rule=Quota(7))
    runs = dp.simulate(model, [5, 10], 3, 20_000, key=KEY, structure=True)
    assert (np.asarray(runs.removed["rule"]) == [7, 7, 1]).all()
    seen = np.bincount(np.asarray(runs.removed_by_class["rule"], int)[:, 0, 0, 0, 0])
    assert stats.chisquare(seen, 20_000 * stats.hypergeom(15, 5, 7).pmf(range(6))).pvalue > 1e-3


def test_stocking_on_a_schedule_and_below_a_limit():
    rule = Stocking(dp.Schedule([4, 0], repeat=True), mortality=0.25, below=16)
    total = dp.project(dp.Model(rule=rule), 10, 5).total
    assert total.tolist() == [10, 13, 13, 16, 16, 16]
    pair = Stocking([[1], [2]], classes=1, regions=0)
    np.testing.assert_array_equal(change(pair), only(np.s_[0, :, 1], [1, 2]))


def test_translocation_serves_routes_in_order_and_moves_no_animal_twice():
    rule = Translocation([(0, 1), (1, 2), (0, 2)], number=[7, 5, 7], mortality=[0, 0.5, 1])
    run = dp.project(dp.Model(rule=rule), [[[10]], [[2]], [[0]]], 1)
    assert run.counts[1].ravel().tolist() == [0, 7, 1]
    assert (run.removed["rule"][0], run.added["rule"][0]) == (12, 8)


def test_translocation_by_class_above_a_threshold():
    rule = Translocation([(0, 1), (1, 0)], rate=0.5, classes=[1], threshold=30)
    np.testing.assert_allclose(change(rule), only(np.s_[:, :, 1], [[4, 5], [-4, -5]]))


@pytest.mark.parametrize(
    ("rule", "taken"),
    [
        (Escapement(40, surveyed=True), [20, 0, 0, 0]),
        (Proportional(0.1, surveyed=True), [6, 5.4, 4.86, 0.12 * 33.74]),
        (Quota(10, threshold=45, surveyed=True), [10, 10, 0, 0]),
    ],
)
def test_an_old_survey_is_corrected_for_the_rules_own_removals(rule, taken):
    model = dp.Model(survey=Survey(bias=1.2, every=3), rule=rule)
    np.testing.assert_allclose(dp.project(model, 50, 4).removed["rule"], taken, atol=1e-4)


def test_survey_error_undoes_a_ceilings_safety():
    def run(cv):
        model = dp.Model(
            growth=BirthDeath(0.14, 0.08), survey=Survey(cv), rule=Escapement(40, surveyed=True)
        )
        return jax.tree.map(np.asarray, dp.simulate(model, 35, 50, 12_000, key=KEY, structure=True))

    exact, noisy = run(0.0), run(0.2)
    assert (exact.total.min(1) < 30).mean() == pytest.approx(0.02558, abs=0.0045)
    assert (noisy.total.min(1) < 30).mean() > 0.9
    error = noisy.shared["survey"][:, 0].ravel() / (noisy.total[:, 1] + noisy.removed["rule"][:, 0])
    assert (error.mean(), error.std()) == pytest.approx((1, 0.2), abs=0.006)


def test_a_network_is_tuned_like_any_parameter():
    network = eqx.nn.MLP(2, 1, width_size=4, depth=1, activation=jnp.tanh, key=KEY)

    def projected(network):
        model = dp.Model(rule=Feedback(network, scale=20, most=0.5, horizon=10))
        return dp.project(model, 40, 1).removed["rule"][0]

    def exact(network):
        return 40 * 0.5 * jax.nn.sigmoid(network(jnp.array([2.0, 0.0]))[0])

    found, expected = (eqx.filter_jit(eqx.filter_grad(f))(network) for f in (projected, exact))
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4)


def test_derivatives_at_ties_are_whole():
    def slopes(rate, number, level, start):
        model = dp.Model(
            ceiling=Escapement(level), quota=Quota(number, regions=0), hunt=Proportional(rate)
        )
        return dp.project(model, start, 1).total[-1]

    gradient = jax.jit(jax.grad(slopes, (0, 1, 2, 3)))
    some, none = jnp.array([[[8.0]], [[0.0]]]), jnp.zeros((2, 1, 1))
    assert gradient(1.0, 0.0, 8.0, some)[0] == -8
    rate, number, level, start = gradient(0.0, 0.0, 8.0, some)
    assert (rate, number, level) == (-8, -1, 0)
    assert (start == 1).all()
    assert (gradient(0.5, 0.0, 8.0, none)[3] == 0.5).all()


@pytest.mark.parametrize(
    ("build", "slope"),
    [
        (lambda rate: BirthDeath(0.0, 0.0, poaching=rate), -8),
        (lambda rate: Translocation([(0, 1)], rate=rate, mortality=0.5), -4),
    ],
)
def test_a_rate_that_takes_every_animal_keeps_its_derivative(build, slope):
    def last(rate):
        return dp.project(dp.Model(rule=build(rate)), [[[8]], [[0]]], 1).total[-1]

    assert jax.jit(jax.grad(last))(1.0) == slope


def test_a_threshold_has_no_derivative_and_spoils_no_other():
    def last(rule):
        return dp.project(dp.Model(rule=rule), 50, 2).total[-1]

    slope = jax.grad(last)(Quota(2, threshold=40))
    assert slope.number == -2
    assert np.isnan(slope.threshold)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Quota(-1), "number must be"),
        (lambda: Quota([1, 2]), "number has shape"),
        (lambda: Quota(1, classes=3), "has no class 3"),
        (lambda: Quota(1, classes=[1, 1]), "classes must list"),
        (lambda: Quota(1, classes=[]), "classes must list"),
        (lambda: Quota(1, regions=-1), "regions must be a whole number"),
        (lambda: Quota(1, sex="males"), "Did you mean 'male'"),
        (lambda: Quota(1, threshold=[[[5]], [[9]]]), "threshold differs by region"),
        (lambda: Escapement(1, surveyed=True), "needs a Survey earlier"),
        (lambda: ThresholdSlope(1, 0.5, most=[1, 2, 3]), "most differs by class"),
        (lambda: Survey(every=0), "every must be a whole number"),
        (lambda: Stocking(2, regions=0, sex="male"), "which class to stock"),
        (lambda: Translocation([(0, 1)]), "either a number or a rate"),
        (lambda: Translocation((0, 1), 1), "routes must be a list"),
        (lambda: Translocation([(1, 1)], 1), "ends where it starts"),
        (lambda: Translocation([(0, 2)], 1), "routes has region 2"),
        (lambda: Translocation([(0, 1), (1, 0)], np.ones((2, 2))), "one for each of 2 routes"),
        (lambda: Feedback(3), "controller must be"),
        (lambda: Feedback(jnp.sum, most=2), "most must be"),
        (lambda: Feedback(jnp.sum, decides="number"), "needs most"),
        (lambda: Feedback(lambda n: jnp.ones(5) @ n), "vector of 12 numbers"),
        (lambda: Feedback(lambda n: n[:5]), "controller's output has shape"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(dp.InputError, match=message):
        change(build())
