"""Climb a noisy objective within bounds and limits.

Each step is Adam's step up the objective less a price on each limit. The prices are solved for
afresh, as the least that keep the step within the limits' linear approximations. That avoids the
circling of a price that is learnt slowly, and needs no penalty weight.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from diffpop._errors import InputError
from diffpop.control.trials import Sample, Trial, Trials, unless_broken
from diffpop.control.tuned import Vector

# The largest change of an entry in one step, as a share of its scale.
_FIRST_STEP, _LAST_STEP = 0.2, 0.002
# The share of a limit's excess, or of its slack, that one step makes up.
_CORRECTION = 0.3
# The share of the steps, at the end, whose policies are averaged.
_AVERAGED = 0.25
# With fewer, too few steps are averaged to tell whether they had levelled off.
_FEWEST_ITERATIONS = 12
# A step is taken back if it loses this share of the objective, or adds this to a chance.
_SETBACK, _RISK_JUMP = 0.02, 0.25
_MOMENTUM, _MOMENT = optax.ema(0.8), optax.ema(0.95)
_update_momentum, _update_moment = jax.jit(_MOMENTUM.update), jax.jit(_MOMENT.update)


class Step(NamedTuple):
    iteration: int
    trial: Trial
    prices: Vector
    # The most that the schedule lets each entry move.
    reach: Vector


@dataclasses.dataclass(frozen=True)
class Climb:
    """The steps that were kept, and the last of them, from which the answer is averaged."""

    steps: list[Step]
    last: list[Step]
    # Whether policies near the last ones broke the model.
    near_a_fault: bool
    iterations: int

    @property
    def vector(self) -> Vector:
        return np.mean([step.trial.vector for step in self.last], axis=0)

    @property
    def slopes(self) -> Vector:
        return np.mean([step.trial.slopes for step in self.last], axis=0)

    @property
    def prices(self) -> Vector:
        return np.median([step.prices for step in self.last], axis=0)

    def is_rising(self, scales: Vector) -> bool:
        """Whether entries were still moving one way, with more than a trifle to gain by it."""
        if self.iterations < _FEWEST_ITERATIONS:
            return True
        moved = self.last[-1].trial.vector - self.last[0].trial.vector
        drifting = np.abs(moved) > 0.6 * np.sum([step.reach for step in self.last[:-1]], axis=0)
        net = self.slopes[0] - self.prices @ self.slopes[1:]
        gain = 0.1 * np.sum(net * np.sign(moved) * scales, where=drifting)
        return bool(gain > 0.005 * abs(self.last[-1].trial.mean[0]))


def climb(
    trials: Trials,
    vector: Vector,
    sample: Sample,
    replicates: int,
    iterations: int,
    report: Callable[[int], None],
) -> Climb:
    tuned = trials.tuned
    schedule = optax.cosine_decay_schedule(_FIRST_STEP, iterations, _LAST_STEP / _FIRST_STEP)
    sizes = np.asarray(jax.jit(schedule)(np.arange(iterations)))
    momentum = at_rest = _MOMENTUM.init(np.zeros((1 + len(trials.ceilings), len(vector))))
    moment, prices = _MOMENT.init(vector), np.zeros(len(trials.ceilings))
    steps: list[Step] = []
    caution, last_fault = 1.0, -1
    for iteration, size in enumerate(sizes):
        report(iteration)
        given = (vector, (*sample, iteration), replicates)
        trial = (
            unless_broken(trials.differentiate, *given) if steps else trials.differentiate(*given)
        )
        if trial is None or (steps and _is_a_fall(trials, steps[-1].trial, trial)):
            last_fault = iteration if trial is None else last_fault
            vector, caution = (steps[-1].trial.vector + vector) / 2, caution / 2
            momentum = at_rest
            continue
        _check_slopes(trial, tuned.labels)
        net = trial.slopes[0] - np.minimum(prices, _dearest(trial.slopes)) @ trial.slopes[1:]
        slopes, momentum = _update_momentum(trial.slopes, momentum)
        # A floor from the objective's own slope keeps a balance of forces from looking like calm.
        square, moment = _update_moment(net**2 + 0.01 * trial.slopes[0] ** 2, moment)
        slopes, reach = np.asarray(slopes), caution * size * tuned.scales(vector)
        gain = reach / np.maximum(np.sqrt(np.asarray(square)), _slightest(slopes, reach))
        box = np.maximum(tuned.low - vector, -reach), np.minimum(tuned.high - vector, reach)
        change, prices = priced_step(slopes, gain, box, -_CORRECTION * trials.excess(trial))
        steps.append(Step(iteration, trial, prices, reach / caution))
        vector, caution = tuned.clipped(vector + change), min(1.15 * caution, 1.0)
    report(iterations)
    first = (1 - _AVERAGED) * iterations
    last = [step for step in steps if step.iteration >= first] or steps[-1:]
    return Climb(steps, last, last_fault >= first, iterations)


def priced_step(
    slopes: Vector, gain: Vector, box: tuple[Vector, Vector], room: Vector
) -> tuple[Vector, Vector]:
    """The step gain (objective's slope - prices @ limits' slopes), cut to the box, and its prices.

    Each price is the least that keeps the step's effect on its limit within `room`. If none does,
    the step is the one that lowers that risk the most.
    """
    prices = np.zeros(len(room))

    def step() -> Vector:
        return np.clip(gain * (slopes[0] - prices @ slopes[1:]), *box)

    for _ in range(1 if len(room) == 1 else 8):
        for limit, slope in enumerate(slopes[1:]):
            prices[limit] = 0.0
            pull = np.abs(gain * slope).max()
            if slope @ step() <= room[limit] or pull < 1e-200:
                continue
            push = np.abs(gain * slopes[0]).max() + (box[1] - box[0]).max()
            low, high = np.log(push) - np.log(pull) + np.array([-20.0, 12.0])
            for _ in range(40):
                middle = (low + high) / 2
                prices[limit] = np.exp(middle)
                low, high = (middle, high) if slope @ step() > room[limit] else (low, middle)
    return step(), prices


def _is_a_fall(trials: Trials, before: Trial, after: Trial) -> bool:
    """Whether a step went over a cliff, from beyond which the slope may not lead back."""
    change, noise = after.mean - before.mean, 4 * np.hypot(before.se, after.se)
    worse = (trials.excess(after) > 0) & (change[1:] > noise[1:])
    flat = ~after.slopes.any(axis=1)
    if np.any(worse & (flat[1:] | (after.is_chance[1:] & (change[1:] > _RISK_JUMP)))):
        return True
    if np.any(trials.excess(before) > 0):
        return False
    return bool(-change[0] > noise[0] + _SETBACK * abs(before.mean[0]) * (not flat[0]))


def _check_slopes(trial: Trial, labels: list[str]) -> None:
    for entry in np.flatnonzero(~np.isfinite(trial.slopes).all(axis=0)):
        raise InputError(
            f"{labels[entry]} has no derivative at {trial.vector[entry]:g}, so it cannot be tuned. "
            'If it is a cut-off, pass estimator="relaxed", or name the other parameters in tune.'
        )


def _dearest(slopes: Vector) -> Vector:
    """Ten times the price at which each limit pulls as hard as the objective."""
    lengths = np.linalg.norm(slopes, axis=1)
    return 10 * lengths[0] / np.maximum(lengths[1:], 1e-100)


def _slightest(slopes: Vector, reach: Vector) -> Vector:
    """A slope too slight to matter beside the steepest, for entries whose own is always zero."""
    steepest = np.abs(slopes[0] * reach).max()
    return np.maximum(1e-4 * steepest / np.maximum(reach, 1e-100), 1e-100)
