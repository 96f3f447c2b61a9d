import tomllib

import numpy as np
import pytest

import diffpop as dp

NAN = np.nan
HERD = "Year,calves,adults,shot,rain\n2000,20,60,3,1.0\n2001,25,66,4,-1\n2003,,70,,0.5\n"
MODEL = """
format_version = 1
population.initial = [20, 60]
run = { steps = 2, start_year = 2000 }

[[process]]
name = "life"
type = "Stages"
U = [[0, 0], [0.7, 0.9]]
F = [[0, 0.4], [0, 0]]

[[process]]
name = "hunt"
type = "Proportional"
rate = 0.04
"""
FIT = """
[fit]
free = ["life.F", "stages.sd"]
priors.life.F = "LogNormal(-1, 0.5)"

[[fit.data]]
name = "stages"
type = "Normal"
values = { file = "herd.csv", column = ["calves", "adults"] }
by = "class"
sd = 3

[[fit.data]]
name = "bag"
type = "Poisson"
values = { file = "herd.csv", column = "shot" }
removed_by = "hunt"

[[fit.data]]
name = "marked"
type = "Captures"
values = { file = "marks.inp", only_group = 1 }
survival = ["life.U[1, 0]", "life.U[1, 1]"]
recapture = 0.5

[[fit.data]]
name = "collars"
type = "KnownFates"
values = [[9, 1], [nan, nan]]
chances = "life.U[1, 1]"

[[fit.process]]
name = "hunt"
rate.baseline = 0.04
rate.slope = 0.1
rate.link = "logit"
rate.covariate = { file = "herd.csv", column = "rain", blank = 0 }
"""


@pytest.fixture
def read(tmp_path):
    def read(*changes):
        text = MODEL + FIT
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "herd.csv").write_text(HERD)
        (tmp_path / "marks.inp").write_text("110 4 0; 101 -1 0; 011 0 2;")
        (tmp_path / "park.toml").write_text(text)
        return dp.read_scenario(tmp_path / "park.toml")

    return read


def test_the_table_is_the_same_problem_as_python_and_survives_saving(read, x64):
    scenario, seen = read(), dp.observation
    again = dp.Scenario(tomllib.loads(scenario.to_text()))
    assert again == scenario
    rate = dp.Regression(0.04, 0.1, [1, -1, 0, 0.5], "logit")
    model = scenario.model() | {"hunt": dp.policy.Proportional(rate)}
    data = {
        "stages": seen.Normal(
            [[20, 60], [25, 66], [NAN, NAN], [NAN, 70], [NAN, NAN]],
            3.0,
            of=lambda s: s.counts[0, 0],
        ),
        "bag": seen.Poisson([NAN, 3, 4, NAN, NAN], of=lambda s: s.removed["hunt"].sum()),
        "marked": seen.Captures(["110", "101"], [0.7, 0.9], 0.5, animals=[4, 1], lost=[0, 1]),
        "collars": seen.KnownFates([[9, 1]], 0.9),
    }
    with again._fitting() as (given, _):
        assert list(given.priors) == ["life.F"]
        assert dp.log_likelihood(*given[:3]) == pytest.approx(
            dp.log_likelihood(model, [20, 60], data)
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"life.F", "stages', '"life.G", "stages', r"park.toml: fit.free: .*not 'life.G'"),
        ('"life.F", "stages', '"stages', "fit.priors.life.F: this has a prior, but is not in free"),
        ("LogNormal(-1, 0.5)", "LogNormal(-1)", "fit.priors.life.F: .* takes 2 numbers"),
        ('"Poisson"', '"Poison"', r"fit.data\['bag'\].type: .*Did you mean 'Poisson'"),
        ("sd = 3", "se = 3", r"fit.data\['stages'\].se: "),
        ("sd = 3", "", r"fit.data\['stages'\].sd: a Normal needs"),
        ('by = "class"', "classes = [[0], [2]]", "stages: of: there is no class 2"),
        ('by = "class"', "", r"stages: values has shape \(2,\)"),
        ('removed_by = "hunt"', 'removed_by = "cull"', "bag: of: there is no 'cull'"),
        ('"shot"', '"culled"', r"fit.data\['bag'\].values: herd.csv: there is no column 'culled'"),
        (", start_year = 2000", "", "start_year = 2000 under"),
        ("start_year = 2000", "start_year = 2001", "herd.csv: line 2: 2000 is not run.start_year"),
        (", blank = 0", "", "no value for 2002.*blank = 0"),
        ('"marks.inp"', '"../marks.inp"', "scenario's folder"),
        ('rate.link = "logit"', "", r"rate.link: .*needs this key"),
        ("[[9, 1],", "[[9, -1],", r"fit.data\['collars'\].*is -1"),
    ],
)
def test_mistakes_name_their_key(read, old, new, message):
    with pytest.raises(dp.InputError, match=message):
        read(old, new)


def test_a_scenario_without_the_table_says_what_is_needed():
    with pytest.raises(dp.InputError, match=r"ndumu.toml: fit: this table is needed"):
        dp.read_scenario("ndumu").fit()
