"""Published rhinoceros tables, bundled with diffpop."""

from pathlib import Path
from typing import Any

from diffpop._errors import check_choice

__all__ = ["load", "names", "path"]


def names() -> tuple[str, ...]:
    """The names of the bundled tables."""
    return tuple(sorted(file.stem for file in Path(__file__).parent.glob("*.csv")))


def path(name: str) -> Path:
    """Where a bundled table's CSV file is."""
    check_choice("The data set", name, names())
    return Path(__file__).with_name(f"{name}.csv")


def load(name: str) -> Any:
    """A bundled table."""
    file = path(name)
    if name.startswith("hluhluwe"):
        from diffpop.data import read_surveys

        return read_surveys(file)
    import pandas as pd

    if name.startswith("great_fish_mm"):
        from diffpop.data.stage_matrix import StageMatrix

        table = pd.read_csv(file, index_col=0)
        return StageMatrix(table.to_numpy(), stages=list(table.columns))
    return pd.read_csv(file)
