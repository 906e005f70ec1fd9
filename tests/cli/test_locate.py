"""`locate` and `inspect` on runs that earlier versions stored. Never regenerate these: add new ones."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist.cli import main
from semikhorn_dist.io.block_store import FORMAT_VERSION
from semikhorn_dist.io.work_folder import WorkFolder
from tests.support import read_positions

STORED = Path(__file__).parents[1] / "stored_runs"


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    return stop.value.code


@pytest.fixture(params=sorted(STORED.glob("*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_the_current_format_has_a_stored_run():
    assert (STORED / f"v{FORMAT_VERSION}.zip").exists()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_stored_run_opens_whole_and_locates_as_it_did(stored, method, capsys):
    store = WorkFolder.of_run(stored / method).store
    assert all(name in store for name in store.names())
    assert command("locate", stored / method, stored / "new.npz", "--out", stored / "found.csv") == 0
    assert (stored / "found.csv").read_text().startswith("sample,x,y,is_anchor,radius90\n")
    np.testing.assert_allclose(
        read_positions(stored / "found.csv"), read_positions(stored / f"{method}.csv"), atol=0.01
    )
    assert command("inspect", stored / method) == 0
    assert f"a run of the method {method}" in capsys.readouterr().out


def test_locate_refuses_what_it_cannot_use_and_overwrites_nothing_else(stored, capsys):
    run, data, out = stored / "auto", stored / "new.npz", stored / "found.csv"
    assert command("locate", stored, data, "--out", out) == 2
    assert command("locate", run, data, "--out", data) == 2
    assert command("locate", run, data, "--out", run / "positions.csv") == 2
    shutil.rmtree(next((run / "store.zarr").glob("features-*")))
    assert command("locate", run, data, "--out", out) == 1
    errors = capsys.readouterr().err
    assert all(
        text in errors for text in ("not the folder of a run", "not a table", "own result", "missing or damaged")
    )
    assert not out.exists()
