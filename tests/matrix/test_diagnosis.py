import numpy as np
import pytest

from diffpop import matrix as m
from diffpop.data.stage_matrix import StageMatrix


def test_breeders_that_decline_behind_the_growth_rate():
    A = StageMatrix([[0, 1, 0], [0.5, 0.3, 0], [0, 0.2, 0.95]], ["calf", "cow", "old"])
    found = m.diagnose(A)
    assert found.growth_rate == 0.95
    assert "The breeding stages, 'calf' and 'cow', decline at 0.872842" in str(found)
    assert (found.irreducible, found.ergodic, found.dead_ends) == (False, True, ("old",))


def test_two_sexes(great_fish):
    found = m.diagnose(great_fish.mm1)
    assert found.dead_ends == great_fish.mm1.stages[9:]
    assert (found.ergodic, found.period, found.warnings) == (False, 1, ())


@pytest.mark.parametrize(("ages", "period"), [([150], 150), ([100, 150], 50), ([149, 150], 1)])
def test_period_is_decided_on_the_graph(ages, period):
    A = np.diag([1e-9] * 149, -1)
    A[0, np.array(ages) - 1] = 1e-9
    found = m.diagnose(A)
    assert (found.irreducible, found.period, found.primitive) == (True, period, period == 1)


def test_survival_above_one_is_reported_and_not_refused():
    found = m.diagnose([[0.6, 0.3], [0.6, 0.6]], [[0, 1], [0, 0]])
    assert found.survival_above_one == ("stage 1",)
    assert "adds up to more than 1" in str(found)


def test_immortal_and_unreachable_stages():
    found = m.diagnose([[0, 0, 0], [0.5, 1, 0.2], [0, 0, 0.1]], [[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    assert (found.immortal, found.unreachable) == (("stage 2",), ("stage 3",))


def test_no_reproduction():
    found = m.diagnose([[0.9, 0], [0.1, 0.9]])
    assert found.repeated_root
    assert "No cycle of reproduction" in str(found)


def test_percentages_are_suspected():
    assert "percentages" in str(m.diagnose([[0, 0, 0.3], [80, 0, 0], [0, 90, 95]]))
    assert "percentages" not in str(m.diagnose([[0, 0, 30], [0.8, 0, 0], [0, 2, 0.9]]))
