import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import diffpop as dp
from diffpop.papers import diffusion_extinction, fit_diffusion
from diffpop.papers.passage import passage

DECLINE = dp.Surveys([0, 1, 2, 5, 6], [100, 90, 85, 60, 57])
TIMES = np.array([0.0, 2, 10, 30, 46, 100, 400])


def test_the_curve_survives_a_huge_exponent(x64):
    assert diffusion_extinction(-0.1, 0.001, 1000, 10, 46) == pytest.approx(0.499671, abs=5e-7)
    assert diffusion_extinction(-0.05, 0.005, 500, 20, 64) == pytest.approx(0.521562, abs=5e-7)
    assert diffusion_extinction(0.1, 0.01, [5, 10, 11], 10, 0).tolist() == [1, 1, 0]
    point = np.array([-0.1, 0.001, 1000, 10, 46])

    def chance(p):
        return diffusion_extinction(*p)

    slopes = [
        (chance(point + h) - chance(point - h)) / (2 * h.sum()) for h in np.diag(1e-6 * point)
    ]
    np.testing.assert_allclose(jax.grad(chance)(point), slopes, rtol=1e-5)
    assert np.isnan(jax.jit(chance)(point * [1, 1, 1, 1, -1]))


def test_estimates_and_exact_intervals():
    found = fit_diffusion(DECLINE)
    assert [found.drift, found.variance] == pytest.approx([-0.093686, 0.001592], abs=5e-7)
    drift, variance = found.intervals().values()
    assert drift.high - found.drift == pytest.approx(3.182446 * np.sqrt(found.variance / 6))
    assert variance[1:] == pytest.approx(3 * found.variance / np.array([9.348404, 0.2157953]))


def test_removals_are_added_back_and_deaths_are_not():
    counts = [100, 90, 85, None, 60, 57]
    moved = {"removals": [9, 4, 0, 3, 5, 0], "introductions": [0, 0, 0, 0, 0, 6], "survey_at": 1.0}
    found = fit_diffusion(dp.Surveys(range(6), counts, mortalities=[7] * 6, **moved))
    assert found.drift == pytest.approx(np.log(94 / 100 * 85 / 90 * 68 / 85 * 51 / 60) / 5)
    assert "deaths and poaching are part of the growth" in found.warnings[0]
    fit = dp.fit(
        dp.growth.Exponential,
        dp.Surveys(range(6), counts, **moved),
        "process",
        "log",
        "flow",
        2,
        "end",
    )
    assert [fit.loglik, fit.params["process_sd"] ** 2] == pytest.approx(
        [found.loglik, found.variance_ml]
    )


def test_times_are_inverse_gaussian_and_limits_are_open_when_the_drift_may_be_zero():
    found = fit_diffusion(DECLINE)
    risk, distance = found.extinction(10, TIMES), np.log(5.7)
    shape = distance**2 / found.variance
    times = stats.invgauss(distance / -found.drift / shape, scale=shape)
    np.testing.assert_allclose(risk.by_time.estimate, times.cdf(TIMES), atol=1e-12)
    assert risk.median_time.estimate == pytest.approx(times.median(), rel=1e-4)
    drift = found.intervals()["drift"]
    assert risk.mean_time == pytest.approx(distance / -np.array(drift), rel=1e-3)
    level = fit_diffusion(dp.Surveys(range(6), [100, 112, 95, 108, 99, 104]))
    risk = level.extinction(50, 20, start=100)
    assert risk.ever.estimate == pytest.approx(0.5 ** (2 * level.drift / level.variance))
    assert (risk.ever.high, risk.mean_time.high) == (1, np.inf)


def test_the_interval_of_the_curve_covers_the_truth(x64):
    truth, hits = diffusion_extinction(-0.03, 0.01, 100, 50, 15), 0
    for changes in np.random.default_rng(0).normal(-0.03, 0.1, (60, 15)):
        found = fit_diffusion(dp.Surveys(range(15), 100 * np.exp(np.cumsum(changes))))
        _, low, high = found.extinction(50, 15, start=100).by_time
        hits += low <= truth <= high
    assert 53 <= hits < 60


