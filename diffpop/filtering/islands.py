"""Independent particle filters: how many there are, and where they run.

Many particles are split into islands, each a filter of its own. The mean of their likelihoods is
unbiased, as is each. How many there are depends on the number of particles alone, so neither cores
nor devices change a result. A CPU runs one on each core, where its arrays stay in cache. An
accelerator runs together as many as its memory allows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from diffpop._errors import InputError, warn
from diffpop._runtime.blocks import take
from diffpop._runtime.compiling import compiled
from diffpop._runtime.progress import checkpoint
from diffpop._runtime.settings import is_transformed
from diffpop._runtime.threads import Pool
from diffpop.filtering.problem import Problem
from diffpop.simulation.devices import accelerated, each_row, fetched, gathered, on_every_device

_ISLAND, _FEW_ISLANDS = 10_000, 8
# One large filter is more precise than many small ones, so only large ones are split further.
_LARGE_ISLAND, _MOST_ISLANDS = 100_000, 256
# How many numbers the filters that run together on an accelerator may hold. It is not read from
# the device, since every process must compile the same program.
_ROOM = 2**29


class Swarm(NamedTuple):
    """How many particles, how much of its score each keeps at a resampling, and their devices."""

    islands: int
    size: int
    discount: float
    mesh: Mesh | None = None

    @classmethod
    def of(cls, particles: int, discount: float = 1.0, mesh: Mesh | None = None) -> "Swarm":
        islands = min(max(particles // _ISLAND, 1), _FEW_ISLANDS)
        while islands < _MOST_ISLANDS and particles >= 2 * islands * _LARGE_ISLAND:
            islands *= 2
        return cls(islands, -(-particles // islands), discount, mesh)

    def local(self) -> "Swarm":
        """The same particles on this process's devices, so that no other need take part."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return self
        own = self.mesh.local_mesh
        return self._replace(mesh=own if own.size > 1 or accelerated(own) else None)


def check_devices(swarm: Swarm | None, problem: Problem, runs: int = 1) -> None:
    """Refuse devices that have nothing to do. Warn if `runs` of the swarm leave some idle."""
    if swarm is None or swarm.mesh is None:
        return
    if not problem.series:
        raise InputError("No series sees the population, so devices has no filters to share.")
    busy, devices = runs * swarm.islands, swarm.mesh.size
    if busy >= devices:
        return
    wanted = -(-devices // runs)
    if wanted > _MOST_ISLANDS:
        remedy = f"No number of particles can use more than {runs * _MOST_ISLANDS}."
    else:
        large = _LARGE_ISLAND << (wanted - 1).bit_length()
        remedy = f"particles={wanted * _ISLAND if wanted <= _FEW_ISLANDS else large:_} uses all."
    warn(
        f"These particles make too few independent filters, and keep only {busy} of the {devices} "
        f"devices busy. {remedy}"
    )


def footprint(problem: Problem, swarm: Swarm, mode: str) -> int:
    """Roughly how many numbers one filter holds at once, in a `mode` of `particle.island`."""
    if not accelerated(swarm.mesh):
        return 0  # A core runs one at a time, whatever its size.
    setup = problem.resolved()[0]
    cells = setup.cells + len(problem.series)
    if mode == "value":
        return swarm.size * 64 * cells
    return swarm.size * (256 * cells + (setup.steps + 1) * (4 * cells + 4))


def each_island(work: Callable[..., Any], given: Any, swarm: Swarm, held: int, *static: Any) -> Any:
    """`work(given, index, swarm, *static)` for each island, on a new first axis.

    `held` is the `footprint` of one. Outside a transformation the result is NumPy's.
    """
    indices = np.arange(swarm.islands, dtype=np.uint32)
    if not is_transformed(given):
        return each_filter(work, given, indices, swarm, held, swarm.islands, *static)
    given = given if swarm.mesh is None else on_every_device(given)
    return _whole(work, given, indices, swarm, _width(swarm, held, swarm.islands), static)


def each_filter(
    work: Callable[..., Any],
    given: Any,
    rows: Any,
    swarm: Swarm,
    held: int,
    together: int,
    *static: Any,
) -> Any:
    """`work(given, row, swarm, *static)` for each row of a pytree, outside any transformation.

    Accelerators run about `together` filters in a call, so the number of rows compiles nothing.
    """
    count, mesh = len(jax.tree.leaves(rows)[0]), swarm.mesh
    if mesh is None and not accelerated(mesh):

        def one(number: int) -> Any:
            row = jax.tree.map(np.asarray, take(rows, number))
            return jax.tree.map(np.asarray, compiled(work)(given, row, swarm, *static))

        with Pool() as pool:
            return jax.tree.map(lambda *parts: np.stack(parts), *pool.each(one, range(count)))
    given, width = given if mesh is None else on_every_device(given), _width(swarm, held, together)
    size, found = width * (1 if mesh is None else mesh.size), []
    # Every process must make its calls in the same order, so no threads share them.
    for first in range(0, count, size):
        checkpoint()
        block = take(rows, np.minimum(np.arange(first, first + size), count - 1))
        results = compiled(_spread)(work, given, block, swarm, width, static)
        found.append(fetched(results, count - first, mesh))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _width(swarm: Swarm, held: int, filters: int) -> int:
    """How many of its share of these filters a device runs at once."""
    if not accelerated(swarm.mesh):
        return 1
    share = -(-filters // (1 if swarm.mesh is None else swarm.mesh.size))
    turns = -(-share // max(_ROOM // held, 1))
    return -(-share // turns)


def _spread(
    work: Callable[..., Any], given: Any, rows: Any, swarm: Swarm, width: int, static: Any
) -> Any:
    def one(given: Any, row: Any) -> Any:
        return work(given, row, swarm, *static)

    return each_row(one, given, rows, width, swarm.mesh)


@eqx.filter_jit
def _whole(
    work: Callable[..., Any], given: Any, rows: Any, swarm: Swarm, width: int, static: Any
) -> Any:
    return gathered(_spread(work, given, rows, swarm, width, static), len(rows), swarm.mesh)
