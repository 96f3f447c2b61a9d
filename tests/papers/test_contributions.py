import numpy as np
import pytest

import diffpop as dp
from diffpop.papers import variance_components

SURVEYS = dp.Surveys([0, 1, 2], [4, 5, 3], removals=[0, 0, 2], survey_at=1.0)
TIME = [0] * 4 + [1] * 5
SURVIVED, OFFSPRING = [1, 1, 1, 0, 1, 1, 1, 1, 0], [1, 1, 0, 0, 1, 0, 0, 0, 0]


def test_equation_28_by_hand():
    found = variance_components(SURVEYS, TIME, SURVIVED, OFFSPRING, r=0.0)
    np.testing.assert_allclose(found.yearly["demographic"], [11 / 12, 1 / 2])
    np.testing.assert_allclose(found.yearly["environmental"], [1 / 16 - 11 / 48, -1 / 10])
    parts = [found.survival, found.fecundity, found.covariance, found.demographic]
    assert parts == pytest.approx(np.array([1.55, 1.8, 1.4, 4.75]) / 7)
    assert "use 0 for the environment" in str(found)


def test_it_recovers_both_variances():
    random, counts, removed, records = np.random.default_rng(0), [60], [0], []
    for year in range(600):
        alive = random.random(counts[-1]) < 0.9
        young = random.random(counts[-1]) < random.choice([0.15, 0.35])
        records.append([np.full(counts[-1], year), alive, young])
        removed.append(max(alive.sum() + young.sum() - 60, 0))
        counts.append(alive.sum() + young.sum() - removed[-1])
    surveys = dp.Surveys(range(601), counts, removals=removed, survey_at=1.0)
    found = variance_components(surveys, *np.hstack(records))
    assert [found.survival, found.fecundity] == pytest.approx([0.09, 0.1775], abs=0.005)
    assert found.environmental == pytest.approx(0.01, abs=3 * found.environmental_se)
    assert found.environmental_se < 0.001


@pytest.mark.parametrize(
    ("time", "survived", "message"),
    [
        (TIME[1:], SURVIVED, "one entry a record"),
        (TIME, [0.5] * 9, r"survived\[0\] must be 0 or 1"),
        ([0] * 9, SURVIVED, "9 records for 0, when 4 animals"),
        ([*TIME[:-1], 2], SURVIVED, r"Record 9 \(time 2\) needs a census at 3"),
    ],
)
def test_bad_records_are_named(time, survived, message):
    with pytest.raises(dp.InputError, match=message):
        variance_components(SURVEYS, time, survived, OFFSPRING)
