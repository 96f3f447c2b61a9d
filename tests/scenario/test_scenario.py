import codecs
import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import openpyxl
import pytest

import diffpop as dp
from diffpop import demography as nature
from diffpop import policy
from diffpop.scenario import ScenarioError
from diffpop.scenario.bundled import bundled_names, copy_bundled
from diffpop.scenario.processes import Network
from diffpop.scenario.reader import parse_scenario

VERSION_1 = Path(__file__).parents[1] / "released" / "scenario_1" / "scenario.toml"
SMALL = """\
format_version = 1
[population]
initial = 35
[run]
steps = 5
[[process]]
name = "growth"
type = "BirthDeath"
birth = 0.14
death = 0.08
[[alternative]]
name = "Cull"
[[alternative.process]]
name = "cull"
type = "Quota"
number = 2
before = "growth"
"""


def assert_same(model, expected):
    assert jax.tree.structure(model) == jax.tree.structure(expected)
    for found, value in zip(jax.tree.leaves(model), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, np.asarray(value, float), strict=True)


@pytest.fixture(scope="module")
def scenario():
    return dp.read_scenario(VERSION_1)


def test_a_version_1_file_keeps_its_meaning(scenario):
    sky = nature.Weather(autocorrelation=0.3, region_correlation=[[1, 0.5], [0.5, 1]])
    life = {
        "survival": [[0.9, 0.95, 0.7], [0.8, 0.9, 0.6]],
        "births": [0, 0.4, 0.8],
        "weights": [[0.5, 1, 1]] * 2,
        "newborn_survival": dp.Schedule([0.8, 0.7, 0.6]),
        "female_fraction": 0.6,
        "male_maturity": 1,
        "max_litter": None,
        "oldest_crowding": [[80], [70]],
        "survival_crowding": 500,
        "abruptness": 3,
        "newborn_variation": 0.5,
        "capacity_cv": 0.2,
        "weather": True,
    }
    bulls = {"sex": "male", "classes": [1, 2], "regions": 0, "counted": "selected"}
    expected = {
        "Ages": dp.Model(
            sky=sky,
            life=nature.AgeStructured(**life, newborn_crowding=[[[30]], [[60]]], male_crowding=25),
        ),
        "Managed": dp.Model(
            sky=sky,
            grass=nature.Resource(2, 3, 0.5, 0.01, 30, limitation_cv=0.1),
            life=nature.AgeStructured(**life, newborn_crowding=40, resource=True),
            count=policy.Survey(0.2, 0.9, every=2),
            bulls=policy.Quota(dp.Schedule([2, 0], True), threshold=3, surveyed=True, **bulls),
            drift=nature.Migration([0, 0.2, 0], [[1, 0.5], [0, 1]], [1, 2], avoid_crowding=True),
        ),
        "Stages": dp.Model(
            stages=nature.Stages(
                [[0, 0], [0.5, 0.8]], [[0, 0.6], [0, 0]], max_litter=[0, 1], survival_sd=0.05
            ),
            years=nature.YearlyStages(
                [0.9 * np.eye(2), 0.5 * np.eye(2)],
                np.zeros((2, 2, 2)),
                transitions=[[0.8, 0.5], [0.2, 0.5]],
            ),
            pairs=nature.BirthDeath(0.14, 0.08, 40, 0.01, 0.014, 0.008, correlation=-0.5),
            fire=nature.Catastrophe(0.1, [0.3, 0.1]),
        ),
        "Rules": dp.Model(
            life=nature.Growth(dp.growth.ThetaLogistic(0.1, 50, 2), "euler", 0.05),
            hunt=policy.Proportional(0.02),
            share=policy.ThresholdSlope(30, 0.2, 3),
            ceiling=policy.Escapement(45),
            release=policy.Stocking(2, 0.1, 25, regions=1, sex="female", classes=1),
            move=policy.Translocation([(0, 1)], 1, mortality=0.1),
            network=policy.Feedback(Network([np.eye(12)[-1:]], [np.array([-2.0])]), 10, 0.2),
        ),
    }
    assert scenario.names == tuple(expected)
    for name, model in expected.items():
        assert_same(scenario.model(name), model)
    assert scenario.initial().sum((1, 2)).tolist() == [28, 24]
    assert scenario.initial("Stages").ravel().tolist() == [10, 20, 5, 0]
    assert_same(scenario.pseudo_extinction, dp.risk.PseudoExtinction(1, females=2, adults=5))
    run = scenario.settings.run
    assert (run.seed, run.years_per_step, scenario.settings.risk.threshold) == (7, 0.5, 2)


def test_a_scenario_survives_a_save_and_load(scenario, tmp_path):
    scenario.save(tmp_path / "copy.toml")
    copy = dp.read_scenario(tmp_path / "copy.toml")
    assert (copy, copy.to_text()) == (scenario, scenario.to_text())
    assert all(eqx.tree_equal(copy.model(name), scenario.model(name)) for name in scenario.names)
    with pytest.raises(dp.InputError, match=r"already holds copy\.toml"):
        scenario.save(tmp_path / "copy.toml")


