"""Growth rates and elasticities of 10,000 matrices, against NumPy's batched eigensolver."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import timed

import diffpop as dp

COUNT, STAGES = 10_000, 9


def life_cycles() -> np.ndarray:
    """Age-classified matrices that breed from the third class, and whose last class persists."""
    random = np.random.default_rng(0)
    stack = np.zeros((COUNT, STAGES, STAGES))
    ages = np.arange(STAGES - 1)
    stack[:, 0, 2:] = random.uniform(0.1, 0.8, (COUNT, STAGES - 2))
    stack[:, ages + 1, ages] = random.uniform(0.5, 0.98, (COUNT, STAGES - 1))
    stack[:, -1, -1] = random.uniform(0.0, 0.9, COUNT)
    return stack


def with_numpy(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def dominant(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots, vectors = np.linalg.eig(stack)
        each, first = np.arange(len(stack)), roots.real.argmax(1)
        return roots[each, first].real, vectors[each, :, first].real

    (root, w), (_, v) = dominant(stack), dominant(stack.swapaxes(1, 2))
    return root, v[:, :, None] * stack * w[:, None] / (root * (v * w).sum(1))[:, None, None]


def run() -> list[dict]:
    stack = life_cycles()
    theirs, _, baseline_seconds = timed(lambda: with_numpy(stack))
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(lambda A: (dp.matrix.growth_rate(A), dp.matrix.elasticity(A))))
        on_device = jnp.asarray(stack)
        ours, first_call_seconds, ours_seconds = timed(lambda: both(on_device))
    agrees = all(np.allclose(*pair, rtol=1e-9, atol=0) for pair in zip(ours, theirs, strict=True))
    return [
        {
            "workload": "Growth rate and elasticities, 10,000 matrices of 9 by 9, float64",
            "baseline": "numpy.linalg.eig, left and right",
            "ours_seconds": ours_seconds,
            "baseline_seconds": baseline_seconds,
            "first_call_seconds": first_call_seconds,
            "target": 12,
            "agrees": agrees,
        }
    ]


if __name__ == "__main__":
    for result in run():
        print(result)
