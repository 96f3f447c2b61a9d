"""Matrices whose entries, or whose products of entries, do not fit in their precision.

Under `jax.jit` all the work is in float32, whereas a concrete call may turn to float64.
"""

import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from diffpop import StageMatrix
from diffpop import matrix as m

GROUPS = {"young": [0], "middle": [1, 2, 3], "old": [4, 5]}
TINY_SURVIVAL = [0.9, 0.8, 1e-20, 1e-30, 0.5], [0, 0.8, 0.8, 0.8, 0.8, 0.8]


@pytest.fixture(autouse=True)
def _float64():
    """These tests alone are in float32 unless they say otherwise."""


def ages(survival, births, staying=0.0):
    U = np.diag(np.array(survival, float), -1)
    U[-1, -1] = staying
    F = np.zeros_like(U)
    F[0] = births
    return StageMatrix.from_parts(U, F)


def with_slopes(f, A):
    """A compiled result, and its derivatives for each entry of `A` in proportion to that entry."""
    value, slopes = jax.jit(jax.value_and_grad(f))(A)
    assert value.dtype == np.float32
    used = A.A > 0
    return value, np.where(used, np.where(A.U > 0, slopes.U, slopes.F), 0) * A.A


def test_collapse_weighs_a_group_whose_share_underflows():
    A = ages(*TINY_SURVIVAL)
    small = m.collapse(A, GROUPS)
    assert m.growth_rate(small) == pytest.approx(1.112536, rel=1e-6)
    # The old are in the ratio of the growth rate to 0.5, and only the first of them survive.
    share = 1.112536 / 1.612536
    assert small.U[2, 2] == pytest.approx(0.5 * share, rel=1e-6)
    value, slopes = with_slopes(lambda A: m.collapse(A, GROUPS).U[2, 2], A)
    assert value == pytest.approx(0.5 * share, rel=1e-6)
    expected = 0.5 * share * (1 - share) * np.array(m.elasticity(A), float)
    expected[5, 4] = 0.5 * share**2
    assert_allclose(slopes, expected, atol=1e-6)


def test_a_generation_whose_breeders_are_too_rare_to_count():
    """One newborn in 1e40 lives to breed, at the fifth census and then the sixth."""
    A = ages([1e-20, 1e-20, 0.5, 0.5, 0.5], [0, 0, 0, 0, 1e9, 2e9])
    value, slopes = with_slopes(lambda A: m.generation_time(A, kind="cohort"), A)
    assert value == pytest.approx(5.5, rel=1e-6)
    assert_allclose(slopes[[0, 0, 5, 1], [4, 5, 4, 0]], [-0.25, 0.25, 0.25, 0], atol=1e-5)
    age, stage, time = jax.jit(
        lambda A: (m.age_at_maturity(A), m.stage_at_maturity(A), m.generation_time(A))
    )(A)
    assert (age, stage.tolist()) == (pytest.approx(5), [0, 0, 0, 0, 1, 0])
    assert time == pytest.approx(math.log(5e-32) / math.log(m.diagnose(A).growth_rate), rel=1e-5)


def test_variances_neither_cancel_nor_overflow():
    A = ages([1e-10, 1e-10, 0.5, 0.5, 0.5], [0, 0, 0, 0, 1e20, 1e20])
    lifespans, luck = jax.jit(
        lambda A: (m.lifespan_variance(A), m.demographic_variance(A, births="poisson"))
    )(A)
    assert_allclose(lifespans[np.array([0, 4, 5])], [1e-10, 0.25, 0], rtol=1e-6)
    root = m.diagnose(A).growth_rate
    w = np.cumprod([1, *np.diag(A.U, -1) / root])
    v = np.array([(A.F[0] * w)[age:].sum() / root / w[age] for age in range(6)])
    w = w / w.sum()
    assert luck == pytest.approx((v / (v @ w)) ** 2 @ (A.A - A.U**2) @ w / root**2, rel=1e-5)


def test_projections_past_the_range():
    A, n = np.diag([2.0, 0.5, 1.0]), [1, 1, 1]
    assert m.project(A, n, 140)[-1].tolist() == [np.inf, 0, 1]
    assert m.transient_growth(A, n, 140) == np.inf
    assert_allclose(m.transient_elasticity(A, n, 140), np.diag([140, 0, 0]), atol=1e-4)
    assert_allclose(m.transient_elasticity(A / 8, n, 140), np.diag([140, 0, 0]), atol=1e-4)
    assert m.removal_check(A, n, [0.5, 0, 0], steps=140).below
    assert not m.removal_check(A / 8, n, [0, 1, 1], steps=140).below
    there_and_back = [np.eye(3) * 2.0**power for power in [60] * 3 + [-60] * 6 + [60] * 3]
    assert m.periodic_product(there_and_back).tolist() == np.eye(3).tolist()


