"""What can be shown about a GPU without one: the programs lower for CUDA and never call home."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop._runtime import compiling
from diffpop.inference import _kernels, lanes
from diffpop.simulation.ensemble import block_size

KEY = jax.random.key(0)
HERD = np.full((2, 2, 3), 5.0)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def herd(survival):
    life = dp.demography.AgeStructured(
        survival=survival,
        births=[0.0, 0.5, 0.6],
        newborn_survival=0.8,
        female_fraction=0.5,
        newborn_crowding=100.0,
        capacity_cv=0.1,
    )
    return dp.Model(life=life, moves=dp.demography.Migration(0.1), removal=dp.policy.Quota(1))


def foreign_calls(function, *args):
    """The routines outside the compiled program that its CUDA form calls."""
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", module)
    return set(re.findall(r"custom_call @(\w+)", module))


def assert_stays_on_the_device(function, *args):
    assert [name for name in foreign_calls(function, *args) if not name.startswith("cu")] == []


def test_a_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError, AssertionError)):
        assert_stays_on_the_device(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), 1.0)


def test_an_ensemble_and_its_gradient(as_on_a_gpu):
    def risk(survival):
        return dp.expectation(
            lambda run: run.total.min() < 20, herd(survival), HERD, 20, 10_000, key=KEY
        )

    assert_stays_on_the_device(lambda s: dp.simulate(herd(s), HERD, 20, 10_000, key=KEY).total, 0.9)
    assert_stays_on_the_device(jax.grad(risk), 0.9)


def test_the_perron_root_and_its_derivatives(as_on_a_gpu):
    def root(A):
        return dp.matrix.growth_rate(A), dp.matrix.elasticity(A)

    assert_stays_on_the_device(jax.vmap(root), jnp.ones((100, 4, 4)))
    assert_stays_on_the_device(jax.hessian(dp.matrix.growth_rate), jnp.ones((4, 4)))


def test_every_kernel_of_a_fit(monkeypatch):
    real, kernels = lanes.compiled, {}

    def watched(function, *options):
        def kernel(*args, **static):
            kernels[function] = args, static
            return real(function, *options)(*args, **static)

        return kernel

    monkeypatch.setattr(lanes, "compiled", watched)
    monkeypatch.setattr(_kernels, "compiled", watched)
    dp.fit(dp.growth.Exponential, dp.datasets.load("hluhluwe_black_rhino"))
    assert len(kernels) >= 2
    with jax.enable_x64(True):
        for function, (args, static) in kernels.items():
            assert_stays_on_the_device(lambda *a, f=function, s=static: f(*a, **s), *args)


def test_blocks_and_compiler_options_follow_the_device(monkeypatch):
    on_cpu = block_size(cells=18, recorded=101)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(compiling.eqx, "filter_jit", lambda function, **options: options)
    assert block_size(cells=18, recorded=101) >= 100_000 > 4096 >= on_cpu
    assert compiling.compiled(lambda: None) == {"compiler_options": None}
