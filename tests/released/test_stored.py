"""What releases stored. Never regenerate these: add new ones."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, SemiKhorn, open_dataset
from semikhorn_dist.io.store.blocks import FORMAT_VERSION
from semikhorn_dist.io.store.work_folder import WorkFolder
from tests.actors.commands import Command, summary_of
from tests.released.store import PLAN, SWEEP
from tests.support import command, read_positions

STORED = Path(__file__).parent


def unpack(path, folder):
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder)
    return folder


def keys_of(value, prefix=""):
    """Every key of a summary, with those of the tables in it. What a run chose or weighed differs by run."""
    if isinstance(value, list):
        return {key for entry in value for key in keys_of(entry, prefix)}
    if not isinstance(value, dict) or prefix.endswith(("chosen.", "families.", "embedding.")):
        return set()
    return {key for name, entry in value.items() for key in (prefix + name, *keys_of(entry, f"{prefix}{name}."))}


@pytest.fixture(params=sorted(STORED.glob("run-*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path):
    return unpack(request.param, tmp_path)


def test_the_current_format_has_a_stored_run():
    assert (STORED / f"run-v{FORMAT_VERSION}.zip").exists()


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


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_first_stored_runs_resume_and_keep_their_columns_and_keys(tmp_path, method):
    stored = unpack(STORED / "run-v1.zip", tmp_path)
    run, old = stored / method, summary_of(stored / method)
    header, positions = (run / "positions.csv").read_text().splitlines()[0], read_positions(run / "positions.csv")
    truth = unpack(STORED / "study-v1.zip", tmp_path / "study") / "truth.csv"
    flags = ["--anchors", stored / "anchors.csv", "--config", stored / f"{method}.toml", "--truth", truth]
    Command("run", stored / "old.npz", "--out", run, *flags).ends()

    new = summary_of(run)
    assert keys_of(old) <= keys_of(new) and {"perplexity", "latent_scale", "path"} <= new["chosen"].keys()
    assert json.loads(truth.with_name("metrics.json").read_text()).keys() <= new["metrics"].keys()
    assert (run / "positions.csv").read_text().splitlines()[0] == header
    before = np.linalg.norm(positions - read_positions(truth), axis=1)[40:].mean()
    if method == "auto":
        assert new["metrics"]["mean_error"] < 1.1 * before
    else:
        anchors = Anchors(np.arange(40), positions[:40])
        fresh = SemiKhorn(method="paper", path="sparse", perplexity=8).fit(np.load(stored / "old.npz")["csi"], anchors)
        np.testing.assert_allclose(read_positions(run / "positions.csv"), fresh.positions_, atol=1e-3)
        assert new["blocks"]["reused"] == 2 * len(new["stations"])
    assert command("locate", run, stored / "new.npz", "--out", stored / "found.csv") == 0


@pytest.mark.parametrize("archive", sorted(STORED.glob("estimator-*.zip")), ids=lambda path: path.stem)
def test_a_saved_estimator_loads_whole_and_places_a_new_track_as_well(archive, tmp_path):
    fitted = SemiKhorn.load(unpack(archive, tmp_path) / "estimator")
    new, expected = dict(np.load(tmp_path / "new.npz")), np.load(tmp_path / "expected.npz")
    np.testing.assert_array_equal(fitted.positions_, expected["fitted"])
    located, radii = fitted.locate(Dataset.from_array(**new))
    errors, before = (np.linalg.norm(each - expected["truth"], axis=1) for each in (located, expected["located"]))
    assert errors.mean() < 1.1 * before.mean()
    assert (errors < radii).mean() > (before < expected["radii"]).mean() - 0.05


@pytest.mark.parametrize("archive", sorted(STORED.glob("powers-*.zip")), ids=lambda path: path.stem)
def test_a_stored_dataset_of_powers_opens_whole(archive, tmp_path):
    dataset = open_dataset(unpack(archive, tmp_path) / "powers.zarr")
    for name, values in np.load(tmp_path / "powers.npz").items():
        np.testing.assert_array_equal(getattr(dataset, name), values)


@pytest.mark.parametrize(
    ("archive", "arguments", "table"),
    [(path, (*SWEEP, "snr_db=10,30,20"), "sweep/results.csv") for path in sorted(STORED.glob("sweep-*.zip"))]
    + [(path, (*PLAN, 4), "plan/trials.csv") for path in sorted(STORED.glob("plan-*.zip"))],
    ids=lambda value: getattr(value, "stem", ""),
)
def test_a_stored_sweep_or_plan_goes_on_with_its_rows_and_its_columns(archive, arguments, table, tmp_path, monkeypatch):
    monkeypatch.chdir(unpack(archive, tmp_path))
    old = Path(table).read_text().splitlines()
    assert command(*arguments) == 0
    *kept, added = Path(table).read_text().splitlines()
    assert kept == old and ",completed," in added


@pytest.mark.parametrize("name", ["csi", "ranges", "powers", "update"])
@pytest.mark.parametrize("archive", sorted(STORED.glob("fits-*.zip")), ids=lambda path: path.stem)
def test_a_stored_fit_of_each_kind_opens_whole_and_places_new_samples_as_well(archive, name, tmp_path, monkeypatch):
    monkeypatch.chdir(unpack(archive, tmp_path))
    np.testing.assert_allclose(SemiKhorn.load(name).positions_, read_positions(Path(name, "positions.csv")), atol=1e-3)
    assert command("locate", name, f"{name}.new.npz", "--out", "found.csv", "--add-columns", "z,floor,time,device") == 0
    before, found = (
        np.genfromtxt(path, delimiter=",", names=True, dtype=None) for path in (f"{name}.csv", "found.csv")
    )
    assert found.dtype.names == before.dtype.names and (found["floor"] == before["floor"]).mean() > 0.95
    truth = np.load(f"{name}.truth.npy") @ [1, 1j]
    errors, errors_before = (np.abs(table["x"] + 1j * table["y"] - truth) for table in (found, before))
    assert errors.mean() < 1.1 * errors_before.mean()
    assert (errors < found["radius90"]).mean() > (errors_before < before["radius90"]).mean() - 0.05


@pytest.mark.parametrize("archive", sorted(STORED.glob("recording-*.zip")), ids=lambda path: path.stem)
def test_a_stored_recording_opens_whole(archive, tmp_path):
    dataset = open_dataset(unpack(archive, tmp_path) / "recording")
    assert dataset.samples > 30
    for name, values in np.load(tmp_path / "recorded.npz").items():
        np.testing.assert_array_equal(getattr(dataset, name), values)
