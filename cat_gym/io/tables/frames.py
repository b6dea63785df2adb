"""Data frames as tables, so that they are read as files are."""

from typing import Any

import numpy as np
import pandas as pd

from cat_gym.io.tables.decoder import ordered_levels, spreadsheet_text
from cat_gym.io.tables.table import Column, Table, clean


def cell_text(value: Any) -> str:
    return "" if pd.isna(value) is True else clean(spreadsheet_text(value))


def frame_table(frame: Any, source: str) -> Table:
    """Rows are known by their labels in the index."""
    if not isinstance(frame, pd.DataFrame):
        if not hasattr(frame, "columns"):
            raise ValueError(f"answers come from a file or a data frame, not from a {type(frame).__name__}")
        frame = pd.DataFrame({title: list(frame[title]) for title in frame.columns})
    if frame.empty:
        raise ValueError(f"{source} is empty")
    if all(frame.index.names) and frame.shape[1] <= 2 and (frame.index.nlevels > 1 or not frame.index.is_unique):
        frame = frame.reset_index()  # a long table, indexed by person
    header, columns, levels = [clean(str(title)) for title in frame.columns], [], {}
    for title, (_, cells) in zip(header, frame.items(), strict=True):
        try:
            codes, values = pd.factorize(cells)
        except TypeError:  # cells that hold lists
            codes, values = pd.factorize(cells.map(str))
        texts = ["", *map(cell_text, values)]
        columns.append(Column(texts, (codes + 1).astype(np.min_scalar_type(len(texts)))))
        if order := ordered_levels(cells):
            levels[title] = order
    labels = frame.index.to_flat_index()
    names = None if labels.dtype.kind in "iu" and labels.name is None else list(map(str, labels))
    return Table(source, header, columns, labels.to_numpy(), 1, [], levels, names, is_frame=True)
