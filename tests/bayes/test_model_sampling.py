import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import diffpop as dp

seen = dp.observation
KEY = jax.random.key(0)
COUNTS = np.array([100, 109, 111, 117, 126, 131.0])
MODEL = dp.Model(growth=dp.demography.BirthDeath(birth=0.2, death=0.08))
DATA = {
    "census": seen.Exact(COUNTS),
    "fates": seen.KnownFates([[12, 20, 8], [3, 1, 0]], [0.3, 0.3]),
}
pytestmark = pytest.mark.usefixtures("optimised_module")


def census_terms(birth):
    mean, variance = COUNTS[:-1] * (0.92 + birth), COUNTS[:-1] * (birth * (1 - birth) + 0.08 * 0.92)
    return stats.norm.logpdf(COUNTS[1:], mean, np.sqrt(variance))


@pytest.fixture(scope="module")
def posterior():
    priors = {"growth.birth": dist.Uniform(0.12, 0.5)}
    return dp.sample_model(MODEL, 100, DATA, priors, free="fates", key=KEY, draws=700, warmup=200)


def test_draws_follow_quadrature_and_the_dirichlet(posterior):
    assert posterior.converged
    grid = np.linspace(0.12, 0.5, 2001)
    weights = special.softmax(census_terms(grid[:, None]).sum(1))
    birth = posterior.draws["growth.birth"]
    assert birth.min() > 0.12
    assert birth.mean() == pytest.approx(weights @ grid, abs=0.0015)
    assert birth.std() == pytest.approx(np.sqrt(weights @ grid**2 - (weights @ grid) ** 2), rel=0.1)
    exact = stats.dirichlet([16, 22, 9])
    np.testing.assert_allclose(
        posterior.draws["fates.chances"].mean(0), exact.mean()[:2], atol=0.006
    )
    np.testing.assert_allclose(posterior.draws["fates.chances"].var(0), exact.var()[:2], rtol=0.15)
    np.testing.assert_allclose(posterior.draws["abundance"], 131)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pointwise_terms_are_the_likelihoods_and_loo_runs(posterior):
    import arviz

    expected = census_terms(posterior.draws["growth.birth"][:, None])
    np.testing.assert_allclose(posterior.log_likelihood["census"], expected, atol=1e-6)
    with pytest.warns(UserWarning, match="Pareto"):  # One row holds most of the fates.
        loo = arviz.loo(posterior.to_arviz(), pointwise=True)
    exact = -special.logsumexp(-expected, axis=0) + np.log(len(expected))
    np.testing.assert_allclose(
        np.asarray(getattr(loo, "loo_i", None) if hasattr(loo, "loo_i") else loo.elpd_i)[:5],
        exact,
        atol=0.05,
    )


def test_it_goes_on_to_states_checks_and_a_model(posterior):
    np.testing.assert_allclose(posterior.states.smoothed.total.mean, COUNTS, atol=1e-4)
    assert posterior.predictive(key=KEY, draws=100).warnings == ()
    fitted, today = posterior.to_model()
    assert sorted(fitted.growth.values.birth) == pytest.approx(
        sorted(posterior.draws["growth.birth"])
    )
    assert set(today.values) == {131}
    assert len(dp.plot.posterior(posterior, "fates.chances").axes) == 2


def test_the_likelihood_is_a_factor_in_a_users_own_model(x64):
    def model():
        birth = numpyro.sample("birth", dist.Beta(2, 8))
        herd = dp.Model(growth=dp.demography.BirthDeath(birth, 0.08))
        numpyro.factor("census", dp.log_likelihood(herd, 100, {"census": DATA["census"]}))

    density = jax.jit(
        lambda birth: numpyro.infer.util.log_density(model, (), {}, {"birth": birth})[0]
    )
    assert density(0.15) == pytest.approx(
        census_terms(0.15).sum() + stats.beta.logpdf(0.15, 2, 8), abs=1e-6
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({}, "priors must be a dict"),
        ({"growth.brith": dist.Beta(2, 2)}, "Did you mean 'growth.birth'"),
        ({"growth": dist.Beta(2, 2)}, "whole part"),
        ({"growth.birth": 0.1}, "must be a NumPyro distribution.*leave it out"),
        ({"growth.birth": dist.Normal(0, 1)}, "growth.birth must be at least 0"),
        ({"fates.chances": dist.Beta(1, 1), "fates.chances[0]": dist.Beta(1, 1)}, "another prior"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(dp.InputError, match=message):
        dp.sample_model(MODEL, 100, DATA, priors, key=KEY)
