"""Optimise a policy against simulated objectives and risks."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, warn
from diffpop._parameters import NON_NEGATIVE, Value, checked, whole_number
from diffpop._runtime.progress import progress as bar
from diffpop._runtime.settings import float64, is_transformed
from diffpop.control.climb import climb
from diffpop.control.goals import Limit, Statistic
from diffpop.control.optimum import Optimum, judged
from diffpop.control.scan import best_start
from diffpop.control.settle import settle
from diffpop.control.trials import Trials, count_draws
from diffpop.control.tuned import Vector, find_tuned
from diffpop.gradients.means import pose
from diffpop.simulation import Model, Run
from diffpop.simulation.devices import Devices, flat_mesh
from diffpop.simulation.ensemble import checked_replicates
from diffpop.simulation.setup import Observers

# Each stage has random numbers of its own.
_SCAN, _CLIMB, _SETTLE, _JUDGE = ((stage,) for stage in range(4))


def optimize(
    model: Model | Sequence[Model],
    initial: Value,
    steps: int,
    *,
    key: Any,
    tune: str | Sequence[str],
    maximize: Statistic | None = None,
    minimize: Statistic | None = None,
    limits: Sequence[Limit] = (),
    bounds: Mapping[str, tuple[Value, Value]] | None = None,
    weights: Sequence[float] | None = None,
    demographic: bool = True,
    environmental: bool = True,
    observe: Observers | None = None,
    estimator: str | None = None,
    iterations: int | None = None,
    replicates: int | None = None,
    final_replicates: int | None = None,
    devices: Devices = None,
    progress: bool | Callable[[int, int], Any] = True,
) -> Optimum:
    """Tune part of a model to make the mean of a statistic largest, within limits on risk.

    It follows gradients from the best multiple of the given policy, so what it finds is a local
    optimum. The result is measured afresh on the exact simulator, and says if no policy was found
    within the limits. It works in float64.

    Args:
        model: A model, or a list of rival models that share the tuned part. The objective and the
            risks are then averaged over them. For many parameter sets, put `Draws` in one model.
        initial: The starting counts, as for `simulate`. For rival models that start differently,
            a dict from each one's position in the list to its counts.
        tune: The name of a process (`"removal"`), of a part of one (`"removal.rate"`), or a list
            of names. Every number under them is tuned, within its declared domain. A built-in
            rule's `mortality`, `most`, `scale`, `threshold` and `below` are tuned only if named.
        maximize: A function of one `Run` that gives a number. Give this or `minimize`.
        limits: A `Limit` for each risk to keep down.
        bounds: Narrower (lowest, highest) values for tuned parameters, by name.
        weights: How likely each rival model is. By default they are equal.
        estimator: As for `expectation`. By default `"score"` if animals are whole numbers, and
            `"relaxed"` if abundance is continuous.
        iterations: How many gradient steps to take. By default 40 for one number, else 120.
        replicates: Replicates of each model in each step. By default 4,096, or fewer, down to
            1,024, if the population has more than 8 counts.
        final_replicates: Those that measure the result. By default 16 times `replicates`.
        progress: Whether to show a bar on a terminal, or a function to call with the number of
            iterations done and the number to do.

    The other arguments are those of `simulate`.
    """
    if is_transformed(()):
        raise InputError("optimize cannot run inside jit, vmap or grad. expectation can.")
    goal = minimize if maximize is None else maximize
    if not callable(goal) or (maximize is not None and minimize is not None):
        raise InputError("Give either maximize or minimize, as a function of a run.")
    sign, limits = -1.0 if maximize is None else 1.0, _named(limits)
    models: list[Any] = list(model) if isinstance(model, list | tuple) and model else [model]

    def statistics(run: Run) -> Array:
        objective = _one_number("The objective", goal(run), None) * sign
        return jnp.stack([objective, *(_one_number(x.name, x.statistic(run), x) for x in limits)])

    with float64():
        shares, problems = _shares(weights, len(models)), []
        for rival, start in zip(models, _starts(initial, len(models)), strict=True):
            options = ("score" if estimator is None else estimator, demographic, environmental)
            problem = pose(statistics, rival, start, steps, key, *options, observe)
            if estimator is None and not problem.setup.demographic:
                setup = dataclasses.replace(problem.setup, relaxed=True)
                problem = dataclasses.replace(problem, setup=setup)
            problems.append(problem)
        setups = [problem.setup for problem in problems]
        abundance = float(np.mean(jax.tree.leaves(setups[0].initial)[0])) * setups[0].cells
        tuned = find_tuned([setup.model for setup in setups], tune, bounds, max(abundance, 1.0))
        ceilings = np.array([limit.at_most for limit in limits], np.float64)
        trials = Trials(problems, shares, ceilings, tuned, flat_mesh(devices))
        replicates, final = _sample_sizes(trials, replicates, final_replicates)
        if iterations is None:
            iterations = 40 if len(tuned.start) == 1 else 120
        iterations = whole_number("iterations", iterations, at_least=1)
        shown = None if progress and not callable(progress) else False
        with bar("Optimising", iterations, shown=shown) as advance:
            report = (lambda done: progress(done, iterations)) if callable(progress) else advance
            start = best_start(trials, _SCAN, replicates)
            path = climb(trials, start, _CLIMB, replicates, iterations, report)
        chosen = settle(trials, start, path, _SETTLE, final)
        fresh = trials.measure(chosen.vector, _JUDGE, final)
    result = judged(trials, path, chosen, fresh, limits, sign, final)
    for text in result.warnings:
        warn(text)
    return result


def _sample_sizes(trials: Trials, each_step: int | None, final: int | None) -> tuple[int, int]:
    setups = [problem.setup for problem in trials.problems]
    draws = max(map(count_draws, setups))
    if each_step is None:
        cells = max(setup.cells for setup in setups)
        each_step = (4096 if cells <= 8 else 2048 if cells <= 16 else 1024) if trials.varies else 2
    each_step = checked_replicates(whole_number("replicates", each_step, at_least=2))
    final = whole_number("final_replicates", 16 * each_step if final is None else final, at_least=2)
    # Every draw counts equally in the result.
    return each_step, checked_replicates(-(-final // draws) * draws)


def _named(limits: Sequence[Limit]) -> tuple[Limit, ...]:
    if not isinstance(limits, Sequence) or not all(isinstance(x, Limit) for x in limits):
        raise InputError(f"limits must be a list of Limit(event, at_most=...), not {limits!r}.")
    defaults = ["risk"] if len(limits) == 1 else [f"risk {at + 1}" for at in range(len(limits))]
    names = [limit.name or default for limit, default in zip(limits, defaults, strict=True)]
    if len({"objective", *names}) <= len(names):
        raise InputError(
            f"Each limit needs a name of its own, other than 'objective', not {names}."
        )
    return tuple(dataclasses.replace(x, name=name) for x, name in zip(limits, names, strict=True))


def _one_number(name: str | None, value: Value, limit: Limit | None) -> Array:
    if value is None:
        raise InputError(f"{name} must give one number for a run, not None.")
    value = jnp.asarray(value)
    if value.shape:
        raise InputError(f"{name} must give one number for a run, not shape {value.shape}.")
    if limit and value.dtype == bool and not 0 <= limit.at_most <= 1:
        raise InputError(f"{name} is a chance, so at_most is from 0 to 1, not {limit.at_most:g}.")
    return value.astype(float)


def _shares(weights: Sequence[float] | None, models: int) -> Vector:
    shares = checked("weights", np.ones(models) if weights is None else weights, NON_NEGATIVE)
    if shares.shape != (models,) or not shares.sum():
        raise InputError(f"weights must give one number for each of {models} models, not all 0.")
    return shares / shares.sum()


def _starts(initial: Value, models: int) -> list[Value]:
    if not isinstance(initial, Mapping):
        return [initial] * models
    if set(initial) != set(range(models)):
        raise InputError(f"initial must have the keys 0 to {models - 1}, not {list(initial)}.")
    return [initial[position] for position in range(models)]
