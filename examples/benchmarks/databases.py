"""Life-history traits of a whole database, against a NumPy loop over its matrices.

    python examples/benchmarks/databases.py [COMPADRE.RData]

The published databases may not be passed on, so without a file it makes one of their size.
"""

import sys
import warnings

import numpy as np
from timing import timed

import diffpop as dp

COUNT, THRESHOLD = 9000, 0.01
TRAITS = [
    "growth_rate",
    "damping_ratio",
    "net_reproductive_rate",
    "generation_time",
    "life_expectancy",
    "lifespan_variance",
    "maturity_probability",
    "age_at_maturity",
    "longevity",
    "keyfitz_entropy",
    "demetrius_entropy",
    "survival_shape",
    "reproduction_shape",
]


def life_cycle(random: np.random.Generator, size: int) -> dp.StageMatrix:
    """Stages with stasis, growth and shrinkage, of which the later half breed."""
    survival = np.sort(random.uniform(0.3, 0.99, size))
    moves = random.dirichlet([1, 4, 4], size).T
    U = np.diag(moves[0, 1:], 1) + np.diag(moves[1]) + np.diag(moves[2, :-1], -1)
    F = np.zeros((size, size))
    F[0, size // 2 :] = random.exponential(1.0, size - size // 2)
    return dp.StageMatrix.from_parts(U / U.sum(0) * survival, F)


def made_up(count: int = COUNT) -> list[dp.StageMatrix]:
    """From 2 to 60 stages, and most often about 5."""
    random = np.random.default_rng(0)
    sizes = np.clip(random.lognormal(1.75, 0.55, count).round(), 2, 60).astype(int)
    sizes[: count // 150] = np.arange(2, 2 + count // 150)
    return [life_cycle(random, size) for size in sizes]


def schedules(U: np.ndarray, births: np.ndarray, N: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """l(x) and l(x) m(x) until the rest is negligible. Each pass doubles the number of ages."""
    ahead = np.array([N.sum(0), births @ N])
    cohort, leap = np.eye(len(U), 1), U
    while cohort.shape[1] < 2**17 and (ahead @ cohort[:, -1] > 1e-15 * ahead[:, 0]).any():
        cohort, leap = np.hstack([cohort, leap @ cohort]), leap @ leap
    return cohort.sum(0), births @ cohort


def with_numpy(U: np.ndarray, F: np.ndarray) -> list[float]:
    """`TRAITS` of one matrix whose animals all die, by the textbook's formulas."""
    identity, births = np.eye(len(U)), F.sum(0)
    second, growth = np.sort(abs(np.append(0, np.linalg.eigvals(U + F))))[-2:]
    N = np.linalg.inv(identity - U)
    R0 = abs(np.linalg.eigvals(F @ N)).max()
    life = N.sum(0)
    youth = np.linalg.inv(identity - U * (births == 0))
    matures = youth[births > 0, 0].sum()

    alive, young = schedules(U, births, N)
    longevity, last = np.argmax(alive < THRESHOLD), np.argmax(alive <= THRESHOLD)
    alive = alive[alive > 0]
    remaining = alive[::-1].cumsum()[::-1]
    dying = 1 - np.append(alive[1:], 0) / alive
    shares = young[young > 0] / young.sum()
    log = np.log(alive[: last + 1])
    fertility = np.trim_zeros(young[:last] / alive[:last], "f")
    total = np.append(0, fertility.cumsum())
    return [
        growth,
        growth / second,
        R0,
        np.log(R0) / np.log(growth),
        life[0],
        2 * life @ N[:, 0] - life[0] - life[0] ** 2,
        matures,
        (youth[births > 0] @ youth[:, 0]).sum() / matures,
        longevity,
        dying @ remaining / remaining[0],
        -shares @ np.log(shares),
        0.5 - np.trapezoid(log / log[-1]) / (len(log) - 1) if len(log) > 2 else np.nan,
        np.trapezoid(total / total[-1]) / len(fertility) - 0.5 if len(total) > 2 else np.nan,
    ]


def suited(database: dp.MatrixDatabase) -> dp.MatrixDatabase:
    """The rows on which the textbook's formulas hold."""
    rows = database.select(sound=True, split=True, check_irreducible=True, check_singular_U=False)
    traits = dp.matrix.life_history_traits(rows)
    ordinary = (abs(traits.growth_rate - 1) > 1e-6) & (traits.damping_ratio < 1e3)
    return rows.select(
        ordinary & traits[["keyfitz_entropy", "demetrius_entropy"]].notna().all(axis=1)
    )


def run(path: str | None = None) -> list[dict]:
    matrices = made_up() if path is None else list(suited(dp.read_matrix_database(path)))
    parts = [(matrix.U, matrix.reproduction) for matrix in matrices]
    # Ours starts from the list each time, so it pays for checking and flagging every row.
    table, first_call_seconds, ours_seconds = timed(lambda: dp.matrix.life_history_traits(matrices))
    with warnings.catch_warnings(action="ignore"):
        theirs, _, baseline_seconds = timed(lambda: [with_numpy(*pair) for pair in parts])
    return [
        {
            "workload": f"13 life-history traits, {len(matrices):,} matrices of mixed sizes",
            "baseline": "a NumPy loop",
            "ours_seconds": ours_seconds,
            "baseline_seconds": baseline_seconds,
            "first_call_seconds": first_call_seconds,
            "target": 1,
            "agrees": bool(np.allclose(table[TRAITS], theirs, 1e-6, 1e-9, equal_nan=True)),
        }
    ]


if __name__ == "__main__":
    for result in run(*sys.argv[1:2]):
        print(result)
