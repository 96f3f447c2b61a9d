"""Run by test_devices.py: one of the processes of a job, or one process with several devices.

Arguments: the number of processes, this one's number, the coordinator's port, a mode, and the
file for the answer.
"""

import json
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from numpyro.distributions import Beta

import diffpop as dp
from diffpop.simulation import devices as sharing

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


class Births(dp.Process):
    """Noisy growth that is quick to compile."""

    rate: float = dp.parameter(at_least=0, at_most=1)

    def __call__(self, state, chance):
        return state.replace(state.counts + chance.round(self.rate * state.counts))


def inferences(devices):
    """Four filters and four chains, which three devices cannot share equally."""
    start, data = dp.Model(births=Births(0.11)), {"n": dp.observation.Normal([50, 57, 60], sd=4.0)}
    given = {"method": "particle", "key": KEY, "devices": devices}

    def loglik(model):
        return dp.log_likelihood(model, 50, data, particles=40_000, **given)

    def value_and_slope():
        both = jax.value_and_grad(loglik)
        # One process has the eager form to compare, and two have the one inside jit.
        value, slope = (jax.jit(both) if processes > 1 else both)(start)
        return [value, slope.births.rate]

    def states():
        found = dp.filter_states(start, 50, data, particles=40_000, **given)
        return [found.loglik, found.loglik_se, *found.smoothed.total.mean]

    def fit():
        found = dp.fit_model(start, 50, data, "births.rate", particles=500, iterations=3, **given)
        if rank == 0:  # This would hang if it needed the other process.
            assert found.draws(2, key=KEY)["births.rate"].shape == (2,)
        return [found.params["births.rate"], found.se["births.rate"], found.loglik]

    def draws():
        study = {"collars": dp.observation.KnownFates([[18, 2]], chances="births.rate")}
        short = {"draws": 10, "warmup": 50, "target_accept": 0.8, "key": KEY, "devices": devices}
        found = dp.sample_model(start, None, study, {"births.rate": Beta(2, 2)}, **short)
        return found.draws["births.rate"].ravel()

    answer, real = {}, sharing.shared_out
    # Each costs a compilation, so the states are shared on one machine and the fit on two.
    extra = (states, fit) if devices is None else (states,) if processes == 1 else (fit,)
    for work in (value_and_slope, draws, *extra):
        sizes = []

        def watched(work, given, mesh, summed, sizes=sizes):
            sizes.append(mesh.size)
            return real(work, given, mesh, summed)

        with mock.patch.object(sharing, "shared_out", watched), warnings.catch_warnings():
            warnings.simplefilter("ignore", dp.DiffpopWarning)
            numbers = [float(number) for number in work()]
        answer[work.__name__] = {"numbers": numbers, "devices": max(sizes, default=1)}
    return {"inferences": answer}


ways = {"shared": jax.devices()} | ({"alone": None} if sys.argv[4] == "compare" else {})
answer = {way: results(on) | optimum(on) | inferences(on) for way, on in ways.items()}
Path(sys.argv[5]).write_text(json.dumps(answer))
if sys.argv[4] == "lose-one":
    if rank == 1:
        os._exit(9)
    results(jax.devices())
