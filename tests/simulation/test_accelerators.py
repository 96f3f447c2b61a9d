"""What can be shown about a GPU without one, from the programs that JAX makes for CUDA.

An accelerator's own path is also run on the CPU, where it must give the same answers.
"""

import collections
import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import diffpop as dp
from diffpop._runtime import compiling
from diffpop.inference import _kernels, lanes
from diffpop.random.quantiles import binomial_quantile, poisson_quantile
from diffpop.simulation.sizes import at_once, block_size

KEY = jax.random.key(0)
HERD = np.full((2, 2, 3), 5.0)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@contextlib.contextmanager
def on_its_path():
    """Take an accelerator's branches and sizes here, and name those taken."""
    taken = set()

    def chosen(*operands, default, **others):
        taken.add(default.__name__)
        return default(*operands)

    # JAX keeps traces apart by this setting, which changes no result on a CPU.
    with pytest.MonkeyPatch.context() as patch, jax.default_matmul_precision("float32"):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(lax, "platform_dependent", chosen)
        yield taken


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


def cuda_program(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",))


def operations(parent):
    for region in parent.regions:
        for block in region.blocks:
            for operation in block.operations:
                yield operation.operation
                yield from operations(operation.operation)


def is_counted(loop):
    """Whether its test only compares a counter with a constant, so that XLA knows its length."""
    test = [x.operation for x in loop.regions[0].blocks[0].operations]
    compared = [x for x in test if x.name not in ("stablehlo.constant", "stablehlo.return")]
    if [x.name for x in compared] != ["stablehlo.compare"]:
        return False
    counter, limit = compared[0].operands
    fixed = getattr(limit.owner, "name", None) == "stablehlo.constant"
    return fixed and str(counter.type) in ("tensor<i32>", "tensor<i64>")


def hindrances(program):
    """How many of each thing would make a GPU wait for its host, or lose digits."""
    found = collections.Counter()
    for operation in operations(program.compiler_ir().operation):
        kind = operation.name.removeprefix("stablehlo.")
        if kind == "while" and not is_counted(operation):
            found["loop"] += 1
        elif kind in ("case", "if") and len(operation.regions) > 1:
            # The choice of platform leaves one whose branches hold only a constant.
            found["branch"] += len(list(operations(operation))) > 2 * len(operation.regions)
        elif kind == "custom_call":
            target = str(operation.attributes["call_target_name"]).strip('"')
            if re.search("hybrid|lapack|callback", target) or not re.match("cu|mhlo", target):
                found["host"] += 1
        elif kind in ("infeed", "outfeed", "send", "recv"):
            found["host"] += 1
        elif kind == "dot_general" and "f32" in str(operation.results[0].type):
            found["rough product"] += "HIGHEST" not in str(operation)
    return +found


def assert_stays_on_the_device(function, *args):
    assert not hindrances(cuda_program(function, *args)).keys() & {"host", "rough product"}


def test_each_hindrance_would_be_noticed():
    def hindered(A):
        A = lax.while_loop(lambda A: A.sum() < 9, lambda A: A @ A, A)
        return lax.cond(A[0, 0] > 0, lambda: lax.linalg.eig(A)[1].real, lambda: A)

    found = hindrances(cuda_program(hindered, jnp.ones((3, 3))))
    assert found == {"loop": 1, "branch": 1, "host": 1, "rough product": 1}


def test_an_ensemble_never_waits_and_computes_only_what_is_asked(as_on_a_gpu):
    size = 12
    sparse = dp.demography.Stages(0.9 * np.eye(size, k=-1), np.eye(size, k=1), survival_sd=0.0)

    def ensembles(survival):
        staged = dp.simulate(dp.Model(life=sparse), np.ones(size), 20, 10, key=KEY)
        return dp.simulate(herd(survival), HERD, 20, 10, key=KEY).total, staged.total

    program = cuda_program(ensembles, 0.9)
    assert not hindrances(program)
    assert max(map(int, re.findall(r"(\d+)xf32>", program.as_text()))) <= 21


def test_a_gradient_waits_only_between_whole_runs(as_on_a_gpu):
    def risk(survival):
        return dp.expectation(
            lambda run: run.total.min() < 20, herd(survival), HERD, 20, 100_000, key=KEY
        )

    # The loop over blocks, and whether a block needs its second runs and its last backward pass.
    program = cuda_program(jax.grad(risk), 0.9)
    assert hindrances(program) == {"loop": 1, "branch": 2}
    assert "x131072xf32>" in program.as_text()


def test_a_particle_filter_and_its_gradient_never_wait(as_on_a_gpu):
    def loglik(survival):
        data = {"census": dp.observation.Normal(np.full(20, 60.0), sd=10.0)}
        options = {"method": "particle", "particles": 30_000, "key": KEY}
        return dp.log_likelihood(herd(survival), HERD, data, **options)

    assert not hindrances(cuda_program(jax.value_and_grad(loglik), 0.9))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_its_samplers_invert_the_true_distributions(dtype):
    """Just below and above each step of the distribution function, far into the tails."""
    k = np.arange(50.0)[:, None]
    n, p = np.array([3.0, 39, 41, 60, 1e4, 400]), np.array([0.2, 0.5, 0.4, 0.8, 9.9e-4, 0.3])
    rate = np.array([1e-3, 1, 9.99, 12, 25, 30])
    exact = np.where([[1, 1, 1, 1, 1, 0], [1, 1, 1, 0, 0, 0]], 20 * np.finfo(dtype).eps, 1e-4)
    laws = (
        (stats.binom(n, p), binomial_quantile, n, p),
        (stats.poisson(rate), poisson_quantile, rate),
    )
    with on_its_path() as taken, jax.enable_x64(dtype == np.float64):
        for slack, (law, quantile, *given) in zip(np.maximum(2 * exact, 1e-12), laws, strict=True):
            counts = k + np.maximum(np.floor(law.mean()) - 25, 0)
            for u in (law.cdf(counts) - slack, law.cdf(counts) + slack):
                u = np.clip(u, slack, 1 - slack).astype(dtype)
                ours = np.asarray(quantile(u, *(x.astype(dtype) for x in given)))
                assert np.all(ours >= law.ppf(np.float64(u) - slack / 2))
                assert np.all(ours <= law.ppf(np.float64(u) + slack / 2))
    assert "_at_once" in taken


def test_its_ensembles_are_those_of_a_cpu():
    def totals():
        return dp.simulate(herd(0.9), 8 * HERD, 4, 300, key=KEY, structure=True).counts

    with on_its_path() as taken:
        theirs = totals()
    assert taken >= {"_at_once", "every_round"}
    assert np.mean(np.all(theirs == totals(), axis=(1, 2, 3, 4))) > 0.99


@pytest.mark.slow
def test_its_gradient_is_that_of_a_cpu():
    def risk(birth):
        model = dp.Model(growth=dp.demography.BirthDeath(birth, 0.3))
        return dp.expectation(lambda run: run.total[-1] == 0, model, 3, 5, 5000, key=KEY)

    with on_its_path():
        theirs = jax.grad(risk)(0.2)
    assert theirs == pytest.approx(float(jax.grad(risk)(0.2)), rel=1e-3)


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
    on_cpu = block_size(cells=18, moves=0, recorded=101, replicates=10**6)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(compiling.eqx, "filter_jit", lambda function, **options: options)
    assert block_size(18, 0, 101, replicates=10**6) >= 100_000 > 4096 >= on_cpu
    assert block_size(18, 0, 101, replicates=10) == 16
    assert block_size(2000, 10**6, 101, replicates=10**6) <= 64
    assert at_once(2048, held=1632, replicates=10**6) >= 128
    assert compiling.compiled(lambda: None) == {"compiler_options": None}
