"""What an [optimize] table means, short of running it."""

import jax.numpy as jnp
import numpy as np
import pytest

import diffpop as dp
from diffpop.control.tuned import find_tuned
from diffpop.scenario import _goals
from diffpop.scenario.bundled import bundled_names

PARK = {
    "format_version": 1,
    "population": {"initial": {"by_region": [30, 10]}, "regions": ["North", "South"]},
    "run": {"steps": 1},
    "risk": {"threshold": 5, "pseudo_extinction": {"adult_from": 0, "females": 4}},
    "process": [{"name": "removal", "type": "Quota", "number": 1}],
}


def park(**table):
    usual = {"tune": "removal", "maximize": "total_yield"}
    return dp.Scenario({**PARK, "optimize": usual | table}, "park.toml")


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_tables_tune_the_decision_and_not_its_circumstances(name):
    settings = dp.read_scenario(name).settings
    models = [plan.model for plan in _goals.rivals(settings, settings.optimize).values()]
    tuned = find_tuned(models, settings.optimize.tune, None, 1.0)
    assert [name.split(".")[1] for name in tuned.shapes] == ["rate"]


@pytest.mark.parametrize(
    ("limit", "happened", "text"),
    [
        ({}, False, "falling to 5 or fewer"),
        ({"threshold": 24}, True, "falling to 24 or fewer"),
        ({"threshold": 24, "event": "terminal"}, False, "ending with 24 or fewer"),
        ({"region": "North"}, False, "falling to 5 or fewer in North"),
        ({"region": "any"}, True, "falling to 5 or fewer in any region"),
        ({"event": "pseudo_extinction"}, False, "pseudo-extinction"),
        ({"event": "pseudo_extinction", "region": "South"}, True, "pseudo-extinction in South"),
    ],
)
def test_events(limit, happened, text):
    counts = np.reshape([[30.0, 10], [20, 4], [25, 9]], (3, 2, 1, 1))
    run = dp.Run(counts.sum((1, 2, 3)), {}, {}, {}, jnp.array(True), counts)
    scenario = park(limit=[{"at_most": 0.1, **limit}])
    settings = scenario.settings
    (made,) = _goals.limits(settings, settings.optimize, scenario.pseudo_extinction)
    assert (bool(made.statistic(run)), made.name) == (happened, f"the chance of {text}")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"tune": "remova"}, r"optimize\.tune: .*Did you mean 'removal'"),
        ({"maximise": "x"}, "Did you mean 'maximize'"),
        ({"maximize": "discounted_yield"}, r"optimize\.discount: .*needs this key"),
        ({"discount": 0.9}, "total_yield has no use for this key"),
        ({"limit": [{"at_most": 5}]}, r"optimize\.limit\[0\]\.at_most: .*equal to 1"),
        ({"limit": [{"at_most": 0.1, "region": "Nort"}]}, "Did you mean 'North'"),
        ({"frontier": [0.1]}, "needs an"),
        ({"max_size": 100}, "needs one unstructured population"),
        ({"alternatives": "Dry"}, "not a known alternative"),
        ({"bounds": {"removal": 3}}, r"optimize\.bounds\.removal: .*lowest, highest"),
    ],
)
def test_mistakes_name_their_key(table, message):
    with pytest.raises(dp.InputError, match=f"park.toml: .*{message}"):
        park(**table).optimize()


def test_a_scenario_without_the_table_says_so():
    with pytest.raises(dp.InputError, match="optimize: this table is needed"):
        dp.Scenario(PARK).optimize(10)
