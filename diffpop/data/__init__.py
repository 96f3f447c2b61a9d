"""Users' data, checked: surveys, stage matrices, databases, life tables and capture histories."""

from importlib import import_module
from typing import Any

from diffpop.data.histories import Histories
from diffpop.data.life_table import LifeTable
from diffpop.data.matrix_database import MatrixDatabase, Record
from diffpop.data.mesh import Mesh
from diffpop.data.stage_matrix import StageMatrix
from diffpop.data.surveys import Surveys

_READERS = (
    "read_captures",
    "read_life_table",
    "read_matrix",
    "read_matrix_database",
    "read_populations",
    "read_surveys",
)
__all__ = ["Histories", "LifeTable", "MatrixDatabase", "Mesh", "Record", "StageMatrix", "Surveys"]
__all__ += _READERS  # pyright: ignore


def __getattr__(name: str) -> Any:
    """Programs import the readers from here. They load only then, since they stand far above."""
    if name not in _READERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("diffpop.readers"), name)


def __dir__() -> list[str]:
    return __all__
