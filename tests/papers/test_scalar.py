"""The Great Fish River counts are not printed, so these are made like them and fitted by SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import diffpop as dp

ADDED, REMOVED = np.zeros((2, 20))
ADDED[[3, 7]], REMOVED[15] = [7, 4], 5
COUNTS = np.array(
    [12, 14, 15, 25, 28, 34, 37, 48, 54, 63, 66, 75, 78, 85, 86, 85, 90, 90, 95, 94.0]
)
MODIFIED = (COUNTS + REMOVED - ADDED)[1:]
SURVEYS = dp.Surveys(1986.5 + np.arange(20) / 2, COUNTS, removals=REMOVED, introductions=ADDED)
# The census from which each later one is projected.
RESTART = np.repeat([0, 3, 7, 15], [3, 4, 8, 4])
SINCE = (np.arange(1, 20) - RESTART) / 2


def flow(n, t, r, capacity, theta):
    return capacity * (1 + ((capacity / n) ** theta - 1) * np.exp(-r * theta * t)) ** (-1 / theta)


def rate(r, capacity, theta):
    return r * (1 - (COUNTS[:-1] / capacity) ** theta) / 2


MODELS = {
    "Cexp": lambda r: COUNTS[RESTART] * np.exp(r * SINCE),
    "CGL": lambda *p: flow(COUNTS[RESTART], SINCE, *p),
    "Dexp": lambda r: COUNTS[:-1] * np.exp(r / 2),
    "DGL": lambda *p: COUNTS[:-1] * (1 + rate(*p)),
    "genRicker": lambda *p: COUNTS[:-1] * np.exp(rate(*p)),
    "SGL": lambda *p: flow(COUNTS[:-1], 0.5, *p),
}


@pytest.fixture(scope="module")
def found():
    return dp.papers.scalar_models(SURVEYS)


def regression(model, error, *held):
    """R², deviance, k, r, its standard error and AICc, by equations 26 and 27."""
    scale = np.log if error == "multiplicative" else np.asarray
    start = [0.25, 100, 2][: 1 if "exp" in model else 3 - len(held)]
    best = least_squares(lambda p: scale(MODELS[model](*p, *held)) - scale(MODIFIED), start)
    k, squares = len(start) + 1, 2 * best.cost
    deviance = 19 * (np.log(2 * np.pi * squares / 19) + 1)
    se = np.sqrt(squares / (20 - k) * np.linalg.inv(best.jac.T @ best.jac)[0, 0])
    r_squared = 1 - squares / (19 * scale(MODIFIED).var())
    return r_squared, deviance, k, best.x[0], se, deviance + 38 * k / (18 - k)


@pytest.mark.parametrize("error", ["additive", "multiplicative"])
def test_table_3(found, error):
    table = found.table()[error]
    assert list(table.index) == list(MODELS)
    expected = np.array([regression(model, error) for model in MODELS])
    np.testing.assert_allclose(table.iloc[:, :4], expected[:, :4], rtol=1e-4)
    # The Hessian here is exact, and SciPy's is Gauss and Newton's.
    np.testing.assert_allclose(table.r_se, expected[:, 4], rtol=0.1)
    np.testing.assert_allclose(table.delta_aicc, expected[:, 5] - expected[:, 5].min(), atol=1e-4)
    series = found.theta_table()[error]
    assert len(series) == 36
    for model, theta in [("CGL", 1), ("CGL", 4), ("SGL", 1), ("SGL", 7)]:
        *own, aicc = regression(model, error, theta)
        row = series.loc[model, theta]
        assert [row.deviance, row.k, row.r] == pytest.approx(own[1:4], rel=1e-4)
        assert row.delta_aicc == pytest.approx(aicc - expected[:, 5].min(), abs=1e-4)
    assert np.all(series.deviance.groupby("model").min() >= table.deviance[["CGL", "SGL"]] - 1e-6)


def test_the_dennis_model_links_the_two_errors(found):
    dennis = dp.papers.fit_diffusion(SURVEYS)
    assert found.fits["Dexp", "multiplicative"].loglik == pytest.approx(dennis.loglik)
    assert found.table()["multiplicative"].r_se["Dexp"] == pytest.approx(dennis.drift_se)
    assert len(found.ranking().names) == 12
    assert f"{dennis.drift:.4f} ± {dennis.drift_se:.4f}" in str(found)
    assert found.warnings == ()


def test_bad_input_is_named():
    with pytest.raises(dp.InputError, match="at least 7"):
        dp.papers.scalar_models(SURVEYS.until(1988))
    with pytest.raises(dp.InputError, match=r"thetas\[1\] must be"):
        dp.papers.scalar_models(SURVEYS, [1, 0])
