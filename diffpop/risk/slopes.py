"""How a risk changes with every parameter at once."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from diffpop._errors import InputError, warn
from diffpop._parameters import Value, whole_number
from diffpop._runtime.settings import is_transformed
from diffpop.gradients.gradient import Sums
from diffpop.gradients.means import pose, sums
from diffpop.results.tables import entry_names, frame
from diffpop.simulation import Model, Run
from diffpop.simulation.devices import Devices, flat_mesh
from diffpop.simulation.ensemble import checked_replicates
from diffpop.simulation.names import Named, chosen, named_leaves, with_given_start
from diffpop.simulation.setup import Observers

if TYPE_CHECKING:
    from pandas import DataFrame

# With fewer replicates than this on the rarer side of an event, standard errors are unreliable.
_FEW_EVENTS = 30


def sensitivities(
    statistic: Callable[[Run], Value],
    model: Model,
    initial: Value,
    steps: int,
    replicates: int,
    *,
    key: Any,
    parameters: str | Iterable[str] | None = None,
    estimator: str = "score",
    demographic: bool = True,
    environmental: bool = True,
    observe: Observers | None = None,
    devices: Devices = None,
) -> "DataFrame":
    """How a risk, or the mean of any statistic, responds to each parameter and starting count.

    Args:
        statistic: A function of one `Run` that gives one number or truth value.
        parameters: Names such as `"growth.birth"`, `"growth"` or `"initial"`. By default all.

    The other arguments are those of `expectation`.

    Returns:
        A data frame with a row for each number, named as `growth.survival[0, 3]`. `sensitivity` is
        the change in the mean for each unit of change in `value`, and `elasticity` the percent
        change for 1%. Each has a Monte Carlo error, `sensitivity_se` and `elasticity_se`. `note`
        says when a derivative is one-sided, does not exist (it is then NaN), or was 0 in every
        replicate. `attrs` holds the `mean`, its `mean_se`, `replicates` and the `estimator`.
        For a parameter in `Draws`, the row is for shifting, or scaling, all its draws together.
    """
    problem = pose(
        statistic, model, initial, steps, key, estimator, demographic, environmental, observe
    )
    replicates = checked_replicates(whole_number("replicates", replicates, at_least=2))
    if is_transformed(problem):
        raise InputError("sensitivities makes a table. Inside jit or vmap, use dp.expectation.")
    problem.refuse_arrays()
    parts = (problem.setup.model, problem.setup.initial)
    leaves = with_given_start(named_leaves(*parts), initial)
    flags = chosen(leaves, parameters)
    moving = eqx.tree_at(
        lambda tree: (tree.setup.model, tree.setup.initial),
        jax.tree.map(lambda _: False, problem),
        jax.tree.unflatten(jax.tree.structure(parts), flags),
    )
    total = sums(problem, replicates, flat_mesh(devices), moving, apart=True)
    total = jax.tree.map(lambda part: np.asarray(part, np.float64), total)
    table = _table(
        [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag], total, replicates
    )
    table.attrs["estimator"] = estimator
    _warn_if_rare(total, replicates, table)
    return table


def _table(leaves: list[Named], total: Sums, replicates: int) -> "DataFrame":
    import pandas as pd

    mean, square = total.value[0] / replicates, total.square[0] / replicates
    fields = (total.gradient, total.gradient_square, total.gradient_product, total.sides)
    frames = []
    for leaf, *moments in zip(leaves, *map(jax.tree.leaves, fields), strict=True):
        shape = leaf.value.shape[leaf.drawn :]
        # A replicate has one draw, so its gradient for all the others is 0.
        values = np.asarray(leaf.value, np.float64).reshape(-1, int(np.prod(shape)))
        first, second, product = (m.reshape(values.shape) / replicates for m in moments[:3])
        slope = first.sum(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            elasticity = (values * first).sum(0) / (mean or np.nan)
            # The delta method, for a ratio of two means of the same replicates.
            spread = (values**2 * second - 2 * elasticity * values * product).sum(0)
            spread = (spread + elasticity**2 * square) / mean**2
        more, less = moments[3].reshape(2, *values.shape).sum(1) > 0
        exists = np.isfinite(slope) & ~(more & less)
        columns = {
            "sensitivity": slope,
            "sensitivity_se": _error(second.sum(0) - slope**2, replicates),
            "elasticity": elasticity + 0.0,
            "elasticity_se": _error(spread, replicates),
        }
        notes = {
            "no derivative": ~exists,
            "no effect seen": second.sum(0) == 0,
            "for an increase": more,
            "for a decrease": less,
        }
        columns = {
            "value": values.mean(0),
            **{name: np.where(exists, column, np.nan) for name, column in columns.items()},
            "note": np.select(list(notes.values()), list(notes), ""),
        }
        frames.append(frame(columns, parameter=entry_names(leaf.name, shape)))
    table = pd.concat(frames)
    table.attrs = {
        "mean": float(mean),
        "mean_se": float(_error(square - mean**2, replicates)),
        "replicates": replicates,
    }
    return table


def _error(variance: Any, replicates: int) -> Any:
    return np.sqrt(np.maximum(variance, 0) / (replicates - 1))


def _warn_if_rare(total: Sums, replicates: int, table: "DataFrame") -> None:
    events = total.value[0]
    is_chance = events == total.square[0] and float(events).is_integer()
    if table.attrs["estimator"] == "relaxed":
        is_chance = 0 <= total.square[0] <= events <= replicates and events - total.square[0] < 5
    if is_chance and min(events, replicates - events) < _FEW_EVENTS:
        warn(
            f"The event happened in {events:,.0f} of {replicates:,} replicates, which says too "
            "little about what moves it: the sensitivities and their errors may be far out. Use "
            "more replicates, or a threshold that the population is nearer to."
        )
