"""Posteriors against quadrature of densities that are written here with SciPy."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import diffpop as dp
from diffpop.growth import Exponential, Logistic

KEY = jax.random.key(1)
SHORT = {"draws": 1000, "warmup": 300, "key": KEY}


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def dennis_loglik(surveys, r, sd):
    steps = zip(np.diff(np.log(surveys.count)), np.diff(surveys.time), strict=True)
    return sum(stats.norm.logpdf(change, r * gap, sd * np.sqrt(gap)) for change, gap in steps)


def test_default_priors_and_process_noise(dennis, herd, agrees):
    r, sd = np.ix_(midpoints(-0.4, 0.5, 400), midpoints(0, 0.8, 400))
    density = dennis_loglik(herd, r, sd) + stats.norm.logpdf(r, 0, dennis.priors["r"].scale)
    density += stats.halfnorm.logpdf(sd, 0, dennis.priors["process_sd"].scale)
    agrees(dennis, "r", r, density)
    agrees(dennis, "process_sd", sd, density)
    assert dennis.converged
    assert dennis.warnings == ()
    assert dennis.draws["r"].dtype == np.float64
    assert dennis.by_chain["r"].shape == (4, 1000)
    assert (dennis.draws["abundance"] == 230).all()
    assert f"{dennis.interval('r')[1]:.5g}" in str(dennis)


def test_bounded_priors_that_cut_through_the_likelihood(herd, agrees):
    priors = {
        "r": dist.Uniform(0.08, 0.2),
        "process_sd": dist.TruncatedNormal(0.1, 0.05, low=0.11),
    }
    posterior = dp.sample(Exponential, herd, "process", "log", priors=priors, **SHORT)
    r, sd = np.ix_(midpoints(0.08, 0.2, 300), midpoints(0.11, 0.4, 300))
    density = dennis_loglik(herd, r, sd) + stats.norm.logpdf(sd, 0.1, 0.05)
    agrees(posterior, "r", r, density)
    agrees(posterior, "process_sd", sd, density)
    assert "The counts say little about r" in " ".join(posterior.warnings)


def test_crowding_with_removals(agrees):
    counts = np.array([40, 52, 71, 80, 104, 110, 131, 126, 150, 141, 155, 149])
    removals = np.array([0, 0, 0, 5, 0, 8, 0, 12, 0, 10, 0, 6])
    surveys = dp.Surveys(np.arange(12), counts, removals=removals, survey_at=1.0)
    priors = {"r": dist.LogNormal(-1.0, 1.0), "K": dist.LogNormal(5.5, 1.0)}
    options = {"step": "ricker", "losses": "start", "fixed": {"process_sd": 0.15}}
    posterior = dp.sample(Logistic, surveys, "process", "log", priors=priors, **options, **SHORT)
    log_r, log_K = np.ix_(midpoints(-5, 1, 400), midpoints(3.5, 10, 800))
    density = stats.norm.logpdf(log_r, -1, 1) + stats.norm.logpdf(log_K, 5.5, 1)
    for before, after in zip(counts[:-1] - removals[1:], counts[1:], strict=True):
        growth = np.exp(log_r) * (1 - before / np.exp(log_K))
        density = density + stats.norm.logpdf(np.log(after / before), growth, 0.15)
    agrees(posterior, "r", np.exp(log_r), density)
    agrees(posterior, "K", np.exp(log_K), density)
    assert (posterior.draws["process_sd"] == 0.15).all()


def test_a_linear_state_space_model_and_its_last_abundance(herd, agrees):
    priors = {
        "r": dist.Normal(0.0, 0.2),
        "process_sd": dist.HalfNormal(0.1),
        "survey_sd": dist.HalfNormal(0.1),
    }
    posterior = dp.sample(Exponential, herd, "both", "log", priors=priors, **SHORT)
    # The changes in log count are jointly normal, with r integrated out.
    changes, gaps = np.diff(np.log(herd.count)), np.diff(herd.time)
    process, survey = np.ix_(midpoints(0, 0.35, 120), midpoints(0, 0.35, 120))
    differences = np.diff(np.eye(9), axis=0)
    covariance = (
        0.2**2 * np.outer(gaps, gaps)
        + process[..., None, None] ** 2 * np.diag(gaps)
        + survey[..., None, None] ** 2 * differences @ differences.T
    )
    precision = np.linalg.inv(covariance)
    density = -(changes @ precision @ changes + np.linalg.slogdet(covariance)[1]) / 2
    density += -(process**2 + survey**2) / 2 / 0.1**2
    agrees(posterior, "process_sd", process, density)
    agrees(posterior, "survey_sd", survey, density)

    # So are r and the last survey's error, given the changes.
    def given_changes(values, variance, shared):
        mean = np.einsum("...i,...ij,j", shared, precision, changes)
        variance = variance - np.einsum("...i,...ij,...j", shared, precision, shared)
        return density + stats.norm.logpdf(values, mean, np.sqrt(variance))

    r = midpoints(-0.1, 0.25, 150)[:, None, None]
    agrees(posterior, "r", r, given_changes(r, 0.2**2, 0.2**2 * gaps))
    error = midpoints(-0.4, 0.4, 200)[:, None, None]
    joint = given_changes(error, survey**2, survey[..., None] ** 2 * np.eye(8)[-1])
    agrees(posterior, "abundance", 230 * np.exp(-error), joint)
    assert posterior.abundance().time.tolist() == list(range(2000, 2013))


def test_poisson_surveys_with_a_zero_are_sampled_with_no_approximation(agrees):
    surveys = dp.Surveys([0, 1, 2, 3], [6, 2, 0, 3])
    options = {"survey_error": "poisson", "fixed": {"process_sd": 0.5}}
    priors = {"r": dist.Normal(0.0, 0.5)}
    posterior = dp.sample(Exponential, surveys, "both", "log", priors=priors, **options, **SHORT)
    # A filter on a grid of log abundance, for each r.
    r, x = midpoints(-2, 1.5, 100)[:, None], midpoints(-5, 4, 180)
    moves = stats.norm.pdf(x - x[:, None], r[..., None], 0.5)
    belief = stats.norm.pdf(r, 0, 0.5) * stats.poisson.pmf(6, np.exp(x))
    for count in (2, 0, 3):
        belief = np.einsum("ri,rij->rj", belief, moves) * stats.poisson.pmf(count, np.exp(x))
    agrees(posterior, "r", r, np.log(belief + 1e-300))
    agrees(posterior, "abundance", np.exp(x), np.log(belief + 1e-300))


def test_short_chains_warn_and_new_values_compile_nothing(dennis, herd, compilations, capsys):
    def short(key, **more):
        other = dp.Surveys(herd.time[:-1], herd.count[:-1] * 3)
        with pytest.warns(dp.DiffpopWarning, match="effective sample size is under 400 for r"):
            return dp.sample(
                Exponential, other, "process", "log", key=key, draws=20, warmup=50, **more
            )

    first = short(KEY)
    assert capsys.readouterr() == ("", "")
    assert not first.converged
    assert "not converged" in repr(first)
    np.testing.assert_array_equal(first.draws["r"], short(KEY, progress=True).draws["r"])
    assert "4 chains" in capsys.readouterr().err
    assert first.draws["r"][0] != short(jax.random.key(2)).draws["r"][0]
    assert compilations == []


def test_a_posterior_with_no_floor_is_not_passed_as_good():
    # Counts that double exactly leave the likelihood without bound as the noise vanishes.
    exact = dp.Surveys(np.arange(9), 2.0 ** np.arange(9))
    with pytest.warns(dp.DiffpopWarning):
        posterior = dp.sample(Exponential, exact, "process", "log", key=KEY, draws=100, warmup=100)
    assert not posterior.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "key must be one key"),
        ({"draws": 0}, "draws"),
        ({"chains": 1.5}, "chains"),
        ({"target_accept": 1.0}, "target_accept"),
        ({"noise": "all"}, "noise"),
        ({"priors": [1]}, "priors must be a dict"),
        ({"priors": {"K": dist.HalfNormal(1.0)}}, "'K'"),
        ({"priors": {"r": 0.1}}, r"priors\['r'\] must be a NumPyro distribution"),
        ({"priors": {"r": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"r": dist.Normal(np.zeros(2), 1.0)}}, "one number"),
        ({"priors": {"r": dist.Normal(np.nan, 1.0, validate_args=False)}}, r"priors\['r'\]"),
        ({"priors": {"r": dist.Normal(0.0, -1.0, validate_args=False)}}, r"priors\['r'\]"),
        ({"priors": {"survey_sd": dist.Normal(0.0, 1.0)}}, "survey_sd must be .* but"),
        ({"priors": {"r": dist.Normal()}, "fixed": {"r": 0.1}}, "r is fixed"),
        ({"fixed": {"r": 0.1, "initial": 100, "survey_sd": 5}}, "nothing to sample"),
    ],
)
def test_bad_input(herd, arguments, message):
    with pytest.raises(dp.InputError, match=message):
        dp.sample(Exponential, herd, **{"key": KEY} | arguments)
