"""Stored documents from others, and files that are replaced."""

import json
import os

import pytest

from cat_gym.checks import printable
from cat_gym.io.storage import damaged, entry, read_json, stamp


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[" * 100_000, "nested more than 32"),
        (json.dumps(stamp("run"))[:-1] + ', "a": ' + "[" * 40 + "]" * 40 + "}", "nested more than 32"),
        (json.dumps({**stamp("run"), "format_version": [1]}), "format version is not"),
        (json.dumps({**stamp("run"), "format_version": True}), "format version is not"),
        ("9" * 5000, "damaged"),
        (" " * 200_001, "the limit is 200,000"),
    ],
    ids=range(6),
)
def test_bad_json_is_refused(tmp_path, content, cause):
    (tmp_path / "run.json").write_text(content)
    with pytest.raises(ValueError, match=cause):
        read_json(tmp_path / "run.json", "run", limit=200_000)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "run.json")
    with pytest.raises(ValueError, match="not a regular file"):
        read_json(tmp_path / "run.json", "run")


def test_wrong_shapes_are_blamed_on_the_file():
    document = {"a": 1, "b": True}
    for take, cause in [
        (lambda: document["c"], "it lacks 'c'"),
        (lambda: document["a"][0], ""),
        (lambda: entry(document, "b", int), "'b' must be a whole number, not true or false"),
        (lambda: entry([], "b", int), "the part that should hold 'b'"),
    ]:
        with pytest.raises(ValueError, match=f"^f is damaged: {cause}"), damaged("f"), damaged("f"):
            take()
    assert (entry(document, "a", float), entry(document, "c", str, None)) == (1, None)


def test_printable_spells_out_controls_and_keeps_writing():
    assert printable("a\x1b[2J\x9b\rb\u202e\r\n\tθ 中 می\u200cرود") == "a\\x1b[2J\\x9b\\rb\\u202e\n\tθ 中 می\u200cرود"
