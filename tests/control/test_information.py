"""The value of information, against tables worked by hand and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import diffpop as dp
from diffpop.control import information_from_payoffs, value_of_information

KEY = jax.random.key(0)


def test_the_published_table():
    found = information_from_payoffs({"bold": [135, 55], "safe": [100, 100]})
    assert (found.action, found.objective.value, found.perfect.value) == ("safe", 100, 17.5)


def test_partial_information_with_weights():
    payoffs = {"a": [10, 0, 4, 2], "b": [3, 3, 5, 5]}
    about = {"row": ["x", "x", "y", "y"], "column": [0, 1, 0, 1], "nothing": [True] * 4}
    found = information_from_payoffs(payoffs, [1, 1, 1, 5], about)
    assert found.action == "b"
    assert found.table().value.tolist() == pytest.approx([7 / 8, 4 / 8, 6 / 8, 0])


def test_pandas_labels_are_matched_and_numbers_can_be_labels():
    payoffs = pd.DataFrame({"a": [10, 0], "b": [4, 4]}, ["wet", "dry"])
    assert information_from_payoffs(payoffs, pd.Series({"dry": 0.1, "wet": 0.9})).action == "a"
    with pytest.raises(dp.InputError, match="weights is for the states"):
        information_from_payoffs(payoffs, pd.Series({"dry": 0.1, "damp": 0.9}))
    sites = np.arange(400) // 10
    found = information_from_payoffs({"a": sites % 2, "b": 1 - sites % 2}, about={"site": sites})
    assert found.partial["site"].value == pytest.approx(0.5)


def test_continuous_doubts_and_one_that_does_not_matter():
    x, y, z = norm.rvs(size=(3, 4000), random_state=0)
    payoffs = {"act": 2 * x + y, "wait": np.zeros(4000)}
    found = information_from_payoffs(payoffs, about={"x": x, "xy": np.stack([x, y], 1), "z": z})
    exact = norm.pdf(0) * np.array([5**0.5, 2, 5**0.5, 0])
    np.testing.assert_allclose(found.table().value, exact, atol=0.05)


class Season(dp.Process):
    growth: float = 1.0
    sd: float = 0.0

    def __call__(self, state, chance):
        return state.replace(state.counts * (self.growth + self.sd * chance.normal()))


def herd(season):
    return dp.Model(season=season, cull=dp.policy.Quota(30))


def valued(model, **options):
    usual = {"key": KEY, "minimize": lambda run: (run.total[-1] - 100) ** 2, "demographic": False}
    return value_of_information(model, 100, 1, **usual | options)


def test_tuned_policies_for_rival_models_gain_the_variance():
    rivals = [herd(Season(growth, 0.05)) for growth in (1.1, 1.3, 1.6)]
    about = {"fast": [False, False, True]}
    found = valued(rivals, tune="cull", weights=[1, 1, 2], about=about, replicates=4000)
    assert found.action == "best now"
    assert found.actions["best for model 2"]["cull"].number == pytest.approx(60, rel=0.01)
    assert found.objective.value == pytest.approx(475, rel=0.02)
    np.testing.assert_allclose(found.table().value, [450, 400], rtol=0.02)


QUOTAS = {n: {"cull": dp.policy.Quota(n)} for n in range(0, 61, 4)}


def test_draws_and_noise_that_is_not_mistaken_for_information():
    growth = 1.3 + 0.1 * norm.ppf((np.arange(200) + 0.5) / 200)
    sd = np.random.default_rng(0).uniform(0.1, 0.2, 200)
    found = valued(herd(dp.Draws(Season(growth, sd))), actions=QUOTAS)
    assert list(found.partial) == ["season.growth", "season.sd"]
    np.testing.assert_allclose(found.table().value, [102, 102, 0], atol=4)
    alike = valued(herd(dp.Draws(Season(np.full(200, 1.3), sd))), actions=QUOTAS, replicates=20)
    assert alike.perfect.value < 2 * alike.perfect.se


def test_a_limit_holds_given_what_is_known():
    limit = dp.Limit(lambda run: run.total[-1] < 100, 0.05)
    goal = {"minimize": None, "maximize": dp.control.total_yield("cull"), "limits": [limit]}
    found = valued([herd(Season(g, 0.05)) for g in (1.18, 1.5)], actions=QUOTAS, **goal)
    assert (found.action, found.perfect.value) == (8, pytest.approx(16))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": herd(Season())}, "no doubt to resolve"),
        ({"actions": None}, "Give tune, or two or more actions"),
        ({"actions": {1: dp.policy.Quota(1), 2: {}}}, r"actions\[1\] must be a dict"),
        ({"about": "season.grwth"}, "Did you mean 'season.growth'"),
        ({"about": "season.sd"}, "is the same in every"),
        ({"about": {"kind": ["a", "b", "c"]}}, "one entry for each of 2"),
        ({"iterations": 3}, "needs tune"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dp.InputError, match=message):
        valued(**{"model": [herd(Season(1.1)), herd(Season(1.2))], "actions": QUOTAS, **options})
