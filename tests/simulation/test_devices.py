"""Several devices and several processes give the answer of one."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).with_name("cluster.py")

pytestmark = pytest.mark.xdist_group("devices")


def launch(processes, mode):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    jobs = [
        subprocess.Popen(
            [sys.executable, SCRIPT, *map(str, (processes, rank, port, mode))],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(processes)
    ]
    try:
        # The timeout is a guard against a hang, and no test of speed.
        return [(*job.communicate(timeout=400), job.returncode) for job in jobs]
    finally:
        for job in jobs:
            job.kill()
            job.communicate()


def answer(job):
    output, errors, _ = job
    lines = [line for line in output.splitlines() if line.startswith("{")]
    assert lines, errors
    return json.loads(lines[0])


@pytest.fixture(scope="module")
def alone():
    return answer(launch(1, "alone")[0])


def assert_same(shared, alone):
    np.testing.assert_array_equal(shared["total"], alone["total"])
    assert shared["risk"] == pytest.approx(alone["risk"], rel=1e-5)
    assert shared["slope"] == pytest.approx(alone["slope"], rel=1e-3)
    assert alone["slope"] < -1


def test_three_devices(alone):
    assert_same(answer(launch(1, "shared")[0]), alone)


def test_two_processes_agree_and_one_ends_when_the_other_dies(alone):
    survivor, lost = launch(2, "lose-one")
    assert_same(answer(survivor), alone)
    assert_same(answer(lost), alone)
    assert lost[2] == 9
    assert survivor[2] != 0
