"""Life-history traits for a NumPy stack of matrices of one size, with the axes (matrix, to, from).

A table needs no derivatives, and is usually made once. In JAX it would take several times longer to
compile than this takes to run, and batches of LAPACK calls can deadlock XLA's threads. The tests
hold each result to the function of the same name.
"""

import numpy as np

from diffpop._parameters import Value
from diffpop.data.paths import reachable, within_classes
from diffpop.matrix._ages import DOUBLINGS, Entropies, Shapes, ages_until
from diffpop.matrix._noda import TIE

_EPS = np.finfo(float).eps
# Rates this close are the same root, as in `diagnose`.
_SAME = 1e-12
# Nearer to a growth rate of 1 than this, log R0 / log growth rate would lose digits.
_STATIONARY = 1e-3
# Longevity beyond 2 to this power counts as infinite, as in `longevity`.
_LONGEVITY_DOUBLINGS = 20
# The spans of ages grow from 2 to the first of these powers to the second.
_SPANS = (4, 9)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def stack_traits(
    A: np.ndarray, U: np.ndarray, F: np.ndarray, starts: np.ndarray, threshold: float
) -> dict[str, np.ndarray]:
    """Traits by name, and whether growth is `only_survival`. `starts` are positions of stages."""
    each = np.arange(len(A))
    growth, second = _roots(A)
    N, endless = _visits(U)
    generation = F @ N
    boundless = (F > 0) @ endless
    boundless = (boundless & reachable(boundless | (generation > 0)).mT).any((1, 2))
    R0 = _roots(generation)[0]
    time = np.where(R0 > 0, abs(np.log(R0) / np.log(growth)), np.nan)
    # In a reducible matrix, stages that only survive may outlast those that breed.
    survives = (~reachable(A > 0).all((1, 2)) | (R0 == 0)) & U.any((1, 2)) & (growth > 0)
    survives[survives] = _roots(U[survives])[0] >= growth[survives] * (1 - _SAME)
    stalled = survives & endless.any((1, 2)) & (R0 > 0)
    near = (abs(np.log([R0, growth])) < _STATIONARY).all(0) & ~boundless & ~stalled
    time[near] = _stationary_time(A[near], generation[near], N[near], R0[near], growth[near])

    life, immortal = N[each, :, starts], endless[each, :, starts].any(1)
    mean = life.sum(1)
    variance = 2 * (N.sum(1) * life).sum(1) - mean - mean**2

    breeds = F.sum(1) > 0
    youth = _visits(U * ~breeds[:, None])[0]
    first = youth[each, :, starts]
    chance = (breeds * first).sum(1)

    powers, cohorts = [U], np.eye(U.shape[-1])[starts, :, None]
    while len(powers) < _LONGEVITY_DOUBLINGS:
        last = powers[-1]
        powers.append(_flushed(last @ last) if last.any() else last)
    return {
        "only_survival": survives,
        "growth_rate": growth,
        "damping_ratio": np.maximum(growth / np.where(second < TIE * _EPS * growth, 0, second), 1),
        "net_reproductive_rate": np.where(boundless, np.inf, R0),
        "generation_time": np.where(boundless | stalled, np.inf, time),
        "life_expectancy": np.where(immortal, np.inf, mean),
        "lifespan_variance": np.where(immortal, np.inf, np.maximum(variance, 0)),
        "maturity_probability": chance,
        "age_at_maturity": np.einsum("mi,mij,mj->m", breeds, youth, first) / chance,
        "longevity": _longevity(powers, cohorts, threshold),
        **_by_age(powers, F, cohorts, threshold),
    }


def _flushed(shares: np.ndarray) -> np.ndarray:
    """Without the shares whose products would be subnormal, and so very slow."""
    return np.where(shares < 1e-150, 0, shares)


def _longevity(powers: list[np.ndarray], animals: np.ndarray, threshold: float) -> np.ndarray:
    age = np.ones(len(animals))
    for doublings, power in reversed(list(enumerate(powers))):
        later = power @ animals
        enough = later.sum((1, 2)) >= threshold
        age, animals = age + enough * 2**doublings, np.where(enough[:, None, None], later, animals)
    return np.where(age < 2 ** len(powers), age, np.inf)


