from pathlib import Path

import numpy as np

import cat_gym


def test_the_samples_are_what_the_command_says(cli):
    printed = cli("samples --out new/folder")
    responses = cat_gym.load_responses("new/folder/answers.csv")
    assert "{} people to {} right-or-wrong items".format(*responses.values.shape) in printed
    assert np.nanmax(responses.values) == 1
    groups = Path("new/folder/groups.csv").read_text().splitlines()[1:]
    assert tuple(row.split(",")[0] for row in groups) == responses.item_names


def test_a_users_own_file_is_kept(cli):
    Path("groups.csv").write_text("mine")
    assert "groups.csv" in cli("samples", code=1)
    assert Path("groups.csv").read_text() == "mine"
    assert not Path("answers.csv").exists()
    assert cli("samples --overwrite") == cli("samples")
    assert Path("groups.csv").read_text().startswith("item,group")
