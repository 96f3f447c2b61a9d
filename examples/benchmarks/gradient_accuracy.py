"""How right the gradients of `dp.expectation` are, against the exact chain, and their memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ensembles import life_table
from timing import alone, peak_gigabytes

import diffpop as dp
from diffpop.demography import AgeStructured, BirthDeath
from diffpop.policy import Proportional, Quota

# The rule, the breeding limit, the start, and the threshold that 50 years must stay above. With no
# threshold the statistic is the number of animals removed.
CASES = {
    "Quota of 2, extinct": (Quota(2), None, 35, 0),
    "Quota of 1, ever below 30": (Quota(1), None, 35, 29),
    "3.8% taken, no births from 60, ever below 20": (Proportional(0.038226), 60, 35, 19),
    "3 animals, none taken, extinct": (Quota(0), None, 3, 0),
    "Quota of 2, animals removed": (Quota(2), None, 35, None),
    "3.8% taken, no births from 60, animals removed": (Proportional(0.038226), 60, 35, None),
}


def statistic(threshold: int | None) -> Callable[[dp.Run], Any]:
    if threshold is None:
        return dp.control.total_yield("removal")
    return lambda run: run.total.min() <= threshold


def against_the_chain(name: str, estimator: str, repeats: int) -> dict:
    """The mean and its slope for the birth rate, in many ensembles of 10,000 replicates."""
    rule, limit, start, threshold = CASES[name]

    def model(birth: Any) -> dp.Model:
        return dp.Model(removal=rule, growth=BirthDeath(birth, 0.08, breeding_limit=limit))

    def exact(birth: Any) -> Any:
        if threshold is None:
            chain = dp.exact.distribution(model(birth), start, 50, max_size=1500)
            return chain.removed["removal"].sum()
        return dp.exact.extinction(model(birth), start, 50, threshold, max_size=500).value[-1]

    problem = (statistic(threshold), model(0.14), start, 50, 10_000)
    tables = [
        dp.risk.sensitivities(*problem, key=key, parameters="growth.birth", estimator=estimator)
        for key in jax.random.split(jax.random.key(0), repeats)
    ]
    mean, slope = map(float, jax.value_and_grad(exact)(0.14))
    ratios, stated = np.array([t.iloc[0][["sensitivity", "sensitivity_se"]] for t in tables]).T
    ratios, stated = np.float64(ratios) / slope, np.float64(stated) / abs(slope)
    return {
        "workload": name,
        "estimator": estimator,
        "exact_mean": mean,
        "mean": float(np.mean([table.attrs["mean"] for table in tables])),
        "exact_slope": slope,
        "relative_bias": float(ratios.mean() - 1),
        "relative_bias_se": float(ratios.std(ddof=1) / repeats**0.5),
        "relative_se_stated": float(stated.mean()),
        "relative_se_between_keys": float(ratios.std(ddof=1)),
    }


class Ricker(dp.Process):
    r: float = dp.parameter()

    def __call__(self, state: dp.State, chance: dp.Chance) -> dp.State:
        growth = self.r * (1 - state.counts / 10_000) + 0.25 * chance.normal()
        return state.replace(chance.poisson(state.counts * jax.numpy.exp(growth)))


def large_herd(estimator: str | None) -> dict:
    problem = (statistic(4000), dp.Model(g=Ricker(0.3)), 8000, 50, 20_000)
    table = dp.risk.sensitivities(
        *problem, key=jax.random.key(0), parameters="g", estimator=estimator
    )
    return {"workload": "Ricker, 8,000 animals", "estimator": estimator, **table.iloc[0, 1:3]}


def gradient_peak(structured: bool, replicates: int) -> float:
    """The whole process's peak, after the gradient for every parameter over 1,000 steps."""
    model = dp.Model(removal=Proportional(0.03), growth=BirthDeath(0.14, 0.08, 60))
    start: Any = 35
    if structured:
        table = life_table()
        start = table.pop("initial")
        rates = {"newborn_survival": 0.8, "female_fraction": 0.6, "male_maturity": 2}
        model = dp.Model(life=AgeStructured(**table, **rates, newborn_crowding=15))

    def risk(model: dp.Model) -> Any:
        return dp.expectation(statistic(10), model, start, 1000, replicates, key=jax.random.key(0))

    jax.block_until_ready(jax.grad(risk)(model))
    return peak_gigabytes()


def memory(structured: bool, replicates: int) -> dict:
    peak = alone(gradient_peak, structured, replicates)
    name = "Generic rhino" if structured else "Ndumu"
    return {"workload": f"{name}, 1,000 steps, {replicates:,} replicates", "peak_gigabytes": peak}


def run(repeats: int = 50) -> list[dict]:
    # A new process inherits its parent's peak, so memory goes first.
    rows = [memory(False, 100_000), memory(True, 1024), memory(True, 8192)]
    rows += map(large_herd, (None, "score", "relaxed", "difference"))
    kinds = ("score", "difference")
    return rows + [against_the_chain(name, kind, repeats) for name in CASES for kind in kinds]


if __name__ == "__main__":
    print(*run(), sep="\n")