def _by_age(
    powers: list[np.ndarray], F: np.ndarray, cohorts: np.ndarray, threshold: float
) -> dict[str, np.ndarray]:
    """The entropies and the shapes. A matrix leaves the stack when its life is over."""
    count = len(F)
    by_age = np.stack([np.ones(F.shape[:2]), 1 - powers[0].sum(1), F.sum(1)])[:, :, None]
    ahead = by_age[::2]
    for power in powers[:DOUBLINGS]:
        ahead = ahead + ahead @ power
    totals, oldest = (ahead @ cohorts)[..., 0, 0], powers[DOUBLINGS] @ cohorts
    ends = (ahead @ oldest)[..., 0, 0] <= _EPS * totals
    falls = oldest.sum((1, 2)) <= threshold
    scale = np.where(totals[1] > 0, totals[1], 1)

    entropies, shapes = (np.zeros((len(kind._fields), count)) for kind in (Entropies, Shapes))
    rows, animals, before, doublings = np.arange(count), cohorts, np.ones(count), 0
    while len(rows):
        for _ in range(1 if doublings else _SPANS[0]):
            if doublings < _SPANS[1]:
                by_age = np.concatenate([by_age, by_age @ powers[doublings][rows]], 2)
                doublings += 1
        rates = (by_age @ animals)[..., 0]
        entropies[:, rows] = Entropies(*entropies[:, rows]).plus(rates, scale[rows])
        if (shaped := (before > threshold) & falls[rows]).any():
            counted = ages_until(threshold, before[shaped], rates[0, shaped])
            some = rows[shaped]
            shapes[:, some] = Shapes(*shapes[:, some]).plus(rates[:, shaped], counted)
        animals, before = _flushed(powers[doublings][rows] @ animals), rates[0, :, -1]
        matter = (ahead[:, rows] @ animals)[..., 0, 0] > _EPS * totals[:, rows]
        more = (matter & ends[:, rows]).any(0) | (before > threshold) & falls[rows]
        rows, animals, before, by_age = rows[more], animals[more], before[more], by_age[:, more]

    traits = Entropies(*entropies).traits() | Shapes(*shapes).traits()
    wanted = {
        "keyfitz_entropy": ("disparity", ends[0]),
        "demetrius_entropy": ("demetrius", ends[1]),
        "survival_shape": ("survival", falls),
        "reproduction_shape": ("reproduction", falls),
    }
    return {
        name: np.where(over & traits[key][1], traits[key][0], np.nan)
        for name, (key, over) in wanted.items()
    }


def _roots(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Perron root and the next largest modulus, or NaN for a matrix that is not finite."""
    finite: Value = np.isfinite(A).all((1, 2))
    A = np.where(finite[:, None, None], A, 0)
    roots = np.linalg.eigvals(within_classes(A, reachable(A > 0)))
    second = np.sort(abs(roots))[:, :-1].max(1, initial=0)
    return np.where(finite, roots.real.max(1), np.nan), second


def _visits(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fundamental matrix without the stages that none ever leave, and who can reach those.

    Elimination without pivoting keeps zeros exact, and one singular matrix stops no other.
    """
    reach = reachable(U > 0)
    dies = U.sum(1) < 1 - 4 * _EPS
    trapped = ~(reach & (dies[:, :, None] | ~reach.mT)).any(1)
    N = U * ~trapped[:, None]
    for stage in range(U.shape[-1]):
        pivot = 1 - N[:, stage, stage, None]
        leaving = N[:, :, stage] / np.where(pivot > 0, pivot, np.nan)
        N += leaving[:, :, None] * N[:, None, stage]
    return N + np.eye(U.shape[-1]), reach & trapped[:, :, None]


def _stationary_time(
    A: np.ndarray, generation: np.ndarray, N: np.ndarray, R0: np.ndarray, growth: np.ndarray
) -> np.ndarray:
    """(R0 - 1) / (growth - 1) is exactly v' N newborns / v' newborns, which has no 0 / 0."""

    def leading(stack: np.ndarray) -> np.ndarray:
        roots, vectors = np.linalg.eig(stack)
        roots = np.real(roots)
        repeated = (roots > roots.max(1, keepdims=True) - np.sqrt(TIE * _EPS)).sum(1) > 1
        vector = abs(vectors[np.arange(len(stack)), :, roots.argmax(1)])
        return np.where(repeated[:, None], np.nan, vector)

    def log_mean(x: np.ndarray) -> np.ndarray:
        return np.where(x == 1, 1, (x - 1) / np.log(x))

    v, newborns = leading(A.mT), leading(generation)
    ratio = np.einsum("mi,mij,mj->m", v, N, newborns) / (v * newborns).sum(1)
    return ratio * log_mean(growth) / log_mean(R0)
