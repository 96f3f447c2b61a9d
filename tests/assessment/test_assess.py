"""The main job, on the bundled tables and on tables whose answer is known."""

import csv
import json

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from typer.testing import CliRunner

import diffpop as dp
from diffpop.assessment.candidates import choose_noise
from diffpop.cli import application

pytestmark = pytest.mark.usefixtures("optimised_module")

KEY = jax.random.key(0)
QUICK = {"key": KEY, "replicates": 2000}


def test_black_rhino_from_the_command_line(tmp_path):
    table = tmp_path / "<b>park$.csv"
    table.write_text(dp.datasets.path("hluhluwe_black_rhino").read_text())
    arguments = ["assess", str(table), "--replicates", "2000", "--seed", "7", "--removal", "3"]
    result = CliRunner().invoke(application(), [*arguments, "--out", str(tmp_path), "--json"])
    assert result.exit_code == 0, result.output

    document = json.loads(result.stdout)
    assert document == json.loads((tmp_path / "results.json").read_text())
    assert (document["recommended_removal"], document["seed"]) == (0, 7)
    assert not document["sustainable_without_removal"]
    assert document["death_rate"] == pytest.approx(0.032, abs=5e-4)
    assert document["noise"]["structure"] == "process"
    assert sum(model["weight"] for model in document["models"]) == pytest.approx(1)
    # Two rates, the noise and the date.
    assert max(document["models"], key=lambda model: model["weight"])["n_parameters"] == 4

    page = (tmp_path / "report.html").read_text()
    assert "No removal is sustainable" in page
    assert "Growth fell in the mid-1990s" in page
    assert "<b>park" not in page
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]
    with (tmp_path / "options.csv").open() as file:
        risks = {row["setting"]: float(row["risk"]) for row in csv.DictReader(file)}
    assert risks["0"] < risks["3"] < risks["11"]

    again = CliRunner().invoke(application(), [*arguments, "--out", str(tmp_path)])
    assert again.exit_code == 2
    assert "--overwrite" in again.stderr


def test_white_rhino_models_disagree_and_impossible_growth_gets_no_weight(released_keys):
    surveys = dp.datasets.load("hluhluwe_white_rhino")
    result = dp.assess(surveys, max_rate=0.15, noise="observation", **QUICK)
    models = {one.candidate.name: one for one in result.models}
    assert models["Logistic"].candidate.weight == 0
    assert models["Logistic, r at its limit"].candidate.fit.params["r"] == 0.15
    assert models["Logistic, r at its limit"].candidate.fit.n_parameters == 4
    # Fatti's table gives about 48 and 118 with no allowance for risk.
    assert models["Logistic"].removal == pytest.approx(48, abs=6)
    assert 100 < models["Exponential"].removal <= 122
    assert result.turnover.death_rate == pytest.approx(0.018, abs=5e-4)
    assert result.option(result.recommended_removal).passes
    assert not result.option(result.recommended_removal + 1).passes
    assert "The models disagree, by" in str(result)
    assert "Logistic needs r = 0.41" in str(result)
    assert [rule.kind for rule in result.rules] == ["proportional", "escapement"]
    released_keys(json.loads(result.files()["results.json"]), "assess")
    assert "Remove all above" in result.html()


def growing(years=15, **losses):
    """Growth of 8% a year, with 3% recorded deaths and 100 removals, counted almost exactly."""
    random, counts = np.random.default_rng(3), [10_000.0]
    for _ in range(years - 1):
        grown = counts[-1] * np.exp(0.05) - 100 * np.expm1(0.05) / 0.05
        counts.append(np.round(grown * np.exp(0.001 * random.standard_normal())))
    deaths = np.round(0.03 * np.array(counts))
    return {"time": np.arange(2000, 2000 + years), "count": counts} | {
        "mortalities": deaths,
        "removals": np.full(years, 100.0),
        **losses,
    }


