"""py-irt's answers: a line of JSON for each person."""

import json
from dataclasses import replace

import pandas as pd

from cat_gym.io.answer_files.responses import check_size
from cat_gym.io.tables import Table
from cat_gym.io.tables.frames import frame_table

_FORM = '{"subject_id": "ann", "responses": {"q1": 1, "q2": 0}}'


def long_table(data: bytes, source: str) -> Table:
    """A row for each answer, known by the number of its line."""
    rows: list[tuple[object, ...]] = []
    numbers, silent = [], []
    for number, line in enumerate(data.split(b"\n"), 1):
        if not line.strip():
            continue
        try:
            record = dict(json.loads(line, object_pairs_hook=tuple))  # as pairs, so that an item may come twice
            person, answers = record["subject_id"], record["responses"]
            given = [(person, item, answer) for item, answer in answers or [(None, None)]]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ValueError(f"{source}, row {number}: JSON is read only as py-irt's lines, such as {_FORM}") from None
        silent += [len(rows)] * (not answers)
        rows += given
        numbers += [number] * len(given)
        check_size(len(rows), 3, source)
    frame = pd.DataFrame(rows, numbers, ["subject_id", "item", "response"], object)
    if len(silent) == len(rows):
        raise ValueError(f"{source} holds no answers")
    frame.iloc[silent, 1] = frame["item"].dropna().iloc[0]  # keeps the people who gave none
    return replace(frame_table(frame, source), is_frame=False)
