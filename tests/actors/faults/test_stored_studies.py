"""The studies that releases stored go on, with Ax on Ray."""

import pytest

from tests.actors.commands import Command
from tests.released.test_stored import STORED, unpack


@pytest.mark.parametrize("archive", sorted(STORED.glob("study-*.zip")), ids=lambda path: path.stem)
def test_a_stored_study_goes_on_with_its_trials_and_its_columns(archive, tmp_path):
    study = unpack(archive, tmp_path) / "study"
    old = (study / "trials.csv").read_text().splitlines()
    Command("tune", tmp_path / "old.npz", "--anchors", tmp_path / "anchors.csv", "--trials", 4, "--out", study).ends()
    *kept, added = (study / "trials.csv").read_text().splitlines()
    assert kept == old and added.startswith("3,completed,")
