"""`fit_many` on the awkward series of a monitoring database, against SciPy from several starts."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import diffpop as dp
from diffpop.growth import ThetaLogistic


def database():
    random = np.random.default_rng(1)
    for _ in range(21):
        n = random.integers(10, 18)
        time = np.sort(random.choice(n + 3, n, replace=False))
        noise, fall = random.standard_normal((4, n)), np.maximum(time - random.integers(2, n), 0)
        yield time, np.round(200 * np.exp(0.02 * noise[0]))
        yield time, np.ceil(50 * np.exp(0.9 * noise[1]))
        yield time, np.ceil(900 * np.exp(0.1 * noise[2] - 0.7 * fall))
        yield time, np.ceil(30 * np.exp(np.cumsum(0.1 + 0.2 * noise[3])))
        yield time[:6], np.ceil(40 * np.exp(np.cumsum(0.2 * random.standard_normal(6))))


SERIES = list(database())
TABLES = [dp.Surveys(*series) for series in SERIES]


def with_scipy(time, counts, noise):
    """The highest log-likelihood of the theta-logistic flow, on the log scale."""
    x, gaps, whole = np.log(counts), np.diff(time), noise == "observation"

    def flow(start, span, r, log_k, theta):
        rest = np.log(1e-300 - np.expm1(-r * theta * span))
        return log_k - np.logaddexp(rest, -theta * (r * span + start - log_k)) / theta

    def misses(p):
        law = np.exp(p[0]), max(p[1], -690), np.exp(np.clip(p[2], -13, 11))
        if whole:
            return flow(p[3], time - time[0], *law) - x
        return (flow(x[:-1], gaps, *law) - x[1:]) / np.sqrt(gaps)

    starts = [(-2, x.max(), 0, x[0]), (0, x.mean(), -1, x[0]), (-2, x.max(), 3, x[0])]
    with np.errstate(all="ignore"):
        found = [least_squares(misses, p[: 3 + whole], method="lm", max_nfev=150) for p in starts]
    n, least = len(gaps) + whole, 2 * np.nanmin([one.cost for one in found])
    jacobian = x[-n:].sum() + (not whole) * np.log(gaps).sum() / 2
    return -n / 2 * (1 + np.log(2 * np.pi * least / n)) - jacobian


@pytest.mark.parametrize("noise", ["process", "observation"])
def test_each_optimum_is_as_good_as_scipys(noise):
    fits = dp.fit_many(ThetaLogistic, TABLES, noise=noise, scale="log")
    behind = [with_scipy(*one, noise) - fit.loglik for one, fit in zip(SERIES, fits, strict=True)]
    assert max(behind) < 2e-3
    assert np.median(np.abs(behind)) < 2e-3


def test_a_hopeless_series_marks_only_itself(compilations):
    options = {"noise": "process", "scale": "log"}
    clean = dp.fit_many(ThetaLogistic, TABLES, **options)
    compilations.clear()
    bad = [dp.Surveys([0, 1], [3, 4]), dp.Surveys(range(6), [9, 4, 2, 1, 0, 0])]
    constant = dp.Surveys(range(8), [7] * 8)
    with pytest.warns(dp.DiffpopWarning, match="2 of 108 fits did not converge.*index 0"):
        short, zeros, flat, *rest = dp.fit_many(ThetaLogistic, [*bad, constant, *TABLES], **options)
    assert compilations == []
    assert "too few" in short.failure
    assert "row 5 (time 4): a count of zero" in str(zeros)
    assert np.isnan([short.params["r"], short.se["K"], short.aicc, *short.fitted]).all()
    assert "process_sd" in flat.unidentified
    np.testing.assert_allclose([f.loglik for f in rest], [f.loglik for f in clean], atol=1e-6)


@pytest.mark.parametrize(
    ("time", "counts", "options", "loglik"),
    [
        # Only a sharp ceiling between the two highest counts fits this one.
        (range(5), [33, 40, 49, 48, 57], {"noise": "process", "step": "ricker"}, 1.1875),
        # This one sinks slowly to K from a start far above its first count.
        (
            range(19),
            [28, 184, 52, 195, 172, 16, 21, 20, 62, 52, 63, 24, 73, 174, 15, 42, 62, 44, 42],
            {},
            -97.0436,
        ),
    ],
)
def test_narrow_optima_are_found(time, counts, options, loglik):
    fits = dp.fit_many(
        ThetaLogistic, [dp.Surveys(time, counts), *TABLES[4:5] * 99], scale="log", **options
    )
    assert fits[0].loglik == pytest.approx(loglik, abs=1e-3)


def test_bad_input_is_refused_whole():
    assert dp.fit_many(ThetaLogistic, []) == []
    with pytest.raises(dp.InputError, match="must be a list of Surveys"):
        dp.fit_many(ThetaLogistic, TABLES[0])
    with pytest.raises(dp.InputError, match="Did you mean 'noise'"):
        dp.fit_many(ThetaLogistic, TABLES, noize="process")
    with pytest.raises(dp.InputError, match="A fixed parameter must be one of"):
        dp.fit_many(ThetaLogistic, TABLES, fixed={"k": 3})
