"""Share blocks of replicates among the devices of a mesh, on one machine or many."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from diffpop._errors import InputError
from diffpop._parameters import is_traced

Devices: TypeAlias = Mesh | Sequence[Any] | None

AXIS = "replicates"


def flat_mesh(devices: Devices) -> Mesh | None:
    """The devices on the one axis along which replicates are shared."""
    if devices is None:
        return None
    found = np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, object))
    if not len(found) or not all(isinstance(device, jax.Device) for device in found):
        raise InputError(f"devices must be a Mesh or a list, as jax.devices(), not {devices!r}.")
    return Mesh(found, (AXIS,))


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
