"""Potential Biological Removal, against its formula and Wade's trials."""

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.policy import PotentialBiologicalRemoval, Survey


class Renewal(dp.Process):
    """Logistic growth of the animals that were there before the kill."""

    rate: float = dp.parameter(above=0)

    def __call__(self, state, chance):
        return state.replace(state.counts + self.rate * state.start * (1 - state.start / 1e4))


@pytest.mark.parametrize(
    ("rate", "cv", "expected"),
    [(0.04, 0.2, 0.493), (0.04, 0.8, 0.569), (0.12, 0.2, 0.501), (0.12, 0.8, 0.483)],
)
def test_wades_trials(rate, cv, expected):
    """The expected values are good to about 0.005, and these runs have an error of up to 0.002."""
    limit = PotentialBiologicalRemoval(rate, kill_cv=0.3)
    model = dp.Model(survey=Survey(cv, every=4), limit=limit, growth=Renewal(rate))
    runs = dp.simulate(model, 3000, 100, 50_000, key=jax.random.key(0), demographic=False)
    assert np.quantile(runs.total[:, -1], 0.05) / 1e4 == pytest.approx(expected, abs=0.01)


def limit_of(estimate, cv, rate=0.12):
    return estimate * np.exp(-0.842 * np.sqrt(np.log(1 + cv**2))) * rate / 2


def test_the_limit_and_its_cv_stand_until_the_next_survey():
    survey = Survey(dp.Schedule([0.3, 0.9, 0.5]), every=2)
    model = dp.Model(survey=survey, limit=PotentialBiologicalRemoval(0.12))
    first = limit_of(1000, 0.3)
    expected = [first, first, limit_of(1000 - 2 * first, 0.5)]
    np.testing.assert_allclose(dp.project(model, 1000, 3).removed["limit"], expected, rtol=1e-5)


def test_regions_pool_their_errors_unless_each_has_its_own_limit():
    def taken(rate):
        model = dp.Model(survey=Survey([[[0.2]], [[0.5]]]), limit=PotentialBiologicalRemoval(rate))
        return dp.project(model, np.reshape([600, 400], (2, 1, 1)), 1).removed["limit"][0]

    assert taken(0.12) == pytest.approx(limit_of(1000, np.hypot(120, 200) / 1000), rel=1e-5)
    apart = limit_of(600, 0.2) + limit_of(400, 0.5, 0.04)
    assert taken([[[0.12]], [[0.04]]]) == pytest.approx(apart, rel=1e-5)


def test_it_needs_a_survey():
    with pytest.raises(dp.InputError, match="needs a Survey earlier"):
        dp.project(dp.Model(limit=PotentialBiologicalRemoval(0.1)), 100, 1)
    with pytest.raises(dp.InputError, match="always acts on a Survey"):
        PotentialBiologicalRemoval(0.1, surveyed=False)
