"""What users pass to matrix functions, as JAX arrays.

Concrete input is checked, and its faults are named. Traced input cannot be read, so a fault turns
the whole array to NaN, and with it the result and its derivatives.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, warn
from diffpop._parameters import NON_NEGATIVE, Domain, Value, checked, is_traced
from diffpop.data.stage_matrix import (
    SURVIVAL_SLACK,
    StageMatrix,
    checked_matrix,
    checked_survival,
    stage_index,
    stage_names,
)


def spoiled_unless(valid: Value, array: Value) -> Value:
    """`array`, or NaN with NaN derivatives where it is not `valid`."""
    return array * jnp.where(valid, 1.0, jnp.nan)


def require(valid: Value, array: Value, message: str) -> Value:
    """`array` if all of `valid` holds. Otherwise `InputError`, or NaN if `valid` is traced."""
    if is_traced(valid):
        return spoiled_unless(jnp.all(valid), array)
    if not np.all(valid):
        raise InputError(message)
    return array


def as_numbers(name: str, value: Value, domain: Domain = NON_NEGATIVE) -> Value:
    """An array of any shape within `domain`. Concrete numbers stay NumPy float64."""
    array = checked(name, value, domain)
    return spoiled_unless(domain.contains(array).all(), array) if is_traced(array) else array


def as_matrix(A: Value, name: str = "A") -> Array:
    return jnp.asarray(as_numbers(name, checked_matrix(name, A)))


def as_survival(U: Value) -> Array:
    """The survival matrix: `U` itself, or that part of a `StageMatrix` that is split."""
    stages = getattr(U, "stages", None)
    U = as_matrix(checked_survival(U.U if is_split(U) else U, stages), "U")
    return spoiled_unless((U.sum(0) <= 1 + SURVIVAL_SLACK).all(), U) if is_traced(U) else U


def is_split(matrix: Value) -> bool:
    return isinstance(matrix, StageMatrix) and matrix.U is not None


def raw_parts(U: Value, F: Value | None) -> tuple[Value, Value]:
    """Survival and reproduction, given apart or as one `StageMatrix`. Survival may pass 1."""
    stages = getattr(U, "stages", None)
    if is_split(U):
        if F is not None:
            raise InputError("This StageMatrix holds its own F, so leave the second argument out.")
        U, F = U.U, U.reproduction
    elif F is None:
        raise InputError(
            "This needs survival and reproduction apart. Give both U and F, or a matrix from "
            "StageMatrix.from_parts or diffpop.matrix.split."
        )
    check_same_stages({"U": stages, "F": getattr(F, "stages", None)})
    survival, births = checked_matrix("U", U, stages), checked_matrix("F", F, stages)
    if survival.shape != births.shape:
        raise InputError(f"U has {len(survival)} stages, but F has {len(births)}.")
    return survival, births


def as_parts(U: Value, F: Value | None) -> tuple[Array, Array]:
    return as_survival(U), as_matrix(raw_parts(U, F)[1], "F")


def as_stack(matrices: Value, name: str = "matrices") -> Array:
    """Matrices of one size along the first axis, from a list, an array or `jax.vmap`."""
    matrices = matrices.A if isinstance(matrices, StageMatrix) else matrices
    if not isinstance(matrices, list | tuple) and np.ndim(matrices) != 3:
        raise InputError(f"{name} must be a list of matrices, or an array with three axes.")
    if not len(matrices):
        raise InputError(f"{name} is empty.")
    if not isinstance(matrices, list | tuple) and is_traced(matrices):
        checked_matrix(f"{name}[0]", matrices[0])
        return as_numbers(name, matrices)
    members = {f"{name}[{position}]": matrix for position, matrix in enumerate(matrices)}
    check_same_stages({label: getattr(A, "stages", None) for label, A in members.items()})
    arrays = [checked_matrix(label, A) for label, A in members.items()]
    for label, array in zip(members, arrays, strict=True):
        if len(array) != len(arrays[0]):
            raise InputError(
                f"{label} has {len(array)} stages, but the first has {len(arrays[0])}."
            )
    return jnp.asarray(as_numbers(name, arrays))


def check_same_stages(stages: Mapping[str, Sequence[str] | None]) -> None:
    """Refuse matrices whose stages have different names, or the same in another order."""
    named = [
        (label, tuple(names))
        for label, names in stages.items()
        if names is not None and tuple(names) != stage_names(None, len(names))
    ]
    for label, names in named[1:]:
        if names != named[0][1]:
            these, those = (
                each if len(each) <= 20 else f"{len(each)} from {each[0]!r} to {each[-1]!r}"
                for each in (names, named[0][1])
            )
            raise InputError(
                f"The stages of {label}, {these}, are not those of {named[0][0]}, {those}."
            )


def names_of(matrix: Value) -> tuple[str, ...]:
    return matrix.stages if isinstance(matrix, StageMatrix) else stage_names(None, len(matrix))


def as_counts(n: Value, matrix: Value, name: str = "n", empty: bool = False) -> Array:
    """Animals by stage, from a vector, or from a mapping of stages to counts."""
    stages = names_of(matrix)
    # A pandas series of names is read by name, so that its order does not matter.
    labelled = hasattr(n, "to_dict") and np.ndim(n) == 1 and isinstance(matrix, StageMatrix)
    if labelled and all(isinstance(label, str) for label in n.index):
        n = n.to_dict()
    if isinstance(n, Mapping):
        counts: list[Value] = [0.0] * len(stages)
        for stage, count in n.items():
            counts[stage_index(stage, stages)] += checked(f"{name}[{stage!r}]", count, NON_NEGATIVE)
        n = counts
    n = as_numbers(name, n)
    if n.shape != (len(stages),):
        raise InputError(f"{name} must have one count for each of {len(stages)} stages: {n.shape}.")
    return jnp.asarray(require(empty or n.sum() > 0, n, f"{name} holds no animals."))


def as_start(start: Value, matrix: Value) -> Array:
    """A cohort's first distribution, from a stage's name or position, or from counts by stage."""
    if isinstance(start, str | int | float | np.generic):
        mesh = getattr(matrix, "mesh", None)
        if start == 0 and mesh is not None and not mesh.discrete:
            warn(
                f"The cohort starts in the smallest class, {mesh.stages[0]}. For the sizes at "
                "birth, give start=diffpop.matrix.newborn_structure(A)."
            )
        return jnp.asarray(np.eye(len(matrix))[stage_index(start, names_of(matrix))])
    counts = as_counts(start, matrix, "start")
    return counts / counts.sum()


def as_entry(entry: Any, matrix: Value) -> tuple[int, int]:
    if not (isinstance(entry, tuple | list) and len(entry) == 2):
        raise InputError(f"An entry is a pair of stages, (to, from), not {entry!r}.")
    stages = names_of(matrix)
    return stage_index(entry[0], stages), stage_index(entry[1], stages)


def as_key(key: Any) -> Array:
    try:
        jax.random.key_data(key)
    except TypeError:
        raise InputError(f"key must come from jax.random.key(seed), not be {key!r}.") from None
    return key


def readable(values: Value) -> np.ndarray | None:
    """The numbers, which can be read under `grad` too, or None under `jit` and `vmap`."""
    values = jax.lax.stop_gradient(values) if is_traced(values) else values
    return None if is_traced(values) else np.asarray(values, np.float64)


def has_nan(result: Any) -> bool:
    """Whether a result can be read now, and holds a NaN."""
    return not is_traced(result) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result))


def explained(result: Value, reason: str) -> Value:
    """`result`, with a warning that gives the `reason` if it holds a NaN."""
    if has_nan(result):
        warn(reason)
    return result