def test_animals_lost_to_underflow_are_not_forgotten():
    """The only animals that will ever breed are for a while 1e-40 of those that never do."""
    A = np.diag([1e-20, 1e-20, 1e20, 1e20, 0], -1) + np.diag([0, 0, 0, 0, 2, 1])
    n, run = [1, 0, 0, 0, 0, 1], {"steps": 5, "burn_in": 0, "replicates": 2}

    def results(A):
        years = m.stochastic_growth_rate([A], key=jax.random.key(0), **run)
        return m.transient_growth(A, n, 5), years.value

    assert np.isnan(jax.jit(results)(A)).all()
    assert m.transient_growth(A, n, 5) == pytest.approx(1.5)


@pytest.mark.parametrize("first", [1e-40, 1e-60])
def test_concrete_entries_below_the_range_count(first):
    A = ages([first, 0.5, 0.5, 0.5, 0.5], [0, 0, 0, 0, 0, 1.6e31])
    growth = m.growth_rate(A)
    assert growth.dtype == np.float32
    assert growth == pytest.approx((first * 1e30) ** (1 / 6), rel=1e-6)
    assert_allclose(m.elasticity(A), np.sign(A.A) / 6, rtol=1e-6)


def test_concrete_survival_within_rounding_of_one():
    A = m.leslie([0.5, 1 - 1e-9], [0, 1], census="after")
    assert m.life_expectancy(A)[1] == pytest.approx(float(1 / (1 - Fraction(1 - 1e-9))), rel=1e-6)
    # These columns fall short of 1 only because they were rounded to float32.
    assert np.isinf(m.life_expectancy(np.float32([[0.9, 0.1], [0.1, 0.9]]))).all()


def test_a_rate_far_below_the_top_of_its_range():
    def rate(top):
        return m.rate_for_target(lambda k: [[k]], 1e-9, between=(0, top))

    assert_allclose([rate(1e30), jax.jit(rate)(1e30)], 1e-9, rtol=1e-6)


def test_the_roots_of_a_long_uneven_chain():
    """LAPACK's own scaling makes these eight times too large, even in float64."""
    A = ages([0.9] * 50 + [1e-3] * 49, [0] * 99 + [1e9])
    exact = 10 ** ((50 * math.log10(0.9) - 147 + 9) / 100)
    assert m.diagnose(A).growth_rate == pytest.approx(exact, rel=1e-12)
    assert abs(jax.jit(m.subdominant_root)(A)) == pytest.approx(exact, rel=1e-5)


def test_soay_sheep_whose_tails_underflow():
    """Ellner, Childs and Rees (2016), with limits so wide that float32 makes it reducible."""
    size = np.linspace(0.5, 5, 201)[1::2]
    alive = 0.045 * expit(-9.65 + 3.77 * size)
    lambs = expit(-7.23 + 2.6 * size) * expit(1.93) / 2
    U = alive * norm.pdf(size[:, None], 1.41 + 0.557 * size, 0.0799)
    F = alive * lambs * norm.pdf(size[:, None], 0.362 + 0.709 * size, 0.159)
    A, groups = StageMatrix.from_parts(U, F), {"most": range(92), "giants": range(92, 100)}

    def results(A):
        small = m.collapse(A, groups).A
        return small, m.elasticity(A), m.damping_ratio(A), m.generation_time(A, kind="cohort")

    small, elasticity, damping, time = jax.jit(results)(A)
    assert np.linalg.eigvals(small).max() == pytest.approx(1.020261, rel=2e-6)
    assert np.vdot(elasticity, F / np.maximum(U + F, 1e-300)) == pytest.approx(0.09257, rel=1e-4)
    second, first = np.sort(abs(np.linalg.eigvals(U + F)))[-2:]
    assert damping == pytest.approx(first / second, rel=1e-5)
    # The cohort's mean age of parents is -d log R0 / d log x, if every step is discounted by x.
    R0 = [
        np.linalg.eigvals(F @ np.linalg.inv(x * np.eye(100) - U)).real.max() for x in (1, 1 + 1e-7)
    ]
    assert time == pytest.approx(np.log(R0[0] / R0[1]) / 1e-7, rel=1e-5)
