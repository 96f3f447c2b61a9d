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
from diffpop._runtime.progress import progress
from diffpop.cli import _options as common
from diffpop.cli import _running, _terminal
from diffpop.report.kit import Report
from diffpop.results import Table


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Precision(Report):
    FILE_NAMES = ("a.txt", "results.json")

    def __init__(self):
        self.precision = str(jnp.zeros(()).dtype)

    def document(self):
        return vars(self)

    def page(self):
        return "new"

    def _attachments(self):
        return ()

    _head = _parts = None


def run(action, *args):
    def work(tell):
        action()
        return Precision()

    def command(
        out: common.Out = None, as_json: common.Json = False, overwrite: common.Overwrite = False
    ):
        return _running.deliver(Precision, work, "park-report", out, overwrite)

    app = typer.Typer()
    app.command()(_running.guarded(command))
    return CliRunner().invoke(app, args)


def nothing():
    pass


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
    def fail():
        raise error

    result = run(fail, "--json")
    assert (result.exit_code, result.stdout, result.stderr) == (status, "", message)
    assert not list(Path().iterdir())


def test_json_is_alone_on_standard_output():
    def chatter():
        print("stray")
        _terminal.show([Table("", ["a"], [[1]])])
        for _ in range(2):
            warnings.warn("Few surveys.", dp.DiffpopWarning, stacklevel=1)
        with progress("Working", 2) as advance:
            advance(1)

    result = run(chatter, "--json")
    assert json.loads(result.stdout)["precision"] == "float64"
    assert result.stderr.count("Warning: Few surveys.\n") == 1
    assert "Working" not in result.stderr


def test_users_text_is_not_markup():
    table = Table("[b]", ["[/x]", "n"], [["[red]a :cat:", 2230.0]])
    result = run(lambda: _terminal.show([table]))
    assert result.stdout.split()[:7] == ["[b]", "[/x]", "n", "─" * 20, "[red]a", ":cat:", "2,230"]


def test_each_run_gets_a_fresh_folder():
    assert [run(nothing).exit_code for _ in range(2)] == [0, 0]
    assert sorted(map(str, Path().iterdir())) == ["park-report", "park-report-2"]


def test_earlier_results_are_refused_before_the_work():
    Path("a.txt").write_text("old")
    result = run(lambda: pytest.fail("The work began."), "--out", ".")
    assert result.exit_code == 2
    assert "--overwrite" in result.stderr
    assert run(nothing, "--out", ".", "--overwrite").exit_code == 0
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
