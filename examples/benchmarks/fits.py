"""1,000 theta-logistic fits of 30 surveys, against a loop over SciPy's least squares.

Both sides fit the Ricker step with process noise on the log scale. SciPy has the exact Jacobian,
works on the logarithms of the parameters, and starts from regressions at three values of theta,
since from one start it often ends at a lower optimum.
"""

import numpy as np
from scipy.optimize import least_squares
from timing import timed

import diffpop as dp

COUNT, SURVEYS = 1000, 30
THETAS = (1.0, 4.0, 30.0)


def populations(count: int = COUNT) -> np.ndarray:
    """Counts of populations that grow towards a capacity, with good and bad years."""
    random = np.random.default_rng(0)
    r, capacity = random.uniform(0.1, 0.4, count), random.uniform(200, 2000, count)
    theta, sd = np.exp(random.uniform(0, 2, count)), random.uniform(0.02, 0.08, count)
    counts = [capacity * random.uniform(0.1, 0.4, count)]
    for _ in range(SURVEYS - 1):
        growth = r * (1 - (counts[-1] / capacity) ** theta) + sd * random.standard_normal(count)
        counts.append(counts[-1] * np.exp(growth))
    return np.array(counts).T


def with_scipy(counts: np.ndarray, thetas: tuple[float, ...] = THETAS) -> float:
    """The highest log-likelihood found."""
    x, growth = np.log(counts[:-1]), np.diff(np.log(counts))

    def residuals(logs: np.ndarray) -> np.ndarray:
        power = np.minimum(np.exp(logs[2]) * (x - logs[1]), 40)
        return -np.exp(logs[0]) * np.expm1(power) - growth

    def jacobian(logs: np.ndarray) -> np.ndarray:
        r, theta = np.exp(logs[0]), np.exp(logs[2])
        power = np.minimum(theta * (x - logs[1]), 40)
        crowding = np.exp(power)
        return r * np.column_stack([1 - crowding, theta * crowding, -power * crowding])

    least = np.inf
    for theta in thetas:
        slope, r = np.polyfit(np.exp(theta * (x - x.max())), growth, 1)
        r, fall = max(r, 0.01), max(-slope, 0.01)
        start = [np.log(r), x.max() + np.log(r / fall) / theta, np.log(theta)]
        with np.errstate(all="ignore"):
            least = np.fmin(least, 2 * least_squares(residuals, start, jacobian).cost)
    return -len(x) / 2 * (1 + np.log(2 * np.pi * least / len(x))) - np.log(counts[1:]).sum()


def run() -> list[dict]:
    counts = populations()
    tables = [dp.Surveys(np.arange(SURVEYS), row) for row in counts]

    def with_diffpop() -> np.ndarray:
        options = {"noise": "process", "scale": "log", "step": "ricker"}
        fits = dp.fit_many(dp.growth.ThetaLogistic, tables, **options)
        return np.array([fit.loglik if fit.converged else -np.inf for fit in fits])

    ours, first_call_seconds, ours_seconds = timed(with_diffpop)
    theirs, _, baseline_seconds = timed(lambda: np.array([with_scipy(row) for row in counts]), 1)
    return [
        {
            "workload": "1,000 theta-logistic fits of 30 surveys",
            "baseline": "A loop over scipy.optimize.least_squares, three starts",
            "ours_seconds": ours_seconds,
            "baseline_seconds": baseline_seconds,
            "first_call_seconds": first_call_seconds,
            "target": 14,
            "agrees": bool(np.all(ours >= theirs - 1e-4)),
        }
    ]


if __name__ == "__main__":
    for result in run():
        print(result)
