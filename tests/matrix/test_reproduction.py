import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import DiffpopWarning, InputError
from diffpop import matrix as m

U, F = np.array([[0, 0], [0.5, 0.8]]), np.array([[0, 1.0], [0, 0]])
KINDS = ("renewal", "parent_age", "cohort")


def test_net_reproductive_rate_with_two_kinds_of_offspring():
    assert m.net_reproductive_rate([[0, 0], [0.5, 0.5]], [[0, 1], [0, 1]]) == pytest.approx(3)


def test_immortals_make_it_infinite_only_if_they_breed():
    assert m.net_reproductive_rate([[0, 0], [0.5, 1]], F) == np.inf
    assert m.net_reproductive_rate([[0.5, 0], [0.25, 1]], [[2, 0], [0, 0]]) == pytest.approx(4)


@pytest.mark.parametrize(("fecundity", "times"), [(1, [4.757356, 3.939846, 6]), (0.4, [6, 6, 6])])
def test_generation_times(fecundity, times):
    assert_allclose([m.generation_time(U, fecundity * F, kind) for kind in KINDS], times, atol=5e-7)


def test_renewal_time_is_smooth_through_a_growth_rate_of_one():
    def direct(f):
        return np.log(2.5 * f) / np.log(0.4 + np.sqrt(0.16 + f / 2))

    assert m.generation_time(U, 0.5 * F) == pytest.approx(direct(0.5), rel=1e-12)
    slope = jax.grad(lambda f: m.generation_time(U, f * F))(0.4)
    assert slope == pytest.approx((direct(0.4001) - direct(0.3999)) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_no_generation_without_births(kind):
    with pytest.warns(DiffpopWarning, match="nothing breeds"):
        assert np.isnan(m.generation_time(U, 0 * F, kind))


def test_parts_are_checked():
    with pytest.raises(InputError, match="survival and reproduction apart"):
        m.net_reproductive_rate(U)
    with pytest.raises(InputError, match="U has 2 stages, but F has 3"):
        m.net_reproductive_rate(U, np.eye(3))
    with pytest.raises(InputError, match="Did you mean 'cohort'"):
        m.generation_time(U, F, "cohorts")


def test_demographic_variance_of_great_fish_river(great_fish):
    first, second = great_fish.mm1.A[:9, :9], great_fish.mm2.A[:9, :9]
    variances = [m.demographic_variance(A) for A in (first, second, first @ first)]
    assert_allclose(variances, [0.1053, 0.1055, 0.1737], atol=5e-5)


@pytest.mark.parametrize("births", ["single", "poisson"])
def test_multinomial_variance_is_that_of_the_listed_fates(births):
    U, F = np.array([[0.4, 0], [0.4, 0.9]]), 0.3 * np.array([[0, 1], [0, 0]])
    v, w = np.asarray(m.reproductive_value(U + F)), np.asarray(m.stable_structure(U + F))
    calf = np.cov([v[0], v[1], 0], aweights=[0.4, 0.4, 0.2], ddof=0)
    cow = v[1] ** 2 * 0.9 * 0.1 + v[0] ** 2 * 0.3 * (0.7 if births == "single" else 1)
    ours = m.demographic_variance(U, F, kind="multinomial", births=births)
    assert ours == pytest.approx(w @ [calf, cow] / m.growth_rate(U + F) ** 2)


def test_litters_are_not_taken_for_chances():
    with pytest.raises(InputError, match=r"A\[0, 1\] is above 1"):
        m.demographic_variance(U + 2 * F)
    with pytest.raises(InputError, match="more than one offspring"):
        m.demographic_variance(U, 2 * F, kind="multinomial")


def test_a_growth_rate_of_one_that_no_simple_life_cycle_sets_gives_no_made_up_generation():
    twins = np.diag([0.5, 0.5, 0])
    with pytest.warns(DiffpopWarning, match="repeated root"):
        assert np.isnan(m.generation_time(twins, twins))
    # The last two stages swap their animals for ever, and never breed.
    U, F = np.array([[0.3, 0, 0], [0.1, 0.3, 0.9], [0, 0.7, 0.1]]), np.diag([0.2, 0, 0])
    assert m.generation_time(U, F) == np.inf
