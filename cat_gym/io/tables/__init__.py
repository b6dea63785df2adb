"""One reader for the tables that people save: bank files, answer files and calibration structures."""

from cat_gym.io.tables.reader import read_rows, read_table
from cat_gym.io.tables.table import Table, is_cell_error, is_missing, name_key, notice, parse_number

__all__ = ["Table", "is_cell_error", "is_missing", "name_key", "notice", "parse_number", "read_rows", "read_table"]
