"""What nature does to a population: processes of birth, death and growth."""

from diffpop.demography.birth_death import BirthDeath
from diffpop.demography.growth import Growth

__all__ = ["BirthDeath", "Growth"]
