import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import InputError, datasets
from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix
from diffpop.matrix._numerics import logarithmic_mean


@pytest.fixture(scope="module")
def rates():
    lines = datasets.path("great_fish_vital_rates").read_text().split()[1:]
    return {line.split(",")[0]: np.array(line.split(",")[1:], float) for line in lines}


@pytest.mark.parametrize("census", ["before", "after"])
def test_the_census_does_not_change_the_growth_rate(census):
    ages = m.leslie([0.5, 0.8, 0.8], [0, 0.6, 0.6], census=census)
    stages = m.lefkovitch([0.5, 0.8], [1], [0, 0.6], census=census)
    assert_allclose([m.growth_rate(ages), m.growth_rate(stages)], 1.1)
    assert_allclose([m.net_reproductive_rate(ages), m.net_reproductive_rate(stages)], 1.5)


def test_leslie_entries():
    survival, births = [0.5, 0.8, 0.0], [0, 1, 2]
    before = m.leslie(survival, births, census="before")
    assert before.stages == ("age 1", "age 2+")
    assert_allclose(before, [[0.5, 1], [0.8, 0]])
    assert_allclose(m.leslie(survival, births, census="after").F[0], [0.5, 1.6, 0])
    flow = m.leslie(survival, births, census="flow")
    # Survivorship is 1, 0.5, 0.4 and 0, so the classes hold 0.75, 0.45 and 0.2.
    assert_allclose(np.diag(flow.U, -1), [0.45 / 0.75, 0.2 / 0.45])
    assert_allclose(flow.F[0], 0.5**0.5 * np.array([0.6, 1 + 2 * 0.2 / 0.45, 2]) / 2)


def test_lefkovitch_with_births_all_year():
    A = m.lefkovitch([0.64, 0.9], [0.25], [0, 1], census="flow")
    assert_allclose(A.U, [[0.48, 0], [0.16, 0.9]])
    assert_allclose(A.F[0], [0.8 * 0.16 / 2, 0.8 * 1.9 / 2])


@pytest.mark.parametrize(
    ("survival", "births", "message"),
    [
        ([0.5, 1.2], [0, 1], r"survival\[1\]"),
        ([0.5, 0.8], [1, 1], r"births\[0\] must be 0"),
        ([0.5, 0.8], [0, 1, 1], "list of 2 numbers"),
    ],
)
def test_bad_life_tables(survival, births, message):
    with pytest.raises(InputError, match=message):
        m.leslie(survival, births, census="after")


def test_stage_durations():
    assert m.advance_probability(4, kind="geometric") == 0.25
    ages = (0.9 / 1.1) ** np.arange(4)
    fixed = m.advance_probability(4, kind="fixed", survival=0.9, growth_rate=1.1)
    assert fixed == pytest.approx(ages[-1] / ages.sum())
    value, slope = jax.value_and_grad(
        lambda s: m.advance_probability(4, kind="fixed", survival=s, growth_rate=1)
    )(1.0)
    assert_allclose([value, slope], [0.25, (3 * 4 - 6) / 16])
    # The variance of a geometric duration, T (T - 1), nearly gives its chance back.
    varied = m.advance_probability(4, kind="variable", survival=0.99, growth_rate=1, variance=12)
    assert varied == pytest.approx(0.25, rel=0.006)
    with pytest.raises(InputError, match="needs growth_rate"):
        m.advance_probability(4, kind="fixed", survival=0.9)


def test_two_sexes():
    females = StageMatrix.from_parts([[0, 0], [0.5, 0.8]], [[0, 1], [0, 0]], ["calf", "cow"])
    A = m.two_sex(females, StageMatrix([[0.7]], ["bull"]), sons=[0, 0.9])
    assert A.stages == ("calf", "cow", "bull")
    assert_allclose(A, [[0, 1, 0], [0.5, 0.8, 0], [0, 0.9, 0.7]])
    assert A.F[2, 1] == 0.9
    assert m.two_sex(females, females.U, [0, 1]).stages[1:3] == ("female cow", "male calf")
    with pytest.raises(InputError, match="Males do not breed"):
        m.two_sex(females, females, [0, 1])


def test_birth_flow_gives_mm1(great_fish, rates):
    A = m.birth_flow(**rates, calf_steps=2, subadult_steps=4, stages=great_fish.mm1.stages)
    assert_allclose(A, great_fish.mm1, atol=1e-4)
    females = {name: pair[0] for name, pair in rates.items()}
    assert_allclose(m.birth_flow(**females, calf_steps=2, subadult_steps=4), A.A[:9, :9])
    with pytest.raises(InputError, match="all pairs or all numbers"):
        m.birth_flow(**{**rates, "fertility": 0.1}, calf_steps=2, subadult_steps=4)


def test_logarithmic_mean_at_equal_rates():
    assert logarithmic_mean(0.9, 0.9) == 0.9
    assert jax.grad(logarithmic_mean)(0.9, 0.9) == pytest.approx(0.5)
    assert jax.jit(jax.grad(jax.grad(logarithmic_mean)))(0.9, 0.9) == pytest.approx(-1 / (6 * 0.9))
    for a in (0.0, 0.01, 0.54, 0.55):
        assert logarithmic_mean(a, 0.9) == pytest.approx(a and (a - 0.9) / np.log(a / 0.9), 1e-14)
