"""`run` on embedded Ray."""

import ipaddress
import os
import platform
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml

from semikhorn_actors.runtime import embedded_environment
from semikhorn_dist import SemiKhorn
from semikhorn_dist.data import Dataset
from semikhorn_dist.io.station_source import StationSource
from semikhorn_dist.library.local import chart_locally
from tests.actors.commands import Command, Gate, living, needs_proc, summary_of
from tests.actors.conftest import METHODS
from tests.support import read_positions

# As on a machine where nobody has prepared Ray's environment, but for the HOME that stops the probe.
PLAIN = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}


def test_the_settings_keep_ray_from_probing_and_reporting(tmp_path):
    environment = embedded_environment(tmp_path)
    assert yaml.safe_load(Path(environment["HOME"], "ray_bootstrap_config.yaml").read_text()) == {
        "provider": {"type": "local"}
    }
    assert environment["RAY_USAGE_STATS_ENABLED"] == "0"


TWICE = """
import os, pytest
from semikhorn_actors.runtime import ray_session
from semikhorn_dist.errors import RunError
for _ in range(2):
    with ray_session(None):
        import ray
        with pytest.raises(RunError, match="a Ray of its own"), ray_session(None):
            pass
        assert ray.get(ray.put(7)) == 7
        print(os.environ["RAY_AUTH_TOKEN"])
"""


def test_a_process_has_its_own_token_can_start_ray_twice_and_keeps_a_ray_that_it_has(tmp_path):
    tokens = subprocess.check_output([sys.executable, "-c", TWICE], text=True, timeout=200).split()
    assert len(tokens) == 2 and embedded_environment(tmp_path)["RAY_AUTH_TOKEN"] not in tokens


@pytest.mark.skipif(platform.machine() != "x86_64", reason="rounding was only checked there")
def test_the_run_that_compiles_the_kernels_equals_later_ones(scene):
    for settings, first in zip(METHODS, scene.first_positions, strict=True):
        later = chart_locally(Dataset.from_array(scene.csi), scene.anchors, settings)
        np.testing.assert_allclose(first, later.positions, atol=1e-6)


@needs_proc
def test_ray_stays_on_loopback_ctrl_c_leaves_nothing_and_the_resume_equals_the_library(scene, tmp_path):
    arguments = ["run", scene.data, "--out", tmp_path, *scene.flags, "--truth", scene.truth]
    command = Command(*arguments, env=PLAIN)
    Gate(command, tmp_path, scene.plan.key("solve")).caught()
    driver = psutil.Process(command.process.pid)
    started = living(driver.children(recursive=True))
    assert sum("StationActor" in process.cmdline()[0] for process in started) == 3
    assert {process.nice() for process in started} == {driver.nice()}
    sockets = [each for process in [driver, *started] for each in process.net_connections()]
    addresses = {
        ipaddress.ip_address(end.ip.removeprefix("::ffff:")) for s in sockets for end in (s.laddr, s.raddr) if end
    }
    assert addresses and all(address.is_loopback for address in addresses)
    head = next(process for process in started if process.name() == "gcs_server").environ()
    assert head["HOME"] != os.environ["HOME"] and Path(head["HOME"], "ray_bootstrap_config.yaml").exists()
    assert (head["RAY_USAGE_STATS_ENABLED"], head["RAY_AUTH_MODE"]) == ("0", "token")

    os.killpg(command.process.pid, signal.SIGINT)
    assert "Interrupted" in command.ends(1)
    assert not living(started) and not Path(head["HOME"]).exists()

    command = Command(*arguments, "--link-mbit", "10,0.1,10", "--link-delay-ms", 20)
    command.ends()
    assert "Mean error" in command.output and "The slowest station is 'station 1'" in command.output
    np.testing.assert_allclose(read_positions(tmp_path / "positions.csv"), scene.positions, atol=1e-6)
    assert (tmp_path / "positions.csv").read_text().startswith("sample,x,y,is_anchor,radius90\n0,")
    summary = summary_of(tmp_path)
    assert summary["blocks"] == {"computed": 1, "reused": 17}
    assert set(summary["seconds"]) == {"stations", "fusion", "solver", "compiling", "fronthaul", "total"}
    assert summary["metrics"]["mean_error"] > 0 and summary["validation"]["anchors"] == 48
    assert not (tmp_path / "store.zarr" / "input").exists()
    for line in summary["stations"]:
        chunks = (tmp_path / "store.zarr").glob(f"*.station-{line['number']}.*/*/c/*")
        assert sum(path.stat().st_size for path in chunks) == line["bytes_sent"]
    slowest = summary["stations"][summary["slowest_station"]["number"]]
    seconds = 8 * (slowest["bytes_sent"] + slowest["bytes_received"]) / 1e5 + 0.04 * len(slowest["traffic"])
    assert summary["seconds"]["fronthaul"] == pytest.approx(seconds) == slowest["fronthaul_seconds"]
    assert "The fronthaul would add" in (tmp_path / "report.html").read_text()


@needs_proc
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_dozen_stations_share_the_one_cpu_that_is_ours_survive_a_kill_and_equal_the_library(scene, tmp_path):
    csi = np.tile(scene.csi, (1, 4, 1, 1))
    np.savez(tmp_path / "many.npz", csi=csi)
    (tmp_path / "config.toml").write_text('method = "paper"\npath = "sparse"\nrestarts = 1\n')
    flags = ["--config", tmp_path / "config.toml", "--drop-stations", "3", "--drop-samples", "0.3"]
    command = Command("run", tmp_path / "many.npz", "--out", tmp_path / "run", *scene.flags, *flags)
    driver = psutil.Process(command.process.pid)
    driver.cpu_affinity(driver.cpu_affinity()[:1])
    command.until(lambda: any(tmp_path.glob("run/store.zarr/merge-*")))
    titles = [" ".join(process.cmdline()) for process in living(driver.children(recursive=True))]
    assert sum(title.startswith("ray::StationActor") for title in titles) == 1
    assert any("CPU,1," in title for title in titles)
    host = next(process for process in living(driver.children(recursive=True)) if "Station" in process.name())
    assert "semikhorn_actors.machine.fork_server" in host.parent().cmdline()
    host.kill()
    command.ends()

    stations = Dataset.from_array(csi).stations
    lossy = Dataset(tuple(StationSource("", b, lost_share=0.3).lossy(s) for b, s in enumerate(stations) if b != 3))
    expected = SemiKhorn(method="paper", path="sparse", restarts=1).fit_predict(lossy, scene.anchors)
    np.testing.assert_allclose(read_positions(tmp_path / "run" / "positions.csv"), expected, atol=1e-6)
    summary = summary_of(tmp_path / "run")
    assert [station["coverage"] for station in summary["stations"]] == pytest.approx([0.7] * 11, abs=0.1)
    assert summary["chosen"]["path"] == "sparse"
