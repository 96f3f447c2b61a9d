"""The chance of falling to a threshold."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop._parameters import Value, checked
from diffpop.simulation import Runs


class Estimate(eqx.Module):
    """A Monte Carlo estimate and its standard error."""

    value: Array
    se: Array


def extinction(runs: Runs, threshold: Value = 0) -> Estimate:
    """The chance of having been at or below `threshold` at least once, by each time.

    It is NaN if any replicate broke.
    """
    fallen = lax.cummin(jnp.asarray(runs.total), axis=1) <= checked("threshold", threshold)
    value = fallen.mean(0, dtype=float) * jnp.where(jnp.all(runs.valid), 1.0, jnp.nan)
    return Estimate(value, jnp.sqrt(value * (1 - value) / runs.replicates))
