"""Each measure on four paths, worked out by hand."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import diffpop as dp
from diffpop import risk
from diffpop.results.estimate import paired_proportion, proportion
from diffpop.risk._tallies import Histogram, Moments

# The second path is stocked again after dying out.
TOTAL = np.array([[10, 4, 0, 0], [10, 0, 6, 8], [10, 12, 5, 9], [10, 11, 14, 20]], np.float32)
TAKEN = np.array([[2, 2, 0], [2, 0, 0], [2, 2, 2], [2, 2, 2]], np.float32)
RUNS = dp.Runs(TOTAL, {"quota": TAKEN}, {}, {"half": TOTAL / 2}, np.ones(4, bool))


def test_a_fall_counts_for_good_and_includes_the_threshold():
    found = risk.extinction(RUNS, [0, 5])
    assert_array_equal(found.value, [[0, 0.25, 0.5, 0.5], [0, 0.5, 0.75, 0.75]])
    assert found.se[0, -1] == 0.25
    assert_array_equal(risk.quasi_extinction(RUNS, [0, 4.9, 5, 10]).value, [0.5, 0.5, 0.75, 1])
    assert_array_equal(risk.terminal(RUNS, [0, 7.9, 8, 10]).value, [0.25, 0.25, 0.5, 0.75])


def test_survivors_are_censored_and_not_dropped():
    times = risk.extinction_times(RUNS)
    assert_array_equal(times.probability.value, [0, 0.25, 0.25, 0])
    assert times.censored.value == 0.5
    assert times.restricted_mean.value == np.mean([2, 1, 3, 3])
    assert times.restricted_mean.se == pytest.approx(stats.sem([2, 1, 3, 3]))
    assert_array_equal(times.quantile([0.25, 0.5, 0.51]).value, [1, 2, np.inf])


def test_abundance():
    least = risk.minimum_abundance(RUNS)
    assert (least.value, least.se) == pytest.approx((3.75, stats.sem([0, 0, 5, 10])))
    assert_allclose(risk.mean(RUNS).se, stats.sem(TOTAL), rtol=1e-6)
    levels = [0, 0.25, 0.3, 0.5, 1]
    expected = np.quantile(TOTAL, levels, axis=0, method="inverted_cdf")
    assert_array_equal(risk.bands(RUNS, levels).value, expected)


def test_yield():
    taken = risk.removals(RUNS)
    assert_array_equal(taken.by_step.value, [2, 1.5, 1])
    assert taken.total.value == 4.5
    assert taken.total_sd.value == pytest.approx(np.std([4, 2, 6, 6], ddof=1))
    assert taken.step_sd.value == pytest.approx(8**0.5 / 3 / 2)
    assert taken.empty_steps.value == pytest.approx(0.25)


def test_something_other_than_the_total():
    for of in ("half", lambda run: run.total / 2):
        assert_array_equal(risk.extinction(RUNS, 2.5, of=of).value, [0, 0.5, 0.75, 0.75])


def test_pairing_removes_shared_luck():
    more = dataclasses.replace(RUNS, total=TOTAL + 3)
    change = risk.difference(more, RUNS, lambda run: run.total[-1])
    assert (change.value, change.se) == (3, 0)


def test_pseudo_extinction():
    # One path, on the axes (time, region, sex, class). The young never count.
    counts = np.full((3, 2, 2, 2), 9, np.float32)
    counts[..., 1] = [[[5, 2], [5, 2]], [[1, 2], [5, 2]], [[5, 0], [5, 1]]]
    runs = dp.Runs(counts.sum((1, 2, 3))[None], {}, {}, {}, np.ones(1, bool), counts[None])

    def fallen(by_region=False, **levels):
        criterion = risk.PseudoExtinction(1, **levels)
        return risk.pseudo_extinction(runs, criterion, by_region).value.tolist()

    assert fallen(females=6) == [0, 1, 1]
    assert fallen(females=5, males=1) == [0, 0, 1]
    assert fallen(adults=10) == [0, 1, 1]
    assert fallen(by_region=True, females=0, males=0) == [[0, 0, 1], [0, 0, 0]]
    assert risk.PseudoExtinction((1, 0), males=18).reached(counts).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    "measure",
    [
        lambda runs: risk.extinction(runs, [0, 5]),
        risk.extinction_times,
        risk.minimum_abundance,
        risk.removals,
        lambda runs: risk.difference(RUNS, runs, lambda run: run.total[-1] < 5),
    ],
)
def test_one_broken_replicate_makes_a_measure_nan_and_not_safe(measure):
    broken = dataclasses.replace(RUNS, valid=np.array([True, True, True, False]))
    assert all(np.isnan(part).all() for part in jax.tree.leaves(measure(broken)))


def test_a_risk_has_no_derivative_rather_than_one_of_zero():
    def ever(scale):
        return risk.quasi_extinction(dataclasses.replace(RUNS, total=scale * TOTAL), 4.0).value

    value, slope = jax.jit(jax.value_and_grad(ever))(1.0)
    assert value == 0.5
    assert np.isnan(slope)


@pytest.mark.parametrize("fallen", [0, 3, 100])
def test_a_chance_has_wilsons_interval(fallen):
    found = proportion(np.array(fallen / 100), 100)
    assert (found.low, found.high) == pytest.approx(
        stats.binomtest(fallen, 100).proportion_ci(method="wilson")
    )


def test_a_difference_never_seen_still_has_an_interval():
    found = paired_proportion(np.zeros(()), np.zeros(()), 98)
    assert (found.se, found.high) == pytest.approx((0, 1.96 * 2**0.5 / 100), abs=1e-6)


def test_running_totals_keep_their_digits():
    values = 1e9 + np.random.default_rng(0).normal(size=1000)
    moments = Moments(fourth=True)
    for block in np.split(values, 4):
        moments.add(block)
    assert moments.mean().se == pytest.approx(stats.sem(values))
    assert moments.sd().value == pytest.approx(values.std(ddof=1))
    assert moments.sd().se == pytest.approx(2000**-0.5, rel=0.1)


def test_a_histogram_rounds_up_within_its_resolution_and_never_wraps():
    values = np.array([[0, 4096, 123_456.7, 1e20]])
    histogram = Histogram((4,))
    histogram.add(values)
    (found,) = histogram.quantiles(np.array([0.5])).value
    assert_array_equal(found[[0, 1, 3]], [0, 4096, np.nan])
    assert 0 <= found[2] / values[0, 2] - 1 < histogram.resolution


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk.extinction(TOTAL), "ensemble from diffpop.simulate"),
        (lambda: risk.extinction(dp.Run(TOTAL[0], {}, {}, {}, np.array(True))), "a single run"),
        (lambda: risk.extinction(RUNS, -1), "threshold must be"),
        (lambda: risk.extinction(RUNS, of="halve"), "Did you mean 'half'"),
        (lambda: risk.mean(RUNS, of=lambda run: run.total[1:]), "each of the 4 times"),
        (lambda: risk.bands(RUNS, [95]), "levels.* must be"),
        (lambda: risk.removals(RUNS, "quotas"), "Did you mean 'quota'"),
        (lambda: risk.PseudoExtinction(2), "needs a level"),
        (lambda: risk.pseudo_extinction(RUNS, risk.PseudoExtinction(0, adults=1)), "structure="),
        (lambda: risk.PseudoExtinction(0, males=1).reached(np.ones((1, 1, 2))), "one sex"),
        (lambda: risk.PseudoExtinction(2, adults=1).reached(np.ones((1, 1, 2))), "0 to 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()
