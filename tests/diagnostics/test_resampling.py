import jax
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.diagnostics import bootstrap
from diffpop.diagnostics.replicates import simulate_counts
from diffpop.inference.form import Options
from diffpop.inference.problem import prepare

KEY = jax.random.key(0)


def test_a_regression_gets_its_exact_intervals(line):
    found = bootstrap(line.fit, key=KEY, replicates=2000)
    sampling = stats.norm(line.best[1], line.errors[1] * np.sqrt(10 / 12))
    assert stats.kstest(found.draws["r"], sampling.cdf).pvalue > 0.001
    scores = (np.array(found.interval("r", 0.9)) - line.best[1]) / line.errors[1]
    np.testing.assert_allclose(scores, stats.t.ppf([0.05, 0.95], 10), atol=0.25)
    exact = np.sqrt(line.squares / stats.chi2.ppf([0.975, 0.025], 10))
    np.testing.assert_allclose(found.interval("survey_sd"), exact, rtol=0.06)
    assert (found.failed, found.warnings) == (0, ())
    assert "2000 replicates" in str(found)
    estimate = dp.plot.bootstrap(found, "r").axes[0].lines[0].get_xdata()[0]
    assert estimate == line.fit.params["r"]


def test_replicates_that_die_out_are_counted():
    counts, removals = [30, 22, 25, 14, 12, 5, 3], [4] * 7
    fit = dp.fit(
        dp.growth.Exponential, dp.Surveys(range(7), counts, removals=removals), "process", "log"
    )
    with pytest.warns(dp.DiffpopWarning, match="died out or could not be fitted"):
        found = bootstrap(fit, key=KEY, replicates=60)
    assert found.failed == 60 - len(found.draws["r"]) > 5


def simulated(params, surveys, **options):
    problem = prepare(dp.growth.Exponential, surveys, Options(**options), check_size=False)
    rows = {name: np.full(20_000, float(value)) for name, value in params.items()}
    return simulate_counts(problem, rows, np.random.default_rng(0))[0]


def test_both_noises_and_removals_have_the_moments_of_the_model():
    surveys = dp.Surveys([0, 1, 2], [1000, None, 900], removals=[0, 50, 20], survey_at=1.0)
    params = {"r": np.log(1.1), "process_sd": 30, "survey_sd": 40}
    last = simulated(params, surveys, noise="both", losses="end")[:, -1]
    variance = 40**2 * (1 + 1.1**4) + 30**2 * (1 + 1.1**2)
    assert stats.kstest(last, stats.norm(1135, np.sqrt(variance)).cdf).pvalue > 0.001


def test_negative_binomial_surveys():
    params = {"r": np.log(2), "initial": 3, "dispersion": 0.5}
    last = simulated(params, dp.Surveys([0, 1], [3, 7]), survey_error="negative_binomial")[:, -1]
    shares = [np.mean(last <= count) for count in range(15)]
    np.testing.assert_allclose(shares, stats.nbinom.cdf(range(15), 4, 0.4), atol=0.012)


def test_bad_input(line):
    with pytest.raises(dp.InputError, match="replicates"):
        bootstrap(line.fit, key=KEY, replicates=3)
    with pytest.raises(dp.InputError, match="key"):
        bootstrap(line.fit, key=None)
