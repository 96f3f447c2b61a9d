"""Users' data: surveys, stage matrices and life tables, and the readers of their files."""

from diffpop.data.life_table import LifeTable, read_life_table
from diffpop.data.matrix_reader import read_matrix
from diffpop.data.stage_matrix import StageMatrix
from diffpop.data.survey_reader import read_populations, read_surveys
from diffpop.data.surveys import Surveys

__all__ = [
    "LifeTable",
    "StageMatrix",
    "Surveys",
    "read_life_table",
    "read_matrix",
    "read_populations",
    "read_surveys",
]
