"""Attractors along one entry of an array, against the logistic map's closed forms."""

import jax
import numpy as np
import pytest

import diffpop as dp


class Logistic(dp.Process):
    rates: np.ndarray = dp.parameter(at_least=0)

    def __call__(self, state, chance):
        return state.replace(self.rates[1] * state.counts * (self.rates[0] - state.counts))


MODEL = dp.Model(map=Logistic([1.0, 2.0]))


def sweep(values, name="map.rates[1]"):
    return dp.bifurcation(MODEL, 0.3, name, values, steps=8192)


def test_a_diagram_its_rows_and_new_values(compilations):
    with pytest.warns(dp.DiffpopWarning, match=r"1 of 5 values of map.rates\[1\].* is 4.5"):
        diagram = sweep([0.5, 2.5, 3.2, 3.9, 4.5])
    table = diagram.table()
    assert list(table["kind"]) == ["extinct", "point", "cycle", "chaos", "broken"]
    assert list(table["period"]) == [1, 1, 2, 0, 0]
    assert list(table.mean_total[:3]) == pytest.approx([0, 0.6, 4.2 / 6.4])
    assert list(table["lyapunov"][:3]) == pytest.approx(np.log([0.5, 0.5, 0.4]), rel=1e-4)
    assert (table.index.name, table["high"][3.9]) == ("map.rates[1]", pytest.approx(0.975, 1e-2))
    assert [one.kind for one in diagram] == list(table["kind"])
    assert diagram[-3].cycle.ravel() == pytest.approx([0.799455, 0.513045], rel=1e-5)
    with pytest.raises(dp.InputError, match=r"diagram\[0\]"):
        diagram.sensitivities()
    compilations.clear()
    other = sweep([0.8, 0.9, 1.1, 1.2, 1.3], "map.rates[0]")
    assert not compilations
    np.testing.assert_allclose(other.mean_total, other.values - 0.5, rtol=1e-5)


def test_derivatives_of_any_order_are_right_or_nan_and_chaos_spoils_no_other_value():
    slopes = jax.grad(lambda values: sweep(values).mean_total[:4].sum())
    values = np.array([2.5, 3.2, 3.9, -1.0, 3.9])
    first, second = jax.jit(lambda at: jax.jvp(slopes, (at,), (at * 0 + 1,)))(values)
    np.testing.assert_allclose(first, [1 / 2.5**2, -0.5 / 3.2**2, np.nan, np.nan, 0], rtol=1e-4)
    np.testing.assert_allclose(second[:4], [-2 / 2.5**3, 1 / 3.2**3, np.nan, np.nan], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("map.rate", [1], "Did you mean 'map.rates'"),
        ("map.rates", [1], r"one number, 'map.rates\[0\]' to 'map.rates\[1\]'"),
        ("map.rates[2]", [1], "one number"),
        ("map.rates[1]", [1, -1], r"values\[1\] must be finite and at least 0"),
        ("map.rates[1]", [], "one or more"),
        ("map.rates[1]", [[1, 2]], "one or more"),
    ],
)
def test_bad_input(name, values, message):
    with pytest.raises(dp.InputError, match=message):
        sweep(values, name)
