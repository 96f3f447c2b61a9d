"""The exact derivatives of one number for a model's parameters, as a table."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import Value
from diffpop.results.tables import entry_names, frame
from diffpop.simulation.model import Model
from diffpop.simulation.names import chosen, named_leaves
from diffpop.simulation.setup import Setup

if TYPE_CHECKING:
    from pandas import DataFrame


def sensitivity_table(
    of: Callable[[Setup], Value], setup: Setup, parameters: str | Iterable[str] | None, usual: str
) -> "DataFrame":
    """A row for each number of the chosen parameters. `usual` is an attribute for `of` to give."""
    model = setup.model
    leaves = named_leaves(model, setup.initial)[:-1]
    flags = chosen(leaves, parameters)
    moving, fixed = eqx.partition(model, jax.tree.unflatten(jax.tree.structure(model), flags))

    def measure(moving: Model) -> Array:
        value = jnp.asarray(of(eqx.tree_at(lambda s: s.model, setup, eqx.combine(moving, fixed))))
        if value.shape or not jnp.issubdtype(value.dtype, jnp.floating):
            raise InputError(f"of must give one real number, such as lambda found: found.{usual}.")
        return value

    result, gradient = jax.value_and_grad(measure)(moving)
    leaves = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    names = [name for leaf in leaves for name in entry_names(leaf.name, leaf.value.shape)]
    values, slopes = (
        np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
        for arrays in ([leaf.value for leaf in leaves], jax.tree.leaves(gradient))
    )
    columns = {
        "value": values,
        "sensitivity": slopes,
        "elasticity": slopes * values / (float(result) or np.nan) + 0.0,
        "note": np.where(np.isfinite(slopes), "", "no derivative"),
    }
    return frame(columns, parameter=names)
