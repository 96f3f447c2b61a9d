"""The form holds any scenario, writes what was typed, and puts each mistake at its field."""

import dataclasses

import jax
import numpy as np
import pytest

import diffpop as dp
from diffpop.app._entries import typed_number
from diffpop.app._fields import TABS, Field
from diffpop.app._form import Layout
from diffpop.app._jobs import Outcome
from diffpop.app._results import Results
from diffpop.app._writing import document_of, placed
from diffpop.scenario import Scenario, ScenarioError
from diffpop.scenario.bundled import bundled_names
from diffpop.scenario.reader import parse_scenario

LIFE = "life/AgeStructured"
HERD = """
format_version = 1
population = { initial = [[[4, 6], [3, 5]], [[1, 2], [1, 2]]], regions = ["Hill", "Vale"] }
run = { steps = 5, replicates = 100 }

[[process]]
name = "life"
type = "AgeStructured"
survival = 0.8
births = [0, 0.9]
newborn_survival = 0.9
female_fraction = 0.5
"""
# What the form has no field of its own for, or must not take apart.
UNUSUAL = (
    HERD
    + """
max_litter = "none"
male_maturity = [0, 1]
newborn_crowding = { trend = [50, 20] }
capacity_cv = 0.1
region_correlation = [[1, 0.5], [0.5, 1]]

[[process]]
name = "cull"
type = "Quota"
number = [2, 1]
classes = [1, 0]

[[process]]
name = "release"
type = "Stocking"
number = { schedule = [2, 0, 0], repeat = true }
sex = "female"
classes = 1
regions = [1]
below = 30

[[process]]
name = "move"
type = "Translocation"
routes = [[0, 1]]
number = 1

[[alternative]]
name = "Reordered"
without = ["release"]
initial = [[[9, 9], [9, 9]], [[0, 0], [0, 0]]]
process = [
    { name = "move", before = "life" },
    { name = "life", max_litter = 2, capacity_cv = "none", newborn_variation = 0.2 },
    { name = "cull", type = "Proportional", rate = { by_sex = [0, 0.1] } },
    { name = "harvest", type = "Escapement", level = 40, after = "cull" },
    { name = "migration", type = "Migration", propensity=0.1, attractivity=[1, 3], after = "life" },
]
"""
)
LOGISTIC = """
format_version = 1
population = { initial = 35 }
run = { steps = 5, demographic = false }
process = [{ name = "growth", type = "Growth", law = { type = "Logistic", r = 0.1, K = 50 } }]
alternative = [{ name = "Larger", process = [{ name = "growth", law = { K = 80 } }] }]
"""


def assert_same_process(one, other, name):
    """Equal, where an array may have been spelt out along the axes that it was spread over."""
    assert type(one) is type(other)
    for field in dataclasses.fields(one):
        first, second = getattr(one, field.name), getattr(other, field.name)
        if field.name in ("weights", "connectivity") and first is None:
            first = 1.0
        if field.name == "attractivity" and first is not None:
            first, second = first.ravel(), second.ravel()
        if isinstance(first, np.ndarray | float):
            if field.name in ("number", "level"):
                assert np.size(first) == np.size(second)  # Their shape says what is pooled.
            assert np.all(first == second), (name, field.name)
        else:
            assert jax.tree.structure(first) == jax.tree.structure(second), (name, field.name)
            assert jax.tree.all(jax.tree.map(np.array_equal, first, second)), (name, field.name)


def written(editor):
    document, mistakes = document_of(editor.draft)
    assert mistakes == []
    return document


def objection(editor):
    """The scenario's own mistake, as the form shows it."""
    document = written(editor)
    with pytest.raises(ScenarioError) as caught:
        Results().report(document)
    mistake = placed(editor.draft, document, caught.value)
    places = editor.places(editor.request(), Outcome(editor.request(), error=caught.value))
    assert 'data-standing="stopped"' in places["standing"]
    return mistake.variant, str(mistake.key), mistake.message


