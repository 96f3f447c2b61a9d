"""What nature does to a population: births, deaths, growth, movement, good and bad years."""

from diffpop.demography.age_structured import AgeStructured
from diffpop.demography.birth_death import BirthDeath
from diffpop.demography.environment import Weather
from diffpop.demography.growth import Growth

__all__ = ["AgeStructured", "BirthDeath", "Growth", "Weather"]