def test_recorded_deaths_go_on_and_later_removals_count():
    table = growing()
    result = dp.assess(dp.Surveys(**table), noise="process", **QUICK)
    assert result.recommended_removal == pytest.approx(0.05 * table["count"][-1], rel=0.02)

    last = table["count"][-1]
    later = {"time": 2015, "count": np.nan, "mortalities": 0.03 * last, "removals": 8000}
    longer = dp.Surveys(**{name: np.append(table[name], later[name]) for name in table})
    result = dp.assess(longer, noise="process", **QUICK)
    assert result.now == 2015
    assert result.today[2] == pytest.approx(last * np.exp(0.05) - 4050 * 1.04, rel=0.01)
    assert "The last survey was in 2014" in str(result)


def test_a_table_in_thousands_needs_its_unit():
    table = growing()
    scaled = dp.Surveys(**{k: v if k == "time" else np.divide(v, 1000) for k, v in table.items()})
    with pytest.raises(dp.InputError, match=r"row 2 .* --unit 1000"):
        dp.assess(scaled, **QUICK)
    result = dp.assess(scaled, unit=1000, noise="process", **QUICK)
    assert result.today[2] == pytest.approx(table["count"][-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 5}, "risk must be between 0 and 1"),
        ({"floor": 1}, "floor must be between"),
        ({"years": 0}, "years must be"),
        ({"max_rate": -1}, "max_rate must be"),
        ({"max_rate": 15}, "Did you mean 0.15"),
        ({"removals": [1.5]}, "removals must be a whole number"),
        ({"noise": "proces"}, "Did you mean 'process'"),
        ({"risk": 0.0001}, "cannot measure a risk"),
        ({}, "4 surveys are too few"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(dp.InputError, match=message):
        dp.assess(dp.Surveys([1, 2, 3, 4], [50, 52, 55, 57]), key=KEY, **options)


def test_unseen_good_and_bad_years_take_the_median_of_their_likelihood():
    time = np.arange(12.0)
    logs = 6 + 0.05 * time + 0.1 * (-1) ** time
    with jax.enable_x64(True):
        noise = choose_noise(dp.Surveys(time, np.exp(logs)), None)

    # Differences of log counts are normal, with survey errors shared between neighbours.
    def height(process_sd):
        def cost(x):
            shared = 2 * np.eye(11) - np.eye(11, k=1) - np.eye(11, k=-1)
            spread = process_sd**2 * np.eye(11) + np.exp(2 * x[1]) * shared
            return -stats.multivariate_normal.logpdf(np.diff(logs), np.full(11, x[0]), spread)

        return np.exp(-optimize.minimize(cost, [0.05, -2.3]).fun)

    sds = np.linspace(0, 0.4, 41)
    area = integrate.cumulative_trapezoid([height(sd) for sd in sds], sds, initial=0)
    assert noise.structure == "observation"
    assert noise.process_sd == pytest.approx(np.interp(area[-1] / 2, area, sds), rel=0.1)


def test_posteriors_give_much_the_same_advice():
    surveys = dp.Surveys(np.arange(5.0), [1000, 1085, 1160, 1275, 1370])
    plain, bayes = (dp.assess(surveys, bayes=bayes, **QUICK) for bayes in (False, True))
    assert bayes.recommended_removal == pytest.approx(plain.recommended_removal, rel=0.2)
    assert 70 < plain.recommended_removal < 1370 * 0.082
    assert "from its posterior" in bayes.html()


def test_later_losses_with_survey_error_alone():
    counts = [210, 224, np.nan, 251, 249, 268, 275, np.nan]
    deaths, removals = [7, 5, 9, 9, 9, 7, 11, 40], [0, 4, 0, 10, 6, 5, 8, 5]
    surveys = dp.Surveys(np.arange(2014, 2022), counts, mortalities=deaths, removals=removals)
    result = dp.assess(surveys, max_rate=0.15, **QUICK)
    assert (result.noise.structure, result.now) == ("observation", 2021)
    assert result.today[2] == pytest.approx(275 * np.exp(0.1) - 33, rel=0.03)
    assert f"assess again with --death-rate {40 / 275:.2f}" in str(result)
