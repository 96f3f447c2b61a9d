"""The particle filter on the woodchat shrike's model, against pypomp.

The counts are simulated. pypomp has its own fast samplers, and its step is vectorised by hand.
"""

import jax
import jax.numpy as jnp
import numpy as np
from timing import timed

import diffpop as dp

START, SD = [45, 55], 13.0
RATES = {"sj": 0.28, "sa": 0.53, "f1": 2.67, "f2": 3.68}
KEY = jax.random.key(0)


class Woodchat(dp.Process):
    """Yearlings and adults, counted before breeding (Schaub and Kéry 2022, chapter 5)."""

    sj: float = dp.parameter(at_least=0, at_most=1)
    sa: float = dp.parameter(at_least=0, at_most=1)
    f1: float = dp.parameter(at_least=0)
    f2: float = dp.parameter(at_least=0)

    def __call__(self, state: dp.State, chance: dp.Chance) -> dp.State:
        yearlings, adults = state.counts[0, 0]
        young = chance.poisson(self.sj * (self.f1 * yearlings + self.f2 * adults) / 2)
        return state.replace(jnp.stack([young, chance.binomial(yearlings + adults, self.sa)]))


MODEL = dp.Model(life=Woodchat(**RATES))


def counts(steps: int) -> np.ndarray:
    """Counts about a steady 100 birds, which are as much work in every step."""
    return 100 + SD * np.random.default_rng(0).standard_normal(steps + 1)


def loglik(model: dp.Model, particles: int, steps: int) -> jax.Array:
    data = {"census": dp.observation.Normal(counts(steps), sd=SD)}
    return dp.log_likelihood(model, START, data, method="particle", particles=particles, key=KEY)


def particles(count: int = 100_000, steps: int = 40) -> list[dict]:
    import pandas as pd
    import pypomp
    from pypomp.random import fast_binomial, fast_poisson

    def rinit(theta_: dict, key: jax.Array, covars: None, t0: float) -> dict:
        return {"n1": float(START[0]), "n2": float(START[1])}

    @pypomp.vectorized
    def rproc(X_: dict, theta_: dict, key: jax.Array, covars: None, t: float, dt: float) -> dict:
        first, second = jax.random.split(key)
        rate = theta_["sj"] * (theta_["f1"] * X_["n1"] + theta_["f2"] * X_["n2"]) / 2
        adults = fast_binomial(second, X_["n1"] + X_["n2"], theta_["sa"])
        return {"n1": fast_poisson(first, rate).astype(float), "n2": adults.astype(float)}

    def dmeas(Y_: dict, X_: dict, theta_: dict, covars: None, t: float) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(Y_["count"], X_["n1"] + X_["n2"], SD)

    table = pd.DataFrame({"count": counts(steps)[1:]}, index=1.0 + np.arange(steps))
    theta = pypomp.PompParameters(RATES)
    pomp = pypomp.Pomp(table, theta, ["n1", "n2"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)

    def with_pypomp() -> float:
        pomp.pfilter(count, key=KEY)
        first = jax.scipy.stats.norm.logpdf(counts(steps)[0], sum(START), SD)
        return float(np.ravel(pomp.results_history[-1].logLiks)[0] + first)

    ours, first_call_seconds, ours_seconds = timed(lambda: loglik(MODEL, count, steps), 7)
    theirs, baseline_first_call_seconds, baseline_seconds = timed(with_pypomp, 7)
    return [
        {
            "workload": f"Particle filter, woodchat model: {count:,} particles, {steps} steps",
            "baseline": "pypomp's pfilter, vectorised, with its fast samplers",
            "ours_seconds": ours_seconds,
            "baseline_seconds": baseline_seconds,
            "first_call_seconds": first_call_seconds,
            "baseline_first_call_seconds": baseline_first_call_seconds,
            "target": 3,
            "agrees": bool(abs(ours - theirs) < 0.15),
        }
    ]
