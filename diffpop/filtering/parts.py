"""A model, its start and its data, as one set of named parameters."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from diffpop._parameters import NON_NEGATIVE, REAL, Domain, Value, described_leaves, is_schedule


class Parameter(NamedTuple):
    value: Value
    domain: Domain
    # The upper bound of each entry, if its process's settings give one.
    most: Value = None


class Parts(NamedTuple):
    """What `log_likelihood` is given. With studies alone, the model and the start may be None."""

    model: Any
    initial: Any
    data: dict[str, Any]

    def owners(self) -> Iterator[tuple[str, Any]]:
        """Each part that holds parameters, with the name that theirs begin with."""
        yield from ((name, self.model[name]) for name in self.model or ())
        yield "initial", self.initial
        yield from self.data.items()

    def parameters(self) -> dict[str, Parameter]:
        """Every float array that is not on record, by a name such as `life.survival`."""
        found = {}
        for owner, part in self.owners():
            records = [f"{owner}.{field}" for field in getattr(part, "RECORDS", ())]
            given = NON_NEGATIVE if owner == "initial" else None
            for name, value, domain in described_leaves(part, owner, given):
                if eqx.is_inexact_array(value) and name not in records:
                    found[name] = Parameter(value, domain or REAL)
            for field, (most, axis) in getattr(part, "_limits", dict)().items():
                if (name := f"{owner}.{field}") in found:
                    found[name] = _limited(found[name], np.asarray(most, float), axis)
        return found

    def schedules(self) -> dict[str, Any]:
        """Every `Schedule` and `Regression`, by name."""
        return {
            owner + jax.tree_util.keystr(path): node
            for owner, part in self.owners()
            for path, node in jax.tree.flatten_with_path(part, is_leaf=is_schedule)[0]
            if is_schedule(node)
        }

    def placed(self, values: Mapping[str, Value]) -> "Parts":
        """The same parts, with these values in place of those of the same names."""
        return self.mapped(lambda name, leaf: values.get(name, leaf))

    def mapped(self, change: Callable[[str, Any], Any]) -> "Parts":
        def each(owner: str, part: Any) -> Any:
            leaves = [change(name, leaf) for name, leaf, _ in described_leaves(part, owner)]
            return jax.tree.unflatten(jax.tree.structure(part), leaves)

        data = {name: each(name, part) for name, part in self.data.items()}
        return Parts(each("", self.model), each("initial", self.initial), data)


def _limited(parameter: Parameter, most: np.ndarray, axis: int | None) -> Parameter:
    shape = np.shape(parameter.value)
    most = (
        most
        if most.size > 1 and most.shape == shape[-1:]
        else np.min(most[most > 0], initial=most.max())
    )
    domain = Domain(parameter.domain.low, float(most.max()), shares=axis)
    return Parameter(parameter.value, domain, np.broadcast_to(most, shape))
