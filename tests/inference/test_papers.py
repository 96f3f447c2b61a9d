"""The published fits, with no starting values given. The values are recomputed with SciPy."""

import numpy as np
import pytest

import diffpop as dp
from diffpop.growth import Exponential, Logistic, ThetaLogistic

WHITE = dp.datasets.load("hluhluwe_white_rhino")
BLACK = dp.datasets.load("hluhluwe_black_rhino")


@pytest.mark.parametrize(
    ("surveys", "r", "sd", "first", "last"),
    [
        (WHITE.until(1996), 0.07623, 285.64, 1931.6, 1640.3),
        (WHITE, 0.07316, 216.79, 1979.7, 2140.0),
        (BLACK.until(1996), 0.08606, 20.99, 358.2, 430.7),
        (BLACK, 0.04054, 32.90, 414.2, 256.5),
    ],
)
def test_fatti(surveys, r, sd, first, last):
    fit = dp.fit(Exponential, surveys)
    assert fit.converged
    assert fit.warnings == ()
    assert fit.params["r"] == pytest.approx(r, abs=5e-6)
    assert fit.residual_sd == pytest.approx(sd, abs=5e-3)
    np.testing.assert_allclose(fit.fitted[[0, -1]], [first, last], atol=0.05)


@pytest.mark.parametrize(
    ("surveys", "expected"),
    [
        (WHITE, [1931.6, 1851.9, 1567.1, 1406.4, 1478.3, 1692.7, 1635.5, 1640.3]),
        (BLACK, [358.2, 371.6, 382.5, 390.8, 400.3, 414.4, 430.7]),
    ],
)
def test_fattis_fitted_abundances(surveys, expected):
    np.testing.assert_allclose(dp.fit(Exponential, surveys.until(1996)).fitted, expected, atol=0.05)


def test_fattis_fall_in_black_rhino_growth():
    fit = dp.fit(Exponential, BLACK, breaks=[1996])
    np.testing.assert_allclose(fit.params["r"], [0.08580, 0.01817], atol=5e-6)
    np.testing.assert_allclose(fit.fitted[[0, 6, -1]], [358.3, 430.2, 226.2], atol=0.05)
    assert fit.residual_sd == pytest.approx(13.69, abs=5e-3)
    assert fit.law.r == fit.params["r"][1]
    assert "r, 1996 to 2008" in str(fit)


def test_the_break_is_found_and_counted():
    fits = dp.fit_breaks(Exponential, BLACK)
    assert [fit.options.breaks for fit in fits] == [(year,) for year in range(1992, 2007)]
    best = dp.compare(fits).best
    assert 1994 <= best.options.breaks[0] <= 1997
    assert best.aicc == pytest.approx(-2 * best.loglik + 2 * 5 * 19 / (19 - 5 - 1))


def test_the_white_rhino_prefers_an_impossible_logistic():
    ranking = dp.compare(dp.fit(Exponential, WHITE), dp.fit(Logistic, WHITE))
    assert ranking.names == ("Logistic", "Exponential")
    np.testing.assert_allclose(ranking.aicc, [182.68, 183.24], atol=5e-3)
    assert ranking.best.params["r"] == pytest.approx(0.385, abs=5e-4)
    assert ranking.weights[0] == pytest.approx(1 / (1 + np.exp(-0.56 / 2)), abs=1e-3)
    assert ranking.table().loc["Exponential", "parameters"] == 3


@pytest.mark.parametrize(
    ("law", "moved", "expected", "next_year", "correlation", "sd"),
    [
        (Exponential, False, [0.0235], 437.6, 0.760, 19.56),
        (Logistic, False, [0.5876, 414.36], 414.2, 0.939, 10.35),
        (ThetaLogistic, False, [0.0839, 412.44, 22.18], 411.3, 0.970, 7.35),
        (Logistic, True, [0.4745, 450.86], 405.9, 0.964, 8.01),
        (ThetaLogistic, True, [0.1019, 422.60, 27.74], 416.3, 0.984, 5.42),
    ],
)
def test_cromsigt(law, moved, expected, next_year, correlation, sd):
    losses = {"removals": BLACK.removals, "introductions": BLACK.introductions} if moved else {}
    surveys = dp.Surveys(BLACK.time, BLACK.count, survey_at=1.0, **losses).until(1997)
    fit = dp.fit(law, surveys, step="euler", losses="end")
    for name, value, digits in zip(("r", "K", "theta"), expected, (4, 2, 2), strict=False):
        assert round(fit.params[name], digits) == value
    after = fit.law.advance(fit.fitted[-1], step="euler", loss=17 * moved, losses="end")
    assert after == pytest.approx(next_year, abs=0.05)
    measures = dp.papers.agreement(fit)
    assert (round(measures.correlation, 3), round(measures.residual_sd, 2)) == (correlation, sd)
    assert any("cycles" in w for w in fit.warnings) == (law is ThetaLogistic and not moved)


def test_counts_with_unequal_gaps():
    surveys = dp.Surveys([0, 1, 2, 5, 6], [100, 90, 85, 60, 57])
    fit = dp.fit(Exponential, surveys, noise="process", scale="log")
    assert fit.params["r"] == pytest.approx(-0.093686, abs=5e-7)
    assert fit.residual_sd**2 == pytest.approx(0.001592, abs=5e-7)
    assert fit.params["process_sd"] ** 2 == pytest.approx(fit.residual_sd**2 * 3 / 4)
    assert fit.se["r"] == pytest.approx(fit.params["process_sd"] / 6**0.5)


def test_laws_equations_19_to_22():
    counts = np.array([13, 14, 22, 23, 25, 31, 33, 36, 33, 35.0])
    added, removed = np.zeros((2, 10))
    added[[2, 5]], removed[8] = [7, 4], 5
    surveys = dp.Surveys(1986.5 + np.arange(10) / 2, counts, removals=removed, introductions=added)
    fit = dp.fit(Exponential, surveys, noise="process", scale="log", dt=0.5, losses="end")
    modified = (counts + removed - added)[1:]
    growth = np.log(modified / counts[:-1])
    drift = growth.sum() / 4.5
    variance = np.sum((growth - drift / 2) ** 2) / 4.5
    assert fit.params["r"] == pytest.approx(drift)
    assert fit.params["process_sd"] ** 2 == pytest.approx(variance)
    loglik = -np.log(np.sqrt(np.pi) * modified).sum() - 4.5 * (1 + np.log(variance))
    assert fit.loglik == pytest.approx(loglik)
    np.testing.assert_allclose(
        fit.fitted[1:], counts[:-1] * np.exp(drift / 2) + (added - removed)[1:]
    )
