"""Users' data: surveys and stage matrices, and the readers of their files."""

from diffpop.data.survey_reader import read_surveys
from diffpop.data.surveys import Surveys

__all__ = ["Surveys", "read_surveys"]
