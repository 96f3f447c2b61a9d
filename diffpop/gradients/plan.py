"""What the score and the relaxed estimator must know of a problem before they differentiate it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._jaxprs.frozen import Frozen
from diffpop._jaxprs.lanes import over_replicates
from diffpop._jaxprs.softening import softened, thresholds
from diffpop._parameters import Value, is_traced
from diffpop.gradients.audit import Steps, bearings, dice, find_steps, searched, size_of
from diffpop.gradients.blocks import summed, value_block
from diffpop.gradients.problem import Problem
from diffpop.gradients.relaxed import RelaxedLuck
from diffpop.gradients.score import ACROSS_A_STEP, ScoredLuck
from diffpop.gradients.steps import steps_along
from diffpop.gradients.thresholds import smoothed
from diffpop.simulation.ensemble import run_shapes
from diffpop.simulation.path import follow
from diffpop.simulation.runs import Run
from diffpop.simulation.setup import Setup
from diffpop.simulation.step import Luck, after_step
from diffpop.simulation.tangents import no_derivative, refuse_derivative

_IN_OBSERVER = (
    "observe[{!r}] has a threshold on continuous abundance, which hides its gradient. Observe the "
    'abundance itself, put the threshold in the statistic, and pass estimator="relaxed". Or pass '
    'estimator="difference".'
)
# The scales of ramp that are tried. The widest is taken whose mean squared departure from the
# statistic is within `_BLUR` of the statistic's variance. For a threshold on a normal variable
# that is half an SD at the median and less in the tails, and the slope is then within 3%.
_SCALES, _BLUR = 2.0 ** np.arange(1, -8, -1), 0.07
# A run is small if its total ever falls below the first, or an occupied class averages below the
# second. Whole counts have slopes only if no more than the third, as a share, of runs are small.
_SMALL_HERD, _SMALL_CLASS, _SMALL_RUNS = 100, 10, 1e-3
_SEARCHES = 256


class Plan(eqx.Module):
    """Where the user's code has steps, and how the relaxed estimator is to treat this problem."""

    relaxed: bool = eqx.field(static=True)
    processes: dict[str, Steps]
    # For the statistic, under "", and each observer: whether each of its inputs moves a step.
    functions: dict[str, dict[int, Value]]
    # What to say of a step in the statistic that has no ramp.
    refusal: str = eqx.field(static=True)
    # The scale of the statistic's ramps, or None if it has none.
    scale: Value = None
    # Whether whole counts have slopes.
    pathwise: Value = False
    # The scale of the band about a cut-off within which it is switched.
    widen: Value = 1.0

    def luck(self, setup: Setup, index: Array, jump: Any = None) -> ScoredLuck:
        if self.relaxed:
            return RelaxedLuck(setup, index, jump, self.pathwise, self.widen)
        return ScoredLuck(setup, index, jump)

    def measure(self, problem: Problem, run: Run) -> Array:
        """The statistic of a run, with the slope of its ramps, and none for its other steps."""
        setup, statistic, value = problem.setup, problem.statistic, problem.measure(run)
        if self.scale is not None:
            smooth = smoothed(statistic, run, setup.whole, self.scale).ravel()
            value = lax.stop_gradient(value) + (smooth - lax.stop_gradient(smooth))
        for name, found in self.functions.items():
            function = setup.observers[name] if name else statistic
            given = [run.total] * function.arity if name else jax.tree.leaves(run)
            refusal = _IN_OBSERVER.format(name) if name else self.refusal
            for at, steps in found.items():
                leaf = [*function.constants, *given][at]
                if steps is True and setup.continuous:
                    value += refuse_derivative(refusal, leaf)
                elif steps is not False:
                    value += no_derivative(jnp.where(steps, leaf, 0.0)).sum()
        return value


def planned(
    problem: Problem, relaxed: bool, replicates: int, mesh: Mesh | None, widen: float | None = None
) -> Plan:
    """`widen` fixes the scale of all ramps on continuous abundance, whatever their bias."""
    setup, found = problem.setup, thresholds(problem.statistic)
    processes, refusal = find_steps(setup, relaxed), ACROSS_A_STEP.format("The statistic")
    ramps = relaxed and bool(found.moved) and (setup.demographic or setup.environmental)
    if ramps and (cannot := _why_not_smooth(problem)):
        ramps, refusal = False, cannot
    plan = Plan(relaxed, processes, _steps_in_functions(problem, ramps), refusal)
    if relaxed and widen and not setup.whole:
        scale = np.asarray(widen)
        return dataclasses.replace(plan, scale=scale if ramps else None, widen=scale)
    if not (ramps or (relaxed and setup.whole)):
        return plan
    size = min(value_block(setup, replicates), 1024)
    seen = summed(_survey, (problem, ramps), replicates, size, mesh)
    xp, scale, pathwise = jnp if is_traced(seen) else np, None, False
    if setup.whole:
        pathwise = seen.small <= _SMALL_RUNS * replicates
        stepped = [found.has_equality, bool(found.moved) and not ramps]
        stepped += [bool(thresholds(observer).moved) for observer in setup.observers.values()]
        pathwise &= ~xp.any(xp.asarray([*stepped, *jax.tree.leaves(processes)]))
    if ramps:
        spread = xp.maximum(seen.square - seen.value**2 / replicates, 0.0)
        sharp = xp.all(seen.blur <= (_BLUR * spread + seen.blur[-1])[None], axis=1)
        scale = xp.where(sharp & (pathwise | (not setup.whole)), _SCALES, _SCALES[-1]).max()
    return dataclasses.replace(plan, scale=scale, pathwise=pathwise)


