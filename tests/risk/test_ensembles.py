"""Simulated risks, and their errors, against the exact chain."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import diffpop as dp
from diffpop import risk
from diffpop.demography import BirthDeath
from diffpop.policy import Proportional, Quota

KEY = jax.random.key(2)


def ndumu(quota, birth=0.14):
    return dp.Model(removal=Quota(quota), growth=BirthDeath(birth, 0.08))


def test_intervals_cover_the_exact_values_95_times_in_100():
    runs = dp.simulate(ndumu(2), 35, 50, 200_000, key=KEY)
    batches = jax.tree.map(lambda part: np.reshape(part, (400, 500, *part.shape[1:])), runs)
    chain = dp.exact.distribution(ndumu(2), 35, 50, max_size=1500)
    falls = np.asarray(dp.exact.extinction(ndumu(2), 35, 50, np.arange(35), max_size=300).value)

    @jax.jit
    def measured(runs):
        return (
            risk.extinction(runs)[:, -1],
            risk.quasi_extinction(runs, 29),
            risk.terminal(runs, 70),
            risk.extinction_times(runs).restricted_mean,
            risk.minimum_abundance(runs),
            risk.mean(runs)[:, -1],
            risk.removals(runs).total,
            risk.bands(runs, 0.75, of=lambda run: run.total * (np.arange(51) == 50))[:, -1],
        )

    truths = (
        falls[0, -1],
        falls[29, -1],
        chain.at_most(70)[-1],
        (1 - falls[0, :-1]).sum(),
        (1 - falls[:, -1]).sum(),
        chain.mean[-1],
        chain.removed["removal"].sum(),
        chain.quantile(0.75)[-1],
    )
    for found, truth in zip(jax.device_get(measured(batches)), map(float, truths), strict=True):
        covered = np.mean((found.low <= truth) & (truth <= found.high))
        assert covered == pytest.approx(0.95, abs=0.033)
        assert found.se.mean() == pytest.approx(found.value.std(), rel=0.15)


def test_a_summary_in_blocks_equals_the_measures_on_the_whole_ensemble():
    summary = risk.summarise(ndumu(2), 35, 50, 9000, key=KEY, threshold=5)
    runs = jax.device_get(dp.simulate(ndumu(2), 35, 50, 9000, key=KEY))
    total, taken = runs.total.astype(float), runs.removed["removal"].astype(float)
    assert_array_equal(summary.extinction.value, (np.minimum.accumulate(total, 1) <= 5).mean(0))
    assert_array_equal(summary.thresholds, np.arange(36))
    for found, values in (
        (summary.quasi_extinction, total.min(1)),
        (summary.terminal, total[:, -1]),
    ):
        assert_array_equal(found.value, (values[:, None] <= np.arange(36)).mean(0))
    bands = np.quantile(total, summary.levels, axis=0, method="inverted_cdf")
    assert_array_equal(summary.bands.value, bands)
    for found, values in (
        (summary.mean, total),
        (summary.minimum_abundance, total.min(1)),
        (summary.removals["removal"].total, taken.sum(1)),
        (summary.removals["removal"].step_sd, taken.std(1)),
        (summary.removals["removal"].empty_steps, (taken == 0).mean(1)),
    ):
        assert_allclose([found.value, found.se], [values.mean(0), stats.sem(values)], atol=1e-9)


def test_a_comparison_pairs_replicates():
    models = {"more": ndumu(2.1), "base": ndumu(2), "same": ndumu(2)}
    found = risk.compare(models, 35, 50, 9000, key=KEY, baseline="base")
    assert (list(found.summaries), list(found.differences)) == (list(models), ["more", "same"])
    assert not found.differences["same"].extinction.se.any()
    more, base = (
        np.asarray(dp.simulate(models[name], 35, 50, 9000, key=KEY).total[:, -1], float)
        for name in ("more", "base")
    )
    change = found.differences["more"]
    for estimate, values in (
        (change.final_abundance, more - base),
        (change.extinction[-1], 1.0 * (more == 0) - (base == 0)),
    ):
        assert_allclose([estimate.value, estimate.se], [values.mean(), stats.sem(values)], 1e-4)
    apart = np.hypot(*(found.summaries[name].extinction.se[-1] for name in ("more", "base")))
    assert change.extinction.se[-1] < 0.5 * apart


def test_regions_and_pseudo_extinction_from_uncertain_starts(compilations):
    # Two regions with young and adults. Each animal is left after t steps with chance 1 / 2^t.
    starts = dp.Draws([[[[5, 1]], [[0, 3]]], [[[5, 2]], [[0, 3]]]])
    criterion = risk.PseudoExtinction(1, females=0)
    model = dp.Model(hunt=Proportional(0.5))
    found = risk.summarise(model, starts, 3, 20_000, key=KEY, pseudo_extinction=criterion)
    gone = 1 - 0.5 ** np.arange(4)
    first = (gone + gone**2) / 2
    assert found.thresholds[-1] == 10
    assert_allclose(found.pseudo_extinction.value, first * gone**3, atol=0.012)
    assert_allclose(found.regions.pseudo_extinction.value, [first, gone**3], atol=0.012)
    assert_allclose(found.regions.extinction.value, [first * gone**5, gone**3], atol=0.012)
    assert_allclose(found.regions.mean.value, np.outer([6.5, 3], 1 - gone), atol=0.03)

    compilations.clear()
    criterion = risk.PseudoExtinction(1, females=5)
    found = risk.summarise(model, starts, 3, 20_000, key=KEY, pseudo_extinction=criterion)
    assert found.pseudo_extinction.value[0] == 1
    assert compilations == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": {}}, "mapping of names"),
        ({"baseline": "nome"}, "Did you mean 'none'"),
        ({"initial": {"other": 35}}, "initial has starts for"),
        ({"threshold": [0, 5]}, "one number"),
        ({"thresholds": [5, 1]}, "increasing order"),
        ({"pseudo_extinction": 5}, "PseudoExtinction"),
        ({"models": {"wild": ndumu(0, birth=1)}}, "wild: Replicate 0 broke.*grew"),
    ],
)
def test_bad_comparisons_are_named(options, message):
    given = {"models": {"none": ndumu(0)}, "initial": 35, "steps": 50, "replicates": 10} | options
    with pytest.raises(dp.InputError, match=message):
        risk.compare(**given, key=KEY)