@pytest.mark.parametrize(
    ("drift", "variance"), [(-0.1, 0.001), (-0.05, 0.05), (0.02, 0.1), (0, 0.1)]
)
def test_engens_model_with_no_demography_is_dennis(drift, variance):
    exact, solved = (passage(drift, variance, tiny, 1000, 10, TIMES) for tiny in (0, 1e-9))
    np.testing.assert_allclose(solved.by_time, exact.by_time, atol=2e-3)
    assert solved[1:] == pytest.approx(exact[1:], rel=1e-3)


@pytest.mark.parametrize("drift", [-0.05, 0.01])
def test_engens_model_with_no_environment_is_fellers(drift):
    solved = passage(drift, 0.0, 0.5, 20, 1e-4, TIMES[1:])
    exact = np.exp(2 * drift * 20 / (0.5 * np.expm1(-drift * TIMES[1:])))
    np.testing.assert_allclose(solved.by_time, exact, atol=1e-3)
    assert solved.ever == pytest.approx(min(np.exp(-2 * drift * 20 / 0.5), 1), rel=1e-4)
    size = 2 * abs(drift) * 20 / 0.5
    mean = (np.log(size) + np.euler_gamma + np.exp(size) * special.exp1(size)) / abs(drift)
    assert solved.mean == pytest.approx(mean, rel=2e-3)


def test_engens_model_with_both_noises_matches_its_scale_function():
    def scale(n):
        return (0.02 * n + 0.4) ** (-2 * (0.01 + 0.02 / 2) / 0.02)

    ever = integrate.quad(scale, 30, np.inf)[0] / integrate.quad(scale, 2, np.inf)[0]
    assert passage(0.01, 0.02, 0.4, 30, 2, TIMES).ever == pytest.approx(ever)
    random, n, reached = np.random.default_rng(0), np.full(4000, 30.0), np.zeros(4000, bool)
    for _ in range(1500):
        noise = np.sqrt((0.02 * n**2 + 0.4 * n) * 0.02) * random.standard_normal(4000)
        n = np.maximum(n * (1 + 0.02 * 0.02) + noise, 1.0)
        reached |= n <= 2.07  # Steps miss some crossings, which this margin makes up.
    chance = passage(0.01, 0.02, 0.4, 30, 2, np.array([30.0])).by_time[0]
    assert chance == pytest.approx(reached.mean(), abs=3.5 * reached.std() / 4000**0.5)


def test_engens_estimates_maximise_the_likelihood():
    counts = np.array([12, 15, 13, 19, 26, 22, 30, 41, 33, 47, 60, 52.0])
    found = fit_diffusion(dp.Surveys(range(12), counts), 0.3)

    def cost(p):
        luck = 0.3 / counts[:-1]
        middle = counts[:-1] * np.exp(p[0] - luck / 2)
        return -stats.lognorm.logpdf(counts[1:], np.sqrt(p[1] + luck), scale=middle).sum()

    best = optimize.minimize(cost, [0.1, 0.02], method="Nelder-Mead", tol=1e-10)
    assert [found.loglik, found.variance_ml] == pytest.approx([-best.fun, best.x[1]], rel=1e-5)
    assert (
        found.variance_ml < found.variance < fit_diffusion(dp.Surveys(range(12), counts)).variance
    )
    smooth = fit_diffusion(dp.Surveys(range(12), counts), 5.0)
    assert smooth.intervals()["variance"][:2] == (0, 0)
    assert "Demographic variance alone" in str(smooth)
    risk = smooth.extinction(1, [10, 50]).by_time
    assert np.all((risk.low < risk.estimate) & (risk.estimate < risk.high))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_diffusion(DECLINE.until(1)), "2 surveys are too few"),
        (lambda: fit_diffusion(dp.Surveys(range(3), [4, 0, 2])), "row 2.*zero"),
        (lambda: fit_diffusion(dp.Surveys(range(3), [4, 8, 16])), "no variance"),
        (lambda: fit_diffusion(DECLINE, -1), "demographic_variance must be"),
        (lambda: fit_diffusion(DECLINE).extinction(57, 5), "below the start"),
        (lambda: fit_diffusion(DECLINE).extinction(0, 5), "threshold must be finite and above 0"),
        (lambda: fit_diffusion(DECLINE).extinction(5, 5, level=95), "level must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()
