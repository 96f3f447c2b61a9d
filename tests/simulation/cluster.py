"""Run by test_devices.py: one of the processes of a job, or one process with several devices.

Arguments: the number of processes, this one's number, the coordinator's port, a mode, and the
file for the answer.
"""

import json
import os
import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import diffpop as dp

processes, rank, port = map(int, sys.argv[1:4])
jax.config.update("jax_num_cpu_devices", 3 if processes == 1 else 1)
if processes > 1:
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        processes,
        rank,
        coordinator_bind_address=f"127.0.0.1:{port}",
        heartbeat_timeout_seconds=10,
    )

KEY = jax.random.key(0)


def model(birth):
    growth = dp.demography.BirthDeath(birth=birth, death=0.08)
    return dp.Model(removal=dp.policy.Quota(2), growth=growth)


def results(devices):
    def risk(birth):
        return dp.expectation(
            lambda run: run.total[-1] < 30, model(birth), 35, 10, 5001, key=KEY, devices=devices
        )

    runs = dp.simulate(model(0.14), 35, 10, 5001, key=KEY, devices=devices)
    total = runs.total
    if not total.is_fully_addressable:
        total = process_allgather(total, tiled=True)
    value, slope = jax.value_and_grad(risk)(0.14)
    return {"total": np.asarray(total).tolist(), "risk": float(value), "slope": float(slope)}


def optimum(devices):
    best = dp.optimize(
        dp.Model(hunt=dp.policy.Proportional(0.1)),
        35,
        2,
        key=KEY,
        tune="hunt",
        maximize=lambda run: run.removed["hunt"].sum(),
        limits=[dp.Limit(lambda run: run.total[-1] < 20, at_most=0.1)],
        iterations=6,
        final_replicates=5000,
        devices=devices,
    )
    return {"rate": float(best.model.hunt.rate)}


ways = {"shared": jax.devices()} | ({"alone": None} if sys.argv[4] == "compare" else {})
answer = {way: results(devices) | optimum(devices) for way, devices in ways.items()}
Path(sys.argv[5]).write_text(json.dumps(answer))
if sys.argv[4] == "lose-one":
    if rank == 1:
        os._exit(9)
    results(jax.devices())