def _why_not_smooth(problem: Problem) -> str | None:
    try:
        jax.eval_shape(
            lambda run: softened(problem.statistic, run, lambda _, a, b: a - b),
            run_shapes(problem.setup),
        )
    except InputError as error:
        return str(error)
    return None


class _Survey(NamedTuple):
    value: Value
    square: Value
    # For each scale of ramp, its squared departure from the statistic.
    blur: Value
    small: Value


def _survey(given: tuple[Problem, bool], indices: Array, counted: Array) -> _Survey:
    problem, ramps = given

    def one(index: Array) -> _Survey:
        run = follow(Luck(problem.setup, index))[0]
        value, means = problem.measure(run), run.counts.mean(0)
        small = (run.total.min() < _SMALL_HERD) | ((means > 0) & (means < _SMALL_CLASS)).any()

        def blur(scale: Array) -> Array:
            return (
                smoothed(problem.statistic, run, problem.setup.whole, scale).ravel() - value
            ) ** 2

        blurs = lax.map(blur, jnp.asarray(_SCALES, float)) if ramps else None
        return _Survey(value, value**2, blurs, small * 1.0)

    rows = over_replicates(one, indices)
    return jax.tree.map(
        lambda x: jnp.where(counted.reshape(-1, *[1] * (x.ndim - 1)), x, 0).sum(0), rows
    )


def _steps_in_functions(problem: Problem, ramps: bool) -> dict[str, dict[int, Value]]:
    """An input that reaches a result by comparisons alone moves a step. The rest are searched."""
    setup, known, doubtful = problem.setup, {}, {}
    for name, function in {**({} if ramps else {"": problem.statistic}), **setup.observers}.items():
        found, matters = thresholds(function), _could_have_slopes(setup, function, not name)
        known[name] = {at: True for at in found.only if matters[at]}
        if others := tuple(at for at in found.moved if matters[at] and at not in found.only):
            doubtful[name] = others
    found = searched(_search_functions, problem, doubtful) if doubtful else {}
    return {name: sure | found.get(name, {}) for name, sure in known.items()}


def _could_have_slopes(setup: Setup, function: Frozen, of_run: bool) -> list[bool]:
    """Whether a step matters in each input. It does for counts only if they are continuous."""
    given = [setup.continuous] * function.arity
    if of_run and setup.whole:
        paths = jax.tree.leaves_with_path(run_shapes(setup))
        given = [path[0].name in ("observed", "shared") for path, _ in paths]
    return [True] * len(function.constants) + given


@eqx.filter_jit
def _search_functions(problem: Problem, doubtful: dict[str, tuple[int, ...]]) -> Any:
    setup = problem.setup

    def one(index: Array) -> dict[str, dict[int, Array]]:
        run, chance = follow(Luck(setup, index))[0], dice(setup, index, 0)
        found = {}
        for name, suspects in doubtful.items():
            function = setup.observers[name] if name else problem.statistic
            given = _state_in(run, index) if name else run
            found[name] = _steps_in(function, jax.tree.leaves(given), suspects, chance)
        return found

    indices = jnp.arange(_SEARCHES, dtype=jnp.uint32)
    return jax.tree.map(jnp.any, lax.map(one, indices, batch_size=32))


def _state_in(run: Run, index: Array) -> Any:
    time = (index % max(run.steps, 1)).astype(jnp.int32)
    kept = ("removed_by_class", "added_by_class", "births", "deaths", "shared")
    ledger = jax.tree.map(
        lambda x: x[time] if run.steps else x.sum(0), {name: getattr(run, name) for name in kept}
    )
    return after_step(run.counts[time + 1], time + 1, run.counts[time], ledger)


def _steps_in(
    function: Frozen, given: list[Array], suspects: tuple[int, ...], chance: Any
) -> dict[int, Array]:
    inputs, fixed = [*map(jnp.asarray, function.constants), *given], len(function.constants)
    length, ways = bearings(chance, inputs)

    def moved(at: int, t: Array) -> Array:
        value = inputs[at]
        if at not in suspects:
            return value
        value = value + (0.01 if at < fixed else 2 * length) * t * ways[at] * size_of(value)
        # A population can be exactly 0, and a threshold may be there.
        return value if at < fixed else jnp.where(inputs[at] >= 0, jnp.maximum(value, 0.0), value)

    return steps_along(
        lambda values, _: function.program(values[:fixed], values[fixed:]),
        lambda t: [moved(at, t) for at in range(len(inputs))],
        {at: lambda x, way=ways[at]: 2e-3 * way * size_of(x) for at in suspects},
        2 * chance.uniform() - 1,
    )