@pytest.mark.parametrize(
    "source", [*bundled_names(), UNUSUAL, LOGISTIC], ids=[*bundled_names(), "unusual", "law"]
)
def test_a_scenario_survives_the_form(desk, source):
    before = parse_scenario(source) if "\n" in source else dp.read_scenario(source)
    editor = desk(before)
    after = Scenario(written(editor) | editor.draft.others)
    assert after.names == before.names
    for table in ("title", "description", "run", "risk", "optimize"):
        assert getattr(after.settings, table) == getattr(before.settings, table)
    for variant, name in enumerate(before.names):
        assert np.array_equal(after.initial(name), before.initial(name))
        assert list(after.model(name)) == list(before.model(name))
        for process in before.model(name):
            assert_same_process(before.model(name)[process], after.model(name)[process], process)
        for editor.tab in TABS:
            editor.variant = variant
            assert "aria-invalid" not in editor.places(None, Outcome())["editor"]


def test_an_alternative_follows_the_baseline_except_where_it_was_changed(desk):
    editor = desk(HERD)
    editor.do("add")
    assert Scenario(written(editor)).names == ("Baseline", "Alternative 1")
    editor.set(f"{LIFE}/newborn_survival", "0.5")
    editor.set("/Run/steps", "7")
    editor.do("variant", value="0")
    editor.set(f"{LIFE}/newborn_survival", "0.7")
    editor.set(f"{LIFE}/female_fraction", "0.6")
    scenario = Scenario(written(editor))
    life = scenario.model("Alternative 1").life
    assert (life.newborn_survival, life.female_fraction) == (0.5, 0.6)
    assert (scenario.model().life.newborn_survival, scenario.settings.run.steps) == (0.7, 7)
    editor.do("reset", variant="1", field=f"{LIFE}/newborn_survival")
    assert Scenario(written(editor)).model("Alternative 1").life.newborn_survival == 0.7
    editor.do("remove", variant="1")
    assert "alternative" not in written(editor)
    editor.do("undo")
    assert len(written(editor)["alternative"]) == 1


def test_nothing_typed_is_lost_to_a_switch_or_a_smaller_structure(desk):
    editor = desk(HERD)
    editor.switch(f"{LIFE}/oldest_crowding")
    editor.switch(f"{LIFE}/oldest_crowding", axis="r")
    editor.set(f"{LIFE}/oldest_crowding", "30")
    editor.set(f"{LIFE}/oldest_crowding", "12", "1,0,0")
    whole = written(editor)
    assert whole["process"][0]["oldest_crowding"] == {"by_region": [30, 12]}
    editor.switch(f"{LIFE}/oldest_crowding", False)
    for axis in "rsc":
        editor.set(f"/Shape/{axis}", "1")
    assert written(editor)["population"] == {"regions": ["Hill"], "initial": 4}
    assert "oldest_crowding" not in written(editor)["process"][0]
    editor.set("/Shape/c", "many")
    assert editor.request() is None
    for axis in "rsc":
        editor.set(f"/Shape/{axis}", "2")
    editor.switch(f"{LIFE}/oldest_crowding")
    assert written(editor) == whole


def test_harvests_and_their_order(desk):
    editor = desk(HERD)
    editor.switch("harvest/Quota/")
    editor.set("harvest/Quota/number", "2", "1,1,0")
    editor.do("harvest")
    editor.set("random harvest 2/Quota/number", "3")
    editor.set("random harvest 2/Quota/sex", "male")
    editor.set("random harvest 2/Quota/classes", "false")
    editor.set("random harvest 2/Quota/every", "2")
    editor.do("earlier", field="harvest/Quota/")
    model = Scenario(written(editor)).model()
    assert list(model) == ["harvest", "life", "random harvest 2"]
    assert model.harvest.number.tolist() == [[[0, 0], [0, 0]], [[0, 0], [2, 0]]]
    random = model["random harvest 2"]
    assert (random.sex, random.classes, random.number.values.tolist()) == ("male", (1,), [3, 0])
    # With no males left, the quota must not pass to the females unseen.
    editor.set("/Shape/s", "1")
    assert objection(editor)[1].startswith("random harvest 2/Quota/")


