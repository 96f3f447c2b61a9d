"""Integral projection models. The Soay sheep's published values are checked by its example."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from jax.scipy.stats import norm
from scipy import special, stats

import diffpop as dp
from diffpop import matrix as m

LIMITS, COUNT = (1.6, 3.7), 40


def sheep(slope=3.77):
    def survival(y, z):
        return sigmoid(-9.65 + slope * z) * norm.pdf(y, 1.41 + 0.557 * z, 0.0799)

    def reproduction(y, z):
        lambs = sigmoid(-9.65 + slope * z) * sigmoid(-7.23 + 2.6 * z) * sigmoid(1.93) / 2
        return lambs * norm.pdf(y, 0.362 + 0.709 * z, 0.159)

    return survival, reproduction


def root(A):
    return np.linalg.eigvals(np.asarray(A)).real.max()


def test_a_gaussian_model_has_its_closed_form():
    """With constant survival and linear fecundity, the total and the summed size form a 2 by 2."""

    def growth(slope):
        A = m.integral_projection(
            lambda y, z: 0.8 * norm.pdf(y, 1.4 + slope * z, 0.08),
            lambda y, z: 0.1 * z * norm.pdf(y, 2.3, 0.1),
            LIMITS,
            COUNT,
        )
        return m.growth_rate(A)

    def exact(slope):
        return root([[0.8, 0.1], [0.8 * 1.4, 0.8 * slope + 0.23]])

    slopes = np.array([0.45, 0.5, 0.55])
    rates, gradients = jax.jit(jax.vmap(jax.value_and_grad(growth)))(slopes)
    np.testing.assert_allclose(rates, [exact(b) for b in slopes], rtol=1e-9)
    differences = [(exact(b + 1e-6) - exact(b - 1e-6)) / 2e-6 for b in slopes]
    np.testing.assert_allclose(gradients, differences, rtol=1e-6)


def test_discrete_stages_stand_first_and_only_sizes_are_densities():
    A = m.integral_projection(
        {
            ("seed", "seed"): 0.4,
            ("size", "seed"): lambda y: 0.2 * norm.pdf(y, 2.3, 0.1),
            ("size", "size"): lambda y, z: 0.7 * norm.pdf(y, 1.4 + 0.5 * z, 0.08),
            ("dormant", "size"): 0.1,
        },
        {("seed", "size"): lambda z: 2 * z},
        LIMITS,
        COUNT,
        discrete=["seed", "dormant"],
    )
    assert A.stages[:3] == ("seed", "dormant", "size 1.626")
    np.testing.assert_allclose(A.U.sum(0)[[0, 1, 20]], [0.6, 0, 0.8], atol=1e-9)
    # Seeds, plants, and the sum of the plants' sizes.
    assert root(A) == pytest.approx(root([[0.4, 0, 2], [0.2, 0.7, 0], [0.46, 0.98, 0.35]]))


def test_a_sound_mesh_passes_and_a_coarse_one_says_how_much_it_matters():
    found = m.check_mesh(*sheep(), LIMITS, COUNT)
    assert not found.warnings
    assert [found.growth_rate, found.wider_growth_rate] == pytest.approx([1.020261] * 2, abs=1e-6)
    with pytest.warns(dp.DiffpopWarning, match="too coarse.* from 1.0727 to 1.0203"):
        A = m.integral_projection(*sheep(), limits=LIMITS, mesh=10)
    assert root(A) == pytest.approx(1.072681, abs=1e-6)


@pytest.mark.parametrize("eviction", [None, "clamp", "renormalize"])
def test_eviction_is_measured_by_wider_limits_and_corrected_only_if_asked(eviction):
    narrow = (2.4, 3.2)
    with pytest.warns(dp.DiffpopWarning) as caught:
        A = m.integral_projection(*sheep(), narrow, COUNT, eviction=eviction)
    assert re.match("The limits evict.* to 1.0203,", str(caught[-1].message))
    z = A.mesh.sizes
    cdf = stats.norm.cdf(np.linspace(*narrow, COUNT + 1)[:, None], 1.41 + 0.557 * z, 0.0799)
    if eviction == "clamp":
        cdf[0], cdf[-1] = 0, 1
    moves = np.diff(cdf, axis=0) / (cdf[-1] - cdf[0] if eviction else 1)
    survival = special.expit(-9.65 + 3.77 * z)
    np.testing.assert_allclose(A.U, survival * moves, atol=1e-3)
    if eviction:
        np.testing.assert_allclose(A.U.sum(0), survival, rtol=1e-9)


def monocarp(threshold):
    return (
        lambda y, z: (
            sigmoid(-0.65 + 0.75 * z) * (z <= threshold) * norm.pdf(y, 0.96 + 0.59 * z, 0.67)
        ),
        lambda y, z: (z > threshold) * 0.007 * jnp.exp(1 + 2.2 * z) * norm.pdf(y, -0.08, 0.76),
    )


def test_a_jump_is_noticed_though_a_doubled_mesh_would_agree_and_so_is_its_derivative():
    def matrix(threshold):
        return m.integral_projection(*monocarp(threshold), (-5, 10), COUNT).A

    # The nearest edge of a class is 2.5 on meshes of both 40 and 80.
    with pytest.warns(dp.DiffpopWarning, match="too coarse"):
        matrix(2.53)
    jax.eval_shape(matrix, 2.53)
    with pytest.warns(dp.DiffpopWarning, match="leaves out the movement of the jump"):
        jax.eval_shape(jax.jacrev(jax.jit(matrix)), 2.53)


def test_the_check_runs_while_a_result_is_differentiated():
    with pytest.warns(dp.DiffpopWarning, match="limits evict"):
        jax.jvp(lambda b: m.integral_projection(*sheep(b), (2.4, 3.2), COUNT).A, (3.77,), (1.0,))


def test_a_kernel_that_is_undefined_beyond_the_limits_keeps_its_derivative():
    def survivors(median):
        def survival(y, z):
            return 0.9 * norm.pdf(jnp.log(y), jnp.log(median), 0.2) / y

        A = m.integral_projection(survival, {}, (0.1, 2.0), 200, eviction="clamp")
        return A.U[-1, 0]

    value, slope = jax.jit(jax.value_and_grad(survivors))(1.8)
    edge = np.log((2.0 - 1.9 / 200) / 1.8) / 0.2
    assert value == pytest.approx(0.9 * stats.norm.sf(edge), rel=1e-3)
    assert slope == pytest.approx(0.9 * stats.norm.pdf(edge) / 0.36, rel=1e-3)


def test_a_cohort_starts_at_the_sizes_of_birth_and_matures_by_chance():
    A = m.integral_projection(*sheep(), LIMITS, COUNT)
    breeding = special.expit(-7.23 + 2.6 * A.mesh.sizes)
    roots, vectors = np.linalg.eig(A.A)
    waiting = A.F @ vectors[:, roots.real.argmax()].real
    waiting, first = waiting / waiting.sum(), []
    for _ in range(200):
        first.append(breeding @ waiting)
        waiting = A.U @ ((1 - breeding) * waiting)
    with pytest.raises(dp.InputError, match="start in no one stage"):
        m.life_history_traits([A])
    given = {"start": m.newborn_structure(A), "breeding": breeding}
    assert m.maturity_probability(A, **given) == pytest.approx(sum(first))
    assert m.age_at_maturity(A, **given) == pytest.approx(np.average(range(1, 201), weights=first))
    with pytest.warns(dp.DiffpopWarning, match="smallest class, size 1.626"):
        m.maturity_probability(A, breeding=breeding)
    with pytest.warns(dp.DiffpopWarning, match="every size counts as mature"):
        m.maturity_probability(A, start=given["start"])


def test_years_that_vmap_has_stacked_are_environments():
    def growth(slopes):
        years = jax.vmap(lambda b: m.integral_projection(*sheep(b), LIMITS, COUNT))(slopes)
        return m.periodic_product(years)

    first, second = (m.integral_projection(*sheep(b), LIMITS, COUNT).A for b in (3.7, 3.9))
    np.testing.assert_allclose(jax.jit(growth)(np.array([3.7, 3.9])), second @ first, atol=1e-12)


def test_certain_survival_is_not_lifted_above_one_by_rounding():
    with jax.enable_x64(False):
        survival = lambda y, z: norm.pdf(y, 100.5 + 0 * z, 0.06)  # noqa: E731
        A = m.integral_projection(survival, {}, (100, 101), COUNT, check=False)
    assert A.U.sum(0).max() <= 1 + 1e-6


def test_a_bad_kernel_is_nan_under_jit_even_where_the_other_would_hide_it():
    def matrix(sign):
        return m.integral_projection(lambda y, z: sign * 0.01, lambda y, z: 1.0, LIMITS, 4).A

    assert np.isnan(jax.jit(matrix)(-1.0)).all()


GOOD = sheep()[0]


@pytest.mark.parametrize(
    ("survival", "options", "message"),
    [
        (lambda y, z: y - z, {}, "survival kernel .* -0.0525 from size 1.679 to size 1.626"),
        (lambda y, z: jnp.sqrt(z - 2), {}, "is NaN from size 1.626"),
        (lambda y, z: 2 * GOOD(y, z), {}, "survival kernel adds up to 1.9"),
        (lambda y, z: stats.norm.pdf(y, z), {}, "must be a JAX function"),
        (lambda y, z: 0.1 if y > z else 0.0, {}, "must be a JAX function"),
        (lambda z: z, {}, r"must take \(next size, size\)"),
        (lambda y, z: jnp.ones(2), {}, "must give one real number"),
        (np.eye(2), {}, "survival must be a function"),
        ({("size", "sead"): GOOD}, {"discrete": ["seed"]}, "Did you mean 'seed'"),
        ({("size", "seed"): 0.1}, {"discrete": ["seed"]}, "a density of the next size"),
        (GOOD, {"limits": (3.7, 1.6)}, "lower size first"),
        (GOOD, {"limits": (1.6, np.inf)}, r"limits\[1\] must be a finite"),
        (GOOD, {"mesh": 1}, "mesh must be a whole number, at least 2"),
        (GOOD, {"mesh": 10**6}, "at most 10,000"),
        (GOOD, {"eviction": "truncate"}, "eviction must be one of"),
    ],
)
def test_bad_input_is_named(survival, options, message):
    with pytest.raises(dp.InputError, match=message):
        m.integral_projection(survival, {}, **{"limits": LIMITS, "mesh": COUNT, **options})


def test_large_matrices_are_eliminated_in_blocks():
    """A dense life cycle, a long chain of ages, and one whose last ages never breed."""
    size, random = 150, np.random.default_rng(0)
    chain = np.diag(random.uniform(0.7, 1, size - 1), -1)
    stack = np.stack([random.uniform(size=(size, size)) ** 8, chain, chain])
    stack[1, 0, 20:], stack[2, 0, 20:90] = 3, 3
    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(m.growth_rate)))(stack)
    for A, rate, slope in zip(stack, rates, np.asarray(slopes), strict=True):
        assert rate == pytest.approx(root(A), rel=1e-10)
        # Only v w' with v . w = 1 does all three.
        np.testing.assert_allclose(A.T @ slope, rate * slope, rtol=1e-9)
        np.testing.assert_allclose(slope @ A.T, rate * slope, rtol=1e-9)
        assert np.trace(slope) == pytest.approx(1)
    assert not slopes[2, 90:].any()
