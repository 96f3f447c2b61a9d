"""The advice on tables whose answer is known, and its steadiness under small changes."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import diffpop as dp
from diffpop.assessment import candidates
from diffpop.cli import application

KEY = jax.random.key(0)
QUICK = {"key": KEY, "replicates": 2000}


@pytest.fixture(autouse=True)
def without_the_classical_fits(monkeypatch):
    """They take most of the time, and have no part in the advice."""
    monkeypatch.setattr(candidates, "LAWS", {})


def herd(years, r, start, removal, K=np.inf, survey_sd=0.03, crash=None):
    random, animals = np.random.default_rng(0), [start]
    for year in range(years - 1):
        left = animals[-1] - removal / 2
        grown = left * np.exp(r * (1 - left / K) + 0.02 * random.standard_normal())
        animals.append(grown * (0.55 if year == crash else 1) - removal / 2)
    counts = np.round(animals * np.exp(survey_sd * random.standard_normal(years)))
    return {"time": 1990 + np.arange(years), "count": counts, "removals": np.full(years, removal)}


def advice(table, key=KEY, **changes):
    return dp.assess(dp.Surveys(**table | changes), key=key, replicates=4000)


@pytest.mark.parametrize(("r", "removal"), [(0.12, 60), (0.5, 240)])
def test_most_of_a_long_sustained_harvest_is_advised(r, removal):
    result = advice(herd(30, r, 1000, removal, K=2000))
    assert 0.7 * removal < result.recommended_removal < 1.05 * removal
    assert result.backtest.inside.mean() >= 0.9
    assert result.change is None


def test_the_white_rhino_rests_on_no_impossible_rate_nor_on_the_surveys_date():
    def assessed(survey_at=0.5, seed=0, **options):
        surveys = dp.read_surveys(dp.datasets.path("hluhluwe_white_rhino"), survey_at=survey_at)
        return dp.assess(surveys, key=jax.random.key(seed), **options)

    result = assessed()
    assert result.estimates["max_rate"][2] < 0.2
    assert result.estimates["max_rate"][3] < 0.3
    assert 25 < result.recommended_removal < 118
    for other in (assessed(0.0), assessed(1.0), assessed(seed=1), assessed(max_rate=0.15)):
        assert abs(other.recommended_removal - result.recommended_removal) < 0.008 * result.today[2]


@pytest.mark.parametrize(("row", "slip"), [(0, 10), (12, 0.1), (24, 10), (23, 0.0)])
def test_a_slip_of_the_pen_is_named_and_is_worth_a_blank(row, slip):
    table = herd(25, 0.08, 250, 6) | {"mortalities": np.full(25, 5)}
    wrong, blank = (
        advice(table, count=np.where(np.arange(25) == row, factor, 1) * table["count"])
        for factor in (slip, np.nan)
    )
    assert wrong.recommended_removal == pytest.approx(blank.recommended_removal, rel=0.12)
    assert np.flatnonzero(wrong.history.slip > 0.5).tolist() == [row]
    assert f"in {1990 + row}, which is far from its neighbours" in str(wrong)
    assert "Check the count" not in str(blank)


def test_one_crash_does_not_set_the_advice():
    calm, crashed = (advice(herd(25, 0.08, 250, 3, crash=year)) for year in (None, 10))
    shares = [one.recommended_removal / one.today[2] for one in (calm, crashed)]
    assert shares[1] > 0.5 * shares[0]
    assert crashed.history.crash[11] > 0.9


RISING = [500, 520, 545, 560, 590, 610, 640, 660, 690, 720]


@pytest.mark.parametrize("last", [[300, 310], [0, 0], [1500, 1550]])
def test_a_second_count_confirms_a_sudden_change(last):
    result = advice({"time": np.arange(12), "count": RISING + last})
    assert result.today[2] == pytest.approx(last[-1], rel=0.1, abs=10)


def test_a_last_count_that_may_be_a_die_off_stops_removals():
    result = advice({"time": np.arange(12), "count": [*RISING, 750, 300]})
    assert result.recommended_removal == 0
    assert "Check the count of 300" in str(result)


def test_a_cull_after_the_last_survey_is_taken_off():
    table = {"time": np.arange(12) + 2010.123, "count": [500, 505] * 6}
    result = advice(table, removals=[50] * 11 + [400])
    assert result.recommended_removal == 0
    assert result.option(0).bands[2, 1] == pytest.approx((result.today[2] - 351) * 1.1, rel=0.1)
    assert "About 351 of the last year's losses fall after" in str(result)
    assert "animals in 2021.1 (" in str(result)


def test_a_stated_error_sets_a_counts_weight():
    table = herd(15, 0.06, 1000, 0, survey_sd=0)
    table["count"][-1] = round(1.15 * (truth := table["count"][-1]))
    loose, exact = (advice(table, se=[10] * 14 + [se]) for se in (2000, 0))
    assert loose.today[2] == pytest.approx(truth, rel=0.04)
    assert exact.today[2] == pytest.approx(table["count"][-1], rel=1e-3)
    assert "survey_sd" not in loose.estimates


def test_zeros_before_a_release_and_after_an_extinction():
    years, counts = np.arange(12), [0, 0, 200, 220, 245, 270, 300, 325, 360, 400, 435, 480]
    released = advice(
        {"time": years, "count": counts}, introductions=200 * (years == 2), survey_at=1
    )
    assert 10 < released.recommended_removal < 48
    gone = advice({"time": years, "count": [50, 40, 30, 20, 9, 4, 2, 0, 0, 0, 0, 0]})
    assert (gone.recommended_removal, gone.sustainable) == (0, False)
    assert gone.today[2] < 1
    assert json.loads(gone.files()["results.json"])["models"] == []


def test_a_rule_is_quoted_at_about_its_share_of_the_herd():
    counts = [10, 28, 39, 70, 101, 105, 137, 181, 229, 245, 253, 267]
    result = dp.assess(dp.Surveys(np.arange(2010, 2022), counts), risk=0.45, **QUICK)
    share = result.rules[0]
    assert share.typical.value == pytest.approx(share.setting * result.today[2], rel=0.25)
    assert 0 < share.typical.se < 0.05 * share.typical.value


def test_the_backtest_never_sees_the_counts_that_it_forecasts():
    table = herd(24, 0.08, 250, 6)
    fallen = advice(table, count=table["count"] * np.where(np.arange(24) > 16, 0.3, 1))
    np.testing.assert_array_equal(advice(table).backtest.bands, fallen.backtest.bands)
    assert "would have missed most of the counts" in str(fallen)


def test_losses_that_no_herd_could_bear_over_long_gaps_get_a_warning_and_no_removal():
    surveys = dp.Surveys(
        [0, 1, 30, 60, 61, 90], [40, 90, 60, 40, 0, 250], removals=[1e6] * 6, losses_over="interval"
    )
    result = dp.assess(surveys, noise="process", max_rate=0.15, **QUICK)
    assert result.recommended_removal == 0
    assert "few species can replace" in str(result)


def test_exact_counts_that_contradict_the_introductions_are_refused():
    times, counts = [2, 4, 11, 18, 25, 26, 27, 28, 35], [177779, 2557, 208, 121, 13, 5, 0, 8, 6]
    added = [213405, 82254, 143381, 360175, 104921, 35239, 255981, 187500, 184116]
    with pytest.warns(dp.DiffpopWarning, match="no row"):
        surveys = dp.Surveys(times, counts, introductions=added)
    with pytest.raises(dp.InputError, match="no population could give these counts"):
        dp.assess(surveys, noise="process", max_rate=0.15, **QUICK)


def test_too_long_a_table_is_refused():
    with pytest.raises(dp.InputError, match=r"runs from 200 to 20030 .* The most is 2,000"):
        dp.assess(dp.Surveys([200, 2001, 2002, 2003, 20030], [5, 6, 7, 8, 9]), key=KEY)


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
    # Growth is 8% before deaths, and 5% after. Doubt about crowding holds a little back.
    assert 0.043 < result.recommended_removal / table["count"][-1] < 0.051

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


def test_an_unused_column_is_named_beside_the_advice(tmp_path):
    table = pd.DataFrame(herd(12, 0.08, 400, 10)).assign(Speared=[0] * 9 + [25, 45, 60])
    (table / [1, 1000, 1000, 1000]).to_csv(tmp_path / "park.csv", index=False)
    options = ["--replicates", "500", "--unit", "1000", "--out", str(tmp_path)]
    result = CliRunner().invoke(application(), ["assess", str(tmp_path / "park.csv"), *options])
    after = result.stdout.partition("can be removed each year")[2]
    assert after.partition("Warning: ")[2].startswith("Not used: 'Speared'")
    assert "'Speared'" in json.loads((tmp_path / "results.json").read_text())["warnings"][0]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("can be removed") < page.index("Speared") < page.index("<img")


def test_later_losses_and_a_surge_in_deaths():
    counts = [210, 224, np.nan, 251, 249, 268, 275, np.nan]
    deaths, removals = [7, 5, 9, 9, 9, 7, 11, 40], [0, 4, 0, 10, 6, 5, 8, 5]
    surveys = dp.Surveys(np.arange(2014, 2022), counts, mortalities=deaths, removals=removals)
    result = dp.assess(surveys, max_rate=0.15, **QUICK)
    assert result.now == 2021
    assert result.today[2] == pytest.approx(275 * np.exp(0.1) - 33, rel=0.03)
    assert f"assess again with --death-rate {40 / 275:.2f}" in str(result)
