"""Calibrate the priors of `dp.assess`, and judge them on species that were left out.

python examples/benchmarks/calibrate_priors.py COUNTS.csv

The share of slow species and the medians in `START` maximise the log score of the forecasts in
`real_forecasts.py`, within a lognormal prior about their starting values. The marginal likelihood
would look one survey ahead, and gives ten-year ranges that are too narrow.
"""

import collections
import sys

import numpy as np
from real_forecasts import cases_in, forecast, scores, show
from scipy import optimize, special

from diffpop.assessment.priors import FAST, SLOW, Kind

# For the slow and the fast kind.
START = {
    "process_sd": (0.035, 0.26),
    "survey_sd": (0.08, 0.11),
    "wander_sd": (0.038, 0.033),
    "level_sd": (0.02, 0.1),
    "crash_odds": (0.02, 0.05),
}
START_SHARE, FREEDOM, FOLDS = 0.55, 0.3, 5
# These may only rise. The database's series return to their means more than others do: a random
# walk's 50% range holds two thirds of them.
WIDENING = ("process_sd", "wander_sd", "level_sd")


def kinds_at(shifts: np.ndarray) -> tuple[Kind, ...]:
    """The priors whose log odds and log medians are so far from the start."""
    slow, kinds = special.expit(special.logit(START_SHARE) + shifts[0]), []
    medians = np.array(list(START.values())) * np.exp(shifts[1:].reshape(-1, 2))
    for kind, share, own in zip((SLOW, FAST), (slow, 1 - slow), medians.T, strict=True):
        moved = {name: (m, *kind.traits[name][1:]) for name, m in zip(START, own, strict=True)}
        kinds.append(kind._replace(share=share, traits=kind.traits | moved))
    return tuple(kinds)


def calibrated(points: np.ndarray, near: np.ndarray, weights: np.ndarray) -> tuple[Kind, ...]:
    """Futures drawn under the start are reweighted, which for a shift of means is a tilt.

    `points` holds each future's traits, and `near` a kernel of its count about the true one.
    """
    zero = np.zeros(1 + 2 * len(START))
    start, fast = kinds_at(zero), points[:, -1] == 1
    logs = np.log(points[:, :-1])

    def cost(shifts: np.ndarray) -> float:
        tilts = []
        for old, new in zip(start, kinds_at(shifts), strict=True):
            (before, covariance), after = old.normal(), new.normal().mean
            slope = np.linalg.solve(covariance, after - before)
            offset = np.log(new.share / old.share) - slope @ (before + after) / 2
            tilts.append(slope @ logs + offset)
        tilt = np.exp(np.where(fast, tilts[1], tilts[0]))
        score = np.log(np.sum(tilt * near, axis=1) / tilt.sum(axis=1))
        return shifts @ shifts / FREEDOM**2 / 2 - score @ weights

    least = [-np.inf, *np.repeat([0.0 if name in WIDENING else -np.inf for name in START], 2)]
    return kinds_at(optimize.minimize(cost, zero, bounds=optimize.Bounds(least), tol=1e-6).x)


def main(path: str) -> None:
    cases, start, rows = list(cases_in(path)), kinds_at(np.zeros(1 + 2 * len(START))), []
    for seed, case in enumerate(cases):
        traits, draws = forecast(case, start, seed)
        for (_, count), logs in zip(case.later.values(), draws, strict=True):
            near = np.exp(-(((logs - np.log(count)) / (logs.std() / 4)) ** 2) / 2) + 1e-5
            rows.append((np.array(traits), near, case.species))
    points, near, species = map(np.array, zip(*rows, strict=True))
    # Forecasts of one species are far from independent.
    repeats = collections.Counter(species)
    weights = np.array([repeats[name] ** -0.5 for name in species])
    folds = {name: place % FOLDS for place, name in enumerate(sorted(repeats))}
    fold_of = np.array([folds[name] for name in species])
    without = [
        calibrated(*(part[fold_of != fold] for part in (points, near, weights)))
        for fold in range(FOLDS)
    ]
    print("Each species forecast with priors that were calibrated without it:")
    numbered = enumerate(cases, len(cases))
    show([row for n, case in numbered for row in scores(case, without[folds[case.species]], n)])
    print("Calibrated on all:")
    for kind in calibrated(points, near, weights):
        print(f"{kind.share:.2f}", *(f"{name} {kind.traits[name][0]:.3f}" for name in START))


if __name__ == "__main__":
    main(sys.argv[1])
