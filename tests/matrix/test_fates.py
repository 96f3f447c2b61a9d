import jax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from diffpop import DiffpopWarning, InputError
from diffpop import matrix as m

TABLE = {
    "stage": ["calf", "calf", "calf", "cow", "cow", "cow"],
    "fate": ["calf", "cow", "dead", "cow", "cow", "dead"],
    "animals": [20, 60, 20, 60, 120, 20],
    "born": [0, 0, 0, 60, 0, 0],
}


def fates(**changes):
    return m.Fates(
        {**TABLE, **changes}, ["calf", "cow"], count="animals", offspring={"calf": "born"}
    )


def test_rates_are_shares_of_records():
    A = fates().matrix()
    assert_allclose(A.U, [[0.2, 0], [0.6, 0.9]])
    assert_allclose(A.F, [[0, 0.3], [0, 0]])
    assert fates().records.tolist() == [100, 200]


def test_bootstrap_intervals_are_binomial():
    interval = fates().bootstrap(lambda A: A.A, key=jax.random.key(0), replicates=4000)
    for entry, size in (((1, 0), 100), ((1, 1), 200), ((0, 1), 200)):
        expected = stats.binom.ppf([0.025, 0.975], size, interval.estimate[entry]) / size
        assert_allclose([interval.lower[entry], interval.upper[entry]], expected, atol=1.01 / size)


def test_a_stage_without_deaths_draws_a_warning():
    with pytest.warns(DiffpopWarning, match="No death is recorded in 'cow'"):
        interval = fates(animals=[20, 60, 20, 60, 120, 0]).bootstrap(
            key=jax.random.key(0), replicates=50
        )
    assert 1 < interval.lower < interval.estimate < interval.upper


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fate": ["calf", None, "dead", "cow", "cow", "dead"]}, "Row 1: fate is missing"),
        ({"fate": ["calf", "cow", "Dead", "cow", "cow", "dead"]}, "Row 2: .* mean 'dead'"),
        ({"animals": [0, 0, 0, 60, 120, 20]}, "No record starts in 'calf'"),
        ({"animals": [20, 60, 20, 60, 0.5, 20]}, "Row 4: animals must be a whole number"),
        ({"born": [0, 0, 0, -1, 0, 0]}, "Row 3: born"),
        ({"born": [0]}, "equal columns"),
    ],
)
def test_bad_rows_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        fates(**changes)
