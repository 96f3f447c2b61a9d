"""Optima for continuous abundance, against closed forms and SciPy."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import diffpop as dp
from diffpop.policy import Escapement, Feedback, Quota

pytestmark = pytest.mark.usefixtures("optimised_module")

KEY = jax.random.key(0)
REED = {"r": 0.5, "K": 100.0, "theta": 1.0, "process_sd": 0.1}
BRIEF = {"replicates": 2048, "final_replicates": 4096}


def harvested(rule, r, K, theta, process_sd=0.0):
    law = dp.growth.ThetaLogistic(r, K, theta)
    return dp.Model(removal=rule, growth=dp.demography.Growth(law, "euler", process_sd))


def tuned(model, initial, discount, steps=120, **options):
    goal = dp.control.discounted_yield("removal", discount=discount)
    return dp.optimize(model, initial, steps, key=KEY, tune="removal", maximize=goal, **options)


@pytest.mark.parametrize(("start", "effort"), [(5000, {}), (0, BRIEF)])
def test_reeds_escapement(start, effort):
    best = tuned(harvested(Escapement(start), **REED), 100, 0.95, **effort)
    assert best.model.removal.level == pytest.approx(45.26, rel=0.01)


@pytest.mark.parametrize("start", [10, 2000])
def test_the_theta_logistic_is_held_at_its_fastest_increase(start):
    model = harvested(Escapement(start), r=0.1, K=423.0, theta=28.0)
    best = tuned(model, 400, 1.0, **BRIEF)
    assert best.model.removal.level == pytest.approx(375.07, rel=0.01)
    assert best.objective.value == pytest.approx(25 + 119 * 36.21, rel=1e-3)
    assert best.objective.se == 0


def test_a_network_that_starts_by_taking_half_learns_reeds_rule():
    network = eqx.nn.MLP(1, 1, width_size=8, depth=1, key=KEY)
    model = harvested(Feedback(network, scale=50, most=0.9), r=0.5, K=100.0, theta=1.0)
    best = tuned(model, 100, 0.8, steps=40, environmental=False)
    level = 100 * (1.5 - 1 / 0.8)
    most = 100 - level + 0.5 * level * (1 - level / 100) * np.sum(0.8 ** np.arange(1, 40))
    assert 0.99 * most < best.objective.value < 1.001 * most
    assert (best.model.removal.most, best.model.removal.scale) == (0.9, 50)


@pytest.mark.parametrize("options", [{"iterations": 30}, {"optimizer": optax.adam(1e-6)}])
def test_a_network_that_could_do_better_has_not_converged(options):
    network = eqx.nn.MLP(1, 1, width_size=8, depth=1, key=KEY)
    model = harvested(Feedback(network, scale=50, most=0.9), r=0.5, K=100.0, theta=1.0)
    with pytest.warns(dp.DiffpopWarning, match="still be improving"):
        assert not tuned(model, 100, 0.8, steps=40, environmental=False, **options).converged


@pytest.mark.parametrize("optimizer", [None, optax.adam(optax.cosine_decay_schedule(1.0, 120))])
def test_a_schedule_with_a_limit_on_what_is_left_matches_slsqp(optimizer):
    def path(quotas):
        animals = [30.0]
        for quota in quotas:
            left = animals[-1] - quota
            animals.append(left + 0.5 * left * (1 - left / 100))
        return animals

    worth = 0.9 ** np.arange(8)
    kept = {"type": "ineq", "fun": lambda quotas: path(quotas)[-1] - 70}
    oracle = minimize(lambda x: -x @ worth, np.ones(8), bounds=[(0, 30)] * 8, constraints=kept)
    model = harvested(Quota(dp.Schedule(np.full(8, 50))), r=0.5, K=100.0, theta=1.0)
    limits = [dp.Limit(lambda run: 70 - run.total[-1], at_most=0)]
    best = tuned(model, 30, 0.9, steps=8, limits=limits, environmental=False, optimizer=optimizer)
    quotas = best.model.removal.number.values
    assert path(quotas)[-1] > 70 - 1e-9
    assert best.objective.value == pytest.approx(-oracle.fun, rel=2e-3)
    np.testing.assert_allclose(quotas, oracle.x, atol=1.0)
