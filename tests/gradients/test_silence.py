"""Mistakes that would otherwise give a plausible number."""

import jax
import numpy as np
import pytest

import diffpop as dp

KEY = jax.random.key(0)


def herd(death):
    return dp.Model(growth=dp.demography.BirthDeath(0.14, death))


def test_whole_animals_refuse_a_gradient_of_simulate():
    with pytest.raises(dp.InputError, match="expectation"):
        jax.grad(lambda death: dp.simulate(herd(death), 35, 5, 10, key=KEY).total.mean())(0.08)


def test_continuous_paths_have_slopes_but_not_for_the_chance_of_an_event():
    def left(chance, mortality):
        model = dp.Model(fire=dp.demography.Catastrophe(chance, mortality))
        return dp.simulate(model, 100, 1, 2000, key=KEY, demographic=False).total[:, -1].mean()

    for_chance, for_mortality = jax.grad(left, (0, 1))(0.5, 0.2)
    assert np.isnan(for_chance)
    assert for_mortality == pytest.approx(-50, rel=0.1)


def test_a_broken_projection_has_no_derivative():
    last = jax.jit(jax.value_and_grad(lambda death: dp.project(herd(death), 35, 5).total[-1]))
    assert np.isnan(last(-0.01)).all()
    assert last(0.08)[1] == pytest.approx(-5 * 35 * 1.06**4, rel=1e-5)


def test_a_removal_lost_in_single_precision_is_warned_of():
    with pytest.warns(dp.DiffpopWarning, match="cull moves are partly lost"):
        dp.project(dp.Model(cull=dp.policy.Quota(1)), 1e8, 3)


def test_a_fraction_of_an_animal_is_not_silently_safe():
    model = dp.Model(growth=dp.demography.Growth(dp.growth.Exponential(-1.0)))
    runs = dp.simulate(model, 10, 5, 3, key=KEY)
    with pytest.warns(dp.DiffpopWarning, match="threshold above 0"):
        dp.risk.extinction(runs)
    assert repr(dp.risk.extinction(runs, 1)[-1]).startswith("Estimate(value=1.0, se=0.0, low=0.4")


def test_a_statistic_of_the_whole_ensemble_gets_a_hint():
    with pytest.raises(IndexError, match="one replicate"):
        dp.expectation(lambda run: run.total[:, -1], herd(0.08), 35, 5, 10, key=KEY)
