"""The kernels of an integral projection model, and their values on a mesh."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, check_choice, warn
from diffpop._jaxprs.cutoffs import thresholds
from diffpop._parameters import Value, is_traced, one_number
from diffpop.data.mesh import Mesh
from diffpop.matrix.inputs import readable

SIZE = "size"
Kernel: TypeAlias = Callable[[Array, Array], Value] | Mapping[tuple[str, str], Any]

_ARGUMENTS = {
    (True, True): "(next size, size)",
    (True, False): "(next size)",
    (False, True): "(size)",
    (False, False): "()",
}
_TILE = 350
_NOT_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@dataclasses.dataclass(frozen=True)
class Moves:
    """Survival or reproduction: a function or a number for each pair of stages, (to, from).

    If `tiled`, values are read into NumPy in squares of one size, so that trying another mesh
    compiles nothing.
    """

    name: str
    entries: Mapping[tuple[str, str], Any]
    discrete: tuple[str, ...]
    tiled: bool = False

    @classmethod
    def of(cls, name: str, kernel: Kernel, mesh: Mesh) -> "Moves":
        if SIZE in mesh.discrete:
            raise InputError(f"{SIZE!r} stands for the classes of size. Rename that stage.")
        if not (callable(kernel) or isinstance(kernel, Mapping)):
            raise InputError(f"{name} must be a function of (next size, size), not {kernel!r}.")
        entries = dict(kernel) if isinstance(kernel, Mapping) else {(SIZE, SIZE): kernel}
        for pair, entry in entries.items():
            if not (isinstance(pair, tuple) and len(pair) == 2):
                raise InputError(f"A key of {name} is a pair of stages, (to, from), not {pair!r}.")
            for stage in pair:
                check_choice(f"A stage in {name}", stage, (*mesh.discrete, SIZE))
            if pair[0] == SIZE and not callable(entry):
                raise InputError(f"{name}[{pair}] must be a function: a density of the next size.")
        return cls(name, entries, mesh.discrete)

    def on(self, mesh: Mesh) -> Value:
        """The matrix by the midpoint rule: the density at each midpoint, times the width."""
        rows = [self.arriving(stage, mesh.sizes, mesh.sizes) for stage in self.discrete]
        sized = self.arriving(SIZE, mesh.sizes, mesh.sizes) * mesh.width
        return (np if self.tiled else jnp).concatenate([*rows, sized]) if rows else sized

    def beyond(self, mesh: Mesh) -> tuple[Value, Value]:
        """What each stage sends below and above the limits, as far out again as they are apart.

        A kernel that is not defined out there, as at a negative size, sends nothing.
        """
        span, sizes = mesh.limits[1] - mesh.limits[0], mesh.sizes
        below, above = (
            self.arriving(SIZE, sizes + shift, sizes, sizes[end]).sum(0) * mesh.width
            for shift, end in ((-span, 0), (span, -1))
        )
        return below, above

    def arriving(self, to: str, next_sizes: Value, sizes: Value, inside: Value = None) -> Value:
        """Rows for one stage or for `next_sizes`, with a column for each stage and size left.

        Given a next size `inside` the limits, values that cannot be densities become 0.
        """
        blocks = []
        for source in (*self.discrete, SIZE):
            rows, columns = (
                along if stage == SIZE else np.zeros(1)
                for stage, along in ((to, next_sizes), (source, sizes))
            )
            pair = (to, source), rows, columns
            blocks.append(self._tiled(*pair) if self.tiled else self._block(*pair, inside))
        return (np if self.tiled else jnp).concatenate(blocks, 1) if self.discrete else blocks[0]

    def watching_thresholds(self) -> Value:
        """Zero, which warns if a coefficient that is compared with a size is differentiated."""
        found = (thresholds(self._function(pair), 1.0, 1.0) for pair in self.entries)
        traced = [one for each in found for one in each if is_traced(one)]
        return sum(_watched(self.name, jnp.sum(one).astype(float)) for one in traced)

    def fault(self, matrix: np.ndarray, mesh: Mesh) -> str | None:
        """Where the first entry of `on(mesh)` that is negative or not finite came from."""
        bad = ~(np.isfinite(matrix) & (matrix >= 0))
        if not bad.any():
            return None
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        value = matrix[row, column] / (mesh.width if row >= len(self.discrete) else 1)
        return (
            f"The {self.name} kernel must be finite and at least 0, but is "
            f"{'NaN' if np.isnan(value) else f'{value:.4g}'} from {mesh.stages[column]} to "
            f"{mesh.stages[row]}."
        )

    def _tiled(self, pair: tuple[str, str], rows: Value, columns: Value) -> np.ndarray:
        def pieces(sizes: np.ndarray, stage: str) -> np.ndarray:
            if stage != SIZE:
                return sizes[None]
            return np.pad(sizes, (0, -len(sizes) % _TILE), "edge").reshape(-1, _TILE)

        tiles: Any = [
            [readable(self._block(pair, down, across, None)) for across in pieces(columns, pair[1])]
            for down in pieces(rows, pair[0])
        ]
        values = np.block(tiles)[: len(rows), : len(columns)]
        return np.where((values >= 0) & (values < np.inf), values, 0.0)

    def _block(self, pair: tuple[str, str], rows: Value, columns: Value, inside: Value) -> Array:
        rows, columns = jnp.asarray(rows), jnp.asarray(columns)
        if pair not in self.entries:
            return jnp.zeros((len(rows), len(columns)))
        function = self._function(pair)
        each_column = jax.vmap(function, (None, 0))
        values = jax.vmap(each_column, (0, None))(rows, columns)
        if inside is None:
            return values
        defined = jnp.isfinite(values) & (values >= 0)
        if is_traced(values):
            # A NaN that is only masked would still spoil the derivatives.
            stand_ins = jnp.where(defined, rows[:, None], inside)
            values = jax.vmap(jax.vmap(function), (0, None))(stand_ins, columns)
        return jnp.where(defined, values, 0)

    def _function(self, pair: tuple[str, str]) -> Callable[[Array, Array], Array]:
        entry, sized = self.entries[pair], (pair[0] == SIZE, pair[1] == SIZE)
        label = f"{self.name}[{pair}]" if self.discrete else f"The {self.name} kernel"

        def function(next_size: Array, size: Array) -> Array:
            if not callable(entry):
                return jnp.asarray(one_number(label, entry), float)
            arguments = [one for one, used in zip((next_size, size), sized, strict=True) if used]
            try:
                value: Any = entry(*arguments)
            except _NOT_JAX as error:
                raise InputError(
                    f"{label} must be a JAX function: use jax.numpy and jax.scipy.stats in place "
                    "of NumPy, SciPy and math, and jax.numpy.where in place of if."
                ) from error
            except TypeError as error:
                # With no frame below this one, the call itself did not fit.
                if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                    raise
                raise InputError(f"{label} must take {_ARGUMENTS[sized]}: {error}.") from None
            if value is None or np.ndim(value) or jnp.iscomplexobj(value):
                raise InputError(f"{label} must give one real number for {_ARGUMENTS[sized]}.")
            return jnp.asarray(value, float)

        return function


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watched(name: str, threshold: Array) -> Array:
    return jnp.zeros_like(threshold)


@_watched.defjvp
def _(name: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        f"The {name} kernel compares a size with a coefficient that is being differentiated. If it "
        "jumps there, the derivative leaves out the movement of the jump, and may read 0. Use a "
        "sigmoid a few classes wide in its place. If it does not jump, pass check=False."
    )
    return jnp.zeros_like(primals[0]), jnp.zeros_like(tangents[0])


def corrected(matrix: Value, mesh: Mesh, lost: tuple[Value, Value], eviction: str) -> Value:
    """`matrix` with what is `lost` below and above the limits put back on the mesh."""
    xp = np if isinstance(matrix, np.ndarray) else jnp
    first, (below, above) = len(mesh.discrete), lost
    row = np.arange(len(matrix))[:, None]
    if eviction == "renormalize":
        kept = matrix[first:].sum(0)
        # Where next to nothing is kept, a truncated density is all at the limit.
        some = kept > xp.finfo(matrix.dtype).tiny ** 0.45
        gain = xp.where(some, below + above, 0) / xp.where(some, kept, 1)
        matrix = matrix + xp.where(row >= first, matrix * gain[None], 0)
        below, above = xp.where(some, 0, below), xp.where(some, 0, above)
    return matrix + (row == first) * below[None] + (row == len(matrix) - 1) * above[None]
