"""Several chains of NumPyro's No-U-Turn sampler, tuned together.

One compiled program advances one chain a short way. The data, the priors and every setting are
its arguments, so nothing but a new model or shape compiles again. The mass matrix is estimated
between its calls, from all chains at once. On a mesh, one call advances every chain, and each
process then has all their draws and does the same tuning.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array
from numpyro.infer import hmc_util

from diffpop._errors import InputError
from diffpop._parameters import Domain, Value, one_float, whole_number
from diffpop._runtime.blocks import by_blocks, take
from diffpop._runtime.compiling import compiled
from diffpop._runtime.progress import progress
from diffpop._runtime.settings import float64
from diffpop._runtime.threads import Pool
from diffpop.simulation.devices import accelerated, each_row, fetched, on_every_device

# Gives minus the log density at a position, and whatever is to be kept with a draw.
Potential: TypeAlias = Callable[[Array, Any, Any], tuple[Array, Any]]

DEEPEST = 10
_CHUNK = 50
_BLOCK = 250
_MOST_DENSE = 150
_TARGETS = (0.9, 0.99)
# The ends of the windows of the warm-up. The last tunes the step size alone.
_WINDOWS = (0.04, 0.08, 0.2, 0.32, 0.5, 0.8, 1.0)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to sample. See `sample`."""

    draws: int
    warmup: int
    chains: int
    target_accept: float | None
    progress: bool | None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("warmup", 50), ("chains", 1)):
            vars(self)[name] = whole_number(name, getattr(self, name), least)
        if self.target_accept is not None:
            target = one_float("target_accept", self.target_accept, Domain(0.5, 0.9999))
            vars(self)["target_accept"] = target


class Target(NamedTuple):
    """A posterior: `potential(position, data, layout)`, where only `layout` is static."""

    potential: Potential
    data: Any
    layout: Hashable
    forward: bool = False  # whether to differentiate in forward mode, which suits few parameters

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, Any]:
        """The potential at each row, and what is kept with it."""
        kernel = compiled(_each, 0, "potential", "layout")
        shared = self.data, self.potential, self.layout
        return by_blocks(lambda block: kernel(block, *shared), positions, _BLOCK)


class Trace(NamedTuple):
    """What each transition left. The leading axes are chain and draw."""

    position: Value
    gradient: Value
    potential: Value
    energy: Value
    diverging: Value
    steps: Value
    acceptance: Value
    step_size: Value


class _Chain(NamedTuple):
    position: Value
    potential: Value
    gradient: Value
    step_size: Value
    averaging: Any


class _Tuning(NamedTuple):
    covariance: Value  # the inverse mass matrix, or its diagonal
    root: Value  # of the mass matrix
    target: Value  # the acceptance rate to tune the step size to, or 0 to leave it
    depth: Value


def new_key(random: np.random.Generator) -> Array:
    return jax.random.key(int(random.integers(2**31)))


def best_starts(target: Target, candidates: np.ndarray, chains: int) -> np.ndarray:
    """For each chain, the likeliest of its own share of the candidates."""
    heights = np.nan_to_num(target.at(candidates)[0], nan=np.inf, posinf=np.inf, neginf=np.inf)
    if not np.isfinite(heights).any():
        raise InputError(
            "The counts are impossible at every starting value tried, as happens when the priors "
            "allow too little growth to bear the recorded losses."
        )
    rows = [own[np.argmin(heights[own])] for own in np.array_split(np.arange(len(heights)), chains)]
    return candidates[np.where(np.isfinite(heights[rows]), rows, np.argmin(heights))]


def run_chains(
    target: Target,
    starts: np.ndarray,
    settings: Settings,
    random: np.random.Generator,
    revise: Callable[[Any, Any], Any],
) -> tuple[Target, Trace, float]:
    """The target as revised, the draws after the warm-up, and the rate they were tuned to.

    Early in the warm-up, `revise(data, kept)` may improve the coordinates from the draws so far.
    With no rate asked for, a run that diverges is discarded and made again with smaller steps.
    """
    rates = _TARGETS if settings.target_accept is None else (settings.target_accept,)
    with float64(), Pool(len(starts)) as pool:
        team = _Team(target, starts, random, pool, revise, settings.mesh)
        for rate in rates:
            trace = team.sample(settings, rate, give_up=rate != rates[-1])
            if trace is not None:
                return team.target, trace, rate
    raise AssertionError("The last attempt never gives up.")


