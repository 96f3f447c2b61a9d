"""What every table of a scenario file shares."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

MOST_REPLICATES = 100_000_000
MOST_PROCESSES = 200
MOST_ALTERNATIVES = 50

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=80)]
Amount = Annotated[float, Field(ge=0)]
# Any table with a `name`. Its other keys are checked against the class that `type` names.
ProcessTable = dict[str, Any]


class Table(BaseModel):
    """A table that refuses unknown keys, and converts nothing: "2" is text, and not a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
