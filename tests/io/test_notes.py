"""A column, a name or a value that looks meant, and is not used or is in another unit, gets a note."""

import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError, open_dataset, read_anchors, read_site, simulate
from semikhorn_dist.io.inputs import read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions
from semikhorn_dist.io.tables.points import read_poses
from tests.io.channels import noise

ROOM = "area = [[0, 0], [30, 0], [30, 20]]\nusers = 20\n"
STATION = "[[stations]]\nx = 20\ny = 5\n"


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text)
        return tmp_path / "file"

    return write


@pytest.mark.parametrize(
    ("header", "flags", "note"),
    [
        ("Time (ms),a,b", {}, "--timestamps 'Time (ms)'"),
        ("timestamp,device,b", {}, "--tracks device"),
        ("x,y,floor", {"positions": "x,y"}, "--floors floor"),
        ("time,device,floor", {"timestamps": "none"}, ""),
    ],
)
def test_columns_of_a_wide_table(written, caplog, header, flags, note):
    open_dataset(written(f"{header},ap1,ap2\n1,2,3,-50,-60\n"), rssi="ap*", **flags)
    assert note in caplog.text and len(caplog.messages) == bool(note)


def test_variables_beside_channels(tmp_path, caplog):
    np.savez(tmp_path / "a.npz", csi=noise(9, 2, 2, 4), time=np.arange(9), freqs=1e6 * np.arange(4), t=[1, 2])
    open_dataset(tmp_path / "a.npz")
    assert [text.rpartition("give ")[2] for text in caplog.messages] == [
        "--timestamps time.",
        "--frequencies-hz freqs.",
    ]


def test_columns_of_poses_and_anchors(written, caplog):
    read_poses(written("station,x,y,facing_deg,heading\n0,1,2,3,4\n"), ["a"])
    assert not caplog.text
    read_poses(written("station,x,y,azimuth_deg,floor\n0,1,2,3,4\n"), ["a"])
    read_anchors(written("sample,x,y,Level\n0,1,2,3\n"))
    assert [text.split("'")[1] for text in caplog.messages] == ["azimuth_deg", "floor", "Level"]


@pytest.mark.parametrize("mark", [127, 0])
def test_one_mark_for_unheard_among_many_powers_is_refused(mark):
    powers = np.random.default_rng(0).uniform(-90, -40, (400, 8))
    powers[7, 3] = mark
    with pytest.raises(InputError, match=f"sample 7 at station 3.*--unheard {mark}"):
        Dataset(stations=(), rssi_dbm=powers)
    assert Dataset(stations=(), rssi_dbm=np.array([[2.0, -25, -30]])).samples == 1


def test_true_positions_in_degrees(caplog):
    positions = np.random.default_rng(0).normal((48.7, 9.1), 1e-4, (9, 2))
    read_inputs(Dataset(Dataset.from_array(noise(9, 2, 2, 4)).stations, positions), SourceOptions(), JobOptions())
    assert "look like degrees" in caplog.text


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("area = [[0, 0], [30000, 0], [30000, 20000]]\n" + STATION, "30 km wide"),
        (ROOM + "[hardware]\nsensitivity_db = -90\n" + STATION, "not in dBm"),
        (ROOM + STATION + "spacing = 0.043\n", "in wavelengths"),
        (ROOM + STATION, ""),
    ],
)
def test_units_in_a_site_file(written, caplog, text, note):
    read_site(written(text))
    assert note in caplog.text and len(caplog.messages) == bool(note)


@pytest.mark.parametrize("kind", ["csi", "cir", "ranges_m"])
def test_a_site_file_names_its_stations(written, kind):
    site = read_site(written(f'{ROOM}reports = "{kind}"\n{STATION}name = "gate"\n{STATION}'))
    assert [station.name for station in simulate(site).stations] == ["gate", "station 1"]
    for text, fault in ((f'{STATION}name = "a"\n', "called 'a'"), (STATION[1:].replace("]]", "]"), "double brackets")):
        with pytest.raises(InputError, match=fault):
            read_site(written(ROOM + 2 * text))


@pytest.mark.parametrize(("name", "encoding", "is_noted"), [("Ворота", "cp1251", True), ("Tür", "cp1252", False)])
def test_names_in_a_code_page_that_cannot_be_told(tmp_path, caplog, name, encoding, is_noted):
    (tmp_path / "log.csv").write_bytes(f"time,station,rssi\n0,{name},-50\n0,b,-60\n".encode(encoding))
    open_dataset(tmp_path / "log.csv")
    assert ("Save it as UTF-8" in caplog.text) == is_noted


def test_the_fence_of_a_copied_table_is_no_sample(written):
    assert open_dataset(written("```csv\nap1,ap2\n-50,-60\n```\n"), rssi="ap*").samples == 1