def test_awkward_text_and_every_digit_survive():
    document = parse_scenario(SMALL).to_dict() | {"title": 'Ü "a" \\ \n[run] # \t 犀'}
    document["process"][0]["birth"] = 0.1 + 0.2
    assert parse_scenario(dp.Scenario(document).to_text()).to_dict() == document


def test_any_built_in_model_can_be_added_as_an_alternative(scenario):
    backwards = dp.Model(**{name: scenario.model("Rules")[name] for name in ("network", "life")})
    for model in (scenario.model(), scenario.model("Managed"), backwards):
        assert_same(scenario.with_alternative("New", model).model("New"), model)

    class Own(policy.Quota):
        pass

    with pytest.raises(dp.InputError, match="Own is not one"):
        scenario.with_alternative("New", dp.Model(own=Own(1)))


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + SMALL.replace("\n", "\r\n").encode(),
        SMALL.replace("\n", "\r").encode(),
        SMALL.encode("utf-16"),
    ],
    ids=["windows", "old mac", "utf-16"],
)
def test_files_as_editors_save_them(content):
    assert parse_scenario(content) == parse_scenario(SMALL)


def test_an_encoding_is_never_guessed_silently():
    text = f'title = "Réserve élevée à côté"\n{SMALL}'
    with pytest.warns(dp.DiffpopWarning, match="read as cp1252"):
        assert parse_scenario(text.encode("cp1252")) == parse_scenario(text)
    with pytest.raises(dp.InputError, match=r"line 1 .* Save the file as UTF-8\.$"):
        parse_scenario(b"#\xff " + text.encode())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("birth =", "brith =", r"process\['growth'\].brith: .*Did you mean 'birth'"),
        ("steps =", "step =", "run.step: .*Did you mean 'steps'"),
        ("[population]", "[Population]", "Did you mean 'population'"),
        ('"BirthDeath"', '"birth_death"', r"\.type: .*Did you mean 'BirthDeath'"),
        ("number", "numbers", r"alternative\['Cull'\].process\['cull'\].numbers: .*'number'"),
        ('before = "growth"', 'before = "growht"', "before: .*Did you mean 'growth'"),
        ('before = "growth"', 'befor = "growth"', "befor: .*Did you mean 'before'"),
        ('type = "Quota"', 'typ = "Quota"', "typ: .*Did you mean 'type'"),
        ('name = "growth"', 'Name = "growth"', "Name: .*Did you mean 'name'"),
        ('before = "growth"', "", 'as in after = "growth"'),
        ('name = "Cull"', 'name = "Cull"\nwithout = ["grow"]', "without: .*Did you mean 'growth'"),
        ('name = "Cull"', 'name = "Baseline"', "the baseline, has this name"),
        ("number = 2", "number = { shedule = [1] }", "Did you mean 'schedule'"),
        ("number = 2", "number = { schedule = [1, 2] }", "2 steps, but the run has 5"),
        ("number = 2", "number = [1, 2]", r"\['cull'\].number: number has shape"),
        ("number = 2", "number = true", "finite number, not true"),
        ("death = 0.08", "", r"\.death: a BirthDeath needs this key"),
        ("death = 0.08", "death = 8", r"\.death: .*must be"),
        ("death = 0.08", "death = nan", r"\.death: this must be a finite number"),
        ("death = 0.08", "death = 0,08", "line 10.*decimals with a point"),
        ("death = 0.08", "death = 8%", "as a fraction"),
        ("death = 0.08", "death = 2 / 25", "Sums are not worked out"),
        ("death = 0.08", 'death = "2 / 25"', "Sums are not worked out"),
        ('"BirthDeath"', '"pathlib.Path"', "not a known type"),
        ('"Quota"', "“Quota”", "straight quotes"),
        ("steps = 5", "steps =\xa05", "no-break space"),
        ("format_version", "```toml\nformat_version", "backticks"),
        ("[[process]]", "[process]", "double brackets"),
        ("steps = 5", "steps = 5.5", "run.steps: this must be a whole number"),
        ("initial = 35", "initial = -1", "population.initial: .*must be"),
        ("initial = 35", "initial = [[1, 2], [3]]", r"initial\[1\]: this entry has shape"),
        ("initial = 35", 'initial = 35\nregions = ["a", "b"]', "by_region"),
        ("initial = 35", 'initial = { life_table = "a.csv" }', "cannot name a file"),
        ("format_version = 1", "format_version = 2", "version 1, not 2. Update diffpop"),
        ("format_version = 1", "", "Start the file with format_version = 1"),
    ],
)
def test_a_mistake_names_its_key_and_the_nearest_right_one(old, new, message):
    with pytest.raises(dp.InputError, match=f"^park.toml.*{message}"):
        parse_scenario(SMALL.replace(old, new), "park.toml")


