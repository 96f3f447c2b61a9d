"""What `dp.optimize` costs on the two fisheries, against a loop written for that problem alone.

Both sides train the same network, and both times include compilation.
"""

import runpy
import time
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "two_fisheries.py"))
START, STEPS, COLLAPSE = (EXAMPLE[name] for name in ("START", "STEPS", "COLLAPSE"))
ITERATIONS, REPLICATES = 600, 128


def mean_score(network: Any, key: Any, replicates: int, fade: float) -> Any:
    """Inputs are centred, and a run's weight fades over `fade` near the threshold."""

    def step(carry: Any, given: Any) -> tuple[Any, Any]:
        (stocks, weight), (noise, time) = carry, given
        taken = stocks * jnp.append(jax.nn.sigmoid(network((stocks - START) / 0.2) - 1), 0.0)
        stocks = EXAMPLE["grown"](stocks - taken, noise)
        left = weight * jax.nn.sigmoid((stocks.min() - COLLAPSE) / fade)
        return (stocks, left), weight * taken.sum() - (weight - left) * 100 / (time + 1)

    def episode(noise: Any) -> Any:
        start = (START + 0.02 * noise[0], jnp.ones(()))
        return jax.lax.scan(step, start, (noise[1:], jnp.arange(STEPS)))[1].sum()

    return jax.vmap(episode)(jax.random.normal(key, (replicates, STEPS + 1, 3))).mean()


def plain_loop(seed: int) -> tuple[float, float]:
    began, network = time.perf_counter(), EXAMPLE["network"](seed).controller
    adam = optax.adam(optax.cosine_decay_schedule(0.01, ITERATIONS))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), adam)

    @eqx.filter_jit
    def update(network: Any, state: Any, key: Any) -> tuple[Any, Any]:
        slope = eqx.filter_grad(lambda net: -mean_score(net, key, REPLICATES, 0.005))(network)
        change, state = optimizer.update(slope, state)
        return eqx.apply_updates(network, change), state

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for key in jax.random.split(jax.random.key(seed), ITERATIONS):
        network, state = update(network, state, key)
    jax.block_until_ready(network)
    seconds = time.perf_counter() - began
    return float(eqx.filter_jit(mean_score)(network, jax.random.key(99), 8192, 1e-9)), seconds


def run(seeds: int = 3) -> list[dict]:
    rows = []
    for seed in range(seeds):
        jax.clear_caches()
        theirs, their_seconds = plain_loop(seed)
        began = time.perf_counter()
        best = EXAMPLE["tuned"](EXAMPLE["network"](seed), seed)
        rows.append(
            {
                "workload": f"Two fisheries, seed {seed}",
                "baseline": "a plain optax loop",
                "target": 1 / 3,
                "ours_seconds": time.perf_counter() - began,
                "baseline_seconds": their_seconds,
                "ours_score": float(best.objective.value),
                "ours_se": float(best.objective.se),
                "converged": best.converged,
                "baseline_score": theirs,
            }
        )
    return rows
