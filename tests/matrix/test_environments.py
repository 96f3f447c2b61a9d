import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffpop import InputError
from diffpop import matrix as m

A = np.array([[0, 1], [0.5, 0.8]])
KEY = jax.random.key(0)
CHAIN = np.array([[0.9, 0.3], [0.1, 0.7]])


def test_periodic_product_runs_in_time_order():
    B, C = np.array([[1.0, 2], [0, 3]]), np.array([[0.5, 0], [1, 1]])
    assert_allclose(m.periodic_product([A, B, C]), C @ B @ A)
    assert_allclose(m.periodic_product([A, B, C], start=1), A @ C @ B)


@pytest.mark.parametrize(
    ("options", "memory"), [({"probabilities": [0.75, 0.25]}, 0), ({"transition": CHAIN}, 0.6)]
)
def test_growth_and_its_error_when_years_only_rescale_the_matrix(options, memory):
    growth = m.stochastic_growth_rate([A, A / 2], key=KEY, **options)
    exact = np.log(0.4 + 0.66**0.5) - 0.25 * np.log(2)
    se = np.log(2) * np.sqrt(0.75 * 0.25 * (1 + memory) / (1 - memory) / 100_000)
    assert abs(growth.value - exact) < 4 * se
    assert growth.se == pytest.approx(se, rel=0.35)


def test_approximation_is_exact_to_second_order_for_a_cycle():
    """A chain that runs through three years in turn is a periodic product."""
    years = A + 1e-3 * np.array([[[0, 2], [1, 0]], [[0, -1], [0, 3]], [[0, 1], [-2, -1]]])
    exact = np.log(np.linalg.eigvals(years[2] @ years[1] @ years[0]).real.max()) / 3
    ours = m.tuljapurkar_approximation(years, transition=np.roll(np.eye(3), 1, axis=0))
    assert abs(ours - exact) < 0.01 * abs(m.tuljapurkar_approximation(years) - exact)


@pytest.mark.parametrize(("sample", "variance"), [(False, 0.01), (True, 0.02)])
def test_approximation_for_independent_years(sample, variance):
    ours = m.tuljapurkar_approximation([0.9 * A, 1.1 * A], sample=sample)
    assert ours == pytest.approx(np.log(0.4 + 0.66**0.5) - variance / 2)


def test_stochastic_elasticities():
    total, mean, variability = (
        m.stochastic_elasticity([A, A / 2], kind, key=KEY)
        for kind in ("total", "mean", "variability")
    )
    assert_allclose(total, m.elasticity(A), atol=1e-3)
    assert total.sum() == pytest.approx(1)
    assert_allclose(mean + variability, total)
    # The mean of 1 / scale, times the mean scale, is 1.5 * 0.75.
    assert mean.sum() == pytest.approx(1.125, abs=0.01)
    assert_allclose(m.stochastic_sensitivity([A, A / 2], key=KEY) * 0.75 * A, mean)


def test_the_blind_derivative_is_nan_and_spoils_no_other():
    def growth(scale, chances):
        options = {"steps": 5, "burn_in": 0, "replicates": 2, "probabilities": chances}
        return m.stochastic_growth_rate([scale * A, scale * A / 2], key=KEY, **options).value

    by_scale, by_chance = jax.jit(jax.grad(growth, (0, 1)))(2.0, np.array([0.5, 0.5]))
    assert by_scale == pytest.approx(0.5)
    assert np.isnan(by_chance).all()


def test_a_sequence_that_kills_everything():
    assert m.stochastic_growth_rate([A, 0 * A], key=KEY).value == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": [0.5, 0.6]}, "must sum to 1"),
        ({"transition": CHAIN.T}, "Each column"),
        ({"transition": np.eye(2)}, "never lead to each other"),
        ({"transition": CHAIN, "probabilities": [0.5, 0.5]}, "not both"),
    ],
)
def test_bad_environments(options, message):
    with pytest.raises(InputError, match=message):
        m.stochastic_growth_rate([A, A], key=KEY, **options)
