import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from diffpop import DiffpopWarning, InputError
from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix

PERIODIC = [[0, 0, 2], [0.3, 0, 0], [0, 0.6, 0]]


def test_periodic_matrix():
    assert m.growth_rate(PERIODIC) == pytest.approx(0.36 ** (1 / 3), rel=1e-14)
    assert_allclose(m.elasticity(PERIODIC), np.sign(PERIODIC) / 3, atol=1e-14)


def test_classes_past_breeding():
    A = np.diag([0.5] * 5, -1)
    A[0, 1:3] = 1, 2
    assert_allclose(m.sensitivity(A)[0], [0.4, 0.2, 0.1, 0.05, 0.025, 0.0125], rtol=1e-13)
    assert m.reproductive_value(A)[3:].tolist() == [0, 0, 0]


def test_a_stage_that_never_breeds_can_set_the_rate():
    A = [[0, 1, 0], [0.5, 0.3, 0], [0, 0.2, 0.95]]
    assert m.growth_rate(A) == pytest.approx(0.95, rel=1e-15)
    assert m.stable_structure(A).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("name", "growth", "structure", "elasticities", "value"),
    [
        (
            "mm1",
            1.052542,
            [1372, 1550, 2827, 1089, 1414, 1748],
            [0.53969, 0.00592, 0.03069],
            1.8096,
        ),
        (
            "mm2",
            1.051008,
            [1396, 1602, 2787, 1122, 1553, 1540],
            [0.53485, 0.00554, 0.02965],
            1.8494,
        ),
    ],
)
def test_great_fish_river(great_fish, name, growth, structure, elasticities, value):
    A = getattr(great_fish, name)
    assert m.growth_rate(A) == pytest.approx(growth, abs=5e-7)
    stable = m.sum_stages(m.stable_structure(A), great_fish.groups, A)
    assert_allclose(stable * 1e4, structure, atol=0.5)
    assert_allclose(np.asarray(m.elasticity(A))[[8, 0, 0], [8, 7, 8]], elasticities, atol=5e-6)
    v = np.asarray(m.reproductive_value(A))
    assert v[8] / v[0] == pytest.approx(value, abs=5e-5)


def test_third_derivative_in_every_order_of_modes():
    """The root of [[0, f], [s, p]] is (p + sqrt(p^2 + 4 f s)) / 2."""

    def growth(f):
        return m.growth_rate(jnp.array([[0, f], [0.5, 0.8]]))

    exact = 1.5 * (0.64 + 2 * 1.3) ** -2.5
    assert jax.grad(jax.jacfwd(jax.grad(growth)))(1.3) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(
    ("A", "growth", "structure"),
    [
        ([[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]], 0, [0, 0, 1]),
        ([[0.9, 0, 0], [0.05, 0.9, 0], [0, 0.05, 0.8]], 0.9, [0, 2 / 3, 1 / 3]),
        ([[0, 1, 0], [0.81, 0, 0], [0, 0, 0.9]], 0.9, [np.nan] * 3),
    ],
)
@pytest.mark.filterwarnings("ignore::diffpop.DiffpopWarning")
def test_a_repeated_root_has_a_value_and_no_derivative(A, growth, structure):
    A = np.array(A, dtype=float)
    assert m.growth_rate(A) == pytest.approx(growth, rel=1e-14)
    assert_allclose(m.stable_structure(A), structure, atol=1e-14)
    assert np.isnan(jax.jvp(m.growth_rate, (A,), (A,))[1])
    for result in (m.sensitivity, m.elasticity, m.reproductive_value):
        with pytest.warns(DiffpopWarning, match="repeated root"):
            assert np.isnan(result(A)).all()


@pytest.mark.parametrize(("males", "owner"), [(0.9 - 1e-11, [1, 1, 0]), (0.9 + 1e-11, [0, 0, 2])])
def test_nearly_tied_roots(males, owner):
    A = [[0, 1, 0], [0.81, 0, 0], [0, 1, males]]
    assert m.growth_rate(A) == pytest.approx(max(0.9, males), abs=1e-15)
    assert_allclose(m.elasticity(A).sum(0) * 2, owner, atol=1e-12)


@given(st.integers(0, 2**32 - 1))
def test_sparse_matrices_agree_with_scipy(seed):
    random = np.random.default_rng(seed)
    A = random.random((6, 6)) * (random.random((6, 6)) < 0.3) + np.diag(random.random(6))
    roots, left, right = scipy.linalg.eig(A, left=True)
    first = roots.real.argmax()
    v, w = left[:, first].real, right[:, first].real
    assert m.growth_rate(A) == pytest.approx(roots[first].real, rel=1e-12)
    assert_allclose(m.sensitivity(A), np.outer(v, w) / (v @ w), rtol=1e-8, atol=1e-9)
    assert np.sum(m.elasticity(A)) == pytest.approx(1, rel=1e-12)


