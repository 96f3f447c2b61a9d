"""Ctrl-C, sent to real processes. Each is held at one moment until the signal comes."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="It sends a POSIX signal.")

# `stuck` stands for XLA's compiler: native code that takes no notice of signals, and never returns.
START = """
import ctypes, os, signal, sys, threading, time
from pathlib import Path
from diffpop.cli import main

signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell ignores it in a background job.

def stuck(*_, **__):
    lock, library = ctypes.create_string_buffer(128), ctypes.CDLL(None)
    library.pthread_mutex_init(lock, None)
    library.pthread_mutex_lock(lock)
    os.write(1, b"now\\n")
    library.pthread_mutex_lock(lock)
"""
MOMENTS = {
    "importing": """
class Finder:
    def find_spec(self, name, *_):
        return stuck() if name == "typer" else None
sys.meta_path.insert(0, Finder())
""",
    "compiling": """
import diffpop.scenario
diffpop.scenario.Scenario.run = stuck
""",
    "compiling on a worker": """
import diffpop.scenario
from diffpop._runtime.threads import Pool
diffpop.scenario.Scenario.run = lambda _: Pool().submit(stuck).result()
""",
}
WRITING = """
import diffpop.scenario
from diffpop.scenario import SimulationReport
diffpop.scenario.Scenario.run = lambda _: object.__new__(SimulationReport)
SimulationReport.files = lambda _: dict.fromkeys(["a", "b", "c"], "new")
SimulationReport._printed = lambda _: threading.Event().wait()
replace = Path.replace
def slowly(source, target):
    if source.name == "b":
        os.write(1, b"now\\n")
        sys.stdin.readline()
        time.sleep(0.3)
    return replace(source, target)
Path.replace = slowly
"""


def interrupted(folder, script, *arguments, cue="now"):
    command = [sys.executable, "-uc", f"{START}{script}\nmain()", *arguments]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        text=True,
        **pipes,
    ) as process:
        try:
            assert any(line.startswith(cue) for line in process.stdout), process.stderr.read()
            process.send_signal(signal.SIGINT)
            errors = process.communicate("\n", timeout=120)[1]
        finally:
            process.kill()
    return process.returncode, errors


@pytest.mark.parametrize("moment", MOMENTS)
def test_work_that_never_returns_is_ended_and_leaves_nothing(moment, tmp_path):
    assert interrupted(tmp_path, MOMENTS[moment], "simulate", "ndumu") == (130, "Interrupted.\n")
    assert not list(tmp_path.iterdir())


def test_results_that_are_half_written_are_finished_first(tmp_path):
    assert interrupted(tmp_path, WRITING, "simulate", "ndumu") == (130, "Interrupted.\n")
    assert sorted(path.name for path in (tmp_path / "ndumu-simulation").iterdir()) == list("abc")


def test_the_app_leaves_no_uploads(tmp_path):
    script = """
import tempfile, uvicorn
async def serving(*_):
    tempfile.mkdtemp()
    stuck()
uvicorn.Server.main_loop = serving
"""
    found = interrupted(tmp_path, script, "app", "--no-browser", "--port", "0")
    assert found == (130, "Interrupted.\n")
    assert not list(tmp_path.iterdir())
