"""A fit carried into a simulation means what it meant in the fit."""

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.inference.forecasting import environmental_sd, recorded_death_rate

KEY = jax.random.key(0)


def counts_only(seed=0, years=40):
    steps = 0.02 + 0.1 * np.random.default_rng(seed).standard_normal(years)
    return dp.Surveys(np.arange(years), np.round(200 * np.exp(np.cumsum(steps))))


def test_the_recorded_death_rates():
    rates = [
        recorded_death_rate(dp.datasets.load(f"hluhluwe_{kind}_rhino"))
        for kind in ("white", "black")
    ]
    assert rates == pytest.approx([0.018, 0.032], abs=5e-4)


def test_deaths_stay_in_the_forecast():
    fit = dp.fit(dp.growth.Exponential, dp.datasets.load("hluhluwe_white_rhino"))
    net = fit.params["r"] - recorded_death_rate(fit.surveys)
    total = dp.project(*fit.to_model(), steps=10).total
    assert total[-1] == pytest.approx(fit.fitted[-1] * np.exp(10 * net), rel=1e-4)
    assert list(fit.to_model(death_rate=0).model) == ["growth"]
    with pytest.raises(dp.InputError, match="called 'deaths'"):
        fit.to_model(deaths=dp.policy.Quota(1))


def test_fit_simulate_and_fit_again():
    fit = dp.fit(dp.growth.Exponential, counts_only(), noise="process", scale="log")
    model, today = fit.to_model(draws=4000, key=KEY)
    growth = np.diff(np.log(dp.simulate(model, today, 20, 4000, key=KEY).total))
    r, sd, n = fit.params["r"], fit.residual_sd, 39
    # Student's predictive distribution of the mean of 20 more steps.
    spread = sd * np.sqrt((1 / 20 + 1 / n) * (n - 1) / (n - 3))
    assert growth.mean() == pytest.approx(r, abs=4 * spread / 4000**0.5)
    assert growth.mean(axis=1).std() == pytest.approx(spread, rel=0.05)


def test_no_variance_is_counted_twice():
    surveys = counts_only()
    fit = dp.fit(dp.growth.Exponential, surveys, noise="process", scale="log")
    growth = fit.to_model(demographic_variance=0.5).model.growth
    individual = 0.5 * np.mean(1 / surveys.count[:-1])
    assert growth.process_sd**2 + individual == pytest.approx(fit.params["process_sd"] ** 2)


def test_noise_in_animals_is_converted():
    fit = dp.fit(dp.growth.Exponential, counts_only(), noise="process")
    sd = environmental_sd(fit.problem, {"process_sd": 20.0, "abundance": 400.0}, 0.0)
    assert sd == pytest.approx(0.05, rel=1e-3)


def test_covariates_go_on_varying():
    random = np.random.default_rng(1)
    rain = random.standard_normal(30)
    counts = 500 * np.exp(np.cumsum(0.1 * rain + 0.01 * random.standard_normal(30)))
    surveys = dp.Surveys(np.arange(30), counts, survey_at=1.0, covariates={"rain": rain})
    fit = dp.fit(dp.growth.Exponential, surveys, "process", "log", covariates={"r": "rain"})
    assert fit.params["process_sd"] < 0.02
    assert fit.to_model().model.growth.process_sd == pytest.approx(
        np.diff(np.log(counts)).std(), rel=1e-3
    )