def awkward(random, kind, size=9):
    """A matrix that is hard in one of five ways."""
    A = random.random((size, size)) * (random.random((size, size)) < 2 / size)
    if kind == 1:  # periodic
        phase = np.arange(size) % random.integers(2, size + 1)
        A = (phase[:, None] == (phase + 1) % (phase.max() + 1)) * 10 ** random.uniform(
            -2, 2, A.shape
        )
    elif kind == 2:  # entries from 1e-10 to 1e8
        A = np.sign(A) * 10 ** random.uniform(-10, 8, A.shape)
    elif kind == 3:  # two blocks that nearly tie, and may be faintly linked
        A[4:], A[:, 4:] = 0, 0
        A[4:8, 4:8] = A[:4, :4] * (1 + 10 ** random.uniform(-16, -3))
        A[4, 0], A[0, 4] = 1, random.choice([0, 1e-20])
    elif kind == 4:  # ages, with fecundities up to millions
        A = np.diag(random.random(size - 1), -1)
        A[0] = (random.random(size) < 0.4) * 10 ** random.uniform(-3, 7)
    return A


def above_root(stack, value):
    """Whether value I - A has only positive pivots, as it does just when value exceeds the root."""
    rest = value[:, None, None] * np.eye(stack.shape[1]) - stack.astype(np.longdouble)
    positive = np.ones(len(stack), bool)
    while rest.size:
        positive &= rest[:, 0, 0] > 0
        pivot = np.where(positive, rest[:, 0, 0], np.inf)[:, None, None]
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / pivot
    return positive


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_thousands_of_awkward_matrices(dtype, optimised):
    random = np.random.default_rng(0)
    stack = np.array([awkward(random, number % 5) for number in range(3000)], dtype)
    stack[7, 0, 0], stack[8, 1, 2] = -1, np.nan
    both = jax.jit(jax.vmap(jax.vmap(lambda A: (m.growth_rate(A), m.elasticity(A).sum()))))
    with jax.enable_x64(dtype == np.float64):
        roots, sums = (np.ravel(x) for x in both(stack.reshape(2, -1, 9, 9)))
    assert roots.dtype == dtype
    assert np.flatnonzero(np.isnan(roots)).tolist() == [7, 8]
    stack, roots = np.delete(stack, [7, 8], 0), np.delete(roots, [7, 8]).astype(np.longdouble)
    error = 20 * float(np.finfo(dtype).eps)
    assert above_root(stack, roots * (1 + error) + 1e-30).all()
    assert not above_root(stack, roots * (1 - error)).any()
    assert np.isfinite(sums).mean() > 0.75
    assert_allclose(sums[np.isfinite(sums)], 1, rtol=10 * error)


def test_120_ages_in_single_precision():
    A = np.diag([0.5] * 119, -1)
    A[0, -1] = 1e6
    with jax.enable_x64(False):
        # A concrete call would work this matrix in float64.
        growth, elasticity = jax.jit(lambda A: (m.growth_rate(A), m.elasticity(A)))(A)
        assert growth == pytest.approx((1e6 * 0.5**119) ** (1 / 120), rel=2e-6)
        assert_allclose(elasticity, np.sign(A) / 120, rtol=1e-3)


def test_one_stage():
    assert m.growth_rate([[1.25]]) == 1.25
    assert m.sensitivity([[0]]) == 1
    assert m.damping_ratio([[1.25]]) == np.inf


@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([[0, 1], [-0.5, 0]], r"A\[1, 0\] must be finite and at least 0"),
        ([[0, None], [0.5, 0]], r"A\[0, 1\] is missing"),
        ([[0, 1], [0.5]], r"A\[1\] has 1 entries"),
        (np.ones((2, 3)), "square"),
    ],
)
def test_bad_entries_are_named(A, message):
    with pytest.raises(InputError, match=message):
        m.growth_rate(A)


def test_a_bad_entry_spoils_the_gradient_too():
    assert np.isnan(jax.grad(m.growth_rate)(np.array([[0, 1], [-0.5, 1]]))).all()


def test_a_named_matrix_is_a_pytree():
    slopes = jax.grad(m.growth_rate)(StageMatrix(PERIODIC, ["a", "b", "c"]))
    assert slopes["a", "c"] == pytest.approx(0.36 ** (1 / 3) / 6)
