"""Movement between regions."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, warn
from diffpop._parameters import Value, parameter
from diffpop.demography import rates
from diffpop.simulation import Chance, Process, State


class Migration(Process):
    """Animals move between regions, and none is lost.

    Of h regions, an animal in region i stays with weight (1 - q) c[i, i] a[i], and goes to region j
    with weight q c[i, j] a[j] / (h - 1). Its chances are these weights over their sum (Getz et al.
    2016, Appendix 3, equation 11). So if all regions are equally connected and attractive it leaves
    with chance q. If every weight is 0 it stays.

    Args:
        propensity: q, by region, sex and class.
        connectivity: c[from, to], from 0 to 1, and by default all 1. The diagonal is the ease of
            staying, and is normally 1.
        attractivity: a, one number for each region. Only their ratios matter.
        avoid_crowding: Whether to multiply a by the crowding factor on the young, which an earlier
            `AgeStructured` or `Stages` worked out at the start of its turn.
    """

    propensity: Value = parameter(at_least=0, at_most=1)
    connectivity: Value = parameter(at_least=0, at_most=1, default=None)
    attractivity: Value = parameter(at_least=0, default=None)
    avoid_crowding: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        rates.check_switches(self, "avoid_crowding")
        links = rates.known("Migration: connectivity", self.connectivity)
        if links is None or links.ndim < 2 or links.shape[-1] != links.shape[-2]:
            return
        evicted = (np.diagonal(links, axis1=-2, axis2=-1) == 0) & (links.sum(-1) > 0)
        if evicted.any():
            region = np.argwhere(evicted)[0, -1]
            warn(
                f"Migration: connectivity[{region}, {region}] is 0, so every animal with any "
                f"propensity leaves region {region}. Put 1 on the diagonal to let them stay."
            )

    def __call__(self, state: State, chance: Chance) -> State:
        regions = len(state.counts)
        if regions == 1:
            raise InputError(
                f"Migration needs two or more regions, but the population has shape "
                f"{state.counts.shape} (region, sex, class)."
            )
        q = rates.fitted("propensity", self.propensity, state.counts.shape)
        pull = self._links(regions) * self._attraction(state)[None]
        # Fate k of an animal in region i is to go to region i + k + 1, counting round.
        home = np.arange(regions)
        away = pull[home[:, None], (home[:, None] + home[1:]) % regions]
        going = q[..., None] * away[:, None, None] / (regions - 1)
        staying = (1 - q) * pull[home, home][:, None, None]
        chances = rates.ratio(going, (staying + going.sum(-1))[..., None])
        movers = chance.multinomial(state.counts, chances)
        arrivals = movers[(home[:, None] - home[1:]) % regions, :, :, home[:-1]].sum(1)
        return state.replace(rates.remaining(state.counts, movers.sum(-1)) + arrivals)

    def _links(self, regions: int) -> Array:
        if self.connectivity is None:
            return jnp.ones((regions, regions))
        if self.connectivity.shape != (regions, regions):
            raise InputError(
                f"connectivity must be a {regions} by {regions} matrix (from, to), not of shape "
                f"{self.connectivity.shape}."
            )
        return self.connectivity

    def _attraction(self, state: State) -> Array:
        attraction = jnp.ones(len(state.counts))
        if self.attractivity is not None:
            given = self.attractivity
            given = given[:, None, None] if given.ndim == 1 else given
            attraction = attraction * rates.by_region("attractivity", given, state).ravel()
        if self.avoid_crowding:
            crowding = rates.published(state, "crowding", "a process with newborn_crowding")
            attraction = attraction * crowding.ravel()
        return rates.ratio(attraction, attraction.sum())
