"""A wrong Jacobian would give a wrong posterior that converges well, so each is differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import diffpop as dp
from diffpop.bayes.coordinates import lay_out, values_at
from diffpop.bayes.density import complete
from diffpop.bayes.predictive import prior_values
from diffpop.bayes.priors import priors_for
from diffpop.bayes.states import states_from
from diffpop.inference.form import Options
from diffpop.inference.problem import prepare

SURVEYS = dp.Surveys(
    range(7),
    [40, 52, None, 80, 104, 110, 108],
    removals=[0, 3, 0, 5, 0, 8, 2],
    covariates={"rain": [1, 3, 2, 5, 1, 4, 2]},
)
RICKER = {"step": "ricker", "scale": "log"}


@pytest.mark.parametrize(
    ("law", "options", "priors"),
    [
        ("Exponential", {"breaks": [3], "index": True}, {"initial": dist.Uniform(20.0, 900.0)}),
        ("ThetaLogistic", {"noise": "both", **RICKER}, {"r": dist.Uniform(0.0, 0.6)}),
        ("Gompertz", {"covariates": {"K": "rain"}, "breaks": [3], **RICKER}, {}),
        ("Ramp", {"noise": "both", "scale": "log"}, {}),
        ("Allee", RICKER, {}),
        ("BevertonHolt", {"survey_error": "negative_binomial", **RICKER}, {}),
    ],
)
def test_the_jacobian_is_that_of_the_map(law, options, priors, x64):
    problem = prepare(getattr(dp.growth, law), SURVEYS, Options(**options), check_size=False)
    priors, random = priors_for(problem, priors), np.random.default_rng(0)
    layout, frame = lay_out(problem, priors, prior_values(problem, priors, random), 6)
    size = len(layout.free)

    @jax.jit
    def mapped(position):
        values, jacobian = values_at(position[:size], frame, layout)
        parts = list(values.values())
        if layout.latent:
            params = complete(values, frame.held, layout.form)
            states, more = states_from(params, position[size:], *frame[1::-1], layout.form)
            parts, jacobian = [*parts, states], jacobian + more
        return jnp.hstack(parts), jacobian

    for position in random.normal(0, 0.7, (3, size + 7 * layout.latent)):
        nudges = 1e-6 * np.eye(len(position))
        slopes = [np.subtract(mapped(position + h)[0], mapped(position - h)[0]) for h in nudges]
        expected = np.linalg.slogdet(np.array(slopes) / 2e-6)[1]
        assert float(mapped(position)[1]) == pytest.approx(expected, abs=1e-4)
