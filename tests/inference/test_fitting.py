"""The options of `fit`, each against a regression or a search written apart from it."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import diffpop as dp
from diffpop.growth import Allee, BevertonHolt, Exponential, Gompertz, Logistic, Ramp, ThetaLogistic

YEARS = np.arange(16.0)
RANDOM = np.random.default_rng(3)
COUNTS = np.round(80 * np.exp(0.07 * YEARS + RANDOM.normal(0, 0.1, 16)))
RAIN = RANDOM.gamma(9, 60, 16)
HERD = dp.Surveys(YEARS, COUNTS)
STEPWISE = {"noise": "process", "scale": "log"}


def test_a_log_trajectory_is_a_linear_regression():
    fit, line = dp.fit(Exponential, HERD, scale="log"), stats.linregress(YEARS, np.log(COUNTS))
    assert fit.params["r"] == pytest.approx(line.slope)
    assert fit.se["r"] == pytest.approx(line.stderr * np.sqrt(14 / 16))
    expected = stats.lognorm.logpdf(COUNTS, fit.params["survey_sd"], scale=fit.fitted).sum()
    assert fit.aicc == pytest.approx(-2 * expected + 2 * 3 * 16 / 12)
    band = fit.abundance()
    ends = line.intercept + np.array([-1, 1]) * stats.t.ppf(0.975, 14) * line.intercept_stderr
    np.testing.assert_allclose(np.log([band.low[0], band.high[0]]), ends)
    assert fit.params["r"].dtype == np.float64
    assert not jax.config.read("jax_enable_x64")
    draws = fit.draws(20_000, key=jax.random.key(0))["r"]
    assert stats.kstest(draws, stats.t(14, line.slope, line.stderr).cdf).pvalue > 0.01


def test_new_values_compile_nothing(compilations):
    dp.fit(Exponential, HERD, scale="log").summary()
    compilations.clear()
    other = dp.Surveys([1990, 1993, 1994, 1999, 2001], [5e6, 4e6, 4.2e6, 3e6, 2e6])
    dp.fit(Exponential, other, scale="log").summary()
    for r in (0.1, -2):
        assert dp.fit(Exponential, other, scale="log", fixed={"r": r}).se["r"] == 0
    assert compilations == []


def test_known_errors_give_weighted_least_squares():
    se = np.linspace(1, 4, 16)
    fit = dp.fit(Exponential, dp.Surveys(YEARS, COUNTS, se=se))
    best = optimize.curve_fit(lambda t, r, n: n * np.exp(r * t), YEARS, COUNTS, [0.1, 80], se)[0]
    np.testing.assert_allclose(list(fit.params.values()), best, rtol=1e-6)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(COUNTS, fit.fitted, se).sum())
    assert "standard errors are too small" in fit.warnings[0]


@pytest.mark.parametrize("error", ["poisson", "negative_binomial"])
def test_whole_counts_give_a_generalised_linear_model(error):
    counts = np.array([52, 11, 35, 9, 30, 2, 12, 2, 0, 9, 1, 0, 3, 0, 0, 1])
    fit = dp.fit(Exponential, dp.Surveys(YEARS, counts), survey_error=error)

    def cost(p):
        mean, size = p[1] * np.exp(p[0] * YEARS), p[-1] ** -2
        if error == "poisson":
            return -stats.poisson.logpmf(counts, mean).sum()
        return -stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()

    start = [-0.2, 40, 0.5][: len(fit.params)]
    best = optimize.minimize(cost, start, method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(list(fit.params.values()), best.x, rtol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert any("Poisson counts would" in w for w in fit.warnings) == (error == "poisson")


def test_a_covariate_of_r_is_a_regression_of_growth():
    surveys = dp.Surveys(YEARS, COUNTS, survey_at=1.0, covariates={"rain": RAIN})
    fit = dp.fit(Exponential, surveys, **STEPWISE, covariates={"r": "rain"})
    line = stats.linregress(RAIN[1:] - RAIN[1:].mean(), np.diff(np.log(COUNTS)))
    assert [fit.params["r"], fit.params["r:rain"]] == pytest.approx([line.intercept, line.slope])
    assert fit.se["r:rain"] == pytest.approx(line.stderr * np.sqrt(13 / 15))


def test_a_covariate_multiplies_k():
    wet, counts = (RAIN[1:] - RAIN[1:].mean()) / 100, [60.0]
    for anomaly, shock in zip(wet, np.random.default_rng(0).normal(0, 0.03, 15), strict=True):
        capacity = 200 * np.exp(0.15 * anomaly)
        counts.append(counts[-1] * np.exp(0.5 * (1 - counts[-1] / capacity) + shock))
    surveys = dp.Surveys(YEARS, counts, survey_at=1.0, covariates={"rain": RAIN / 100})
    fit = dp.fit(Logistic, surveys, **STEPWISE, step="ricker", covariates={"K": "rain"})
    best = optimize.least_squares(
        lambda p: np.diff(np.log(counts)) - p[0] * (1 - counts[:-1] / (p[1] * np.exp(p[2] * wet))),
        [0.5, 200, 0.15],
    )
    np.testing.assert_allclose(list(fit.params.values())[:3], best.x, rtol=1e-5)


def test_removals_reveal_the_catchability_of_an_index():
    removed, animals = np.array([0, 0, 0, 300, 0, 0, 0, 400, 250, 0, 0, 0.0]), [1000.0]
    for taken in removed[1:]:
        animals.append(animals[-1] * np.exp(0.08) - taken)
    index = 0.2 * np.array(animals) * np.exp(np.random.default_rng(1).normal(0, 0.02, 12))
    surveys = dp.Surveys(range(12), index, removals=removed, survey_at=1.0)
    fit = dp.fit(Exponential, surveys, scale="log", losses="end", index=True)

    def misses(p):
        path = np.exp(p[0] * YEARS[:12]) * (p[1] - np.cumsum(removed * np.exp(-p[0] * YEARS[:12])))
        return np.log(p[2] * path / index)

    best = optimize.least_squares(misses, [0.08, 1000, 0.2], x_scale="jac", xtol=1e-13, ftol=1e-13)
    np.testing.assert_allclose(list(fit.params.values())[:3], best.x, rtol=1e-5)
    assert fit.params["catchability"] == pytest.approx(0.2, abs=3 * fit.se["catchability"])
    np.testing.assert_allclose(fit.abundance().estimate * fit.params["catchability"], fit.fitted)


class Saturating(dp.growth.Law):
    r: float = dp.parameter(above=0)
    K: float = dp.parameter(above=0)

    def per_capita(self, n):
        return self.r * (self.K - n) / (self.K + n)


@pytest.mark.parametrize(
    ("law", "step", "rate", "truth"),
    [
        (Saturating, "flow", lambda n, r, k: r * (k - n) / (k + n), [0.6, 400]),
        (Gompertz, "flow", lambda n, r, k: r * np.log(k / n), [0.25, 400]),
        (Ramp, "ricker", lambda n, r, k, c: r * np.minimum(1, (k - n) / (k - c)), [0.3, 400, 200]),
        (Allee, "ricker", lambda n, r, k, c: r * (1 - n / k) * (n - c) / (n + c), [0.8, 400, 20]),
        (
            BevertonHolt,
            "ricker",
            lambda n, r, k, theta: r - np.log1p(np.expm1(r) * (n / k) ** theta),
            [0.4, 400, 3],
        ),
    ],
)
def test_other_laws_need_no_starting_values(law, step, rate, truth):
    def grown(n, p):
        if step == "ricker":
            return n * np.exp(rate(n, *p))
        return integrate.solve_ivp(lambda _, n: n * rate(n, *p), (0, 1), n, rtol=1e-10).y[:, -1]

    counts = [np.array([30.0])]
    for shock in np.random.default_rng(2).normal(0, 0.02, 18):
        counts.append(grown(counts[-1], truth) * np.exp(shock))
    counts = np.concatenate(counts)
    fit = dp.fit(law, dp.Surveys(range(19), counts), **STEPWISE, step=step)
    best = optimize.least_squares(lambda p: np.log(grown(counts[:-1], p) / counts[1:]), truth)
    np.testing.assert_allclose(list(fit.params.values())[:-1], best.x, rtol=1e-4)
    again = dp.fit(law(*truth), fit.surveys, **vars(fit.options))
    assert again.loglik == pytest.approx(fit.loglik)


def test_with_no_crowding_k_is_not_identified_and_the_fit_is_the_exponentials():
    surveys = dp.Surveys(YEARS, 50 * np.exp(0.05 * YEARS + 0.002 * YEARS**2))
    fit = dp.fit(Logistic, surveys)
    assert (fit.converged, fit.unidentified, fit.se["K"]) == (True, ("K",), np.inf)
    assert "no sign of crowding" in fit.warnings[0]
    simpler = dp.fit(Exponential, surveys)
    assert [fit.loglik, fit.se["r"]] == pytest.approx([simpler.loglik, simpler.se["r"]])


def test_an_impossible_fit_says_why():
    surveys = dp.Surveys(range(5), [10, 12, 11, 13, 12], removals=[0, 500, 0, 0, 0])
    with pytest.warns(dp.DiffpopWarning, match="did not converge: the counts are impossible"):
        fit = dp.fit(Exponential, surveys, scale="log", fixed={"r": 0.0, "initial": 10})
    assert not fit.converged
    assert np.isnan([fit.loglik, fit.aicc, fit.params["survey_sd"], *fit.fitted]).all()
    with pytest.raises(dp.InputError, match="did not converge"):
        fit.abundance()


def test_only_fits_of_the_same_observations_are_ranked():
    whole = dp.fit(Exponential, HERD, scale="log")
    with pytest.raises(dp.InputError, match="only one explains the first survey"):
        dp.compare(whole, dp.fit(Exponential, HERD, **STEPWISE))
    with pytest.raises(dp.InputError, match="different observations"):
        dp.compare(whole, dp.fit(Exponential, HERD.until(12), scale="log"))
    assert dp.compare(dp.fit(Exponential, HERD), whole).best is whole


WET = dp.Surveys(YEARS, COUNTS, covariates={"rain": RAIN})
GAPPY = dp.Surveys(range(5), [5, 0, 4.5, 7, 9], covariates={"rain": [1, 2, None, 4, 5]})


@pytest.mark.parametrize(
    ("law", "surveys", "options", "message"),
    [
        (Exponential, GAPPY, {"scale": "log"}, r"row 2 \(time 1\): a count of zero"),
        (Exponential, GAPPY, {"survey_error": "poisson"}, r"row 3 \(time 2\).*whole counts"),
        (Exponential, GAPPY, {"covariates": {"r": "rain"}}, "row 3.*'rain' is blank"),
        (Exponential, WET, {"covariates": {"K": "rain"}}, "must be one of 'r', not 'K'"),
        (ThetaLogistic, HERD.until(3), {}, "4 surveys are too few.*at least 5"),
        (Exponential, HERD, {"noise": "proces"}, "Did you mean 'process'"),
        (Exponential, HERD, {"dt": 0}, "dt must be finite and above 0"),
        (Exponential, HERD, {"breaks": [15]}, "break at 15 must fall between"),
        (Exponential, HERD, {"breaks": [8, 4]}, "increasing times"),
        (Logistic, HERD, {"fixed": {"K": -1}}, r"fixed\['K'\] must be finite and above 0"),
        (Logistic, HERD, {"fixed": {"theta": 2}}, "A fixed parameter must be one of"),
        (Exponential, HERD, {"index": True}, "only recorded losses can tell"),
        (Exponential, HERD, {"noise": "process", "survey_error": "poisson"}, "needs noise="),
        (Exponential, [1, 2, 3], {}, "surveys must come from dp.Surveys"),
        ("logistic", HERD, {}, "law must be a growth law"),
    ],
)
def test_bad_input_is_named(law, surveys, options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.fit(law, surveys, **options)
