"""What is wrong with each of many matrices. Those of one size are checked together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from diffpop._parameters import Value
from diffpop.data.paths import paths, reachable, within_classes
from diffpop.data.stage_matrix import SURVIVAL_SLACK

# R's all.equal takes numbers this close for equal.
_EQUAL = 1.5e-8
# Rates this close are the same root, as in `matrix.diagnose`.
_SAME = 1e-12


def flags_of(records: Sequence[Any]) -> dict[str, np.ndarray]:
    """Columns for records that have `A`, `U`, `F` and `C`. A check that cannot be made is NaN."""
    columns = {name: np.zeros(len(records), one.dtype) for name, one in _check(_stack([], 1))}
    sizes = np.array([len(record.A) if is_square(record.A) else 1 for record in records], int)
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size).tolist()
        for name, values in _check(_stack([records[row] for row in rows], size)):
            columns[name][rows] = values
    for row, record in enumerate(records):
        for name, part in zip("AUFC", record[:4], strict=True):
            if part.shape != (sizes[row], sizes[row]) and (name == "A" or _has_numbers(part)):
                wanted = "a square matrix" if name == "A" else f"{record.A.shape} like A"
                columns["flaw"][row] = f"{name} has shape {part.shape}, and is not {wanted}"
                break
    return columns


def is_square(array: np.ndarray) -> bool:
    return array.ndim == 2 and array.shape[0] == array.shape[1] > 0


def _has_numbers(array: np.ndarray) -> bool:
    return not np.isnan(array).all()


def _stack(records: Sequence[Any], size: int) -> np.ndarray:
    """The axes are (part, record, to, from). A part of the wrong shape is missing."""
    stack = np.full((4, len(records), size, size), np.nan)
    for row, record in enumerate(records):
        for position, part in enumerate(record[:4]):
            if part.shape == (size, size):
                stack[position, row] = part
    return stack


@np.errstate(invalid="ignore", over="ignore")
def _check(stack: Value) -> list[tuple[str, np.ndarray]]:
    A, U, _, _ = stack
    missing: Value = np.isnan(stack)
    some, every = missing.any((2, 3)), missing.all((2, 3))
    zero = (missing | (stack == 0)).all((2, 3))
    impossible = ((stack < 0) | np.isinf(stack)).any((2, 3))
    usable = ~some & ~impossible
    survival = np.nansum(U, 1)
    too_high = (survival > 1 + SURVIVAL_SLACK).any(1)

    total = np.where(every[1:, :, None, None], 0, stack[1:]).sum(0)
    gap = abs(total - A)
    equal = gap <= _EQUAL * np.where(abs(total) > _EQUAL, abs(total), 1)
    adds_up = (equal | (np.isnan(total) & missing[0])).all((1, 2))
    split = ~zero[1:].all(0) | (zero[0] & usable[1:3].all(0))
    # A clonal part that was never filled in is zero if the others add up without it.
    unknown = some & (np.arange(4)[:, None] == 0) | some & split
    unknown[3] &= ~(every[3] & adds_up)

    flaws = [[] for _ in A]
    for faulty, words in ((unknown, "missing"), (impossible, "negative or infinite")):
        for row in np.flatnonzero(faulty.any(0)):
            names = [name for name, found in zip("AUFC", faulty[:, row], strict=True) if found]
            flaws[row].append(f"{words} values in {', '.join(names)}")
    for row in np.flatnonzero(too_high):
        stage = survival[row].argmax()
        flaws[row].append(f"survival above 1: U[:, {stage}] sums to {survival[row, stage]:.7g}")
    for row in np.flatnonzero(split & ~adds_up & ~(unknown | impossible).any(0)):
        flaws[row].append(f"A differs from U + F + C by up to {gap[row].max():.3g}")

    finite = np.isfinite(U).all((1, 2))
    shifted = np.eye(U.shape[-1]) - np.where(finite[:, None, None], U, 0)
    condition = np.linalg.cond(shifted, 1) if len(U) else np.zeros(0)
    structure = _structure(np.where(usable[0, :, None, None], A, 0))

    def where(known: np.ndarray, verdict: np.ndarray) -> np.ndarray:
        return np.where(known, verdict, np.nan)

    return [
        ("flaw", np.array(["; ".join(found) for found in flaws], object)),
        ("split", split),
        ("sound_A", usable[0]),
        ("sound_U", split & usable[1] & ~too_high),
        ("survival_above_one", where(split & ~every[1], too_high)),
        *((f"check_NA_{name}", found) for name, found in zip("AUFC", some, strict=True)),
        *((f"check_zero_{name}", found) for name, found in zip("UFC", zero[1:], strict=True)),
        ("check_zero_U_colsum", (survival == 0).any(1)),
        ("check_singular_U", where(finite, ~(condition * np.finfo(float).eps < 1))),
        ("check_component_sum", where(np.nan_to_num(total).any((1, 2)), adds_up)),
        *((f"check_{name}", where(usable[0], found)) for name, found in structure.items()),
        ("check_surv_gte_1", where(~every[1], (U >= 1).any((1, 2)))),
    ]


def _structure(A: np.ndarray) -> dict[str, np.ndarray]:
    """The verdicts of `matrix.diagnose`, for a stack."""
    size = A.shape[-1]
    reach: Value = reachable(A > 0)
    irreducible = reach.all((1, 2)) & A.any((1, 2))
    # It is ergodic if all stages lead to one class, and that class grows faster than any other.
    last = reach.all(2)
    ergodic, doubt = irreducible.copy(), last.any(1) & ~irreducible
    classes = within_classes(A, reach)[doubt]
    own, others = (
        abs(np.linalg.eigvals(classes * stages[doubt, None])).max(1) for stages in (last, ~last)
    )
    ergodic[doubt] = others < own * (1 - _SAME)
    # Wielandt's bound: this power of a primitive matrix is positive, as are all higher ones.
    primitive: Value = paths(A > 0, (size - 1) ** 2 + 1).all((1, 2))
    return {"ergodic": ergodic, "irreducible": irreducible, "primitive": primitive}
