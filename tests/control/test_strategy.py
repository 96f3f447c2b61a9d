"""The closed loop, against the exact chain, closed forms and a rule written both ways."""

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.policy import Escapement, Proportional, Quota, Survey

KEY = jax.random.key(0)
NDUMU = dp.Model(growth=dp.demography.BirthDeath(birth=0.14, death=0.08))


def test_a_quota_has_the_risk_of_the_exact_chain():
    found = dp.evaluate_strategy(
        NDUMU, 35, 50, 4000, survey=Survey(0.2), rule=Quota(2), floor=0, key=KEY
    )
    assert found.risk.value[-1] == pytest.approx(0.46511, abs=3 * found.risk.se[-1])
    assert found.table().loc["risk", "se"] == found.risk.se[-1]


def test_a_biased_count_takes_too_many_from_the_rules_start():
    truth = dp.Model(growth=dp.demography.Growth(dp.growth.Exponential(np.log(1.25))))
    rule, survey = Proportional(0.2, surveyed=True), Survey(bias=1.5)
    found = dp.evaluate_strategy(
        truth, 8000, 6, 2, survey=survey, rule=rule, history=2, past=Quota(1600), key=KEY
    )
    path = 8000 * 0.875 ** np.arange(7)
    np.testing.assert_allclose(found.runs.total[0], [8000, 8000, *path])
    assert found.risk.value.tolist() == [0] * 6 + [1]
    assert found.median_yield.value == pytest.approx(0.3 * path[:-1].mean())
    assert found.final.value == pytest.approx(0.875**6)
    assert found.variation.value == pytest.approx((path[0] - path[-2]) / path[:-1].sum())


def test_a_function_sees_the_record_alone_and_does_as_the_same_rule_does():
    seen = []

    def ceiling(record):
        seen.append(record)
        return max(record.count[-1] - 40, 0)

    start = dp.Draws([35, 50, 60])
    common = {"survey": Survey(0.2), "history": 3, "past": Quota(1), "key": KEY}
    ours = dp.evaluate_strategy(NDUMU, start, 5, 20, rule=ceiling, **common)
    built_in = dp.evaluate_strategy(
        NDUMU, start, 5, 20, rule=Escapement(40, surveyed=True), **common
    )
    np.testing.assert_array_equal(ours.runs.total, built_in.runs.total)
    assert ours.mean_yield.value > 1

    last = seen[-1]
    assert (len(seen), last.survey_at, last.time.tolist()) == (100, 0, list(range(8)))
    assert last.removals.tolist() == [1, 1, 1, *ours.runs.removed["rule"][-1, 3:7].tolist(), 0]
    np.testing.assert_allclose(last.se, 0.2 * last.count)
    assert (
        0.1
        < np.std(
            [
                np.log(r.count[-1] / n)
                for r, n in zip(seen, ours.runs.total[:, 3].tolist(), strict=False)
            ]
        )
        < 0.3
    )


def test_a_decision_stands_until_the_next():
    survey = Survey(every=2)
    found = dp.evaluate_strategy(
        NDUMU, 500, 7, 2, survey=survey, rule=lambda r: r.made.sum(), every=3, key=KEY
    )
    assert found.runs.removed["rule"][0].tolist() == [1, 1, 1, 2, 2, 2, 4]
    with pytest.raises(dp.InputError, match=r"removal \(replicate 0, step 0\)"):
        dp.evaluate_strategy(NDUMU, 500, 7, 2, survey=survey, rule=lambda r: -1, key=KEY)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rule": Escapement(40)}, "would see the truth"),
        ({"rule": Quota(1, threshold=40)}, "would see the truth"),
        ({"rule": Survey()}, "rule must be a removal rule"),
        ({"survey": 0.2}, "survey must be"),
        ({"past": Quota(1)}, "needs a history"),
        ({"every": 2}, "every is for a function"),
        ({"floor": 50}, "floor must be"),
    ],
)
def test_bad_requests_are_named(changes, message):
    asked = {"survey": Survey(), "rule": Quota(1), "key": KEY} | changes
    with pytest.raises(dp.InputError, match=message):
        dp.evaluate_strategy(NDUMU, 35, 5, 10, **asked)