class _Team:
    """The chains, and the mass matrix that they share."""

    def __init__(
        self,
        target: Target,
        starts: np.ndarray,
        random: np.random.Generator,
        pool: Pool,
        revise: Callable[[Any, Any], Any],
        mesh: Mesh | None,
    ) -> None:
        self.random, self.pool, self.revise, self.mesh = random, pool, revise, mesh
        self._begin(target, starts)
        size = starts.shape[1]
        unit = np.eye(size) if size <= _MOST_DENSE else np.ones(size)
        self.mass, self.warm = (unit, unit), False

    def _begin(self, target: Target, starts: np.ndarray) -> None:
        # The first move finds the gradient, which so needs no compilation of its own.
        self.target, self.chains = (
            target,
            [
                _Chain(start, height, 0 * start, np.float64(0.01), None)
                for start, height in zip(starts, target.at(starts)[0], strict=True)
            ],
        )

    def _revise(self, trace: Trace) -> None:
        positions, latest = np.concatenate(trace.position), trace.position[:, -1]
        data = self.revise(self.target.data, self.target.at(positions)[1])
        target = self.target._replace(data=data)
        if np.isfinite(target.at(latest)[0]).all():
            self._begin(target, latest)

    def sample(self, settings: Settings, rate: float, give_up: bool) -> Trace | None:
        ends = np.round(np.array(_WINDOWS) * settings.warmup).astype(int)
        windows = np.diff(ends, prepend=0)[-2 if self.warm else 0 :]
        name = "Again, with smaller steps" if self.warm else f"{len(self.chains)} chains"
        total, self.done = int(windows.sum()) + settings.draws, 0
        with progress(name, total, shown=settings.progress) as self.report:
            self._warm_up(windows, rate)
            trace = self._advance(settings.draws, 0.0, DEEPEST, give_up)
        return None if give_up and trace.diverging.any() else trace

    def _warm_up(self, windows: np.ndarray, rate: float) -> None:
        for left, length in zip(range(len(windows), 0, -1), windows, strict=True):
            self.chains = [chain._replace(averaging=_afresh(chain)) for chain in self.chains]
            early = left > 3
            trace = self._advance(length, 0.8 if early else rate, 7 if early else DEEPEST, False)
            if left > 1:
                self.mass = _mass(trace, length // 3 if early else 0, self.mass[0].ndim == 2)
            if left == 5:
                self._revise(trace)
        steps = np.exp([chain.averaging[1] for chain in self.chains])
        for chain, step in enumerate(np.minimum(steps, np.median(steps))):
            self.chains[chain] = self.chains[chain]._replace(step_size=step)
        self.warm = True

    def _advance(self, length: int, rate: float, depth: int, give_up: bool) -> Trace:
        tuning, pieces = _Tuning(*self.mass, np.float64(rate), np.int64(depth)), []
        move = self._on_threads if self.mesh is None else self._on_devices
        for done in range(0, length, _CHUNK):
            count = int(min(_CHUNK, length - done))
            seeds = self.random.integers(2**62, size=len(self.chains))
            self.chains, trace = move(seeds, count, tuning)
            pieces.append(Trace(*(part[:, :count] for part in trace)))
            self.done += count
            self.report(self.done)
            if give_up and pieces[-1].diverging.any():
                break
        return Trace(*(np.concatenate(parts, axis=1) for parts in zip(*pieces, strict=True)))

    def _on_threads(self, seeds: Value, count: int, tuning: _Tuning) -> tuple[list[_Chain], Trace]:
        kernel = compiled(_transitions, 1, "potential", "layout", "forward")

        def advance(turn: tuple[_Chain, np.ndarray]) -> tuple[_Chain, Trace]:
            return jax.tree.map(np.asarray, kernel(*turn, count, tuning, *self.target))

        # The very first call is made alone, so that only one thread ever compiles.
        each = self.pool.each if self.chains[0].gradient.any() else map
        chains, traces = zip(*each(advance, zip(self.chains, seeds, strict=True)), strict=True)
        return list(chains), _stacked(traces)

    def _on_devices(self, seeds: Value, count: int, tuning: _Tuning) -> tuple[list[_Chain], Trace]:
        kernel = compiled(_of_all, 1, "potential", "layout", "forward", "width", "mesh")
        target = self.target._replace(data=on_every_device(self.target.data))
        width = len(seeds) if accelerated(self.mesh) else 1
        moved = kernel((_stacked(self.chains), seeds), count, tuning, *target, width, self.mesh)
        chains, trace = fetched(moved, len(seeds), self.mesh)
        return [take(chains, row) for row in range(len(seeds))], trace


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def _afresh(chain: _Chain) -> tuple:
    """The state in which NumPyro's dual averaging begins."""
    zero = np.float64(0)
    return zero, zero, zero, np.int64(0), np.log(2 * chain.step_size)


def _mass(trace: Trace, skip: int, dense: bool) -> tuple[np.ndarray, np.ndarray]:
    """The inverse mass matrix, and a root of the mass matrix.

    For a normal posterior the covariance of the gradients is the inverse of that of the draws. The
    geometric mean of the two estimates is good long before the chains have mixed.
    """
    moves, slopes = (
        (part[:, skip:] - part[:, skip:].mean(axis=1, keepdims=True)).reshape(-1, part.shape[-1])
        for part in (trace.position, trace.gradient)
    )
    spread, pull = np.sqrt(np.mean(moves**2, axis=0)), np.sqrt(np.mean(slopes**2, axis=0))
    known = (spread > 0) & (pull > 0) & np.isfinite(spread + pull)
    scale = np.sqrt(np.divide(spread, pull, out=np.full(len(known), 1e-4), where=known))
    if not dense:
        return scale**2, 1 / scale
    if not known.all() or len(moves) < 4 * len(scale):
        return np.diag(scale**2), np.diag(1 / scale)
    ridge = 1e-5 * np.eye(len(scale))
    of_moves, of_slopes = (x.T @ x / len(x) + ridge for x in (moves / scale, slopes * scale))
    half, inverse_half = _power(of_slopes, 0.5), _power(of_slopes, -0.5)
    mean = inverse_half @ _power(half @ of_moves @ half, 0.5) @ inverse_half
    return _power(mean, 1) * np.outer(scale, scale), _power(mean, -0.5) / scale[:, None]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    roots, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(roots, 1e-13 * roots[-1]) ** exponent @ axes.T


def _each(positions: Array, data: Any, potential: Potential, layout: Hashable) -> tuple[Array, Any]:
    return jax.vmap(lambda position: potential(position, data, layout))(positions)


def _of_all(
    turns: tuple[_Chain, Array],
    count: Array,
    tuning: _Tuning,
    potential: Potential,
    data: Any,
    layout: Hashable,
    forward: bool,
    width: int,
    mesh: Mesh,
) -> tuple[_Chain, Trace]:
    """`_transitions` of each chain from its seed, shared among the devices."""

    def one(given: tuple[Array, _Tuning, Any], turn: tuple[_Chain, Array]) -> tuple[_Chain, Trace]:
        count, tuning, data = given
        return _transitions(*turn, count, tuning, potential, data, layout, forward)

    return each_row(one, (count, tuning, data), turns, width, mesh)


def _transitions(
    chain: _Chain,
    seed: Array,
    count: Array,
    tuning: _Tuning,
    potential: Potential,
    data: Any,
    layout: Hashable,
    forward: bool,
) -> tuple[_Chain, Trace]:
    """Up to `_CHUNK` transitions of one chain."""
    kinetic: Any = hmc_util.euclidean_kinetic_energy
    leapfrog = hmc_util.velocity_verlet(lambda x: potential(x, data, layout)[0], kinetic, forward)[
        1
    ]
    average = hmc_util.dual_averaging()[1]
    momentum_key, tree_key = jax.random.split(jax.random.key(seed))
    normal = jax.random.normal(momentum_key, (_CHUNK, len(chain.position)))
    momenta = normal @ tuning.root.T if tuning.root.ndim == 2 else normal * tuning.root
    keys = jax.random.split(tree_key, _CHUNK)

    def transition(index: Array, carried: tuple[_Chain, Trace]) -> tuple[_Chain, Trace]:
        chain, trace = carried
        here = hmc_util.IntegratorState(chain.position, momenta[index], *chain[1:3])
        depths: Any = (tuning.depth, DEEPEST)
        tree = hmc_util.build_tree(
            leapfrog, kinetic, here, tuning.covariance, chain.step_size, keys[index], 1e3, depths
        )
        acceptance = tree.sum_accept_probs / tree.num_proposals
        averaging = average(tuning.target - acceptance, chain.averaging)
        step_size = jnp.where(tuning.target > 0, jnp.exp(averaging[0]), chain.step_size)
        position, height, gradient = tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad
        row = Trace(
            *(position, gradient, height, tree.z_proposal_energy, tree.diverging),
            *(tree.num_proposals, acceptance, chain.step_size),
        )
        trace = jax.tree.map(lambda rows, new: rows.at[index].set(new), trace, row)
        return _Chain(position, height, gradient, step_size, averaging), trace

    numbers = jnp.zeros(_CHUNK)
    flags, whole = numbers.astype(bool), numbers.astype(int)
    blank = Trace(0 * normal, 0 * normal, numbers, numbers, flags, whole, numbers, numbers)
    return jax.lax.fori_loop(0, count, transition, (chain, blank))
