import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import diffpop as dp

seen = dp.observation
NAN = np.nan
KEY = jax.random.key(0)
TIMES = 4000


@pytest.mark.parametrize(
    ("series", "mean", "variance"),
    [
        (seen.Normal(np.ones(TIMES), 3.0, catchability=0.5), 10, 9),
        (seen.LogNormal(np.ones(TIMES), 0.2), *stats.lognorm(0.2, scale=20).stats()),
        (seen.Poisson(np.ones(TIMES)), 20, 20),
        (seen.NegativeBinomial(np.ones(TIMES), 0.3), 20, 20 + 36),
        (seen.Binomial(np.ones(TIMES), 0.6), 12, 4.8),
        (seen.Exact(np.ones(TIMES)), 20, 0),
    ],
    ids=lambda case: type(case).__name__,
)
def test_each_series_simulates_its_own_mean_and_variance(series, mean, variance):
    values = np.asarray(
        jax.jit(lambda key: series.simulate(np.full(TIMES, 20), key=key))(KEY).values
    )
    assert values.mean() == pytest.approx(mean, abs=4 * (variance / TIMES) ** 0.5)
    assert values.var() == pytest.approx(variance, rel=0.1)


def test_compositions_fates_and_broods_keep_their_sample_sizes_and_gaps():
    rows = np.array([[400, 600], [NAN, NAN], [0, 500]])
    sample = jax.jit(lambda key: seen.Composition(rows).simulate([[1, 3]] * 3, key=key))(KEY).values
    fates = jax.jit(lambda key: seen.KnownFates(rows, 0.25).simulate(key=key))(KEY).values
    for values in (sample, fates):
        np.testing.assert_array_equal(values.sum(1), rows.sum(1))
        np.testing.assert_allclose(values[:, 0] / rows.sum(1), [0.25, NAN, 0.25], atol=0.06)
    broods = seen.Broods([0, 0], [1.0, 3.0], mothers=1000, age=[0, 5])
    np.testing.assert_allclose(
        jax.jit(lambda key: broods.simulate(key=key))(KEY).values, [1000, 3000], rtol=0.1
    )


@pytest.mark.usefixtures("x64")
def test_fates_and_broods_have_scipys_probabilities():
    chances, young = np.array([[0.1, 0.2], [0.3, 0.0]]), np.array([[1.0, 2.0], [3.0, 4.0]])
    data = {
        "fates": seen.KnownFates([[1, 2, 7], [4, 0, 6]], dp.Schedule(chances)),
        "young": seen.Broods(
            [2, 9, NAN], dp.Schedule(young), mothers=[1, 2, 1], age=[1, 0, 0], time=[0, 1, 1]
        ),
    }
    expected = stats.multinomial.logpmf(
        [[1, 2, 7], [4, 0, 6]], 10, [[0.1, 0.2, 0.7], [0.3, 0, 0.7]]
    ).sum()
    expected += stats.poisson.logpmf([2, 9], [2, 6]).sum()
    assert dp.log_likelihood(None, None, data) == pytest.approx(expected, abs=1e-10)


@pytest.mark.usefixtures("x64")
def test_histories_have_the_probability_summed_over_every_time_of_death():
    survival, recapture = np.random.default_rng(0).uniform(0.3, 0.9, (2, 5, 2))
    histories, ages = ["10110", "01000", "1.010", "00110", "11000", "00001"], [0, 0, 1, 0, 3, 0]
    lost, animals = [0, 0, 0, 0, 1, 0], [3, 1, 2, 5, 4, 7]

    def by_hand(history, age, lost):
        first, end, total = history.index("1"), history.rindex("1") if lost else 4, 0.0
        for alive_until in range(history.rindex("1"), end + 1):
            chance = 1.0
            for step in range(first, min(alive_until + 1, end)):
                at = step + 1, min(age + step - first, 1)
                found = {"1": recapture[at], "0": 1 - recapture[at], ".": 1}[history[step + 1]]
                chance *= survival[at] * found if step < alive_until else 1 - survival[at]
            total += chance
        return np.log(total)

    # The model's time 1 is the first occasion, so the first entry of each schedule is not used.
    rates = dp.Schedule(survival), dp.Schedule(recapture)
    marked = seen.Captures(histories, *rates, animals=animals, age=ages, lost=lost, first_time=1)
    expected = list(itertools.starmap(by_hand, zip(histories, ages, lost, strict=True)))
    np.testing.assert_allclose(jax.jit(lambda study: study.terms())(marked), expected, atol=1e-12)
    assert dp.log_likelihood(None, None, {"marked": marked}) == pytest.approx(
        np.dot(expected, animals)
    )
    assert marked.size() == 3 * 3 + 1 + 2 * 2 + 5 * 2 + 4


