"""The ensembles as a skilled user would write them by hand, in Numba and in NumPy."""

import numba
import numpy as np
from numpy.typing import NDArray


@numba.njit(parallel=True)
def ndumu(replicates: int, steps: int, quota: int, birth: float, death: float) -> tuple:
    """Totals and removals of a birth-and-death population under a quota."""
    total = np.empty((replicates, steps + 1), np.float32)
    removed = np.empty((replicates, steps), np.float32)
    for replicate in numba.prange(replicates):
        n = 35
        total[replicate, 0] = n
        for step in range(steps):
            taken = min(n, quota)
            n -= taken
            if n > 0:
                n += np.random.binomial(n, birth) - np.random.binomial(n, death)
            removed[replicate, step] = taken
            total[replicate, step + 1] = n
    return total, removed


@numba.njit(parallel=True)
def rhino(
    replicates: int,
    steps: int,
    initial: NDArray,
    survival: NDArray,
    weights: NDArray,
    births: NDArray,
    crowding: float,
) -> NDArray:
    """Totals of the generic rhino, with crowding on newborns."""
    classes = initial.shape[1]
    total = np.empty((replicates, steps + 1), np.float32)
    for replicate in numba.prange(replicates):
        n = initial.copy()
        total[replicate, 0] = n.sum()
        for step in range(steps):
            biomass, males, born = 0.0, 0, 0
            for age in range(classes):
                biomass += weights[0, age] * n[0, age] + weights[1, age] * n[1, age]
                males += n[1, age] if age >= 2 else 0
            if males > 0:
                newborn_survival = 0.8 * crowding**2 / (crowding**2 + biomass**2)
                for age in range(classes):
                    if n[0, age] > 0 and births[age] > 0:
                        born += np.random.binomial(n[0, age], births[age] * newborn_survival)
            for sex in range(2):
                oldest = np.random.binomial(n[sex, -1], survival[sex, -1])
                for age in range(classes - 1, 0, -1):
                    n[sex, age] = np.random.binomial(n[sex, age - 1], survival[sex, age - 1])
                n[sex, -1] += oldest
            n[0, 0] = np.random.binomial(born, 0.6)
            n[1, 0] = born - n[0, 0]
            total[replicate, step + 1] = n.sum()
    return total


def rhino_numpy(
    replicates: int,
    steps: int,
    initial: NDArray,
    survival: NDArray,
    weights: NDArray,
    births: NDArray,
    crowding: float,
) -> NDArray:
    """As `rhino`, vectorised over replicates."""
    generator = np.random.default_rng(0)
    n = np.repeat(initial[None], replicates, axis=0)
    total = np.empty((steps + 1, replicates), np.float32)
    total[0] = initial.sum()
    for step in range(steps):
        biomass = n.reshape(replicates, -1) @ weights.ravel()
        newborn_survival = 0.8 * crowding**2 / (crowding**2 + biomass**2) * n[:, 1, 2:].any(axis=1)
        born = generator.binomial(n[:, 0], births * newborn_survival[:, None]).sum(axis=1)
        survivors = generator.binomial(n, survival)
        n[:, :, 1:] = survivors[:, :, :-1]
        n[:, :, -1] += survivors[:, :, -1]
        n[:, 0, 0] = generator.binomial(born, 0.6)
        n[:, 1, 0] = born - n[:, 0, 0]
        total[step + 1] = n.sum(axis=(1, 2))
    return total.T
