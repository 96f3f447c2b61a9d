"""What nature does to a population: births, deaths, growth, movement, good and bad years."""

from diffpop.demography.age_structured import AgeStructured
from diffpop.demography.birth_death import BirthDeath
from diffpop.demography.catastrophe import Catastrophe
from diffpop.demography.environment import Weather
from diffpop.demography.growth import Growth
from diffpop.demography.migration import Migration
from diffpop.demography.resource import Resource
from diffpop.demography.stages import Stages
from diffpop.demography.yearly_stages import YearlyStages

__all__ = [
    "AgeStructured",
    "BirthDeath",
    "Catastrophe",
    "Growth",
    "Migration",
    "Resource",
    "Stages",
    "Weather",
    "YearlyStages",
]
