"""Fast binomial, Poisson and multinomial samplers that follow the caller's precision."""

from diffpop.random.samplers import binomial, multinomial, poisson

__all__ = ["binomial", "multinomial", "poisson"]
