"""State-space fits against a dense Gaussian, and against a filter on a fine grid."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import diffpop as dp
from diffpop.growth import Exponential, Gompertz, Logistic

BOTH = {"noise": "both", "scale": "log"}
YEARS = np.array([0, 1, 2, 4, 5, 6, 9, 10, 11, 12, 13, 15, 16, 17, 18.0])
COUNTS = np.array([100, 131, 104, 152, 128, 187, 236, 188, 243, 201, 190, 168, 219, 182, 251.0])
HERD = dp.Surveys(YEARS, COUNTS)


def dense(observed, errors, slope, offsets, noise):
    """x' = slope x + offset + noise from a flat x0: the log-likelihood, and each mean and SD."""
    size, seen = len(offsets) + 1, YEARS.astype(int)
    steps = np.eye(size)[1:] - slope * np.eye(size)[:-1]
    precision, pull = steps.T @ steps / noise, steps.T @ offsets / noise
    precision[seen, seen] += 1 / errors
    pull[seen] += observed / errors
    mean = np.linalg.solve(precision, pull)
    joint = stats.norm.logpdf(steps @ mean, offsets, np.sqrt(noise)).sum()
    joint += stats.norm.logpdf(observed, mean[seen], np.sqrt(errors)).sum()
    loglik = joint - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    return loglik, mean, np.sqrt(np.diag(np.linalg.inv(precision)))


def random_walk(r, process_sd, errors):
    errors = np.broadcast_to(errors, YEARS.shape)
    loglik, *states = dense(np.log(COUNTS), errors, 1.0, np.full(18, r), process_sd**2)
    return loglik - np.log(COUNTS[1:]).sum(), *states


def on_a_grid(x, density, moves):
    """The log-likelihood of the later surveys, and the last state's mean, by brute force."""
    belief, loglik = density[0] / density[0].sum(), 0.0
    for move, weight in zip(moves, density[1:], strict=True):
        belief = belief @ move * (x[1] - x[0]) * weight
        loglik += np.log(belief.sum())
        belief /= belief.sum()
    return loglik, belief @ x


def test_the_kalman_fit_is_the_maximum_of_the_dense_gaussian():
    fit = dp.fit(Exponential, HERD, **BOTH)

    def cost(p):
        return -random_walk(p[0], p[1], p[2] ** 2)[0]

    best = optimize.minimize(cost, [0.0, 0.1, 0.1], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(list(fit.params.values()), np.abs(best.x), rtol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert (list(fit.params), fit.n_observations) == (["r", "process_sd", "survey_sd"], 14)
    h = 1e-4 * np.eye(3)
    bends = [[sum(s * t * cost(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1))
              for a in h] for b in h]  # fmt: skip
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bends) / 4e-8)))
    np.testing.assert_allclose(list(fit.se.values()), errors, rtol=1e-3)


def test_smoothed_abundance_and_its_interval():
    fit = dp.fit(Exponential, HERD, **BOTH)
    r, process_sd, survey_sd = fit.params.values()
    _, mean, sd = random_walk(r, process_sd, survey_sd**2)
    band = fit.abundance(0.9, parameter_error=False)
    np.testing.assert_array_equal(band.time, np.arange(19))
    np.testing.assert_allclose(np.log(band[1:]), mean + 1.644854 * sd * [[0], [-1], [1]], rtol=1e-7)
    np.testing.assert_allclose(fit.fitted, np.exp(mean[YEARS.astype(int)]))
    wider = fit.abundance(0.9)
    assert np.all(wider.high - wider.low > band.high - band.low)


@pytest.mark.parametrize("blank", [[], [2, 7, 8, 12]])
def test_known_standard_errors_weigh_each_survey(blank):
    cv = np.linspace(0.03, 0.15, 15)
    cv[blank] = np.nan
    fit = dp.fit(Exponential, dp.Surveys(YEARS, COUNTS, se=cv * COUNTS), **BOTH)
    assert ("survey_sd" in fit.params) == bool(blank)
    errors = np.where(np.isnan(cv), fit.params.get("survey_sd", 0) ** 2, np.log1p(cv**2))
    expected = random_walk(fit.params["r"], fit.params["process_sd"], errors)[0]
    assert fit.loglik == pytest.approx(expected, abs=1e-8)


def test_the_gompertz_law_is_linear_too():
    fit = dp.fit(Gompertz, HERD, **BOTH)
    r, capacity, process_sd, survey_sd = fit.params.values()
    offsets = np.full(18, -np.expm1(-r) * np.log(capacity))
    expected = dense(np.log(COUNTS), np.full(15, survey_sd**2), np.exp(-r), offsets, process_sd**2)
    assert fit.loglik == pytest.approx(expected[0] - np.log(COUNTS[1:]).sum(), abs=1e-5)
    assert fit.loglik > dp.fit(Exponential, HERD, **BOTH).loglik


def test_losses_on_the_natural_scale_are_exact():
    removed, counts = np.arange(19.0) % 5 * 8, np.full(19, np.nan)
    counts[YEARS.astype(int)] = COUNTS
    surveys = dp.Surveys(np.arange(19), counts, removals=removed, survey_at=1.0)
    fit = dp.fit(Exponential, surveys, noise="both")
    r, process_sd, survey_sd = fit.params.values()
    offsets = -removed[1:] * np.expm1(r) / r
    loglik, mean, _ = dense(COUNTS, np.full(15, survey_sd**2), np.exp(r), offsets, process_sd**2)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    np.testing.assert_allclose(fit.abundance().estimate, mean, rtol=1e-7)


