"""Every example runs and writes only where it is told to. Those of the papers give their values."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
SLOW = ("great_fish_fit", "quota_or_ceiling", "two_fisheries")


def ndumu(risks):
    assert [risks["Quota of 2"], risks["Quota of 3"]] == pytest.approx([0.473, 0.982], abs=0.03)


def generic_rhino(results):
    *equilibria, safe, poached = results.values()
    assert equilibria == pytest.approx([82.66, 165.31, 247.97], abs=0.02)
    assert [safe, poached] == pytest.approx([0.045, 0.985], abs=0.015)


def great_fish_river(tables):
    growth = tables["In the text"].loc["Growth rate per step"]
    np.testing.assert_allclose(growth, [1.052542, 1.051008], atol=1e-6)


def great_fish_fit(results):
    rates, elasticities = results["Vital rates"], results["Elasticities"]
    assert np.all(np.abs(rates["median"] - rates.paper) < rates["97.5%"] - rates["2.5%"])
    assert elasticities["median"].idxmax() == "Adult survival"
    assert 3 < results["quota"] < 12


def two_fisheries(table):
    assert table.index[-1] == "Neural network, by dp.optimize"
    assert table.score.iloc[-1] > 68.75 + 3 * table.se.iloc[-1]


def soay_sheep(results):
    found = [*list(results.values())[:3], results["survival_slope"], results["growth_slope"]]
    assert found == pytest.approx([1.020261, 1.264012, 0.092570, 1.538702, 1.991046], abs=3e-6)


CHECKS = {
    check.__name__: check
    for check in (ndumu, generic_rhino, great_fish_river, great_fish_fit, soay_sheep, two_fisheries)
}


# Quick runs have short chains, and few steps for a policy.
@pytest.mark.filterwarnings(
    "ignore:The (chains disagree|effective sample|objective may)|.*diverged"
)
@pytest.mark.parametrize(
    "example",
    [pytest.param(one, marks=[pytest.mark.slow] * (one.stem in SLOW)) for one in EXAMPLES],
    ids=lambda path: path.stem,
)
def test_example(example, tmp_path, monkeypatch, capsys, request):
    if example.stem == "two_fisheries":
        request.getfixturevalue("optimised")
    out = tmp_path / "out"
    out.mkdir()
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(str(example))["main"](out, quick=True)
    assert list(tmp_path.iterdir()) == [out]
    assert any(out.iterdir()) or capsys.readouterr().out
    if example.stem in CHECKS:
        CHECKS[example.stem](results)
