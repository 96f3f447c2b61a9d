"""Sobol indices against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp

KEY = jax.random.key(0)
HUNT = dp.Model(hunt=dp.policy.Proportional(0.5))


def last(run):
    return run.total[-1]


class Ishigami(dp.Process):
    x: object = dp.parameter()

    def __call__(self, state, chance):
        a, b, c = self.x
        return state.replace(20 + jnp.sin(a) * (1 + 0.1 * c**4) + 7 * jnp.sin(b) ** 2)


def ishigami(ranges, **options):
    model, quiet = dp.Model(f=Ishigami(np.zeros(3))), {"demographic": False, "environmental": False}
    return dp.risk.global_sensitivity(last, model, 1, 1, ranges, key=KEY, **quiet, **options)


def test_the_ishigami_function():
    table = ishigami({f"f.x[{at}]": (-np.pi, np.pi) for at in range(3)}, samples=8000)
    first, second, joint = (1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = first + second + joint
    assert list(table["first"] * variance) == pytest.approx([first, second, 0], abs=0.1)
    assert list(table["total"] * variance) == pytest.approx([first + joint, second, joint], abs=0.1)
    assert table.attrs == pytest.approx({"mean": 23.5, "sd": variance**0.5}, rel=0.003)


def test_a_whole_array_moves_together():
    table = ishigami({"f.x": ([0, 0, 0], [0, np.pi, 0]), "initial": (1, 2)})
    assert list(table["total"]) == pytest.approx([1, 0], abs=0.01)
    assert table.attrs["sd"] ** 2 == pytest.approx(49 / 8, rel=0.01)


def test_the_luck_of_few_replicates_biases_nothing():
    """The mean is start (1 - rate). Binomial noise is as large as what the ranges cause."""
    ranges = {"hunt.rate": (0.3, 0.7), "initial": stats.uniform(8, 12)}
    table = dp.risk.global_sensitivity(
        last, HUNT, 10, 1, ranges, key=KEY, samples=30_000, replicates=2
    )
    alone, joint = np.array([14**2 * 0.16 / 12, 0.25 * 12]), 0.16
    variance = alone.sum() + joint
    for column, exact in (("first", alone), ("total", alone + joint)):
        assert (np.abs(table[column] - exact / variance) < 3 * table[f"{column}_se"]).all()
        assert (table[f"{column}_se"] < 0.01).all()
    assert table.attrs["sd"] ** 2 == pytest.approx(variance, rel=0.03)


def test_ranges_that_are_lost_in_the_noise_give_no_shares():
    ranges = {"hunt.rate": (0.5, 0.5001), "initial": (10, 10.001)}
    with pytest.warns(dp.DiffpopWarning, match="too little to be told from chance"):
        table = dp.risk.global_sensitivity(last, HUNT, 10, 1, ranges, key=KEY)
    assert table.isna().all(axis=None)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "ranges must name"),
        ({"hunt.rat": (0, 1)}, "Did you mean 'hunt.rate'"),
        ({"hunt.rate": (0.5, 1.2)}, r"hunt\.rate\[1\] must be at least 0 and at most 1"),
        ({"hunt.rate": (0.6, 0.4)}, "from low to high"),
        ({"hunt.rate": 0.5}, r"must be \(low, high\)"),
        ({"initial": stats.norm(1, 1)}, "its distribution gave"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(dp.InputError, match=message):
        dp.risk.global_sensitivity(last, HUNT, 10, 1, ranges, key=KEY)


def test_bad_arrays_and_ranges_that_break_the_model():
    with pytest.raises(dp.InputError, match=r"each of shape \(3,\)"):
        ishigami({"f.x": (0, 1)})
    with pytest.raises(dp.InputError, match="same number twice"):
        ishigami({"f.x": ([0, 0, 0], [1, 1, 1]), "f.x[1]": (0, 1)})
    with pytest.raises(dp.InputError, match=r"broke.*f\.x\[2\]="):
        ishigami({f"f.x[{at}]": (-9, 9) for at in range(3)})
