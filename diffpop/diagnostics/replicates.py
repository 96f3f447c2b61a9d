"""Surveys simulated from a model, at the real surveys' times and with their recorded losses.

Each is a draw from exactly the distribution whose density is the likelihood.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._parameters import Value
from diffpop._runtime.blocks import by_blocks
from diffpop._runtime.compiling import compiled
from diffpop.growth.flows import not_negative
from diffpop.inference.dynamics import Params, end_losses, grow, varying
from diffpop.inference.form import Form
from diffpop.inference.problem import Problem
from diffpop.inference.series import Series

_BLOCK = 250
# A population that has outgrown this has left anything that a survey could be compared with.
_MOST = 1e15


def simulate_counts(
    problem: Problem, params: Params, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The counts at the surveys, and the animals at the last, for each row of `params`.

    A model that takes the first count as given repeats it. Additive errors can give a count below
    zero, and multiplicative ones give zero once the population is gone.
    """
    form, series = problem.form, problem.series
    rows, nodes = len(next(iter(params.values()))), len(series.time)
    column = {name: np.reshape(params[name], (rows, -1)) for name in params}
    sd = np.where(series.variance > 0, np.sqrt(series.variance), column.get("survey_sd", 0.0))
    shocks, errors = random.standard_normal((2, rows, nodes))
    errors = errors * sd
    first = _first_state(problem, column, errors[:, 0], random)
    states = _run((dict(params), first, shocks[:, 1:], errors[:, 1:]), series, form)[:, series.seen]
    if form.survey_error != "normal":
        means = states
        if "dispersion" in column:
            size = column["dispersion"] ** -2
            means = np.minimum(means * random.gamma(size, 1 / size, means.shape), _MOST)
        counts = np.where(np.isnan(means), np.nan, random.poisson(np.nan_to_num(means)))
    else:
        # Where the path begins again from the count, it holds the error already.
        counts = _erred(states, errors[:, series.seen], form, np)
        counts = np.where(series.restart[series.seen], states, counts)
    if "initial" not in form.slot:
        counts[:, 0] = series.count[0]
    return counts, np.maximum(states[:, -1], 0.0) / np.ravel(params.get("catchability", 1.0))


def expected_counts(problem: Problem, params: Params, start: float, node: int) -> np.ndarray:
    """The counts at every node with no noise, if they are `start` up to and including `node`."""
    series = problem.series
    later = np.arange(len(series.dt)) >= node
    series = series._replace(dt=series.dt * later, loss=series.loss * later)
    inputs = dict(params), start, 0 * series.dt, 0 * series.dt
    return _run(jax.tree.map(lambda x: np.asarray(x, float)[None], inputs), series, problem.form)[0]


def _run(inputs: tuple, series: Series, form: Form) -> np.ndarray:
    """`_paths` of any number of rows, with one compilation."""
    kernel = compiled(_paths, 0, "form")
    return by_blocks(lambda block: kernel(*block, series, form=form), inputs, _BLOCK)


def _first_state(
    problem: Problem, column: Params, error: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """In a state-space model, what the first count alone says of it, under the flat prior."""
    form, count = problem.form, problem.series.count[0]
    if "initial" in form.slot:
        return np.ravel(column["initial"] * column.get("catchability", 1.0))
    if form.noise != "both":
        return np.full(len(error), count)
    if form.survey_error == "normal":
        return _erred(count, error, form, np)
    # After a count of zero the flat prior gives no distribution, so Jeffreys' prior stands in.
    mean = random.gamma(max(count, 0.5), size=len(error))
    if "dispersion" in column:
        size = np.ravel(column["dispersion"]) ** -2
        mean /= np.maximum(random.gamma(size, 1 / size), 1 / _MOST)
    return mean


def _erred(n: Value, error: Value, form: Form, xp: Any) -> Value:
    return n * xp.exp(error) if form.scale == "log" else n + error


def _paths(
    params: Params, first: Array, shocks: Array, errors: Array, series: Series, form: Form
) -> Array:
    """For each row, the abundance at each node, in the unit of the counts."""

    def path(params: Params, first: Array, shocks: Array, errors: Array) -> Array:
        if form.noise == "both":
            noise = params["process_sd"] * jnp.sqrt(series.dt) * shocks
        elif form.noise == "process":
            noise = series.seen[1:] * params["process_sd"] * jnp.sqrt(series.span[1:]) * shocks
        else:
            noise = series.restart[1:] * errors

        def step(n: Array, inputs: tuple) -> tuple[Array, Array]:
            dt, loss, taken, noise, changed = inputs
            n = _erred(grow(params, form, n, dt, loss, changed), noise, form, jnp) - taken
            # An additive error may take a count below zero, but losses alone may not.
            n = jnp.where((noise == 0) | (form.scale == "log"), not_negative(n), n)
            n = jnp.minimum(n, _MOST)
            return n, n

        taken, changed = end_losses(params, series, form), varying(params, series, form)
        later = jax.lax.scan(step, first, (series.dt, series.loss, taken, noise, changed))[1]
        return jnp.append(first, later)

    return jax.vmap(path)(params, first, shocks, errors)
