"""A new kind of reading is its file and its entry in ``KINDS``. These tests add one to a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import semikhorn_dist
from semikhorn_dist import InputError, open_dataset

KIND = """
from semikhorn_dist.evidence.kind import Kind, distance

BEATS = Kind(
    "beats_hz",
    plural="beat frequencies",
    headings=("beat", "beat_frequency"),
    units={"hz": 1.0, "khz": 1000.0},
    largest=1e6,
    equation=distance,
    noise=0.1,
    offset=0.3,
    scale=0.03,
    factor=0.01,
    is_length=True,
)
"""
LOG = """time,station,range_m,beat_frequency_khz
1.0,a,1,0.1
1.1,b,2,0.2
3.0,a,3,0.3
3.1,b,4,
"""
BEATS_HZ = [[100, 200], [300, np.nan]]
PREAMBLE = """
import numpy as np
from semikhorn_dist import open_dataset
from semikhorn_dist.cli import main
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kind")
    evidence = shutil.copytree(Path(semikhorn_dist.__file__).parent, folder / "semikhorn_dist") / "evidence"
    (evidence / "beats.py").write_text(KIND)
    listing = (evidence / "__init__.py").read_text().replace(")}", ", BEATS)}")
    (evidence / "__init__.py").write_text(f"from semikhorn_dist.evidence.beats import BEATS\n{listing}")
    (folder / "log.csv").write_text(LOG)
    run(folder, "main(['convert', 'log.csv', 'log.zarr'])")
    return folder


def run(folder, code):
    """What the code prints, with the copy as its package."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", PREAMBLE + code]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def test_it_is_imported_stored_and_read_back_after_the_released_columns(folder):
    code = """
from semikhorn_dist.io.store.dataset import read_station

np.savez('back.npz', beats=open_dataset('log.zarr').beats_hz, station=read_station('log.zarr', 0).readings)
"""
    run(folder, code)
    with np.load(folder / "back.npz") as back:
        np.testing.assert_allclose(back["beats"], BEATS_HZ)
        np.testing.assert_allclose(back["station"][0], [1, *[np.nan] * 5, -0.05, 100])


def test_inspect_shows_it(folder):
    shown = run(folder, "main(['inspect', 'log.zarr'])")
    assert "2 stations, ranges, beat frequencies, without" in shown
    assert "beats_hz (5, 50, 95 %)" in shown and "110, 200, 290" in shown


def test_a_flag_names_its_columns_or_leaves_it_out(folder):
    (folder / "wide.csv").write_text("a tone_khz,b tone_khz\n0.1,0.2\n0.3,\n")
    code = """
np.save('wide.npy', open_dataset('wide.csv', reading='beats_hz=* tone*').beats_hz)
main(['inspect', 'log.zarr', '--reading', 'beats_hz=none'])
"""
    assert "2 stations, ranges, without" in run(folder, code)
    np.testing.assert_allclose(np.load(folder / "wide.npy"), BEATS_HZ)


def test_it_is_replayed_accepted_in_a_live_report_and_offered_to_fusion(folder):
    code = """
from semikhorn_dist import Anchors, Settings
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.live.emulation import Emulation, Network
from semikhorn_dist.live.reports import Reader
from semikhorn_dist.station.families import FAMILIES
from semikhorn_dist.station.signal.moments import Moments

dataset = open_dataset('log.zarr')
report = Emulation(dataset, 1, Network(*np.zeros((3, 2)))).reports(slice(1), ['a', 'b'])[0]
record = FitRecord.of(Job.of(dataset, Anchors.none(), Settings()), dataset, {}, None)
station = dataset.stations[0]
print(report['beat_hz'], Reader(record).read(report).readings)
print(FAMILIES['beats'].features(Moments(station, station.values[:] + 0j, samples=np.arange(2))).tolist())
"""
    assert run(folder, code).splitlines() == ["100.0 {'ranges_m': 1.0, 'beats_hz': 100.0}", "[[1.0], [3.0]]"]


def test_a_version_without_the_kind_asks_for_an_upgrade(folder):
    with pytest.raises(InputError, match=r"holds 'beats_hz'.*Upgrade"):
        open_dataset(folder / "log.zarr")
