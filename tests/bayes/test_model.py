"""The public NumPyro model, and the priors."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import diffpop as dp
from diffpop.growth import Exponential, Ramp, ThetaLogistic


def test_two_populations_in_a_larger_model_and_its_gradient(herd, x64):
    other = dp.Surveys([0, 1, 3], [50, 58, 61])

    def both():
        priors = {"r": numpyro.sample("r", dist.Normal(0, 1)), "process_sd": dist.HalfNormal(0.5)}
        for name, surveys in (("north", herd), ("south", other)):
            with numpyro.handlers.scope(prefix=name):
                dp.bayes.model(Exponential, surveys, priors, noise="process", scale="log")

    def density(r):
        values = {"r": r, "north/process_sd": 0.1, "south/process_sd": 0.2}
        return log_density(both, (), {}, values)[0]

    expected, slope = stats.norm.logpdf(0.05), -0.05
    for surveys, sd in ((herd, 0.1), (other, 0.2)):
        n, gaps = surveys.count, np.diff(surveys.time)
        each = stats.lognorm.logpdf(n[1:], sd * np.sqrt(gaps), 0, n[:-1] * np.exp(0.05 * gaps))
        expected += each.sum() + stats.halfnorm.logpdf(sd, 0, 0.5)
        slope += (np.log(n[-1] / n[0]) - 0.05 * gaps.sum()) / sd**2
    found = jax.jit(jax.value_and_grad(density))(0.05)
    np.testing.assert_allclose(found, (expected, slope), rtol=1e-9)


def test_the_shocks_of_a_linear_model_are_standard_normal(herd):
    """So the density is the marginal likelihood times theirs, here in the default precision."""
    flat = dict.fromkeys(("r", "process_sd", "survey_sd"), dist.Uniform(0.0, 1.0))
    shocks = np.random.default_rng(0).standard_normal(13)
    values = {"r": 0.05, "process_sd": 0.1, "survey_sd": 0.2, "shocks": shocks}
    options = {"noise": "both", "scale": "log"}
    found = jax.jit(lambda x: log_density(dp.bayes.model, (Exponential, herd, flat), options, x)[0])
    gaps, differences = np.diff(herd.time), np.diff(np.eye(9), axis=0)
    covariance = 0.1**2 * np.diag(gaps) + 0.2**2 * differences @ differences.T
    logs = np.log(herd.count)
    expected = stats.multivariate_normal.logpdf(np.diff(logs), 0.05 * gaps, covariance)
    expected += stats.norm.logpdf(shocks).sum() - logs[1:].sum()
    assert found(values) == pytest.approx(expected, abs=1e-3)


def test_default_priors_follow_the_units_of_the_counts(herd):
    larger = dp.Surveys(herd.time, 1000 * herd.count)
    small, large = (dp.bayes.default_priors(ThetaLogistic, one) for one in (herd, larger))
    assert list(small) == ["r", "K", "theta", "initial", "survey_sd"]
    ratios = [float(large[name].mean / small[name].mean) for name in small]
    assert ratios == pytest.approx([1, 1000, 1, 1000, 1000], rel=1e-4)
    assert "LogNormal(0.6931, 1.25)" in str(small)
    assert "95%: 0.1726 to 23.18" in str(small)


def test_a_threshold_has_one_prior(herd):
    assert "threshold/K" in dp.bayes.default_priors(Ramp, herd)
    priors = {"threshold": dist.HalfNormal(9.0), "threshold/K": dist.Beta(1.0, 1.0)}
    with pytest.raises(dp.InputError, match="not for both"):
        dp.sample(Ramp, herd, key=jax.random.key(0), priors=priors)


def test_a_law_of_ones_own_takes_its_priors_from_an_instance(herd):
    class Linear(dp.growth.Law):
        birth: float = dp.parameter()
        crowding: float = dp.parameter(above=0)

        def per_capita(self, n):
            return self.birth - self.crowding * n

    priors = dp.bayes.default_priors(Linear(0.2, 0.001), herd)
    assert [priors["birth"].loc, np.exp(priors["crowding"].loc)] == pytest.approx([0.2, 0.001])
