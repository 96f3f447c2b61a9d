"""Equilibria against closed forms and the generic rhino's recomputed values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import diffpop as dp


def harvested(quota=8.0, r=0.5, K=100.0):
    growth = dp.demography.Growth(dp.growth.Logistic(r=r, K=K), step="euler")
    return dp.Model(cull=dp.policy.Quota(quota), growth=growth)


def upper(quota=8.0, r=0.5, K=100.0):
    return quota + K / 2 * (1 + (1 - 4 * quota / r / K) ** 0.5)


def test_a_harvested_logistic():
    found = dp.equilibrium(harvested(), 50)
    assert (found.total, found.removed["cull"]) == pytest.approx((88, 8), rel=1e-5)
    assert found.eigenvalues == pytest.approx([0.7], rel=1e-4)
    assert found.return_time == pytest.approx(-1 / np.log(0.7), rel=1e-4)
    assert found.stable
    assert found.cause is None


def test_the_tipping_point_and_the_collapse_below_it():
    tipping = dp.equilibrium(harvested(), 25, find="nearest")
    assert tipping.total == pytest.approx(28, rel=1e-5)
    assert (tipping.stable, tipping.return_time) == (False, np.inf)
    assert dp.equilibrium(harvested(), 25).total == 0
    assert dp.equilibrium(harvested(quota=12.6), 90).total == 0


def test_rounding_never_keeps_the_search_from_ending():
    quotas = jnp.linspace(1, 12, 500)
    found = jax.vmap(lambda q: dp.equilibrium(harvested(q), 3 * q, find="nearest").total)(quotas)
    np.testing.assert_allclose(found, 2 * quotas + 100 - upper(quotas), rtol=1e-4)


@pytest.mark.parametrize(("r", "start"), [(2.3, 50), (2.9, 10), (0.002, 1)])
def test_cycles_chaos_and_slow_growth(r, start):
    found = dp.equilibrium(harvested(0.0, r), start)
    assert found.total == pytest.approx(100, rel=2e-4)
    assert found.eigenvalues == pytest.approx([1 - r], abs=1e-4)
    assert found.stable == (r < 2)


def test_the_table_of_sensitivities():
    found = dp.equilibrium(harvested(), 50)
    table = found.sensitivities()
    rows = table.loc[["cull.number", "growth.law.r", "growth.law.K"]]
    exact = optimize.approx_fprime([8, 0.5, 100], lambda values: upper(*values))
    assert list(rows["sensitivity"]) == pytest.approx(exact, rel=1e-4)
    assert list(rows["elasticity"]) == pytest.approx(exact * [8, 0.5, 100] / 88, rel=1e-4)
    assert found.sensitivities(lambda at: at.return_time)["note"]["cull.number"] == "no derivative"


def test_second_derivatives_under_jit_and_vmap():
    def total(quota):
        return dp.equilibrium(harvested(quota), 90).total

    bends = jax.jit(jax.vmap(jax.grad(jax.grad(total))))(jnp.array([8.0, -1.0]))
    assert bends[0] == pytest.approx(-0.08 / 0.6**3, rel=1e-3)
    assert np.isnan(bends[1])


def test_the_generic_rhino():
    table = np.genfromtxt(dp.datasets.path("generic_rhino_life_table"), delimiter=",", names=True)

    def rhino(crowding):
        growth = dp.demography.AgeStructured(
            survival=np.stack([table["female_survival"], table["male_survival"]]),
            weights=np.stack([table["female_weight"], table["male_weight"]]),
            births=table["births"],
            newborn_survival=0.8,
            female_fraction=0.6,
            male_maturity=2,
            newborn_crowding=crowding,
        )
        return dp.equilibrium(dp.Model(growth=growth), np.stack([table["initial_per_sex"]] * 2))

    totals = [rhino(crowding).total for crowding in (50, 100, 150)]
    assert totals == pytest.approx([82.66, 165.31, 247.97], abs=0.01)
    found = rhino(100)
    assert found.stable
    assert found.sensitivities()["elasticity"]["growth.newborn_crowding"] == pytest.approx(1, 1e-4)


class Grazing(dp.Process):
    """Animals answer to the crowding of the step before, or, if `by_time`, also to the date."""

    r: float
    by_time: float = 0.0

    def initial_memory(self, state, chance):
        return state.total

    def __call__(self, state, chance):
        rate = self.r * (1 - state.memory / 100) + self.by_time * (state.time % 2)
        return state.replace(state.counts * jnp.exp(rate)).remember(state.total)


@pytest.mark.parametrize("r", [0.5, 1.1])
def test_memory_is_part_of_the_state(r):
    found = dp.equilibrium(dp.Model(grazing=Grazing(r)), 60)
    assert found.total == pytest.approx(100, rel=1e-5)
    assert np.sort_complex(found.eigenvalues) == pytest.approx(
        np.sort_complex(np.roots([1, -1, r])), abs=1e-4
    )


def birth_death(birth, limit):
    return dp.Model(growth=dp.demography.BirthDeath(birth, 0.08, breeding_limit=limit))


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (birth_death(0.14, 40), "cut-off"),
        (birth_death(0.0801, 1e30), "goes on growing"),
        (birth_death(0.08, 1e30), "at rest too"),
        (dp.Model(grazing=Grazing(0.5, 0.1)), "changes with time"),
    ],
)
def test_no_equilibrium_is_said_so(model, cause):
    with pytest.warns(dp.DiffpopWarning, match=cause):
        found = dp.equilibrium(model, 35)
    assert np.isnan(found.total)
    assert not found.converged
    assert not found.stable
    with pytest.raises(dp.InputError, match=cause):
        found.sensitivities()


def test_bad_input():
    with pytest.raises(dp.InputError, match="cull has a Schedule"):
        dp.equilibrium(harvested(dp.Schedule([1, 2])), 50)
    with pytest.raises(dp.InputError, match="find must be"):
        dp.equilibrium(harvested(), 50, find="stable")
    with pytest.raises(dp.InputError, match="one set of parameters"):
        dp.equilibrium(harvested(), dp.Draws([40, 50]))
