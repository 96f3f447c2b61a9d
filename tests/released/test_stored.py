"""Results that a release wrote in format 1. Today's hold all that they do, and mean the same.

The stored scenario, `scenario_1`, is read in the scenario's own tests.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from diffpop.cli import application

STORED = Path(__file__).parent / "results_1"


def documents(job, folder, key_paths):
    """The stored results and today's, after checking that today's lack no file, column or key."""
    for file in (STORED / job).glob("*.csv"):
        columns = list(pd.read_csv(file))
        assert list(pd.read_csv(folder / file.name))[: len(columns)] == columns
    old, new = (json.loads((one / "results.json").read_text()) for one in (STORED / job, folder))
    assert key_paths(old) <= key_paths(new)
    assert old["format_version"] == new["format_version"] == 1
    return old, new


def test_a_stored_simulation_can_be_run_again(tmp_path, key_paths):
    scenario = STORED / "simulation" / "scenario_as_run.toml"
    result = CliRunner().invoke(application(), ["simulate", str(scenario), "--out", str(tmp_path)])
    assert result.exit_code == 0, result.output
    old, new = documents("simulation", tmp_path, key_paths)
    for name in ("title", "seed", "replicates", "years", "regions", "baseline"):
        assert old[name] == new[name]
    for was, now in zip(old["alternatives"], new["alternatives"], strict=True):
        for name in ("extinction", "pseudo_extinction", "mean", "minimum_abundance"):
            apart = np.abs(np.subtract(was[name]["value"], now[name]["value"]))
            assert np.all(apart <= 4 * np.hypot(was[name]["se"], now[name]["se"]))


def test_assess_as_a_process_with_its_true_defaults(tmp_path, key_paths):
    """No option, no help for the compiler, and a cache that starts empty."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    command = [Path(sys.executable).with_name("diffpop"), "assess", "hluhluwe_black_rhino"]
    done = subprocess.run(command, cwd=tmp_path, env=plain | homes, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("No removal is sustainable")
    old, new = documents("assessment", tmp_path / "hluhluwe_black_rhino-assessment", key_paths)
    assert old["settings"].items() <= new["settings"].items()
    assert old["recommended_removal"] == new["recommended_removal"] == 0
    for name in ("death_rate", "recent_removal", "seed", "source"):
        assert new[name] == pytest.approx(old[name])
    assert any(path.is_file() for path in (tmp_path / "home").rglob("diffpop/*"))
