"""Processes whose slope could be wrong with a small error beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import diffpop as dp

KEY = jax.random.key(0)
WIDTHS = np.array([2.0, 2.0, 0.5])
TRENDS = np.array([0.0, 0.002, 0.002])


def last(run):
    return run.total[-1]


def season(date):
    return jnp.exp(TRENDS * (date - 2020)) + jnp.exp(-(((date - 2020) / WIDTHS + 1) ** 2) / 2)


class Boom(dp.Process):
    """Good years about a date: alone, on a trend, and briefer than a whole step."""

    date: jax.Array = dp.parameter()

    def __call__(self, state, chance):
        return state.replace(chance.poisson(state.counts[0, 0] * season(self.date)))


def test_differences_do_not_step_over_a_narrow_peak():
    dates = jnp.full(3, 2020.0)
    options = {"key": KEY, "parameters": "boom", "estimator": "difference"}
    model = dp.Model(boom=Boom(dates))
    found = dp.risk.sensitivities(last, model, np.full(3, 10), 1, 4000, **options)
    exact = np.asarray(jax.grad(lambda date: 10 * season(date).sum())(dates))
    assert np.all(np.abs(found.sensitivity - exact) < 3.5 * found.sensitivity_se)
    assert np.all(found.sensitivity_se < 0.1 * np.abs(exact))


class Switch(dp.Process):
    """A sign written as a ratio, beside a ratio with an absolute value that does not jump."""

    hard: float = dp.parameter()
    soft: float = dp.parameter()

    def __call__(self, state, chance):
        x, y = self.hard + chance.normal(), self.soft
        return state.replace(state.counts * (2 + x / (2 * jnp.abs(x)) + y / (1 + jnp.abs(y))))


def test_a_sign_written_as_a_ratio_is_a_step():
    model = dp.Model(switch=Switch(0.3, 0.5))
    options = {"key": KEY, "parameters": "switch", "demographic": False}
    found = dp.risk.sensitivities(last, model, 10.0, 1, 64, **options)
    assert found.note["switch.hard"] == "no derivative"
    assert found.sensitivity["switch.soft"] == pytest.approx(10 / 1.5**2, rel=1e-3)


class Root(dp.Process):
    """A root whose slope JAX gives as NaN below 0, beside a true step."""

    level: float = dp.parameter()
    switch: float = dp.parameter()

    def __call__(self, state, chance):
        root = jnp.sqrt(jnp.maximum(self.level + chance.normal(), 0))
        return state.replace(state.counts * (1 + root) + (self.switch + chance.normal() > 0))


def test_a_formula_whose_slope_is_nan_is_not_denied_a_derivative():
    options = {"key": KEY, "parameters": "root", "demographic": False}
    with pytest.warns(dp.DiffpopWarning, match=r"slope for root\.level, .*Differences were used"):
        found = dp.risk.sensitivities(last, dp.Model(root=Root(1.0, 0.3)), 10.0, 1, 4000, **options)
    # With x = u², the mean of 1 / (2 √x) over x > 0 is the integral of the density at u².
    exact = 10 * integrate.quad(lambda u: stats.norm.pdf(u**2 - 1), 0, 5)[0]
    assert found.note.tolist() == ["by differences", "no derivative"]
    assert abs(found.sensitivity.iloc[0] - exact) < 3.5 * found.sensitivity_se.iloc[0] < 0.2 * exact
