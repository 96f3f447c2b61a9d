import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffpop as dp
from diffpop.data.stage_matrix import StageMatrix


class Herd(eqx.Module):
    rates: np.ndarray
    scale: float
    which: int
    name: str


def test_any_pytree():
    def f(x, power):
        return x["a"] ** power * x["b"][1] if x["on"] else 0.0

    x = {"a": 2, "b": np.array([1, 5]), "on": True}
    slopes, shares = dp.sensitivity(f)(x, 3), dp.elasticity(f)(x, power=3)
    assert (slopes["a"], slopes["b"].tolist(), slopes["on"]) == (60, [0, 8], None)
    assert (shares["a"], shares["b"].tolist()) == (3, [0, 1])
    assert jax.grad(dp.sensitivity(lambda x: x**3))(2.0) == 12


def test_an_index_in_a_module_is_not_a_rate():
    slopes = dp.sensitivity(lambda h: h.scale * h.rates[h.which])(Herd(np.ones(2), 3.0, 1, "x"))
    assert (slopes.rates.tolist(), slopes.scale, slopes.which) == ([0, 3], 1, None)


def test_tables_are_labelled():
    A = StageMatrix.from_parts([[0, 0], [0.5, 0]], [[0, 2], [0, 0]], ["calf", "cow"])
    table = dp.matrix.sensitivity_table(dp.matrix.growth_rate, A)
    assert list(table.index) == ["U: calf → cow", "F: cow → calf"]
    assert_allclose(table, [[0.5, 1, 0.5], [2, 0.25, 0.5]])
    rates = dp.matrix.sensitivity_table(lambda x: x["s"].sum() * x["b"], {"s": np.ones(2), "b": 3})
    assert rates["sensitivity"].to_dict() == {"b": 2, "s[0]": 3, "s[1]": 3}
    assert dp.matrix.table(dp.matrix.sensitivity(A), A).loc["cow", "calf"] == pytest.approx(1)
    assert dp.matrix.table(dp.matrix.stable_structure(A), A)["cow"] == pytest.approx(1 / 3)


def test_faults_are_reported():
    with pytest.raises(dp.InputError, match=r"A\[1, 0\]"):
        dp.sensitivity(dp.matrix.growth_rate)([[0, 1], [-1, 0]])
    with pytest.raises(dp.InputError, match="one number"):
        dp.sensitivity(lambda x: x)(np.ones(2))
    with pytest.warns(dp.DiffpopWarning, match="do not exist"):
        assert np.isnan(dp.elasticity(lambda x: x - 1)(1))
