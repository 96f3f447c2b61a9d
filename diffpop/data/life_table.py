"""Survival, births and weights by age class and sex."""

import dataclasses

from diffpop.data.surveys import Floats


@dataclasses.dataclass(frozen=True, eq=False)
class LifeTable:
    """The vital rates of each age class, youngest first.

    Arrays by sex have two rows, females first, or one if the table does not tell sexes apart.

    Attributes:
        classes: The classes' names.
        survival: The chance of surviving one step, with shape (sex, class).
        births: Young born to one female in one step, with shape (class,).
        weights: Relative body weights, with shape (sex, class), or None.
        initial: The animals at the start, with shape (sex, class), or None.
        notes: How the table was read: which columns were used, and which were not.
    """

    classes: tuple[str, ...]
    survival: Floats
    births: Floats
    weights: Floats | None
    initial: Floats | None
    notes: tuple[str, ...] = ()
