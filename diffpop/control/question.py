"""What is asked of a policy: an objective and limits, over rival models."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import NON_NEGATIVE, Value, checked
from diffpop.control.goals import Limit, Statistic
from diffpop.control.tuned import Vector
from diffpop.simulation import Run


class Question(NamedTuple):
    models: list[Any]
    starts: list[Value]
    weights: Vector
    goal: Statistic
    # 1 to maximise the goal, and -1 to minimise it.
    sign: float
    limits: tuple[Limit, ...]

    @classmethod
    def of(
        cls,
        model: Any,
        initial: Value,
        weights: Sequence[float] | None,
        maximize: Statistic | None,
        minimize: Statistic | None,
        limits: Sequence[Limit],
    ) -> "Question":
        goal = minimize if maximize is None else maximize
        if not callable(goal) or (maximize is not None and minimize is not None):
            raise InputError("Give either maximize or minimize, as a function of a run.")
        models = list(model) if isinstance(model, list | tuple) and model else [model]
        starts, shares = _starts(initial, len(models)), checked_weights(weights, len(models))
        return cls(models, starts, shares, goal, -1.0 if maximize is None else 1.0, _named(limits))

    @property
    def ceilings(self) -> Vector:
        return np.array([limit.at_most for limit in self.limits], np.float64)

    def statistics(self, run: Run) -> Array:
        """What is to be made large, and then each limit's statistic."""
        objective = _one_number("The objective", self.goal(run), None) * self.sign
        risks = (_one_number(x.name, x.statistic(run), x) for x in self.limits)
        return jnp.stack([objective, *risks])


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


def checked_weights(weights: Sequence[float] | None, models: int, kind: str = "models") -> Vector:
    shares = checked("weights", np.ones(models) if weights is None else weights, NON_NEGATIVE)
    if shares.shape != (models,):
        drawn = " A model's Draws are equally likely." * (kind == "models")
        raise InputError(f"weights must give one number for each of {models} {kind}.{drawn}")
    if not shares.sum():
        raise InputError("weights cannot all be 0.")
    return shares / shares.sum()


def _starts(initial: Value, models: int) -> list[Value]:
    if not isinstance(initial, Mapping):
        return [initial] * models
    if set(initial) != set(range(models)):
        raise InputError(f"initial must have the keys 0 to {models - 1}, not {list(initial)}.")
    return [initial[position] for position in range(models)]
