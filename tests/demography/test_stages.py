import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffpop as dp
from diffpop.data.stage_matrix import StageMatrix
from diffpop.demography import Stages, YearlyStages
from diffpop.demography._bounded import varied_probability
from diffpop.demography.yearly_stages import _long_run

U = np.array([[0.2, 0.0, 0.0], [0.5, 0.3, 0.1], [0.0, 0.7, 0.8]])
F = np.array([[0.0, 0.4, 1.2], [0.0, 0.0, 0.3], [0.0, 0.0, 0.0]])
START = np.array([5.0, 4.0, 3.0])


@pytest.mark.parametrize("max_litter", [None, [0, 1, 2]])
def test_moments_are_those_of_one_fate_for_each_animal(max_litter, key, assert_mean):
    model = dp.Model(g=Stages(U, F, max_litter))
    counts = np.asarray(dp.simulate(model, START, 4, 20_000, key=key, structure=True).counts)
    expected = np.array([np.linalg.matrix_power(U + F, t) @ START for t in range(5)])
    assert_mean(counts[:, :, 0, 0], expected)
    covariance = np.diag(expected[1]) - (U * START) @ U.T
    if max_litter is not None:
        covariance -= (F * START / np.maximum(max_litter, 1)) @ F.T
    luck = counts[:, 1, 0, 0] - expected[1]
    assert_mean(luck[:, None] * luck[..., None], covariance)


def test_crowding_and_regions(after):
    growth = Stages(
        [U, U / 2], F, weights=[1, 2, 3], newborn_crowding=11, survival_crowding=[22, 1e9, 1e9]
    )
    expected = [(matrix * [0.5, 1, 1] + F / 5) @ START for matrix in (U, U / 2)]
    np.testing.assert_allclose(after([[START]] * 2, growth)[:, 0], expected, rtol=1e-5)


def test_named_matrices_and_rounded_sums(after):
    full = StageMatrix([[0.3333336, 0], [0.6666669, 1]])
    assert after([3, 0], Stages(full, np.zeros((2, 2)))).sum() == pytest.approx(3)


