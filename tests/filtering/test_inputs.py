import jax
import numpy as np
import pytest

import diffpop as dp

seen = dp.observation
NAN = np.nan
MODEL = dp.Model(growth=dp.demography.BirthDeath(0.14, 0.08), cull=dp.policy.Quota(2))
CENSUS = seen.Normal([50, 52, 55], 3.0)


def culled(state):
    return state.removed["cull"].sum()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([50, 52], "data must be a dict"),
        ({"n": [50, 52]}, r"data\['n'\] must be one of dp.observation"),
        ({"n": CENSUS, "young": seen.Poisson([1, 2])}, "young has 2 values, but n has 3"),
        ({"n": seen.Poisson([NAN, NAN])}, "n has no values"),
        (
            {"n": seen.Poisson([1, 2], of=lambda s: s.counts[0, 0, 1])},
            r"n: of: index 1 .*\(1, 1, 1\)",
        ),
        ({"n": seen.Poisson([1, 2], of=lambda s: s.count)}, "n: of: .*'count'"),
        ({"initial": CENSUS}, "names the starting counts"),
        ({"n": seen.Normal(np.ones((3, 2)), 1.0)}, r"n: values has shape \(2,\).* the total"),
        ({"n": seen.Normal([1, 2, 3], [1.0, 2.0])}, r"n: sd has shape \(2,\)"),
        (
            {"n": seen.Binomial([1, 2, 3], dp.Schedule([0.5, 0.5]))},
            "n: detection has a Schedule of 2.* time 2",
        ),
        (
            {"bag": seen.Exact([2, 2, NAN], of=culled)},
            "bag sees what happened in a step.* NaN first",
        ),
        (
            {"bag": seen.Exact([NAN, 2], of=lambda s: s.removed["hunt"])},
            r"bag: of: .*'hunt'.*\['cull'\]",
        ),
        (
            {"n": seen.Binomial([1, 2], "growth.brith")},
            "n.detection: .*Did you mean 'growth.birth'",
        ),
        ({"n": seen.Binomial([1, 2], "growth.birth[1]")}, r"no growth.birth\[1\]"),
        ({"n": seen.Binomial([1, 2], lambda model: model.growth.birth)}, r"by name, as in p\["),
        (
            {"n": seen.Binomial([1, 2], "cull.number")},
            "n.detection, which is shared, must be .* at most 1",
        ),
        (
            {"radio": seen.KnownFates([[3, 1], [2, 2]], [0.5, 0.6])},
            "radio: chances has shape.*Schedule",
        ),
        ({"radio": seen.KnownFates([[3, 0], [2, 2]], 1.0)}, "radio: row 1 is impossible"),
        ({"nests": seen.Broods([3, 1], [2.0, 3.0])}, "nests: .*age="),
        (
            {"marked": seen.Captures(["111"], dp.Schedule([0.5]), 0.5)},
            "marked: survival has 1 steps",
        ),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(dp.InputError, match=message):
        dp.log_likelihood(MODEL, 50, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["growth.brith"]}, "free must be one of .*Did you mean 'growth.birth'"),
        ({"free": ["n.values"]}, "not 'n.values'"),
        ({"free": ["n.catchability"]}, "needs a starting number"),
        ({"free": []}, "free must be a list of names"),
        ({"method": "particles"}, "Did you mean 'particle'"),
        ({"method": "particle"}, "needs a key"),
        ({"particles": 100}, "no effect"),
        ({"optimizer": "adam"}, "optax"),
        ({"initial": dp.Draws([50, 60])}, "dp.Start"),
        ({"initial": -5}, "initial must be"),
        ({"model": None}, "n sees the population"),
        (
            {"model": MODEL | {"cull": dp.policy.Quota(dp.Schedule([1]))}},
            "cull has a Schedule of 1",
        ),
    ],
)
def test_bad_options_are_named(options, message):
    given = {"model": MODEL, "initial": 50, "data": {"n": CENSUS}, "free": "growth.birth"}
    with pytest.raises(dp.InputError, match=message):
        dp.fit_model(**given | options)


def test_under_a_transformation_bad_data_give_nan():
    @jax.jit
    @jax.vmap
    def loglik(counts, bag):
        data = {"n": seen.Poisson(counts), "bag": seen.Normal(bag, 1.0, of=culled)}
        return dp.log_likelihood(MODEL, 50, data)

    counts = np.array([[50, 52, 55], [50, -1, 55], [50, 52.5, 55], [50, 52, 55]])
    found = loglik(counts, np.array([[NAN, 2, 2]] * 3 + [[2, 2, 2]]))
    assert np.isnan(found).tolist() == [False, True, True, True]


def test_simulated_data_keep_the_design_and_follow_the_first_replicate():
    plan = {
        "n": seen.Exact([0, NAN, 0, 0]),
        "bag": seen.Exact([NAN, 0, 0, 0], of=culled),
        "marked": seen.Captures(
            ["100", "010"], lambda p: 1 - p["growth.death"], 1.0, animals=[500, 2]
        ),
    }
    key = jax.random.key(3)
    new, runs = dp.simulate_data(MODEL, 50, plan, key=key), dp.simulate(MODEL, 50, 3, 1, key=key)
    np.testing.assert_array_equal(new["n"].values, np.where([1, 0, 1, 1], runs.total[0], NAN))
    np.testing.assert_array_equal(new["bag"].values, [NAN, 2, 2, 2])
    assert new["marked"].values[:500].mean(0) == pytest.approx([1, 0.92, 0.92**2], abs=0.05)
    assert new["marked"].values[500:, :2].tolist() == [[0, 1]] * 2
    assert np.isfinite(jax.jit(dp.log_likelihood, static_argnums=1)(MODEL, 50, new))


def test_observe_sees_what_the_processes_did():
    observe = {"bag": culled, "calves": lambda state: state.births["growth"]}
    run = dp.project(MODEL, 50, 2, observe=observe)
    assert run.observed["bag"].tolist() == [0, 2, 2]
    assert run.observed["calves"].tolist() == pytest.approx([0, 7, 0.14 * 51])
