"""Residual tests and hindcasts."""

import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.diagnostics import hindcast, residuals
from diffpop.growth import Exponential


def last_coefficient_p(design, values):
    best, (squares,), *_ = np.linalg.lstsq(design, values)
    spare = len(values) - len(best)
    error = np.sqrt(squares / spare * np.linalg.inv(design.T @ design)[-1, -1])
    return 2 * stats.t.sf(abs(best[-1]) / error, spare)


def test_trend_is_the_t_test_of_one_more_term(line, walk):
    bent = np.column_stack([line.design, line.design[:, 1] ** 2])
    expected = last_coefficient_p(bent, line.logs)
    assert residuals(line.fit).trend.p_value == pytest.approx(expected, rel=1e-4)
    time = line.design[:, 1]
    root = np.sqrt(np.diff(time))
    drifting = np.column_stack([root, root * (time[1:] + time[:-1]) / 2])
    expected = last_coefficient_p(drifting, np.diff(line.logs) / root)
    assert residuals(walk).trend.p_value == pytest.approx(expected, rel=1e-4)


def test_autocorrelation_against_its_simulated_null(line):
    noise = np.column_stack([line.logs, np.random.default_rng(0).normal(size=(12, 200_000))])
    left = noise - line.design @ np.linalg.lstsq(line.design, noise)[0]
    observed, *null = (left[1:] * left[:-1]).sum(0) / (left**2).sum(0)
    found = residuals(line.fit)
    assert found.autocorrelation.statistic == pytest.approx(observed, abs=1e-5)
    below = np.mean(np.array(null) < observed)
    assert found.autocorrelation.p_value == pytest.approx(2 * min(below, 1 - below), abs=0.005)
    titles = [ax.get_title("left") for ax in dp.plot.residual_checks(found).axes]
    assert titles[1] == f"Autocorrelation: p = {found.autocorrelation.p_value:.2g}"


def test_patterns_are_explained():
    time = np.arange(16)
    zigzag = dp.Surveys(time, 100 * np.exp(0.05 * time + 0.1 * (-1) ** time))
    (warning,) = residuals(dp.fit(Exponential, zigzag, "process", "log")).warnings
    assert "alternate" in warning
    assert "noise='both'" in warning
    slowing = dp.Surveys(time, 100 * np.exp(0.2 * time - 0.008 * time**2 + 0.01 * np.sin(time)))
    trend, runs = residuals(dp.fit(Exponential, slowing, scale="log")).warnings
    assert "fallen" in trend
    assert "come in runs" in runs


def test_too_few_surveys_are_not_tested():
    found = residuals(dp.fit(Exponential, dp.Surveys(range(4), [10, 13, 14, 19]), scale="log"))
    assert np.isnan([found.trend.p_value, found.autocorrelation.p_value]).all()
    assert "too few" in found.warnings[0]


@pytest.mark.parametrize("horizon", [1, 3])
def test_hindcasts_of_a_random_walk_use_only_the_past(walk, horizon):
    time, logs = walk.surveys.time, np.log(walk.surveys.count)
    now = np.arange(4, 12 - horizon)
    then = now + horizon
    forecast = logs[now] + (logs[now] - logs[0]) / time[now] * (time[then] - time[now])
    found = hindcast(walk, horizon)
    np.testing.assert_allclose(np.log(found.forecast), forecast, atol=1e-7)
    skill = 1 - np.sum((forecast - logs[then]) ** 2) / np.sum((logs[now] - logs[then]) ** 2)
    assert found.skill == pytest.approx(skill, abs=1e-5)
    np.testing.assert_array_equal([found.origin, found.time], [time[now], time[then]])
    drawn = {line.get_label(): line.get_ydata() for line in dp.plot.hindcast(found).axes[0].lines}
    np.testing.assert_array_equal(drawn["Model's forecast"], found.forecast)


def test_hindcasts_of_a_trajectory_extend_each_earlier_line(line):
    time = line.design[:, 1]
    lines = [np.polyfit(time[:n], line.logs[:n], 1) for n in range(6, 12)]
    expected = [np.polyval(*pair) for pair in zip(lines, time[6:], strict=True)]
    np.testing.assert_allclose(np.log(hindcast(line.fit, least=6).forecast), expected, atol=1e-7)
    with pytest.raises(dp.InputError, match="needs 14 of them, and there are 12"):
        hindcast(line.fit, 9)


def test_hindcasts_know_the_removals():
    counts, removals = [100.0], np.array([0, 5, 30, 0, 12, 40, 0, 25, 9])
    for taken in removals[1:]:
        counts.append(counts[-1] * 1.2 - taken)
    counts = np.round(counts, 1)
    surveys = dp.Surveys(range(9), counts, removals=removals, survey_at=1.0)
    found = hindcast(dp.fit(Exponential, surveys, "process", "log", losses="end"))
    np.testing.assert_allclose(found.forecast, counts[5:], atol=0.2)
