import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import pytest
import typer
from typer.testing import CliRunner

import diffpop as dp
from diffpop.cli import _common as common
from diffpop.report._output import write_files


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(action, *args):
    def command(
        out: common.Out = None, as_json: common.Json = False, overwrite: common.Overwrite = False
    ):
        action(common.output_folder(out, "data/park.csv", "report", ["a.txt"], overwrite))

    app = typer.Typer()
    app.command()(common.guarded(command))
    return CliRunner().invoke(app, args)


def write(folder):
    write_files(folder, {"a.txt": "new"}, overwrite=True)


def test_help_and_version_load_nothing_heavy():
    script = (
        "import sys, runpy\n"
        "for option in ('--help', '--version'):\n"
        "    sys.argv = ['diffpop', option]\n"
        "    try: runpy.run_module('diffpop', run_name='__main__')\n"
        "    except SystemExit as stop: assert not stop.code\n"
        "print(sorted({'jax', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert shown.startswith("Usage: diffpop")
    assert shown.splitlines()[-2:] == [f"diffpop {dp.__version__}", "[]"]


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (dp.InputError("line 3 is [bold]bad\x1b[2J"), 2, "Error: line 3 is [bold]bad [2J\n"),
        (PermissionError(13, "Permission denied", "x"), 2, "Error: x: Permission denied.\n"),
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
    ],
)
def test_failures_give_one_message_and_leave_no_folder(error, status, message):
    def fail(folder):
        raise error

    result = run(fail, "--json")
    assert (result.exit_code, result.stdout, result.stderr) == (status, "", message)
    assert not list(Path().iterdir())


def test_json_is_alone_on_standard_output():
    def chatter(folder):
        print("stray")
        common.print_table(["a"], [[1]])
        for _ in range(2):
            warnings.warn("Few surveys.", dp.DiffpopWarning, stacklevel=1)
        with common.progress("Working") as advance:
            advance(1, 2)
        common.print_json({"precision": str(jnp.zeros(()).dtype)})

    result = run(chatter, "--json")
    assert json.loads(result.stdout)["precision"] == "float64"
    assert result.stderr.count("Warning: Few surveys.\n") == 1
    assert "Working" not in result.stderr


def test_users_text_is_not_markup():
    result = run(lambda _: common.print_table(["[/x]", "n"], [["[red]a :cat:", 2230.0]], "[b]"))
    assert result.stdout.split() == ["[b]", "[/x]", "n", "─" * 20, "[red]a", ":cat:", "2,230"]


def test_each_run_gets_a_fresh_folder():
    assert [run(write).exit_code for _ in range(2)] == [0, 0]
    assert sorted(map(str, Path().iterdir())) == ["park-report", "park-report-2"]


def test_earlier_results_are_refused_before_the_work():
    Path("a.txt").write_text("old")
    result = run(lambda _: pytest.fail("The work began."), "--out", ".")
    assert result.exit_code == 2
    assert "--overwrite" in result.stderr
    assert run(write, "--out", ".", "--overwrite").exit_code == 0
    assert Path("a.txt").read_text() == "new"


def test_a_file_wins_over_a_data_set():
    name = "hluhluwe_black_rhino"
    assert common.locate(name) == dp.datasets.path(name)
    Path(name).touch()
    assert common.locate(name) == Path(name)
    with pytest.raises(dp.InputError, match="hluhluwe_white_rhino"):
        common.locate("white_rhino")


def test_column_roles():
    roles = common.column_roles(["removals=Sold", "Removals = Shot", "se=none"])
    assert roles == {"removals": ["Sold", "Shot"], "se": []}
    with pytest.raises(dp.InputError, match="ROLE=COLUMN"):
        common.column_roles(["Sold"])


def test_an_unwritable_cache_is_no_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert common._cache_folder() == tmp_path / "diffpop"
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert common._cache_folder() is None
