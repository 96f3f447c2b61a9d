"""Two fisheries and a predator: a benchmark of reinforcement learning, solved by gradients.

Two competing stocks are fished, and both feed a predator that is not. An episode lasts 200 steps,
and ends early, with a penalty, if any species falls to 0.05. The score is the mean total catch. The
model and the scores of proximal policy optimisation (PPO) are those of Montealegre-Mora et al.
(2023), "Pretty darn good control". PPO learns from episodes alone, whereas `dp.optimize` also
differentiates the model's equations.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

import diffpop as dp

START, STEPS, COLLAPSE = np.array([0.5, 0.5, 0.7]), 200, 0.05
PUBLISHED = {"PPO (published)": 66.83, "PPO smoothed by a Gaussian process (published)": 68.75}


def grown(stocks: Array, noise: Array) -> Array:
    x, y, z = stocks
    change = [
        x * (1 - x) - 0.3 * z * x**2 / (0.09 + x**2) - 0.1 * x * y,
        y * (1 - y) - 0.33 * z * y**2 / (0.09 + y**2) - 0.1 * x * y,
        z * (0.1 * (x + 1.1 * y) - 0.1),
    ]
    return jnp.maximum(stocks + jnp.stack(change) + 0.1 * stocks * noise, 0.0)


class Sea(dp.Process):
    @property
    def whole_animals(self) -> bool:
        return False

    def __call__(self, state: dp.State, chance: dp.Chance) -> dp.State:
        return state.replace(grown(state.counts[0, 0], chance.normal((3,))))


class UncertainStart(dp.Process):
    def initial_memory(self, state: dp.State, chance: dp.Chance) -> Array:
        return 0.02 * chance.normal((3,))

    def __call__(self, state: dp.State, chance: dp.Chance) -> dp.State:
        return state.replace(state.counts + state.memory[None, None]).remember(jnp.zeros(3))


def score(run: dp.Run) -> Array:
    """The catch up to and including the step of a collapse, less the penalty for that."""
    after = jnp.cumprod(run.counts[1:, 0, 0].min(-1) > COLLAPSE).astype(float)
    before = jnp.append(1.0, after[:-1])
    return before @ run.removed["catch"] - (before - after) @ (100 / np.arange(1, STEPS + 1))


def network(seed: int = 0) -> dp.policy.Feedback:
    weights = eqx.nn.MLP(3, 2, width_size=16, depth=2, key=jax.random.key(seed))
    return dp.policy.Feedback(weights, classes=(0, 1))


def tuned(rule: dp.Process, seed: int = 0, **options: int) -> dp.control.Optimum:
    model = dp.Model(start=UncertainStart(), catch=rule, sea=Sea())
    key = jax.random.key(seed)
    return dp.optimize(model, START, STEPS, key=key, tune="catch", maximize=score, **options)


def main(out: Path, quick: bool = False) -> pd.DataFrame:
    best = {"Neural network, by dp.optimize": tuned(network())}
    if not quick:
        shares = dp.policy.Proportional([0.2, 0.2], classes=(0, 1))
        best["Constant shares, by dp.optimize"] = tuned(shares, replicates=512)
    rows = {name: (value, np.nan) for name, value in PUBLISHED.items()}
    rows |= {name: (one.objective.value, one.objective.se) for name, one in best.items()}
    table = pd.DataFrame(rows, ["score", "se"]).T.sort_values("score")
    print(table.round(2).to_string(na_rep=""))
    names = ["Stock X", "Stock Y", "Predator"]
    dp.plot.policy(best["Neural network, by dp.optimize"], names=names).savefig(
        out / "fisheries.png"
    )
    return table


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
