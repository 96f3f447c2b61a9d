"""The forecasts behind the advice, against closed forms, SciPy and the simulation engine."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import diffpop as dp
from diffpop.assessment.futures import Futures, Turnover
from diffpop.assessment.outlook import Monitoring, Outlook, _last_true
from diffpop.assessment.population import Traits, flow
from diffpop.assessment.settings import Settings

REPLICATES = 4000
SETTINGS = Settings(20, 0.05, 0.5, None, (), None, None, None, None, False, REPLICATES)
PLAIN = Traits._make([0.0] * 11)._replace(wander_years=1.0, theta=1.0)


def outlook(rate=0.0, K=1.0, deaths=0.0, monitoring=(0.0, 1), max_rate=None, **traits):
    ones = np.ones(REPLICATES)
    own = Traits(*np.outer(PLAIN._replace(**traits), ones))
    futures = Futures(own, 10_000 * ones, 0 * ones, rate * ones, np.log(K) * ones, max_rate)
    random = np.random.default_rng(1)
    return Outlook(futures, Turnover(deaths, 0.1), Monitoring(*monitoring), SETTINGS, random)


def test_a_steady_population_gives_up_its_increase():
    assert outlook(0.08, deaths=0.03).largest_quota() == pytest.approx(500, abs=2)
    assert outlook(0.2, deaths=0.03, max_rate=0.08).largest_quota() == pytest.approx(500, abs=2)
    crowded = outlook(release=0.2, K=16_000.0).largest_quota()
    assert crowded == pytest.approx(0.2 * 10_000 * (1 - 10 / 16), rel=0.01)


def test_risk_can_bind_before_the_median_does():
    varying = outlook(0.05, process_sd=0.1)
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
    risk = outcome.risk[-1]
    assert risk.value == pytest.approx(np.mean(lowest <= 5000), abs=3 * risk.se)
    assert outcome.bands[2, -1] == outcome.median.value


def test_wandering_growth_spreads_as_a_sum_of_an_autoregression():
    lasting = np.exp(-1 / 5)
    weights = (1 - lasting ** np.arange(1, 20)) / (1 - lasting)
    sd = 0.04 * np.sqrt((1 - lasting**2) * weights @ weights)
    bands = outlook(wander_sd=0.04, wander_years=5).forecast("quota", 0).bands[:, -1]
    assert np.log(bands[4] / bands[0]) == pytest.approx(2 * 1.645 * sd, rel=0.04)


def test_the_best_rules_take_the_increase():
    proportional, escapement = outlook(0.04).best_rules(400)
    assert proportional.setting == pytest.approx(1 - np.exp(-0.04), abs=0.001)
    assert escapement.setting == pytest.approx(10_000 * np.exp(-0.04), abs=100)
    assert escapement.typical.value == pytest.approx(400, rel=0.05)


def test_a_few_runaway_futures_do_not_carry_the_typical_yield():
    outcome = outlook(np.where(np.arange(REPLICATES) % 100, 0.04, 0.5)).forecast(
        "proportional", 0.04
    )
    assert outcome.typical.value == pytest.approx(400, rel=0.02)
    assert outcome.removed > 1500


@pytest.mark.parametrize(
    ("kind", "setting", "rule"),
    [
        ("pbr", 0.15, dp.policy.PotentialBiologicalRemoval(0.15)),
        ("escapement", 9000, dp.policy.Escapement(9000, surveyed=True)),
    ],
)
def test_rules_do_as_the_librarys_own(kind, setting, rule):
    found = outlook(release=0.15, K=2e4, process_sd=0.08, monitoring=(0.3, 3)).forecast(
        kind, setting
    )
    truth = dp.Model(growth=dp.demography.Growth(dp.growth.Logistic(0.15, 2e4), process_sd=0.08))
    survey, key = dp.policy.Survey(0.3, every=3), jax.random.key(0)
    engine = dp.evaluate_strategy(truth, 1e4, 20, REPLICATES, survey=survey, rule=rule, key=key)
    for ours, theirs in ((found.risk[-1], engine.risk[-1]), (found.typical, engine.median_yield)):
        assert ours.value == pytest.approx(theirs.value, abs=3 * np.hypot(ours.se, theirs.se))


def test_a_declining_population_gives_nothing():
    declining = outlook(-0.01)
    assert declining.largest_quota() == 0
    assert not declining.forecast("quota", 0).passes
    assert declining.best_rules(0) == []


@pytest.mark.parametrize(
    ("r", "theta"), [(0.1, 1.0), (0.1, 28.0), (3e5, 1e-6), (0.02, 2.0), (0.03, 1.0), (0.4, 1e4)]
)
def test_deaths_act_through_the_year(r, theta):
    def slope(_, size):
        return -r * np.expm1(np.minimum(theta * (size - np.log(420)), 9)) - 0.03

    exact = solve_ivp(slope, (0, 1), [np.log(400)], "LSODA", rtol=1e-10).y[0, -1]
    step = flow(PLAIN._replace(release=r, theta=theta), -0.03, np.log(420), 1.0)
    assert np.log(400) + step.growth(np.log(400)) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("guess", [1, 7, 500])
def test_the_search_finds_the_edge_from_any_guess(guess):
    for edge in (-1, 0, 1, 7, 8, 499, 12_345):
        assert _last_true(lambda n, edge=edge: n <= edge, guess) == edge
