"""People's answers, from the files and data frames that hold them."""

from cat_gym.io.answer_files.reader import read_answers
from cat_gym.io.answer_files.reading import Reading
from cat_gym.io.answer_files.responses import Responses

__all__ = ["Reading", "Responses", "read_answers"]