def test_three_occasions_have_the_closed_form_estimates():
    marked = seen.Captures(
        ["111", "110", "101", "100"],
        dp.Schedule([0.5, 0.5]),
        dp.Schedule([0.5, 0.5]),
        animals=[20, 30, 10, 90],
    )
    fit = dp.fit_model(None, None, {"m": marked}, "m")
    assert fit.params["m.recapture"][0] == pytest.approx(20 / 30, rel=1e-4)
    assert fit.params["m.survival"][0] == pytest.approx(50 / 150 / (20 / 30), rel=1e-4)
    assert "cannot separate m.survival[1] and m.recapture[1]" in fit.warnings[0]


def test_years_that_are_skipped_are_noticed():
    with pytest.warns(dp.DiffpopWarning, match=r"uneven, as after 1985.*reindex"):
        seen.Poisson(pd.Series([5, 6, 7], [1984, 1985, 1987]))


def test_values_come_from_pandas_masks_and_none():
    for values in (
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        [1, None, 3],
        np.ma.masked_equal([1, -9, 3], -9),
    ):
        np.testing.assert_array_equal(seen.Poisson(values).values, [1, NAN, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: seen.Poisson([3, -1]), "Poisson: the value at time 1 is -1"),
        (lambda: seen.Binomial([[3, 1], [2, 0.5]], 0.5), r"time 1, entry \[1\], is 0.5.* whole"),
        (lambda: seen.LogNormal([3, 0], 0.1), "time 1 is 0, but it must be finite and above 0"),
        (lambda: seen.Normal([3, np.inf], 1.0), "time 1 is inf"),
        (lambda: seen.Normal(["3", "many"], 1.0), "values must be an array of numbers"),
        (lambda: seen.Normal([3, 4], [1.0, NAN]), r"sd\[1\] must be"),
        (lambda: seen.Binomial([3], 1.5), "detection must be"),
        (lambda: seen.Composition([[3, NAN]]), "time 0, entry .* rest of its row"),
        (lambda: seen.KnownFates([3, 1], 0.5), "rows of two or more"),
        (lambda: seen.Broods([3, 1], 2.0, age=[0]), "age needs one number, or 2"),
        (lambda: seen.Captures(["101", "10"], 0.5, 0.5), "row 1: '10' has 2 occasions"),
        (lambda: seen.Captures([[1, 0], [0, 0]], 0.5, 0.5), "row 1 has no capture"),
        (lambda: seen.Captures([[1, 2]], 0.5, 0.5), "row 0 has 2"),
        (lambda: seen.Captures([101, 11], 0.5, 0.5), "leading zeros"),
        (lambda: seen.Broods([3], "life.f").simulate(key=KEY), "dp.simulate_data"),
        (lambda: dp.Regression(1.5, 0.0, [1.0], "logit"), "baseline must be"),
        (lambda: dp.Regression(0.5, 0.0, [[1.0, 2.0]], "logit"), "each of 2 covariates"),
        (
            lambda: dp.demography.BirthDeath(dp.Regression(0.5, 1.0, [0, 1], "log"), 0.1),
            r"birth\[1\] must be",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(dp.InputError, match=message):
        make()


def test_a_regression_on_several_covariates_keeps_a_matrixs_zeros():
    covariates, base = np.array([[1.0, 0.0], [-1.0, 2.0]]), np.array([[0.0, 2.0], [0.0, 0.0]])
    rate = dp.Regression(base, [0.1, 0.3], covariates, "log")
    np.testing.assert_allclose(rate.values, np.exp([0.1, 0.5])[:, None, None] * base)
    run = dp.project(dp.Model(life=dp.demography.Stages(np.diag([0, 1]), rate)), [0, 10], 2)
    np.testing.assert_allclose(run.counts[1:, 0, 0, 0], 20 * np.exp([0.1, 0.5]), rtol=1e-5)
