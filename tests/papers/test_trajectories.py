import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.growth import Exponential

WHITE = dp.datasets.load("hluhluwe_white_rhino")
BLACK = dp.datasets.load("hluhluwe_black_rhino")


@pytest.mark.parametrize(("surveys", "se", "digits"), [(BLACK, 16.74, 2), (WHITE, 319.5, 1)])
def test_fattis_jackknife(surveys, se, digits):
    found = dp.papers.jackknife(dp.fit(Exponential, surveys.until(1996)))
    assert (found.time[-1], round(found.se[-1], digits)) == (1996, se)


def test_the_forecast_follows_fattis_equation_1_with_the_last_r():
    fit = dp.fit(Exponential, BLACK, breaks=[1996])
    r, expected = fit.params["r"][1], [fit.fitted[-1]]
    for loss in (10, -4, 500):
        expected.append(max(expected[-1] * np.exp(r) - loss * np.expm1(r) / r, 0))
    ahead = dp.papers.forecast(fit, [10, -4, 500])
    assert ahead.time.tolist() == [2008, 2009, 2010, 2011]
    np.testing.assert_allclose(ahead.estimate, expected)
    assert fit.abundance().time[-1] == 2008


def test_the_forecasts_interval_is_that_of_a_regression():
    counts = np.array([50, 58, 54, 66, 70, 69, 83.0])
    fit = dp.fit(Exponential, dp.Surveys(range(7), counts), scale="log")
    line = stats.linregress(np.arange(7) - 8, np.log(counts))
    ends = line.intercept + np.array([0, -1, 1]) * stats.t.ppf(0.95, 5) * line.intercept_stderr
    np.testing.assert_allclose(np.log(dp.papers.forecast(fit, [0, 0], 0.9)[1:])[:, -1], ends)


def test_they_refuse_fits_that_have_no_whole_trajectory():
    fit = dp.fit(Exponential, dp.Surveys(range(4), [5, 7, 6, 9]), "process", "log")
    with pytest.raises(dp.InputError, match="jackknife is for noise='observation'"):
        dp.papers.jackknife(fit)
    with pytest.raises(dp.InputError, match="to_model"):
        dp.papers.forecast(fit, [1])
    with pytest.raises(dp.InputError, match="needs 4 surveys, not 3"):
        dp.papers.jackknife(dp.fit(Exponential, WHITE.until(1982)))