def test_no_slider_changes_the_form_of_a_model(desk):
    """A program is compiled for each structure and set of shapes, so these must stay."""
    editor = desk(HERD)
    draft = editor.draft
    for key, entry in draft.variants[0].entries.items():
        entry.on = True
        entry.cells = {
            c: text or "1" * (draft.field(key).kind == "number") for c, text in entry.cells.items()
        }
    forms, moved = set(), set()
    for end in ("min", "max"):
        for tab in TABS:
            for group in Layout(draft, 0, []).groups(tab):
                for item in filter(lambda item: item.slider, group.items):
                    moved.add(item.key.name)
                    for box in item.boxes.values():
                        editor.set(str(item.key), str(item.slider[end]), box.cell)
        scenario = Scenario(written(editor))
        leaves, structure = jax.tree.flatten((scenario.model(), scenario.pseudo_extinction))
        forms.add((structure, *((leaf.shape, leaf.dtype) for leaf in leaves)))
    assert len(forms) == 1
    assert moved >= {"newborn_crowding", "oldest_crowding", "male_crowding", "newborn_variation"}
    assert moved >= {"propensity", "attractivity", "number", "females", "males", "threshold"}


@pytest.mark.parametrize(
    ("field", "text", "place", "words"),
    [
        (f"{LIFE}/births", "1.5", f"{LIFE}/births", "“Largest litter” is 1"),
        ("/Run/steps", "0", "/Run/steps", "1"),
        ("/Run/replicates", "100000000", "/Run/replicates", "up to 50,000,000 replicates"),
        ("/Shape/regions", "Vale", "/Shape/regions", "a name of its own"),
        ("/Name/name", "x" * 99, "/Name/name", "80"),
        (f"{LIFE}/female_fraction", None, f"{LIFE}/female_fraction", "two sexes"),
    ],
)
def test_the_scenarios_objections_are_placed_at_their_fields(desk, field, text, place, words):
    editor = desk(HERD)
    editor.switch(field, False) if text is None else editor.set(field, text)
    variant, key, message = objection(editor)
    assert (variant, key) == (0, place)
    assert words in message


def test_a_mistake_in_an_alternative_is_shown_there_only(desk):
    editor = desk(HERD)
    editor.do("add")
    editor.switch(f"{LIFE}/autocorrelation")
    assert objection(editor)[:2] == (1, f"{LIFE}/autocorrelation")
    editor.set(f"{LIFE}/survival", "<b>", "0,1,1")
    editor.tab = "rates"
    places = editor.places(None, Outcome())
    assert "Males, class 2: “&lt;b&gt;” is not a number." in places["editor"]
    assert "Alternative 1 › Life table › Survival" in places["standing"]
    editor.do("variant", value="0")
    assert "aria-invalid" not in editor.places(None, Outcome())["editor"]


def test_a_scenario_too_large_for_the_form_is_refused(desk):
    with pytest.raises(dp.InputError, match="diffpop simulate"):
        desk(LOGISTIC.replace("35", f"{{ by_region = {[35] * 21} }}"))


@pytest.mark.parametrize(
    ("text", "value"), [("0,25", 0.25), ("1.125", 1.125), (" 2 230 ", 2230), ("1e-05", 1e-5)]
)
def test_numbers_as_they_are_typed(text, value):
    assert typed_number(text, Field("")) == value


@pytest.mark.parametrize("text", ["", "1,125", "nan", "1e999", "5%", "two"])
def test_text_that_is_not_one_number_is_refused(text):
    with pytest.raises(dp.InputError):
        typed_number(text, Field(""))
