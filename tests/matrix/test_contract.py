"""Every smooth result under jit, vmap, grad and hessian, from the vital rates up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffpop import matrix as m

RATES = np.array([0.45, 0.7, 0.85, 0.9, 0.6, 0.1, 0.7])
DIRECTION = np.array([0.3, -0.2, 0.1, -0.4, 0.25, 0.15, 0.5])
N = np.array([3.0, 1.0, 6.0])
KEY = jax.random.key(0)
RUN = {"key": KEY, "steps": 20, "replicates": 2, "burn_in": 5}
CHAIN = np.array([[0.8, 0.3], [0.2, 0.7]])


def build(x):
    return m.lefkovitch(x[:3], x[3:5], jnp.append(0, x[5:]), census="after")


def years(A):
    return [A.A, 0.9 * A.U + 0.5 * A.F]


RESULTS = {
    "asymptotic": lambda A: [
        f(A)
        for f in (
            m.growth_rate,
            m.stable_structure,
            m.reproductive_value,
            m.sensitivity,
            m.elasticity,
        )
    ],
    "damping": lambda A: [m.half_life(A), m.oscillation_period(A)],
    "life": lambda A: [
        m.fundamental_matrix(A),
        m.lifespan_variance(A, N),
        m.survivorship(A, steps=3),
        m.fertility_by_age(A, steps=3),
        m.age_at_maturity(A.U, A.F * np.array([[0, 0, 1]])),
    ],
    "reproduction": lambda A: [
        m.net_reproductive_rate(A),
        *(m.generation_time(A, kind=kind) for kind in ("renewal", "parent_age", "cohort")),
        m.demographic_variance(A, kind="multinomial"),
    ],
    "transient": lambda A: [
        m.transient_elasticity(A, N, 2, "step"),
        m.removal_check(A, N, [0, 0, 1], steps=2).after,
        m.keyfitz_distance(m.stable_structure(A), N),
    ],
    "amplification": lambda A: [
        m.reactivity(A, N),
        m.inertia(A, N),
        *m.amplification_bounds(A, horizon=60),
    ],
    "response": lambda A: [
        m.change_for_target(A, (0, 2), 1.0),
        m.collapse(A, {"young": [0, 1], "adult": 2}).A,
    ],
    "comparison": lambda A: [
        m.random_ltre(years(A)),
        m.exact_ltre(*years(A), entries=[(0, 2), (2, 2)]).values,
    ],
    "environment": lambda A: [
        m.periodic_product(years(A)),
        m.tuljapurkar_approximation(years(A), transition=CHAIN),
        m.stochastic_growth_rate(years(A), **RUN).value,
    ],
}


# Slow to compile, and checked against known derivatives in their own tests.
SEARCHES = {
    "searches": lambda A: [
        *m.kreiss_bounds(A),
        m.rate_for_target(lambda k: A.U + k * A.F, 1.0, between=(0, 2)),
    ]
}


def flat(name):
    return lambda x: jnp.concatenate(
        [jnp.ravel(part) for part in (RESULTS | SEARCHES)[name](build(x))]
    )


@pytest.mark.parametrize("name", RESULTS)
def test_first_and_second_derivatives_match_differences(name):
    """One program gives every result's slope and curvature along a line, at several points."""
    results = flat(name)

    def slopes(t):
        return jax.jvp(lambda t: results(RATES + t * DIRECTION), (t,), (1.0,))

    h = 1e-5
    # The last point has a negative rate.
    points = np.array([0, -h, h, -0.7])
    (value, slope), (_, curvature) = jax.jit(jax.vmap(lambda t: jax.jvp(slopes, (t,), (1.0,))))(
        points
    )
    assert np.isfinite(value[:3]).all()
    np.testing.assert_allclose(slope[0], (value[2] - value[1]) / (2 * h), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(curvature[0], (slope[2] - slope[1]) / (2 * h), rtol=1e-5, atol=1e-8)
    assert np.isnan(value[3]).all()


@pytest.mark.parametrize("name", RESULTS | SEARCHES)
def test_reverse_mode_traces_in_single_precision(name):
    with jax.enable_x64(False):
        hessian = jax.hessian(lambda x: flat(name)(x).sum())
        result = jax.eval_shape(hessian, RATES.astype("float32"))
    assert (result.shape, result.dtype) == ((7, 7), np.float32)
