"""The Soay sheep's growth rate and all its derivatives on a mesh of 1,000, against one `eig`."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import timed

import diffpop as dp

MESH = 1000
SOAY = runpy.run_path(str(Path(__file__).parent.parent / "soay_sheep.py"))


def growth(coefficients: dict) -> tuple[jax.Array, jax.Array]:
    """The growth rate, with its sensitivity to each of the million entries."""
    A = SOAY["sheep"](coefficients, MESH)
    return dp.matrix.growth_rate(A), dp.matrix.sensitivity(A)


def run() -> list[dict]:
    coefficients, step = SOAY["COEFFICIENTS"], 1e-6
    with jax.enable_x64(True):
        matrix = jax.jit(lambda p: SOAY["sheep"](p, MESH).A)
        A = np.asarray(matrix(coefficients))
        moved = {
            name: np.asarray(matrix(coefficients | {name: value + step})) - A
            for name, value in coefficients.items()
        }
    (roots, vectors), _, baseline_seconds = timed(lambda: np.linalg.eig(A))
    root, w = roots.real.max(), vectors[:, roots.real.argmax()].real
    left_roots, left = np.linalg.eig(A.T)
    v = left[:, left_roots.real.argmax()].real
    slopes = {name: v @ change @ w / (v @ w) / step for name, change in moved.items()}

    rows = []
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            both = jax.jit(jax.value_and_grad(growth, has_aux=True))
            given = jax.tree.map(jnp.asarray, coefficients)
            ((rate, _), ours), first, seconds = timed(lambda f=both, p=given: f(p))
        agrees = np.isclose(rate, root, rtol=1e-6) and all(
            np.isclose(ours[name], slopes[name], rtol=1e-4, atol=1e-5) for name in slopes
        )
        rows.append(
            {
                "workload": f"Kernels to growth rate and derivatives, mesh of 1,000, {precision}",
                "baseline": "one numpy.linalg.eig of the finished matrix",
                "ours_seconds": seconds,
                "baseline_seconds": baseline_seconds,
                "first_call_seconds": first,
                "target": 1,
                "agrees": bool(agrees),
            }
        )
    return rows
