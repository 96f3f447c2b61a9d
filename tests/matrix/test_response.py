import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import DiffpopWarning, InputError
from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix

A = StageMatrix.from_parts([[0, 0], [0.5, 0.8]], [[0, 1], [0, 0]], ["calf", "cow"])


def test_growth_response():
    changes = np.array([-1, 0, 3])
    expected = 0.4 + np.sqrt(0.16 + (1 + changes) / 2)
    assert_allclose(m.growth_response(A, ("calf", "cow"), changes), expected)


@pytest.mark.parametrize("change", [-0.9, 0.3])
def test_impossible_changes_are_refused(change):
    with pytest.raises(InputError, match=f"change of {change}"):
        m.growth_response(A, ("cow", "cow"), [0, 0.2, change])


def test_change_for_target():
    assert m.change_for_target(A, ("calf", "cow"), 1.0) == pytest.approx(-0.6)
    assert m.change_for_target(A, ("cow", "cow"), 1.0) == pytest.approx(-0.3)
    assert m.change_for_target(A, (1, 1), m.growth_rate(A)) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("matrix", "entry", "target"),
    [
        (A, ("calf", "cow"), 0.7),  # cows alone outlast it
        (A, ("cow", "cow"), 1.5),  # survival would pass 1
        ([[1.1, 0], [0.5, 0.8]], (1, 0), 1.0),  # the entry has no effect
        ([[1.1, 0], [0.5, 0.8]], (1, 1), 1.0),  # it would be a root, but not the largest
    ],
)
def test_targets_out_of_reach(matrix, entry, target):
    with pytest.warns(DiffpopWarning, match="No possible value"):
        assert np.isnan(m.change_for_target(matrix, entry, target))


def test_rate_for_target():
    """Keeping the share 1 - h of every stage multiplies the growth rate by it."""

    def harvest(target):
        return m.rate_for_target(lambda h: (1 - h) * A.A, target, between=(0, 0.5))

    growth = 0.4 + np.sqrt(0.66)
    assert harvest(1.0) == pytest.approx(1 - 1 / growth, rel=1e-13)
    with pytest.warns(DiffpopWarning, match="do not enclose"):
        assert np.isnan(harvest(1.3))
    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(harvest)))(np.array([1.0, 1.3]))
    assert_allclose(rates, [1 - 1 / growth, np.nan])
    assert_allclose(slopes, [-1 / growth, np.nan])
