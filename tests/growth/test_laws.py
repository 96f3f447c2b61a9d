import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import diffpop as dp
from diffpop.growth import (
    Allee,
    BevertonHolt,
    Exponential,
    Gompertz,
    Law,
    Logistic,
    Ramp,
    ThetaLogistic,
)


class Saturating(Law):
    r: float
    K: float

    def per_capita(self, n):
        return self.r * (self.K - n) / (self.K + n)


# Each law beside its rate, written out separately, and the accuracy of its flow under losses.
CASES = {
    "exponential": (Exponential(-0.2), lambda n: -0.2 + 0 * n, 1e-9),
    "logistic": (Logistic(0.5, 400), lambda n: 0.5 * (1 - n / 400), 1e-9),
    "theta": (ThetaLogistic(0.1, 400, 28), lambda n: 0.1 * (1 - (n / 400) ** 28), 1e-5),
    "abrupt": (ThetaLogistic(0.1, 400, 190), lambda n: 0.1 * (1 - (n / 400) ** 190), 2e-4),
    "gompertz": (Gompertz(0.3, 400), lambda n: 0.3 * np.log(400 / n), 1e-5),
    "getz": (
        BevertonHolt(0.4, 400, 4),
        lambda n: 0.4 - np.log(1 + np.expm1(0.4) * (n / 400) ** 4),
        1e-6,
    ),
    "ramp": (Ramp(0.2, 400, 300), lambda n: 0.2 * np.minimum(1, (400 - n) / 100), 1e-4),
    "allee": (Allee(0.4, 400, 60), lambda n: 0.4 * (1 - n / 400) * (n - 60) / (n + 60), 1e-6),
    "own": (Saturating(0.5, 400), lambda n: 0.5 * (400 - n) / (400 + n), 1e-6),
}
every_law = pytest.mark.parametrize(("law", "rate", "accuracy"), CASES.values(), ids=CASES)
STARTS = np.array([50.0, 200.0, 290.0, 395.0, 400.0, 430.0])


def solved(rate, n, dt, loss):
    path = solve_ivp(
        lambda _, n: n * rate(n) - loss / dt, (0, dt), [n], "LSODA", rtol=1e-12, atol=1e-12
    )
    return path.y[0, -1]


@every_law
def test_the_flow_solves_the_differential_equation(x64, law, rate, accuracy):
    loss = np.array([[0.0], [20.0], [-15.0]])
    expected = [[solved(rate, n, 1.0, taken) for n in STARTS] for taken in loss[:, 0]]
    after = law.advance(STARTS, loss=loss)
    np.testing.assert_allclose(after, expected, rtol=accuracy)
    np.testing.assert_allclose(after[0], expected[0], rtol=min(accuracy, 1e-6))


@pytest.mark.parametrize("name", ["logistic", "theta", "own"])
@pytest.mark.parametrize("dt", [0.25, 12.5])
def test_steps_of_any_length(x64, name, dt):
    law, rate, accuracy = CASES[name]
    expected = [solved(rate, n, dt, 3 * dt) for n in STARTS]
    np.testing.assert_allclose(law.advance(STARTS, dt, loss=3 * dt), expected, rtol=accuracy)


def test_a_long_step_takes_its_losses_once(x64):
    law, rate, _ = CASES["own"]
    assert law.advance(90, 3, loss=20, losses="start") == pytest.approx(solved(rate, 70, 3, 0))
    assert law.advance(90, 3, loss=20, losses="end") == pytest.approx(solved(rate, 90, 3, 0) - 20)


@pytest.mark.parametrize(
    ("step", "losses", "expected"),
    [
        ("euler", "end", 40 * 1.15 - 10),
        ("euler", "start", 30 * 1.175),
        ("euler", "spread", 40 * 1.15 - 10 * 1.075),
        ("ricker", "end", 40 * np.exp(0.15) - 10),
        ("ricker", "start", 30 * np.exp(0.175)),
        ("ricker", "spread", 40 * np.exp(0.15) - 10 * np.expm1(0.15) / 0.15),
    ],
)
def test_discrete_steps(step, losses, expected):
    after = Logistic(0.5, 100).advance(40, 0.5, step=step, loss=10, losses=losses)
    assert after == pytest.approx(expected, rel=1e-6)


def test_the_ricker_step_of_beverton_holt_is_getzs_map():
    half = 400 / np.expm1(0.4) ** (1 / 4)
    expected = np.exp(0.4) * STARTS / (1 + (STARTS / half) ** 4)
    np.testing.assert_allclose(CASES["getz"][0].advance(STARTS, step="ricker"), expected, rtol=1e-5)


