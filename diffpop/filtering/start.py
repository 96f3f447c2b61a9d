"""A start that is not known exactly."""

from diffpop._parameters import Parametrised, Value, parameter
from diffpop.observation.ties import tied


class Start(Parametrised):
    """Uncertain counts at time 0, over which a likelihood averages. Give it as `initial`.

    Each count is lognormal about `counts`, independently. Whole animals are Poisson about that.

    Args:
        counts: The median, on the axes (region, sex, class). It may be shared: a parameter's name,
            or a function of the named parameters.
        sd: The standard deviation of the log of each count.

    >>> import diffpop as dp
    >>> near_capacity = dp.Start("growth.law.K", sd=0.2)
    """

    counts: Value = parameter(at_least=0)
    sd: Value = parameter(at_least=0, default=0.0)

    def __post_init__(self) -> None:
        self.counts = tied(self.counts)
