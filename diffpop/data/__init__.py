"""Users' data: surveys and stage matrices, and the readers of their files."""

from diffpop.data.surveys import Surveys

__all__ = ["Surveys"]
