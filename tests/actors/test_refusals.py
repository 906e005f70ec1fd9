"""What is refused before Ray starts."""

import json
import ntpath
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from semikhorn_actors import runtime, session
from semikhorn_actors.machine import capacity
from semikhorn_dist.cli import main
from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.store.work_folder import WorkFolder
from semikhorn_dist.jobs.job import FORMAT_VERSION, Job, StationShape
from semikhorn_dist.settings import Settings


@pytest.fixture
def refusal(scene, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(session, "ray_session", lambda *_: pytest.fail("Ray was about to start"))

    def attempt(*flags, data=scene.data, command="run"):
        with pytest.raises(SystemExit, match=r"^2$"):
            main([*map(str, (command, data, "--out", tmp_path / "out", *flags))])
        return capsys.readouterr().err

    return attempt


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--perplexity", 500], "perplexity is 500, but 240 usable samples support at most 239"),
        (["--perplexity", "nan"], "perplexity = nan"),
        (["--method", "magic"], "method = 'magic'"),
        (["--drop-stations", "0,1,2"], "some, not all"),
        (["--drop-stations", "7"], "stations 0 to 2"),
        (["--drop-samples", "1.5"], "between 0 and 1"),
        (["--lose-stations", "3"], "a whole number from 0 to 2"),
        (["--bytes-per-link", "0"], "bytes_per_link = 0"),
        (["--link-mbit", "10,0,10"], "a rate must be at least"),
        (["--link-mbit", "10,10"], "needs 1, or 3"),
        (["--link-delay-ms", "nan"], "a delay must be finite"),
        (["--station-timeout", 0], "above 0"),
        (["--no-ray", "--address", "auto"], "Choose one"),
        (["--station-files", 3], "must hold {station}"),
    ],
)
def test_bad_flags(refusal, scene, tmp_path, flags, message):
    assert message in refusal(*scene.flags, *flags)
    assert not (tmp_path / "out").exists()


def test_bad_data_and_anchors(refusal, scene, tmp_path):
    csi = scene.csi.copy()
    csi[17, 2, 0, 0] = np.inf
    np.savez(tmp_path / "bad.npz", csi=csi)
    assert "Sample 17 at 'station 2'" in refusal(*scene.flags, data=tmp_path / "bad.npz")
    (tmp_path / "few.csv").write_text("sample,x,y\n0,0,0\n1,1,1\n")
    assert "2 anchors, but fixing a map takes at least 3" in refusal("--anchors", tmp_path / "few.csv")
    (tmp_path / "far.csv").write_text("sample,x,y\n0,0,0\n1,1,1\n900,2,0\n")
    assert "900" in refusal("--anchors", tmp_path / "far.csv")


def test_a_folder_or_store_that_is_not_a_run_is_never_cleared(refusal, scene, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "summary.json").write_text("mine")
    assert "is not the store of a run" in refusal(*scene.flags, "--overwrite", "--store", tmp_path / "mine")
    (tmp_path / "mine").rename(tmp_path / "out")
    assert "is not a run" in refusal(*scene.flags, "--overwrite")
    assert [(path.name, path.read_text()) for path in (tmp_path / "out").iterdir()] == [("summary.json", "mine")]


def test_other_settings_need_overwrite_which_spares_the_users_files(refusal, scene, tmp_path):
    folder = WorkFolder(tmp_path / "out", "run")
    folder.begin({"settings": "others", "CSI at station 1": "other"}, overwrite=False)
    for name in ("notes.txt", "positions.csv"):
        (folder.path / name).write_text("text")
    assert "other CSI at station 1 and settings. Give --overwrite" in refusal(*scene.flags)
    assert "is not a study" in refusal(*scene.flags, "--overwrite", command="tune")
    folder.begin({"settings": "new"}, overwrite=True)
    assert (folder.path / "notes.txt").exists() and not (folder.path / "positions.csv").exists()
    assert folder.store.header()["identity"] == {"settings": "new"}


@pytest.mark.parametrize("name", ["semikhorn.json", "store.zarr/zarr.json"])
def test_a_newer_format_is_refused_by_name(refusal, scene, tmp_path, name):
    WorkFolder(tmp_path / "out", "run").begin({}, overwrite=False)
    path = tmp_path / "out" / name
    text = json.dumps(json.loads(path.read_text()))
    path.write_text(text.replace(f'"format_version": {FORMAT_VERSION}', '"format_version": 99'))
    assert "run format version 99" in refusal(*scene.flags, "--overwrite")


def test_bad_studies(refusal, scene, monkeypatch):
    assert "needs anchors" in refusal(command="tune")
    assert "needs true positions" in refusal(*scene.flags, "--score-on-truth", command="tune")
    assert "--parallel is 0" in refusal(*scene.flags, "--parallel", 0, command="tune")
    monkeypatch.setitem(sys.modules, "ax", None)
    assert 'pip install ".[tune]"' in refusal(*scene.flags, command="tune")


def test_a_job_that_cannot_fit_is_refused_with_an_estimate_and_a_remedy(tmp_path):
    job = Job(3_000_000, (StationShape(0, "a", 32),), Anchors.none(), Settings(path="dense"))
    with pytest.raises(InputError, match=r'needs about [\d.]+ GB of memory.*path = "sparse"'):
        capacity.check_embedded(job, 1, 1)
    with pytest.raises(InputError, match=r"needs about .* GB for .*--store"):
        capacity.check_disk(job, str(tmp_path / "store"), 0)


def test_a_batch_jobs_memory_limit_counts(refusal, scene, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    for flags in ([], ["--no-ray"]):
        assert "where 0.0 GB are free for it" in refusal(*scene.flags, *flags)


def test_ray_is_not_started_where_home_does_not_move_as_on_windows(monkeypatch):
    monkeypatch.setattr(os.path, "expanduser", ntpath.expanduser)
    with pytest.raises(RunError, match=r"cannot be kept from probing.*--no-ray"):
        runtime.check_confinable()


def test_the_cluster_file_passes_rays_own_checks_and_asks_for_a_token():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((Path(__file__).parents[2] / "cluster.yaml").read_text()))
    validate_config(config)
    assert config["provider"]["type"] == "local" and config["max_workers"] == 2
    for role in ("head", "worker"):
        assert config[f"{role}_start_ray_commands"][-1].startswith("RAY_AUTH_MODE=token ")
    assert "RAY_enable_autoscaler_v2=0 ray start" in config["head_start_ray_commands"][-1]
    assert config["auth"]["ssh_private_key"]