def test_a_mistake_keeps_its_key_between_processes():
    with pytest.raises(ScenarioError) as caught:
        parse_scenario(SMALL.replace("0.14", "1.4"))
    assert pickle.loads(pickle.dumps(caught.value)).key == ("process", 0, "birth")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('life_table = "absent.csv"', r"life_table: .*absent\.csv"),
        ('life_table = "../ages.csv"', "must be in the scenario's folder"),
        ('life_table = "bad.csv"', r"life_table: bad\.csv.*must be from 0 to 1"),
        ('life_table = "ages.csv"\nbirths = 0.2', "births: the life_table gives this too"),
        ('life_tabel = "ages.csv"', "Did you mean 'life_table'"),
        ('life_table = { file = "ages.csv", shet = 2 }', "Did you mean 'sheet'"),
        ('life_table = { file = "ages.csv", decimal = [] }', "decimal: this must be text"),
        ('life_table = { file = "ages.csv", columns = 2 }', "columns: give headings in quotes"),
        ('life_table = "gap.csv"', r'columns = \{ birth_interval = "calving interval" \} \}'),
        ("life_table = { sheet = 2 }", "needs the name of the table"),
    ],
)
def test_mistakes_with_life_tables(keys, message, tmp_path):
    (tmp_path / "ages.csv").write_text("survival,births\n0.8,0.3\n")
    (tmp_path / "gap.csv").write_text("survival,calving interval\n0.8,4\n")
    (tmp_path / "bad.csv").write_text("survival,births\n80,0.3\n")
    text = SMALL.replace('"BirthDeath"\nbirth = 0.14\ndeath = 0.08', f'"AgeStructured"\n{keys}')
    (tmp_path / "park.toml").write_text(text)
    with pytest.raises(dp.InputError, match=message):
        dp.read_scenario(tmp_path / "park.toml")


def test_a_life_tables_columns_can_be_named():
    table = '{ file = "a.csv", columns = { survival = "S", birth_interval = "Gap" } }'
    process = f'"AgeStructured"\nnewborn_survival = 1\nlife_table = {table}'
    text = SMALL.replace('"BirthDeath"\nbirth = 0.14\ndeath = 0.08', process)
    (found,) = parse_scenario(text, tables={"a.csv": b"S,Gap\n0.8,4"}).to_dict()["process"]
    assert (found["survival"], found["births"]) == ([[0.8]], [0.25])


def test_a_table_that_comes_with_the_text_and_needs_an_option():
    book = openpyxl.Workbook()
    for sheet, survival in (("Wet", 0.9), ("Dry", 0.6)):
        for row in (["age", "survival", "births"], [1, survival, 0.3]):
            (book[sheet] if sheet in book else book.create_sheet(sheet)).append(row)
    book.save(content := io.BytesIO())

    def opened(table, kind="AgeStructured"):
        process = f'"{kind}"\nnewborn_survival = 1\nlife_table = {table}'
        text = SMALL.replace('"BirthDeath"\nbirth = 0.14\ndeath = 0.08', process)
        return parse_scenario(text, tables={"herd.xlsx": content.getvalue()})

    assert opened('{ file = "herd.xlsx", sheet = "Dry" }').model().growth.survival == 0.6
    with pytest.raises(dp.InputError, match=r"as in life_table = \{ file = ..., sheet = ... \}"):
        opened('"herd.xlsx"')
    with pytest.raises(dp.InputError, match=r"Choose 'other\.csv' together with the scenario"):
        opened('"other.csv"')
    with pytest.raises(dp.InputError, match="Did you mean 'AgeStructured'"):
        opened('{ file = "herd.xlsx", sheet = "Dry" }', "agestructured")


def test_a_matrix_beside_the_file(tmp_path):
    (tmp_path / "U.csv").write_text("stage,calf,cow\ncalf,0,0\ncow,0.5,0.8\n")
    (tmp_path / "F.csv").write_text("stage,calf,cow\ncalf,0,1\ncow,0,0\n")
    process = '"Stages"\nmatrix = "U.csv"\nreproduction = "F.csv"'
    text = SMALL.replace('"BirthDeath"\nbirth = 0.14\ndeath = 0.08', process)
    (tmp_path / "park.toml").write_text(text.replace("35", "[5, 9]"))
    expected = nature.Stages([[0, 0], [0.5, 0.8]], [[0, 1], [0, 0]])
    assert_same(dp.read_scenario(tmp_path / "park.toml").model().growth, expected)


def test_the_bundled_scenarios_open_when_copied_out(tmp_path):
    names = ["generic_rhino", "ndumu", "poaching", "three_regions"]
    assert set(names) <= set(bundled_names())
    for name in names:
        copy = dp.read_scenario(copy_bundled(name, tmp_path)[0])
        assert copy == dp.read_scenario(name)
    with pytest.raises(dp.InputError, match="already holds"):
        copy_bundled("ndumu", tmp_path)
    with pytest.raises(dp.InputError, match="Did you mean 'ndumu'"):
        dp.read_scenario("ndumo")
