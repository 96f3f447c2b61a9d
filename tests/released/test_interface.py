"""What a release offered is still offered: `interface.json`, which `record.py` writes."""

import inspect
import json
import runpy
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from diffpop.cli import application

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
record = runpy.run_path(str(HERE / "record.py"))
TODAY = record["interface"]()
# Defaults that now choose among methods. The released one is still accepted, and still chosen
# wherever no other gives a smaller error.
CHOSEN = {"*, estimator='score'": "*, estimator=None"}


def still_callable(old, new):
    """Whether every call that the old arguments allowed means the same with the new ones."""
    by_name = [mark for mark in old if mark.startswith(("*, ", "**"))]
    in_place = old[: len(old) - len(by_name)]
    spelled = [mark.removeprefix("*, ") for mark in new]
    known = [mark.removeprefix("*, ") for mark in old]
    return (
        new[: len(in_place)] == in_place
        and set(known) <= set(spelled)
        and all("=" in mark or mark[0] == "*" for mark in spelled if mark not in known)
    )


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (["a", "b=1", "c=3", "*, d=2", "*, e=0"], True),
        (["a", "b=1", "d=2"], True),
        (["a", "c=3", "b=1", "*, d=2"], False),
        (["a", "*, b=1", "*, d=2"], False),
        (["a", "b=2", "*, d=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*, d=2", "*, e"], False),
    ],
)
def test_what_counts_as_a_break(new, expected):
    assert still_callable(["a", "b=1", "*, d=2"], new) == expected


def test_names_keep_their_arguments_and_attributes():
    def kept(old, new):
        if isinstance(old, list):
            return isinstance(new, list) and still_callable([CHOSEN.get(x, x) for x in old], new)
        return old == new

    now = TODAY["names"]
    changed = {
        name: (old, now.get(name, "gone"))
        for name, old in RELEASED["names"].items()
        if not kept(old, now.get(name, "gone"))
    }
    assert changed == {}


def test_the_manuals_imports_work_in_a_new_process():
    # In this process an earlier import could hide a module that no longer loads by itself.
    script = "\n".join(reversed(RELEASED["imports"]))
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_namespace_lists_the_names_that_it_lends():
    assert "read_populations" in dir(record["named"]("data"))


def test_commands_keep_their_flags():
    assert {flag: TODAY["flags"].get(flag) for flag in RELEASED["flags"]} == RELEASED["flags"]


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("--version", 0),
        ("scenarios", 0),
        ("nonsense", 2),
        ("scenarios absent", 2),
        ("app --port -1", 2),
        *((f"{name} --help", 0) for name in ("app", "assess", "fit", "matrix", "optimize")),
        *((f"{name} absent.csv", 2) for name in ("assess", "fit", "matrix")),
        *((f"{name} absent.toml", 2) for name in ("optimize", "simulate")),
        *((name, 2) for name in ("assess", "fit", "matrix", "optimize", "simulate")),
    ],
)
def test_commands_keep_their_exit_codes(line, status, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CliRunner().invoke(application(), line.split()).exit_code == status


def classes_in(hint):
    if inspect.isclass(hint) and hint.__module__.startswith("diffpop."):
        yield hint
    for part in typing.get_args(hint):
        yield from classes_in(part)


def test_every_class_that_is_returned_is_in_the_reference():
    names = [name for name in TODAY["names"] if " " not in name]
    listed = [record["named"](name) for name in names if ":" not in name]
    unlisted = set()
    for name in names:
        owner, _, attribute = name.partition(":")
        found, hints = record["named"](owner), []
        if attribute:
            hints = [inspect.get_annotations(base).get(attribute) for base in found.__mro__]
            found = getattr(found, attribute, None)
            found = getattr(found, "fget", getattr(found, "func", found))
        if inspect.isroutine(found):
            hints.append(getattr(found, "__annotations__", {}).get("return"))
        unlisted |= {name for hint in hints for cls in classes_in(hint) if cls not in listed}
    # These are there to be handed back to diffpop, and the manual says that they are opaque.
    assert unlisted <= {"Fit:problem", "Fit:optimum", "Posterior:problem", "Scenario:settings"}
