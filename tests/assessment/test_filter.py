"""The filter and the posterior, against Gaussian algebra, particles and plain sampling."""

import numpy as np
import pytest
from scipy import special, stats

import diffpop as dp
from diffpop.assessment.filter import SLIP, filtered, smoothed
from diffpop.assessment.futures import Futures, Turnover, through_losses
from diffpop.assessment.population import RATE, SIZE, Traits, slip_variance
from diffpop.assessment.posterior import Question, posterior_of
from diffpop.assessment.record import record_of

USUAL = Traits(0.05, 0.08, 0.03, 5.0, 0.04, 0.2, 1.5, 0.03, 0.05, 0.03, 1.0)
TIMES = np.array([0.0, 1, 2, 5, 6, 7, 9, 10])
COUNTS = np.array([1000, 1100, 1130, 1420, 1350, 1510, 1600, 1790]) * 1000.0


def traits(count, **changes):
    return Traits(*np.outer(USUAL._replace(**changes), np.ones(count)))


def test_with_no_crowding_or_tails_it_is_one_multivariate_normal():
    se = np.where(TIMES == 5, 0.2, np.nan) * COUNTS
    record = record_of(dp.Surveys(TIMES, COUNTS, se))
    linear = {"release": 0, "crash_odds": 0, "slip_odds": 0}
    years = np.arange(11.0)
    steps = 0.03**2 * (1 + np.exp(-np.abs(years[:-1, None] - years[:-1]) / 5)) + 0.05**2 * np.eye(
        10
    )
    sums = np.tri(11, 10, -1)
    mean, spread = np.log(COUNTS[0]) + 0.015 * years, 100 + sums @ steps @ sums.T
    at = TIMES.astype(int)
    seen = spread[np.ix_(at, at)] + np.diag(np.where(TIMES == 5, np.log(1.04), 0.08**2))

    loglik = sum(node.loglik for node in filtered(record, traits(1, **linear), 0.0))
    exact = stats.multivariate_normal.logpdf(np.log(COUNTS), mean[at], seen)
    assert loglik[0] - 4 * np.log(2 * np.pi) == pytest.approx(exact, abs=1e-6)

    sizes = smoothed(record, traits(4000, **linear), 0.0, np.random.default_rng(0))[0][:, SIZE]
    gain = spread[:, at] @ np.linalg.inv(seen)
    sd = np.sqrt(np.diag(spread - gain @ spread[at]))
    np.testing.assert_allclose(
        sizes.mean(axis=1), mean + gain @ (np.log(COUNTS) - mean[at]), atol=4 * sd.max() / 4000**0.5
    )
    np.testing.assert_allclose(sizes.std(axis=1), sd, rtol=0.05)


@pytest.mark.parametrize("shock", [[1] * 8, [1, 1, 1, 1, 3, 1, 1, 1], [1] * 4 + [0.65] * 4])
def test_it_agrees_with_particles_moved_by_the_forecasts_own_steps(shock):
    counts = COUNTS * shock
    surveys = dp.Surveys(
        TIMES, counts, removals=[0, 5e4, 2e5, 1e5, 0, 0, 3e5, 0], losses_over="interval"
    )
    record, random, count = record_of(surveys), np.random.default_rng(0), 150_000
    own, z = traits(count, slip_odds=0.01), random.standard_normal((3, count))
    rate_sd = np.sqrt(0.03**2 + (0.25 * 0.3) ** 2 + record.removals**2)
    first = np.where(random.random(count) < own.slip_chance, slip_variance(0.08**2) ** 0.5, 0.08)
    rate, level = 0.015 + record.removals / 2 + rate_sd * z[2], np.full(count, record.level)
    cloud, loglik = Futures(own, counts[0] * np.exp(first * z[0]), 0.03 * z[1], rate, level), 0.0
    for row in range(1, 8):
        (cloud,) = through_losses(cloud, surveys, TIMES[row - 1 : row + 1], Turnover(0, 0), random)
        miss = np.log(np.maximum(cloud.animals, 1) / counts[row])
        slips = own.slip_chance * stats.norm.pdf(miss, 0, slip_variance(0.08**2) ** 0.5)
        weights = (1 - own.slip_chance) * stats.norm.pdf(miss, 0, 0.08) + slips
        loglik += np.log(weights.mean() * np.sqrt(2 * np.pi))
        kept = random.choice(count, count, p=weights / weights.sum())
        cloud = Futures(own, *(part[kept] for part in cloud[1:5]))

    nodes = list(filtered(record, traits(1, slip_odds=0.01), 0.0))
    assert sum(node.loglik[0] for node in nodes[1:]) == pytest.approx(loglik, abs=0.2)
    weight, mean, covariance = (part[..., 0] for part in nodes[-1].after)
    for state, draws in ((SIZE, np.log(cloud.animals)), (RATE, cloud.rate)):
        centre = weight @ mean[state]
        sd = np.sqrt(weight @ (covariance[state, state] + (mean[state] - centre) ** 2))
        assert centre == pytest.approx(draws.mean(), abs=0.15 * sd)
        assert sd == pytest.approx(draws.std(), rel=0.15)
    events = smoothed(record, traits(200, slip_odds=0.01), 0.0, random)[1]
    assert (np.mean(events[6] == SLIP) > 0.9) == (3 in shock)


@pytest.mark.parametrize("max_rate", [None, 0.07])
def test_the_posterior_is_that_of_many_draws_from_the_prior(max_rate):
    record = record_of(dp.Surveys(TIMES, COUNTS * np.exp(0.13 * (-1) ** np.arange(8))))
    question, random, count, parts = Question(0.0, max_rate), np.random.default_rng(1), 20_000, []
    for kind in question.kinds:
        own = question.traits(kind.normal().points(random.standard_normal((10, count))), kind)
        nodes = list(filtered(record, own, 0.0))
        weight, mean, covariance = nodes[-1].after
        rates = random.normal(mean[RATE], np.sqrt(covariance[RATE, RATE])) + own.release
        support = np.log(kind.share * weight) + sum(node.loglik for node in nodes)
        support = np.where(rates <= (max_rate or np.inf), support, -np.inf)
        parts.append(np.broadcast_arrays(support, own.following, own.survey_sd, np.arctan(rates)))
    support, *values = np.concatenate(parts, axis=-1).reshape(4, -1)
    expected = np.array(values) @ special.softmax(support)

    futures = posterior_of(record, question).futures(20_000, random)
    fastest = futures.rate + futures.traits.release
    found = futures.traits.following, futures.traits.survey_sd, np.arctan(fastest)
    np.testing.assert_allclose(np.mean(found, axis=1), expected, rtol=0.06, atol=0.003)
    assert fastest.max() <= (max_rate or np.inf)
