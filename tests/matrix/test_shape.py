"""Keyfitz's and Demetrius's entropy, and the shapes of survival and reproduction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffpop import StageMatrix
from diffpop import matrix as m
from diffpop._errors import DiffpopWarning, InputError

U = np.array([[0.2, 0, 0], [0.4, 0.5, 0.1], [0, 0.3, 0.85]])
F = np.array([[0, 0.5, 2.0], [0, 0, 0.1], [0, 0, 0]])


def leslie(survival, fertility):
    return np.diag(survival, -1).astype(float), np.outer([1, 0, 0], fertility).astype(float)


def four(U, F, **options):
    return jnp.stack(
        [
            m.keyfitz_entropy(U, **options),
            m.demetrius_entropy(U, F, **options),
            m.survival_shape(U, **options),
            m.reproduction_shape(U, F, **options),
        ]
    )


def by_definition(U, F, cohort=(1, 0, 0), threshold=None):
    """Age by age. Without a threshold the entropies take the whole life."""
    animals = [np.divide(cohort, np.sum(cohort))]
    while animals[-1].sum() > 1e-40:
        animals.append(U @ animals[-1])
    alive, young = np.sum(animals, 1), np.array(animals) @ F.sum(0)
    last = np.argmax(alive <= (threshold or 0.01))
    ages = last + 1 if threshold else len(alive) - 1
    left = np.cumsum(alive[:ages][::-1])[::-1]
    shares = young[:ages][young[:ages] > 0] / young[:ages].sum()
    log = np.log(alive[: last + 1])
    total = np.append(0, np.trim_zeros(young[:last] / alive[:last], "f").cumsum())
    return np.array(
        [
            (1 - alive[1 : ages + 1] / alive[:ages]) @ left / left[0],
            -shares @ np.log(shares),
            0.5 - np.trapezoid(log / log[-1], dx=1 / last),
            np.trapezoid(total / total[-1], dx=1 / (len(total) - 1)) - 0.5,
        ]
    )


@pytest.mark.parametrize("survival", [0.3, 0.9, 0.999])
def test_constant_rates_have_closed_forms(survival):
    """At 0.999 the sums run over 36,000 ages."""
    U, F, dying = np.diag([survival, 0, 0]), np.diag([2.0, 0, 0]), 1 - survival
    spread = -np.log(dying) - survival * np.log(survival) / dying
    np.testing.assert_allclose(four(U, F), [1, spread, 0, 0], atol=1e-10)
    classical = m.keyfitz_entropy(U, kind="logarithm")
    assert classical == pytest.approx(-survival * np.log(survival) / dying, rel=1e-10)


def test_age_classes_by_hand():
    """Survivorship is 1, 0.8, 0.2 and then 0."""
    disparity = 0.2 * 2 + 0.6 * 1.25 + 0.2 * 1
    wanted = [disparity / 2, np.log(2), 0.25 - np.log(0.8) / np.log(0.2) / 2, (0.2 - 0.5) / 2]
    np.testing.assert_allclose(four(*leslie([0.8, 0.25], [0, 1, 4])), wanted, atol=1e-14)
    assert m.demetrius_entropy(*leslie([0.8, 0.25], [0, 0, 4])) == pytest.approx(0, abs=1e-15)


def test_stages_with_a_named_start_a_mixed_start_and_clones():
    matrix = StageMatrix.from_parts(U, F * [1, 0, 1], ["a", "b", "c"], C=F * [0, 1, 0])
    np.testing.assert_allclose(four(matrix, None, start="b"), by_definition(U, F, (0, 1, 0)))
    np.testing.assert_allclose(four(U, F, start=[5, 2, 1]), by_definition(U, F, (5, 2, 1)))


@pytest.mark.parametrize("last", [5, 127, 128, 129, 300])
def test_a_threshold_ends_at_the_right_age_in_any_span(last):
    threshold = 1.01 * np.linalg.matrix_power(U, last)[:, 0].sum()
    found = four(U, F, threshold=threshold)
    np.testing.assert_allclose(found, by_definition(U, F, threshold=threshold), rtol=1e-9)


def test_derivatives_match_differences_of_the_definition_and_bad_input_is_nan():
    dU, dF, h = U * np.linspace(-1, 1, 9).reshape(3, 3), F * [0, 1, -2], 1e-5

    def along(t):
        return four(U + t * dU, F + t * dF)

    # At the last two points there is survival above 1, and negative fertility.
    values, slopes = jax.jit(jax.vmap(lambda t: jax.jvp(along, (t,), (1.0,))))(
        np.array([0, -3, 0.6])
    )
    low, middle, high = (by_definition(U + t * dU, F + t * dF) for t in (-h, 0, h))
    np.testing.assert_allclose(values[0], middle)
    np.testing.assert_allclose(slopes[0], (high - low) / (2 * h), rtol=1e-6)
    assert np.isnan([values[1:], slopes[1:]]).all()


def test_a_zero_entry_with_no_derivative_is_huge_and_spoils_no_other():
    def pair(U, F):
        return jnp.stack([m.demetrius_entropy(U, F), m.reproduction_shape(U, F)])

    to_U, to_F = jax.jit(jax.jacrev(pair, (0, 1)))(U, F)
    assert (to_F[:, 0, 0] > 1e50).all()
    step = np.zeros((3, 3))
    step[2, 1] = 1e-6
    rise = by_definition(U + step, F) - by_definition(U - step, F)
    np.testing.assert_allclose(to_U[:, 2, 1], rise[1::2] / 2e-6, rtol=1e-6)
    # Multiplying all fertility by one number changes neither.
    np.testing.assert_allclose((to_F * F[None]).sum((1, 2)), 0, atol=1e-12)


def test_single_precision_with_tiny_survival():
    """One in 1e12 reaches breeding, and survivorship underflows within the first span."""
    rare, many = U * [[1], [1e-6], [1]] * [[1, 1, 1], [1, 1, 1], [1, 1e-6, 0.5]], F * [0, 0, 1e12]
    direction = np.diag([0, 0, 1.0])

    def entropy(t):
        return m.demetrius_entropy(rare + t * direction, many)

    with jax.enable_x64(False):
        slope, curvature = jax.jit(jax.value_and_grad(jax.grad(entropy)))(0.0)
        value = entropy(0.0)
        # Rounded to float32, this mortality would keep only four digits.
        lasting = m.demetrius_entropy(np.diag([0.9991, 0, 0]), np.eye(3))
    assert lasting == pytest.approx(-np.log(9e-4) - 0.9991 * np.log(0.9991) / 9e-4, rel=2e-7)
    low, middle, high = (by_definition(rare + t * direction, many)[1] for t in (-1e-4, 0, 1e-4))
    assert value.dtype == np.float32
    wanted = [middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8]
    np.testing.assert_allclose([value, slope, curvature], wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: m.keyfitz_entropy(np.diag([1.0, 0, 0])), "for ever"),
        (lambda: m.keyfitz_entropy(np.diag([0.99999, 0, 0])), "beyond 65,536 steps"),
        (lambda: m.demetrius_entropy(U, 0 * F), "never breeds"),
        (lambda: m.demetrius_entropy(np.eye(3), np.eye(3)), "for ever"),
        (lambda: m.survival_shape(U * [0.001, 1, 1]), "three ages"),
        (lambda: m.survival_shape(leslie([1, 1], [0, 0, 1])[0]), "deaths before"),
        (lambda: m.survival_shape(np.eye(3)), "for ever"),
        (lambda: m.reproduction_shape(*leslie([0.8, 0.25], [0, 0, 4])), "three ages"),
    ],
)
def test_what_is_undefined_is_nan_with_a_reason(call, words):
    with pytest.warns(DiffpopWarning, match=words):
        assert np.isnan(call())


def test_those_that_live_for_ever_without_breeding_leave_demetrius_entropy_finite():
    lasting = np.array([[0.5, 0, 0], [0.25, 1, 0], [0, 0, 0]])
    assert m.demetrius_entropy(lasting, np.diag([1.0, 0, 0])) == pytest.approx(2 * np.log(2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: m.keyfitz_entropy(U, kind="age"), "kind must be one of"),
        (lambda: m.keyfitz_entropy(2 * U), "more than 1"),
        (lambda: m.keyfitz_entropy(U, threshold=1), "below 1"),
        (lambda: m.survival_shape(U, threshold=0), "above 0"),
        (lambda: m.survival_shape(U, threshold=[0.1, 0.2]), "one number"),
        (lambda: m.demetrius_entropy(U), "survival and reproduction apart"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(InputError, match=words):
        call()