def test_the_derivative_for_an_absent_transition_is_kept():
    def last(U):
        return dp.project(dp.Model(g=Stages(U, F)), START, 1).total[-1]

    np.testing.assert_allclose(jax.grad(last)(U), np.tile(START, (3, 1)), rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_bounded_rates_have_exactly_the_mean_and_sd():
    z = np.linspace(-9, 9, 20_001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    mean = np.array([0.5, 0.95, 0.02, 1e-5, 0.3, 0.7, 1.0])
    sd = np.array([0.1, 0.04, 0.1, 1e-3, 0.44, 0.0, 0.0])

    def moments(mean, sd):
        rates = varied_probability(mean, sd, z[:, None])
        return weights @ rates, weights @ (rates - mean[None]) ** 2

    # The variance is sd², so along sd it changes at 2 sd, and along the mean not at all.
    found, slopes = jax.jit(lambda: jax.jvp(moments, (mean, sd), (np.ones(7), np.ones(7))))()
    np.testing.assert_allclose(found, [mean, sd**2], rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(slopes, [np.ones(7), 2 * sd], rtol=1e-5, atol=1e-12)
    assert np.isnan(jax.jit(varied_probability)(0.5, 0.5, 0.0))


def test_vital_rates_vary_within_bounds_and_together(key, assert_mean):
    # Only the first stage has animals, and its three fates show its three rates.
    correlation = np.eye(9)
    correlation[0, 6] = correlation[6, 0] = -0.7
    growth = Stages(
        [[0.3, 0, 0], [0.6, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [2.0, 0, 0]],
        survival_sd=[0.15, 0, 0],
        growth_sd=[0.2, 0, 0],
        fecundity_sd=[1.0, 0, 0],
        correlation=correlation,
    )
    runs = dp.simulate(
        dp.Model(g=growth), [1, 0, 0], 1, 20_000, key=key, demographic=False, structure=True
    )
    stayed, grew, young = np.asarray(runs.counts[:, 1, 0, 0]).T
    rates, means = np.c_[stayed + grew, grew / (stayed + grew), young], [0.9, 2 / 3, 2]
    assert_mean(rates, means)
    assert_mean((rates - means) ** 2, [0.15**2, 0.2**2, 1])
    assert rates[:, :2].max() <= 1 + 1e-6
    ranks = stats.spearmanr(rates).statistic
    assert (ranks[0, 2], ranks[0, 1]) == pytest.approx((6 / np.pi * np.arcsin(-0.35), 0), abs=0.025)


YEARS = {"U": [[[0.9]], [[0.5]]], "F": [[[0.6]], [[0.1]]]}


def test_independent_years(key, assert_mean):
    model = dp.Model(g=YearlyStages(**YEARS, probabilities=[0.7, 0.3]))
    total = dp.simulate(model, 1, 3, 20_000, key=key, demographic=False).total
    np.testing.assert_allclose(np.unique(total[:, 1]), [0.6, 1.5], rtol=1e-6)
    assert_mean(total, 1.23 ** np.arange(4))


def test_a_markov_chain_of_years_in_correlated_regions(key, assert_mean):
    chain = np.array([[0.9, 0.3], [0.1, 0.7]])
    model = dp.Model(g=YearlyStages(**YEARS, transitions=chain, region_correlation=0.4))
    runs = dp.simulate(
        model, np.ones((2, 1, 1)), 4, 20_000, key=key, demographic=False, structure=True
    )
    good = np.asarray(runs.shared["year"][..., 0])
    assert_mean(good, 0.75)
    assert_mean(good[:, 1:] * good[:, :-1], 0.75 * 0.9)
    assert_mean((good[:, 0] - 0.75).prod(1) / (0.75 * 0.25), 0.4)
    expected = (np.linalg.matrix_power(chain * [1.5, 0.6], 4) @ [0.75, 0.25]).sum()
    assert_mean(runs.counts[:, -1], expected)


def test_the_long_run_of_a_chain_that_cycles_settles_or_never_mixes():
    chains = np.array([[[0, 1], [1, 0]], [[1, 1e-4], [0, 1 - 1e-4]], np.eye(2)])
    found = jax.jit(jax.vmap(_long_run))(chains)
    np.testing.assert_allclose(found, [[0.5, 0.5], [1, 0], [np.nan] * 2], atol=1e-6)

    def good_years(leaving):
        return _long_run(jnp.array([[1 - leaving, 0.3], [leaving, 0.7]]))[0]

    assert jax.jit(jax.grad(good_years))(0.1) == pytest.approx(-0.3 / 0.4**2, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Stages([[0.6, 0.3], [0.6, 0.8]], np.eye(2)), r"U\[:, 0\] sums to 1.2"),
        (lambda: Stages(U, np.eye(2)), "U has 3 stages, but F has 2"),
        (lambda: Stages(U[:2], F), "U must be square"),
        (lambda: Stages(U, -F), r"F\[0, 1\] must be"),
        (lambda: Stages(np.eye(2), np.eye(2)), r"needs \(3, 3\)"),
        (lambda: Stages(U, F, max_litter=1), "mean litter of 1.5"),
        (lambda: Stages(U, F, survival_sd=0.1), "survival_sd is 0.1 for stage 1.*must be 0"),
        (lambda: Stages(U, F, growth_sd=[0.5, 0, 0]), "growth_sd is 0.5.*below 0.45"),
        (lambda: Stages(U, F, fecundity_sd=0.1), "fecundity_sd is 0.1 for stage 0"),
        (lambda: Stages(U, F, growth_sd=0.1, correlation=np.eye(2)), "3 by 3 matrix"),
        (lambda: Stages(U, F, growth_sd=0.1, correlation=1.8 * np.eye(3) - 0.8), "contradict"),
        (lambda: YearlyStages(U, F), r"U needs one matrix for each kind"),
        (lambda: YearlyStages([U, U], [F]), r"F has shape \(1, 3, 3\)"),
        (lambda: YearlyStages([U, U], [F, F], probabilities=[0.5, 0.4]), "add up to 1, not 0.9"),
        (lambda: YearlyStages([U, U], [F, F], probabilities=[1.0]), "probabilities must have"),
        (lambda: YearlyStages([U] * 2, [F] * 2, transitions=[[0.9, 0.1], [0.3, 0.7]]), "column"),
        (lambda: YearlyStages([U] * 2, [F] * 2, transitions=np.eye(2)), "no single long-run"),
    ],
)
def test_bad_input_is_named(build, message, after):
    with pytest.raises(dp.InputError, match=message):
        after(START, build())


def test_survival_above_one_under_jit_is_nan():
    def last(U):
        return dp.project(dp.Model(g=Stages(U, F)), START, 1).total[-1]

    assert jnp.isnan(jax.jit(last)(1.1 * U))
