"""Matrix results and equilibria, lowered for CUDA: no call to the host, and no coarse product."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop import matrix as m

N = np.array([3.0, 1.0, 6.0])
RUN = {"key": jax.random.key(0), "steps": 4, "replicates": 2, "burn_in": 1}


@pytest.fixture(autouse=True)
def _float64():
    """In place of the folder's fixture, float32."""


def faults(function, *args):
    """The CUDA program's number of calls to the host, and of products in default precision."""
    program = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    # With no CUDA installed every `eig` goes to the host. With a recent one, JAX gives cuSOLVER
    # each that asks for no left vectors.
    program = re.sub(r"@cuhybrid_eig_\w+(?=.*\bleft = false)", "@cusolver_geev", program)
    host = re.findall(
        r"custom_call @\w*(?:hybrid|lapack|callback)|\.(?:send|recv|\w+feed) ", program
    )
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", program)
    return len(host), sum(product.count("HIGHEST") < 2 for product in products)


def matrix_results(rate):
    A = m.lefkovitch(rate * jnp.ones(3), [0.6, 0.4], [0, 0.1, 0.7], census="after")
    years = [A.A, 0.9 * A.U + 0.5 * A.F]
    return [
        m.elasticity(A),
        m.half_life(A),
        m.oscillation_period(A),
        m.lifespan_variance(A, N),
        m.age_at_maturity(A),
        m.demetrius_entropy(A),
        m.generation_time(A),
        m.demographic_variance(A),
        m.transient_elasticity(A, N, 2),
        m.inertia(A, N),
        m.amplification_bounds(A),
        m.kreiss_bounds(A),
        m.change_for_target(A, (0, 2), 1.0),
        m.collapse(A, {"young": [0, 1], "adult": 2}).A,
        m.random_ltre(years),
        m.periodic_product(years),
        m.tuljapurkar_approximation(years, transition=np.array([[0.8, 0.3], [0.2, 0.7]])),
        m.stochastic_growth_rate(years, **RUN).value,
    ]


def large_matrix(rate):
    return m.growth_rate(rate * jnp.ones((200, 200)))


def long_run(rate):
    life = dp.demography.AgeStructured(
        survival=rate, births=[0.0, 0.5, 0.6], newborn_survival=0.8, newborn_crowding=100.0
    )
    model = dp.Model(life=life)
    return dp.equilibrium(model, N).total, dp.attractor(model, N).mean


@pytest.mark.parametrize("results", [matrix_results, large_matrix, long_run])
def test_values_and_gradients_stay_on_the_device_in_full_precision(results):
    def total(rate):
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(results(rate)))

    assert faults(jax.value_and_grad(total), np.float32(0.9)) == (0, 0)


def test_so_do_second_derivatives_of_damping():
    assert faults(jax.hessian(m.damping_ratio), jnp.ones((3, 3))) == (0, 0)


def test_each_fault_would_be_counted():
    A = jnp.ones((3, 3))
    assert faults(jax.lax.linalg.eig, A) == (1, 0)
    assert faults(lambda A: A @ A, A) == (0, 1)
    assert faults(lambda A: jnp.convolve(A[0], A[1]), A) == (0, 1)
