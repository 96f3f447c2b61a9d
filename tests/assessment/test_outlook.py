"""The forecasts behind the advice, against closed forms and plain NumPy."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import diffpop as dp
from diffpop.assessment.futures import Futures, NetGrowth, Turnover, _net_of_deaths, mixed
from diffpop.assessment.outlook import Monitoring, Outlook, _last_true
from diffpop.assessment.settings import Settings

REPLICATES = 2000
SETTINGS = Settings(20, 0.05, 0.5, None, (), None, None, None, None, False, REPLICATES)

pytestmark = pytest.mark.usefixtures("x64")


def futures(trend=0.0, r=0.0, K=1.0, process_sd=0.0, today=10_000.0):
    return Futures(*np.outer([trend, r, K, 1.0, process_sd, today], np.ones(REPLICATES)))


def outlook(**values):
    return Outlook(futures(**values), 0.1, Monitoring(0.0, 1), SETTINGS, jax.random.key(1))


def test_a_steady_population_gives_up_its_increase():
    assert outlook(trend=0.05).largest_quota() == pytest.approx(0.05 * 10_000, abs=2)
    crowded = outlook(r=0.2, K=16_000.0).largest_quota()
    assert crowded == pytest.approx(0.2 * 10_000 * (1 - 10 / 16), rel=0.01)


def test_risk_can_bind_before_the_median_does():
    varying = outlook(trend=0.05, process_sd=0.1)
    most = varying.largest_quota()
    outcome, next_ = varying.forecast("quota", most), varying.forecast("quota", most + 1)
    assert outcome.passes
    assert next_.holds_numbers
    assert not next_.within_risk

    random, n = np.random.default_rng(0), np.full(100_000, 10_000.0)
    lowest = n
    for _ in range(20):
        n = (n - most / 2) * np.exp(0.05 + 0.1 * random.standard_normal(len(n))) - most / 2
        lowest = np.minimum(lowest, n)
    assert outcome.risk.value[-1] == pytest.approx(
        np.mean(lowest <= 5000), abs=3 * outcome.risk.se[-1]
    )
    assert outcome.bands[2, -1] == outcome.median.value


def test_the_best_rules_take_the_increase():
    proportional, escapement = outlook(trend=0.04).best_rules(400)
    assert proportional.setting == pytest.approx(1 - np.exp(-0.04), abs=0.001)
    assert escapement.setting == pytest.approx(10_000 * np.exp(-0.04), abs=100)
    assert escapement.removed == pytest.approx(400, rel=0.05)


def test_a_declining_population_gives_nothing():
    declining = outlook(trend=-0.01)
    assert declining.largest_quota() == 0
    assert not declining.forecast("quota", 0).passes
    assert declining.best_rules(0) == []


@pytest.mark.parametrize(("r", "theta"), [(0.1, 1.0), (0.1, 28.0), (3e5, 1e-6), (0.02, 2.0)])
def test_deaths_act_through_the_year(r, theta):
    surveys = dp.Surveys([0, 1, 2], [400, 400, 400])
    problem = SimpleNamespace(form=SimpleNamespace(scale="log", effects=()), growth=[surveys.count])
    fit = SimpleNamespace(problem=problem, surveys=surveys, time=surveys.time)
    draws = {"r": r, "K": 420.0, "theta": theta, "abundance": 400.0}
    draws = {name: np.array([value]) for name, value in draws.items()}
    net = _net_of_deaths(fit, draws, Turnover(0.03, 0.1), np.random.default_rng(0))
    law = NetGrowth(dp.growth.ThetaLogistic(net.r, net.K, net.theta), net.trend)

    def slope(_, n):
        return n * (-r * np.expm1(theta * np.log(n / 420)) - 0.03)

    exact = solve_ivp(slope, (0, 1), [400.0], rtol=1e-10).y[0, -1]
    assert law.advance(400.0)[0] == pytest.approx(exact, rel=1e-5)


def test_models_get_their_share_of_the_futures():
    parts = [futures(today=n) for n in (1.0, 2.0, 3.0)]
    today = mixed(parts, [0.25, 0.0, 0.75], 1000, np.random.default_rng(0)).today
    assert np.bincount(today.astype(int)).tolist() == [0, 250, 0, 750]


@pytest.mark.parametrize("guess", [1, 7, 500])
def test_the_search_finds_the_edge_from_any_guess(guess):
    for edge in (-1, 0, 1, 7, 8, 499, 12_345):
        assert _last_true(lambda n, edge=edge: n <= edge, guess) == edge
