"""Whether a law's discrete steps overshoot their equilibrium, and so cycle or turn chaotic."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop.growth import Exponential
from diffpop.inference._kernels import in_blocks
from diffpop.inference.dynamics import grow
from diffpop.inference.form import Form
from diffpop.inference.problem import Problem


def overshoots(problem: Problem, vectors: np.ndarray) -> np.ndarray:
    """For each row: is there an equilibrium near the counts, under the mean loss, that repels?"""
    steps, form = problem.steps, problem.form
    if form.step == "flow" or form.law is Exponential:
        return np.zeros(len(vectors), bool)
    levels = np.geomspace(0.5 * steps.count.mean(), 1.2 * steps.count.max(), 512)
    dt = steps.dt.max()
    loss = dt * steps.loss.sum() / steps.dt.sum()
    return in_blocks(_repels, vectors, levels, dt, loss, form=form)[0]


def _repels(vector: Array, levels: Array, dt: Array, loss: Array, form: Form) -> Array:
    params = form.constrain(vector)
    latest = {"r": jnp.ravel(params["r"])[-1]} if "r" in params else {}
    after = grow(params, form, levels, dt, loss, latest)
    if form.losses == "end":
        after -= params.get("catchability", 1.0) * loss
    crossing = (after[:-1] > levels[:-1]) & (after[1:] <= levels[1:])
    return jnp.any(crossing & (jnp.diff(after) < -jnp.diff(levels)))