def test_laplace_is_close_to_the_integral_for_a_crowded_harvested_population():
    counts = np.array([40, 61, 70, 118, 105, np.nan, 171, 150, 118, 131, 180, 204, 163])
    removed = np.array([0, 0, 5, 0, 10, 10, 0, 30, 20, 0, 0, 5, 0.0])
    surveys = dp.Surveys(np.arange(13), counts, removals=removed, survey_at=1.0)
    fit = dp.fit(Logistic, surveys, **BOTH, step="ricker", losses="end", fixed={"survey_sd": 0.08})
    x = np.linspace(3, 5.8, 500)
    n = np.exp(x)
    density = np.nan_to_num(stats.lognorm.pdf(counts[:, None], 0.08, scale=n), nan=1.0)

    def exact(r, capacity, sd):
        ahead = (x + r * (1 - n / capacity))[:, None]
        moves = [stats.norm.pdf(np.log(n + k), ahead, sd) * n / (n + k) for k in removed[1:]]
        return on_a_grid(x, density, moves)

    estimates = np.array(list(fit.params.values())[:3])
    loglik, last = exact(*estimates)
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert fit.fitted[-1] == pytest.approx(np.exp(last), rel=2e-3)
    # The estimates are within a twentieth of a standard error of the integral's maximum.
    for step in 0.1 * np.diag(list(fit.se.values())[:3]):
        above, below = exact(*estimates + step)[0], exact(*estimates - step)[0]
        assert abs(above - below) / (2 * (2 * loglik - above - below)) < 0.5


@pytest.mark.parametrize("error", ["poisson", "negative_binomial"])
def test_zeros_are_data(error):
    counts = np.array([31, 18, 35, 14, 22, 6, 12, 2, 0, 5, 1, 0, 3, 0, 0.0])
    held = {"dispersion": 0.3, "process_sd": 0.25} if error != "poisson" else {}
    fit = dp.fit(Exponential, dp.Surveys(range(15), counts), **BOTH, survey_error=error, fixed=held)
    x = np.linspace(-6, 5, 500)
    if held:
        density = stats.nbinom.pmf(counts[:, None], 0.3**-2, 1 / (1 + 0.3**2 * np.exp(x)))
    else:
        density = stats.poisson.pmf(counts[:, None], np.exp(x))
    move = stats.norm.pdf(x, x[:, None] + fit.params["r"], fit.params["process_sd"])
    assert fit.loglik == pytest.approx(on_a_grid(x, density, [move] * 14)[0], abs=0.05)
    assert np.all(fit.fitted > 0)


def test_it_says_when_the_variances_cannot_be_told_apart():
    short = dp.fit(Exponential, HERD.until(6), **BOTH)
    assert short.converged
    assert any("cannot be told apart" in warning for warning in short.warnings)
    random = np.random.default_rng(0)
    walk = np.cumsum(random.normal(0.01, 0.1, 250)) + random.normal(5, 0.15, 250)
    long = dp.fit(Exponential, dp.Surveys(np.arange(250), np.exp(walk)), **BOTH)
    assert long.warnings == ()
    for name, truth in (("r", 0.01), ("process_sd", 0.1), ("survey_sd", 0.15)):
        assert long.params[name] == pytest.approx(truth, abs=3 * long.se[name])


def test_draws_allow_for_the_process_noise_that_the_estimate_misses():
    random = np.random.default_rng(0)
    walks = 5 + np.cumsum(random.normal(0.03, 0.08, (40, 20)), axis=1)
    tables = [dp.Surveys(range(20), np.exp(x + random.normal(0, 0.1, 20))) for x in walks]
    hits = []
    for fit, walk in zip(dp.fit_many(Exponential, tables, **BOTH), walks, strict=True):
        rates, band = fit.draws(400, key=jax.random.key(len(hits)))["r"], fit.abundance()
        by_error = abs(fit.params["r"] - 0.03) < 1.96 * fit.se["r"]
        by_draws = 0.025 < np.mean(rates < 0.03) < 0.975
        hits.append([by_error, by_draws, band.low[-1] < np.exp(walk[-1]) < band.high[-1]])
    by_error, by_draws, abundance = np.mean(hits, axis=0)
    assert by_error < 0.8 <= abundance
    assert by_draws >= 0.9


def test_with_known_errors_the_draws_are_the_posterior_under_flat_priors():
    fit = dp.fit(Exponential, dp.Surveys(YEARS, COUNTS, se=0.13 * COUNTS), **BOTH)
    r, sd = np.meshgrid(np.linspace(-0.2, 0.3, 51), np.linspace(0.005, 0.495, 50))
    loglik = np.vectorize(lambda r, sd: random_walk(r, sd, np.log1p(0.13**2))[0])(r, sd)
    weights, draws = np.exp(loglik - loglik.max()), fit.draws(4000, key=jax.random.key(0))
    for name, grid in (("r", r), ("process_sd", sd)):
        mean = np.average(grid, weights=weights)
        spread = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert [draws[name].mean(), draws[name].std()] == pytest.approx([mean, spread], rel=0.06)


def test_a_variance_at_zero_gives_the_simpler_fit():
    surveys = dp.Surveys(range(12), [50, 54, 60, 68, 75, 79, 80, 78, 73, 70, 70, 74])
    fit = dp.fit(Exponential, surveys, **BOTH)
    assert fit.converged
    assert fit.unidentified == ("survey_sd",)
    assert fit.loglik == pytest.approx(dp.fit(Exponential, surveys, "process", "log").loglik)
    assert any("survey_sd is not identified" in warning for warning in fit.warnings)
