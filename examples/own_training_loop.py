"""diffpop as one term of your own loss, in your own optax loop.

A reserve chooses its spending on patrols. Patrols cut poaching, with diminishing returns, and the
loss of the herd has a price. The cost of patrols is ordinary JAX. The chance of losing the herd is
`dp.expectation`, whose gradient passes through every birth, death and snare. The numbers are made
up. The exact Markov chain checks the answer.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import diffpop as dp

HERD, YEARS, TOO_FEW, PRICE = 35, 20, 19, 20.0


def reserve(spending: Array) -> dp.Model:
    poaching = 0.1 / (1 + spending)
    return dp.Model(growth=dp.demography.BirthDeath(0.14, 0.08, 60, poaching=poaching))


def loss(log_spending: Array, key: Array) -> Array:
    spending = jnp.exp(log_spending)
    risk = dp.expectation(
        lambda run: run.total.min() <= TOO_FEW, reserve(spending), HERD, YEARS, 2048, key=key
    )
    return spending + PRICE * risk


def main(out: Path, quick: bool = False) -> tuple[float, float]:
    iterations = 60 if quick else 200
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, iterations), b1=0.5, b2=0.9)

    @jax.jit
    def step(log_spending: Array, state: optax.OptState, key: Array) -> tuple:
        value, slope = jax.value_and_grad(loss)(log_spending, key)
        update, state = optimizer.update(slope, state)
        return optax.apply_updates(log_spending, update), state, value

    log_spending = jnp.zeros(())
    state, history = optimizer.init(log_spending), []
    # A new key for each step, or the loop would fit one set of lucky years.
    for key in jax.random.split(jax.random.key(0), iterations):
        log_spending, state, value = step(log_spending, state, key)
        history.append((np.exp(log_spending), value))
    np.savetxt(out / "patrols.csv", history, "%.4f", ",", header="spending,loss", comments="")

    def true_loss(spending: Array) -> Array:
        risk = dp.exact.extinction(reserve(spending), HERD, YEARS, TOO_FEW, max_size=100)
        return spending + PRICE * risk.value[-1]

    grid = np.linspace(0.5, 3, 101)
    found, exact = float(history[-1][0]), grid[np.argmin(jax.jit(jax.vmap(true_loss))(grid))]
    print(f"The loop spends {found:.2f}. By the exact chain the best is {exact:.2f}.")
    return found, exact


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
