"""The numbers being tuned, as one vector with bounds."""

import dataclasses
import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from numpy.typing import NDArray

from diffpop._errors import InputError
from diffpop._parameters import REAL, Domain, described_leaves
from diffpop.policy.intervention import Intervention
from diffpop.results.tables import entry_names
from diffpop.simulation import Draws

Vector: TypeAlias = NDArray[np.float64]

# What a built-in rule is given, and does not decide. Naming the rule alone must not tune away the
# deaths in transit, or the cap that a manager set.
_CIRCUMSTANCES = ("mortality", "most", "scale", "threshold", "below")
# The least scale of a bounded number, as a share of its size, and that of an unbounded one.
_LEAST_SHARE, _LEAST_UNBOUNDED = 0.01, 0.2
_MOST_OF_A_RULE = 16


@dataclasses.dataclass(frozen=True)
class Tuned:
    """Where each tuned array of a model lies in the vector, and each entry's bounds."""

    shapes: dict[str, tuple[int, ...]]
    start: Vector
    low: Vector
    high: Vector
    # A typical number of animals, which sizes a quota or a level.
    abundance: float

    @property
    def labels(self) -> list[str]:
        return [label for name, shape in self.shapes.items() for label in entry_names(name, shape)]

    @property
    def sizes(self) -> Vector:
        """The order of magnitude of each bounded entry: 1 for a rate, the abundance for a quota."""
        return np.minimum(self.high - self.low, self.abundance)

    @property
    def is_network(self) -> bool:
        """Whether it has many numbers with no bounds, as the weights of a neural network are."""
        return int(np.isinf(self.low).sum()) > _MOST_OF_A_RULE

    def split(self, vector: Any) -> dict[str, Any]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(vector, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def placed(self, model: Any, vector: Vector) -> Any:
        """`model` with the tuned numbers set to `vector`."""
        values = self.split(vector.copy())
        return mapped(model, lambda name, leaf: values.get(name, leaf))

    def clipped(self, vector: Vector) -> Vector:
        return np.clip(vector, self.low, self.high)

    def box(self, vector: Vector, reach: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest change of each entry."""
        return np.maximum(self.low - vector, -reach), np.minimum(self.high - vector, reach)

    def scales(self, vector: Vector) -> Vector:
        """How large a change is worth trying in each entry, judged by it and its neighbours."""
        parts = self.split(np.abs(vector)).values()
        typical = np.concatenate([np.maximum(part, part.mean()).ravel() for part in parts])
        least = np.where(np.isinf(self.low), _LEAST_UNBOUNDED, _LEAST_SHARE * self.sizes)
        return np.minimum(np.maximum(typical, least), self.high - self.low)


def mapped(model: Any, change: Callable[[str, Any], Any]) -> Any:
    """`model` with each leaf replaced by `change(its name, it)`."""
    leaves = [change(name, leaf) for name, leaf, _ in described_leaves(model)]
    return jax.tree.unflatten(jax.tree.structure(model), leaves)


def find_tuned(
    models: Sequence[Any],
    tune: str | Sequence[str],
    bounds: Mapping[str, Any] | None,
    abundance: float,
) -> Tuned:
    """The float arrays of a model at or under the names in `tune`, such as `"removal.rate"`."""
    names = [tune] if isinstance(tune, str) else tune
    if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
        raise InputError(f"tune must be a name such as 'removal', or a list of them, not {tune!r}.")
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must be as in {{'removal.rate': (0, 0.1)}}, not {bounds!r}.")
    first, *others = (_matching(model, names, "tune") for model in models)
    shapes = {name: np.shape(value) for name, (value, _) in first.items()}
    for position, other in enumerate(others, start=1):
        if {name: np.shape(value) for name, (value, _) in other.items()} != shapes:
            raise InputError(f"Model {position} does not have the tuned parameters {shapes}.")
    limits = {name: _limits(value, domain) for name, (value, domain) in first.items()}
    for prefix, pair in (bounds or {}).items():
        for name in _matching(models[0], [str(prefix)], "bounds"):
            if name not in limits:
                raise InputError(f"bounds names {name}, which is not tuned.")
            limits[name] = _narrowed(name, limits[name], pair)
    start = np.concatenate([np.ravel(value) for value, _ in first.values()], dtype=np.float64)
    low, high = (np.concatenate([np.ravel(x[end]) for x in limits.values()]) for end in (0, 1))
    return Tuned(shapes, np.clip(start, low, high), low, high, abundance)


def _matching(model: Any, prefixes: Sequence[str], option: str) -> dict[str, tuple[Any, Domain]]:
    numbers = {
        name: (value, domain or REAL)
        for name, value, domain in described_leaves(model)
        if eqx.is_inexact_array(value) and value.size
    }
    rules = [name for name in model if isinstance(model[name], Intervention)]
    held = {f"{rule}.{field}" for rule in rules for field in _CIRCUMSTANCES}
    drawn = [name for name in model if isinstance(model[name], Draws)]

    def under(name: str, prefix: str) -> bool:
        return name == prefix or (
            name not in held and name.startswith((f"{prefix}.", f"{prefix}["))
        )

    for prefix in prefixes:
        if not any(under(name, prefix) for name in numbers):
            nearest = difflib.get_close_matches(prefix, {*model, *numbers} - {prefix}, n=1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"It has {list(numbers)}."
            raise InputError(f"{option}: the model has no parameter under {prefix!r}. {hint}")
    found = {k: v for k, v in numbers.items() if any(under(k, prefix) for prefix in prefixes)}
    for name, (value, _) in found.items():
        if value.ndim and any(under(name, process) for process in drawn):
            raise InputError(
                f"{option}: {name} differs between draws, but a manager does not know which draw "
                "is true. Keep the policy outside Draws."
            )
    return found


def _limits(value: Any, domain: Domain) -> tuple[Vector, Vector]:
    low = np.full(np.shape(value), domain.low)
    if domain.open and np.isfinite(domain.low):
        low += 1e-6 * (np.asarray(value) - low)
    return low, np.full(np.shape(value), domain.high)


def _narrowed(name: str, limits: tuple[Vector, Vector], pair: Any) -> tuple[Vector, Vector]:
    try:
        given_low, given_high = (np.broadcast_to(np.float64(end), limits[0].shape) for end in pair)
    except (TypeError, ValueError):
        raise InputError(f"bounds for {name} must be (lowest, highest), not {pair!r}.") from None
    low, high = np.maximum(limits[0], given_low), np.minimum(limits[1], given_high)
    if not np.all(low <= high):
        raise InputError(f"bounds of {pair!r} leave {name} no value that it can take.")
    return low, high