@every_law
def test_empty_overfull_and_overharvested_populations_in_float32(law, rate, accuracy):
    n, loss = jnp.array([0.0, 0.0, 5.0, 300.0, 4000.0]), jnp.array([0.0, 3.0, 50.0, 9e3, 0.0])

    def total(inputs):
        law, n, loss = inputs
        after = jnp.stack([law.advance(n, step=s, loss=loss) for s in ("flow", "euler", "ricker")])
        return after.sum(), after

    slopes, after = jax.jit(jax.grad(total, has_aux=True))((law, n, loss))
    assert np.all(after[:, :4] == 0)
    assert np.all(after[:, 4] >= 0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_an_abrupt_law_returns_to_capacity_from_far_above():
    expected = 400 * (1 - np.exp(-19.0)) ** (-1 / 190)
    assert ThetaLogistic(0.1, 400, 190).advance(1e6) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("step", ["flow", "ricker"])
def test_a_tiny_theta_gives_the_gompertz_law_even_in_float32(step):
    rate = 0.3 if step == "ricker" else -np.expm1(-0.3)
    after = ThetaLogistic(3e5, 400, 1e-6).advance(STARTS, step=step)
    np.testing.assert_allclose(after, STARTS * (400 / STARTS) ** rate, rtol=1e-5)


def test_no_growth_is_a_smooth_point(x64):
    def after(r):
        return Exponential(r).advance(100.0, loss=10.0)

    assert after(0.0) == 90
    assert jax.grad(after)(0.0) == pytest.approx(100 - 10 / 2)
    assert jax.grad(jax.grad(after))(0.0) == pytest.approx(100 - 10 / 3)
    slope = jax.grad(lambda r: ThetaLogistic(r, 100, 3).advance(50.0))(0.0)
    assert slope == pytest.approx(50 * (1 - 0.5**3))


@pytest.mark.parametrize("name", ["logistic", "theta", "ramp", "getz"])
def test_gradients_match_finite_differences(x64, name):
    values, shape = jax.tree.flatten(CASES[name][0])
    values = np.array(values)
    after = jax.jit(lambda v: jax.tree.unflatten(shape, list(v)).advance(290.0, loss=12.0))
    steps = np.diag(values * 1e-6)
    expected = [(after(values + h) - after(values - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(jax.grad(after)(values), expected, rtol=1e-4)


def test_cromsigts_abundance_of_fastest_increase():
    law = ThetaLogistic(r=0.1, K=423, theta=28)
    assert law.fastest_increase() == pytest.approx(375.07, abs=0.005)
    assert law.max_sustainable_yield(step="euler") == pytest.approx(36.21, abs=0.005)
    assert ThetaLogistic(0.06, 84, 19).fastest_increase() == pytest.approx(71.75, abs=0.005)


@pytest.mark.parametrize(
    ("name", "step"),
    [(name, "flow") for name in ("logistic", "gompertz", "getz", "ramp", "allee")]
    + [("abrupt", "ricker"), ("ramp", "ricker")],
)
def test_the_peak_matches_scipy(x64, name, step):
    law, rate, _ = CASES[name]
    gain = np.expm1 if step == "ricker" else float
    best = minimize_scalar(lambda n: -n * gain(rate(n)), bounds=(70, 400), options={"xatol": 1e-9})
    assert law.fastest_increase(step=step) == pytest.approx(best.x, rel=1e-6)
    assert law.max_sustainable_yield(step=step) == pytest.approx(-best.fun, rel=1e-6)


def test_the_peak_of_a_users_law_has_exact_derivatives():
    law = Saturating(0.5, 400)
    level = eqx.filter_grad(lambda law: law.fastest_increase())(law)
    height = eqx.filter_grad(lambda law: law.max_sustainable_yield())(law)
    np.testing.assert_allclose([level.r, level.K], [0, 2**0.5 - 1], atol=1e-3)
    np.testing.assert_allclose([height.r, height.K], np.array([400, 0.5]) * (3 - 8**0.5), rtol=1e-4)


def test_a_peak_at_a_corner_moves_with_the_corner(x64):
    slopes = jax.jacfwd(lambda law: law.max_sustainable_yield(step="ricker"))(Ramp(0.2, 400, 300))
    expected = [300 * np.exp(0.2), 0, np.expm1(0.2)]
    np.testing.assert_allclose([slopes.r, slopes.K, slopes.threshold], expected, atol=1e-8)


def test_exponential_growth_has_no_peak():
    law = Exponential(np.array([0.1, 0.0, -0.1]))
    np.testing.assert_array_equal(law.fastest_increase(), [np.inf, 0, 0])
    np.testing.assert_array_equal(law.max_sustainable_yield(), [np.inf, 0, 0])


def test_a_subclass_does_not_inherit_the_closed_forms_of_another_rate():
    class Halved(Logistic):
        def per_capita(self, n):
            return self.r * (1 - 2 * n / self.K)

    assert Halved(0.5, 100).advance(20) == pytest.approx(50 / (1 + 1.5 * np.exp(-0.5)), rel=1e-5)
    assert Halved(0.5, 100).fastest_increase() == pytest.approx(25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Logistic(-0.1, 100), "Logistic: r"),
        (lambda: ThetaLogistic(0.1, 100, 0), "theta"),
        (lambda: Ramp(0.1, 100, 120), "threshold must be below K"),
        (lambda: Exponential(0.1).advance([3, -1]), r"n\[1\]"),
        (lambda: Exponential(0.1).advance(3, -1), "dt"),
        (lambda: Exponential(0.1).advance(3, step="rikker"), "ricker"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()


def test_bad_values_are_nan_under_a_transformation():
    after = jax.vmap(lambda K, n: Logistic(0.5, K).advance(n))(
        jnp.array([100.0, -100.0, 100.0]), jnp.array([10.0, 10.0, -10.0])
    )
    np.testing.assert_array_equal(np.isnan(after), [False, True, True])
