"""Several devices and several processes give the answer of one."""

import contextlib
import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).with_name("cluster.py")


def launch(processes, mode, folder):
    """Each process's answer and exit status."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    files = [folder / f"{rank}.json" for rank in range(processes)]
    with contextlib.ExitStack() as stack:
        jobs = []
        for rank, file in enumerate(files):
            arguments = map(str, (processes, rank, port, mode, file))
            jobs.append(stack.enter_context(subprocess.Popen([sys.executable, SCRIPT, *arguments])))
            stack.callback(jobs[-1].kill)
        # The timeout is a guard against a hang, and no test of speed.
        statuses = [job.wait(timeout=300) for job in jobs]
    return [json.loads(file.read_text()) for file in files], statuses


@pytest.fixture(scope="module")
def on_one_machine(tmp_path_factory):
    (answer,), statuses = launch(1, "compare", tmp_path_factory.mktemp("devices"))
    assert statuses == [0]
    return answer


def assert_same(shared, alone):
    np.testing.assert_array_equal(shared["total"], alone["total"])
    assert shared["risk"] == pytest.approx(alone["risk"], rel=1e-6)
    assert shared["slope"] == pytest.approx(alone["slope"], rel=1e-4)
    assert shared["rate"] == pytest.approx(alone["rate"], rel=1e-6)
    assert alone["slope"] < -1
    assert 0.1 < alone["rate"] < 0.25


def assert_same_inferences(shared, alone, devices, extra):
    for name in ("value_and_slope", "draws", extra):
        found, expected = shared["inferences"][name], alone["inferences"][name]
        assert (found["devices"], expected["devices"]) == (devices, 1), name
        assert found["numbers"] == pytest.approx(expected["numbers"], rel=1e-4), name
    chains = np.reshape(alone["inferences"]["draws"]["numbers"], (4, 10))
    assert len(set(chains[:, -1])) == 4


def test_three_devices(on_one_machine):
    assert_same(on_one_machine["shared"], on_one_machine["alone"])


def test_filters_and_chains_on_three_devices(on_one_machine):
    assert_same_inferences(on_one_machine["shared"], on_one_machine["alone"], 3, "states")


def test_two_processes_agree_and_one_ends_when_the_other_dies(on_one_machine, tmp_path):
    answers, (survivor, lost) = launch(2, "lose-one", tmp_path)
    for answer in answers:
        assert_same(answer["shared"], on_one_machine["alone"])
        assert_same_inferences(answer["shared"], on_one_machine["alone"], 2, "fit")
    assert lost == 9
    assert survivor != 0
