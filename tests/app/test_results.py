"""The ranking of parameters gives the right numbers, under the form's names."""

import pytest

from diffpop.app._results import Request, causes, in_words
from diffpop.app._writing import document_of
from diffpop.scenario import Scenario

DWINDLING = """
format_version = 1
population = { initial = 3 }
run = { steps = 50, replicates = 4000 }

[[process]]
name = "growth"
type = "BirthDeath"
birth = 0
death = 0.02
birth_sd = 0
death_sd = 0
"""
HERD = """
format_version = 1
population = { initial = [[[4, 6], [3, 5]], [[1, 2], [1, 2]]], regions = ["Hill", "Vale"] }
run = { steps = 5 }

[[process]]
name = "life"
type = "AgeStructured"
survival = 0.8
births = [0, 0.9]
newborn_survival = { by_sex = [0.9, 0.8] }
female_fraction = { trend = [0.5, 0.6] }
newborn_crowding = { by_region = [5, 9] }

[[process]]
name = "cull"
type = "Quota"
number = { schedule = [[1, 2], [0, 0]], repeat = true }

[[process]]
name = "walk"
type = "Migration"
propensity = 0.1
attractivity = [1, 2]
"""


def test_the_elasticity_of_extinction_matches_its_closed_form(desk, x64, compilations):
    editor = desk(DWINDLING)

    def ranked():
        document = document_of(editor.draft)[0]
        return causes(Scenario(document), Request(document, "causes", 0, "extinction"))

    death, alive = ranked().loc["Death rate"], 0.98**50
    elasticity = 0.02 * 3 * 50 * 0.98**49 / (1 - alive)
    assert death["elasticity"] == pytest.approx(elasticity, abs=4 * death["elasticity_se"])

    compilations.clear()
    editor.set("/Risk/threshold", "1")
    at_most_one = (1 - alive) ** 3 + 3 * alive * (1 - alive) ** 2
    found = ranked().attrs
    assert found["mean"] == pytest.approx(at_most_one, abs=4 * found["mean_se"])
    assert compilations == []


def test_parameters_are_named_as_in_the_form(desk):
    draft = desk(HERD).draft
    names = {
        "life.survival[1, 0]": "Survival, males, class 1",
        "life.births[1]": "Births, class 2",
        "life.newborn_survival[1, 0]": "Newborn survival, males",
        "life.newborn_crowding[1, 0, 0]": "Crowding of the young, Vale",
        "life.female_fraction[3]": "life.female_fraction[3]",
        "cull.number[0, 1]": "Cull: Animals to take, class 2, step 1 of the cycle",
        "walk.connectivity[1, 0]": "Walk: Connectivity, Vale to Hill",
        "walk.attractivity[1]": "Walk: Attractivity, Vale",
        "initial[1, 0, 1]": "Animals at the start, Vale, females, class 2",
    }
    assert {row: in_words(draft, 0, row) for row in names} == names
