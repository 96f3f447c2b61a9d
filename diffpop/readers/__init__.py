"""Users' files, opened as the containers of `diffpop.data`."""

from diffpop.readers.captures import read_captures
from diffpop.readers.databases import read_matrix_database
from diffpop.readers.life_tables import read_life_table
from diffpop.readers.matrices import read_matrix
from diffpop.readers.surveys import read_populations, read_surveys

__all__ = [
    "read_captures",
    "read_life_table",
    "read_matrix",
    "read_matrix_database",
    "read_populations",
    "read_surveys",
]
