"""Share replicates, filters or chains among the devices of a mesh, on one machine or many."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from diffpop._errors import InputError
from diffpop._parameters import is_traced
from diffpop._runtime.blocks import take
from diffpop._runtime.settings import on_cpu

Devices: TypeAlias = Mesh | Sequence[Any] | None

AXIS = "replicates"


def flat_mesh(devices: Devices) -> Mesh | None:
    """The devices on the one axis along which replicates are shared."""
    if devices is None:
        return None
    found = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not len(found) or not all(isinstance(device, jax.Device) for device in found):
        raise InputError(f"devices must be a Mesh or a list, as jax.devices(), not {devices!r}.")
    if len(set(found)) < len(found):
        raise InputError(f"devices names a device twice: {devices!r}.")
    mesh = Mesh(found, (AXIS,))
    if not mesh.local_devices:
        raise InputError(
            f"devices has none that belongs to process {jax.process_index()}. Give jax.devices() "
            "in every process, or jax.local_devices() for work of its own."
        )
    if not (context := jax.sharding.get_abstract_mesh()).empty and context != mesh.abstract_mesh:
        raise InputError("devices cannot be used inside jax.set_mesh. Make this call outside it.")
    return mesh


def accelerated(mesh: Mesh | None) -> bool:
    """Whether the mesh, or else the default device, is other than a CPU."""
    return not on_cpu() if mesh is None else mesh.devices.flat[0].platform != "cpu"


def on_every_device(tree: Any) -> Any:
    """Concrete arrays as NumPy's, which every process of a cluster can hand to all its devices."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) and not is_traced(leaf) else leaf, tree
    )


def shared_out(work: Callable[[Any, Any], Any], given: Any, mesh: Mesh, summed: bool) -> Any:
    """`work(given, device_number)` on each device, summed, or joined along the first axis."""
    arrays, rest = eqx.partition(given, eqx.is_array)

    def on_device(arrays: Any) -> Any:
        result = work(eqx.combine(arrays, rest), lax.axis_index(AXIS).astype(np.uint32))
        return lax.psum(result, AXIS) if summed else result

    joined = PartitionSpec() if summed else PartitionSpec(AXIS)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=joined, check_vma=False
    )(arrays)


def each_row(
    work: Callable[[Any, Any], Any], given: Any, rows: Any, width: int, mesh: Mesh | None
) -> Any:
    """`work(given, row)` for each row of a pytree, of which a device runs up to `width` at once.

    Use it inside `jit`. The results stay on their devices, with spare rows at the end that repeat
    the last. `gathered` or `fetched` makes them whole.
    """
    count, devices = len(jax.tree.leaves(rows)[0]), 1 if mesh is None else mesh.size
    turns = -(-count // (devices * width))
    width = -(-count // (devices * turns))

    def own_rows(given_rows: tuple[Any, Any], device: Any) -> Any:
        given, rows = given_rows
        own = device * (turns * width) + jnp.arange(turns * width, dtype=jnp.uint32)
        rows = take(jax.tree.map(jnp.asarray, rows), jnp.minimum(own, count - 1))
        return lax.map(lambda row: work(given, row), rows, batch_size=width if width > 1 else None)

    if mesh is None:
        return own_rows((given, rows), np.uint32(0))
    return shared_out(own_rows, (given, rows), mesh, summed=False)


def gathered(results: Any, count: int, mesh: Mesh | None) -> Any:
    """Inside `jit`: the first `count` results of `each_row`, on every device."""
    return take(results if mesh is None else _all_gathered(results, mesh), slice(count))


def fetched(results: Any, count: int, mesh: Mesh | None) -> Any:
    """Outside `jit`: the first `count` results of `each_row`, as NumPy's, in every process."""
    if mesh is not None and mesh.is_multi_process:
        # XLA ends a process in which one CPU device waits long for another, so all finish first.
        results = _all_gathered(jax.block_until_ready(results), mesh)
    return take(jax.tree.map(np.asarray, results), slice(count))


@functools.partial(jax.jit, static_argnums=1)
def _all_gathered(results: Any, mesh: Mesh) -> Any:
    gather = functools.partial(lax.all_gather, axis_name=AXIS, tiled=True)
    return jax.shard_map(
        gather, mesh=mesh, in_specs=PartitionSpec(AXIS), out_specs=PartitionSpec(), check_vma=False
    )(results)
