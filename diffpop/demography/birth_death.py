"""Births and deaths in a population without age structure."""

from diffpop._parameters import Value, parameter
from diffpop.simulation import Chance, Process, State


class BirthDeath(Process):
    """Each animal has one young with probability `birth`, and dies with probability `death`.

    The two are independent, so an animal that dies may still breed in that step (Burgman, Ferson
    and Akçakaya 1993, Algorithm 2.1).

    Args:
        birth: The chance of one young in a step.
        death: The chance of dying in a step.
        breeding_limit: A region with this many animals or more has no births.
    """

    birth: Value = parameter(at_least=0, at_most=1)
    death: Value = parameter(at_least=0, at_most=1)
    breeding_limit: Value = parameter(at_least=0, default=None)

    @property
    def whole_animals(self) -> bool:
        return True

    def __call__(self, state: State, chance: Chance) -> State:
        birth, death = state.broadcast("birth", self.birth), state.broadcast("death", self.death)
        breeders = state.counts
        if self.breeding_limit is not None:
            total = state.counts.sum((1, 2), keepdims=True)
            breeders = breeders * chance.below(total, self.breeding_limit)
        births = chance.binomial(breeders, birth)
        deaths = chance.binomial(state.counts, death)
        return state.replace(state.counts + births - deaths, births=births, deaths=deaths)
