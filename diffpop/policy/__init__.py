"""What people do to a population: processes of removal."""

from diffpop.policy.removal import Escapement, Proportional, Quota

__all__ = ["Escapement", "Proportional", "Quota"]
