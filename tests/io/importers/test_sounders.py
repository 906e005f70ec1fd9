"""TFRecords that TensorFlow wrote: see fixtures/make_tfrecords.py."""

import json
import shutil

import numpy as np
import pytest

from semikhorn_dist.errors import InputError
from tests.io.channels import FIXTURES, opened, stacked

EXPECTED = dict(np.load(FIXTURES / "tfrecords.expected.npz"))
SPEC = str(FIXTURES / "dichasus.spec.json")


def test_dichasus_is_rewired_and_calibrated():
    dataset = opened(FIXTURES / "dichasus.tfrecords", spec=SPEC)
    for number, station in enumerate(dataset.stations):
        np.testing.assert_allclose(station.values[:], EXPECTED[f"dichasus_{number}"], atol=1e-5)
    assert [(s.antennas, s.array_rows) for s in dataset.stations] == [(6, 2), (4, 1)]
    np.testing.assert_array_equal(dataset.positions, EXPECTED["positions"])
    assert dataset.station_positions.tolist() == [[0, 5, 2], [9, 0, 2]]
    assert dataset.station_azimuths_deg.tolist() == [0, 90]


def test_antenna_numbers_may_be_written_with_a_point(tmp_path):
    (tmp_path / "spec.json").write_text('{"antennas": [{"assignments": [[8.0, 1.0, 7.0, 4.0]]}]}')
    (station,) = opened(FIXTURES / "dichasus.tfrecords", spec=str(tmp_path / "spec.json")).stations
    np.testing.assert_allclose(station.values[:], EXPECTED["dichasus_1"], atol=1e-5)


def test_espargos_is_scaled_by_its_rssi():
    dataset = opened(FIXTURES / "espargos.tfrecords")
    np.testing.assert_allclose(stacked(dataset), EXPECTED["espargos"].reshape(6, 2, 6, 5), atol=1e-5)
    assert [station.array_rows for station in dataset.stations] == [2, 2]
    np.testing.assert_array_equal(dataset.positions, EXPECTED["positions"])


def test_each_recording_in_a_folder_has_its_own_calibration(tmp_path):
    shutil.copy(SPEC, tmp_path / "spec.json")
    offsets = json.loads((FIXTURES / "reftx-offsets-dichasus.json").read_text())
    for name, turn in (("day10", np.pi), ("day9", 0)):
        shutil.copy(FIXTURES / "dichasus.tfrecords", tmp_path / f"{name}.tfrecords")
        turned = offsets | {"cpo": [phase + turn for phase in offsets["cpo"]]}
        (tmp_path / f"reftx-offsets-{name}.json").write_text(json.dumps(turned))
    both = np.concatenate([EXPECTED["dichasus_1"], -EXPECTED["dichasus_1"]])
    for rows in (slice(None), slice(1, 3), slice(4, 9), slice(8, 11)):
        np.testing.assert_allclose(opened(tmp_path).stations[1].values[rows], both[rows], atol=1e-5)


def test_missing_side_files_are_named(tmp_path, caplog):
    path = shutil.copy(FIXTURES / "dichasus.tfrecords", tmp_path)
    with pytest.raises(InputError, match=r"10 antennas.*--spec"):
        opened(path)
    assert stacked(opened(path, spec="none")).shape == (6, 1, 10, 8)
    assert "uncalibrated: reftx-offsets-dichasus.json" in caplog.text


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("spec", {"antennas": [{"assignments": [[0, 10]]}]}, "from 0 to 9"),
        ("spec", {"antennas": [{"assignments": [[0, 1], [2]]}]}, "equal length"),
        ("spec", {"sto": []}, "object with antennas"),
        ("calibration", {"sto": [0], "cpo": [0]}, "1 sto and 1 cpo values, but .* 10 antennas"),
        ("calibration", {"sto": [0] * 10, "cpo": [0] * 9 + [None]}, "antenna 9 is not a finite number"),
        ("spec", {"antennas": [{"assignments": [[0, 1.5]]}]}, "from 0 to 9"),
    ],
)
def test_side_files_of_another_set_are_refused(tmp_path, option, content, message):
    (tmp_path / "side.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        opened(FIXTURES / "dichasus.tfrecords", **{"spec": SPEC, option: str(tmp_path / "side.json")})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-5], "record 5 runs to byte"),
        (lambda content: content + b"\1\2", "record 6 has no valid header"),
        (
            lambda content: content[:-50] + bytes([content[-50] ^ 1]) + content[-49:],
            "record 5 fails its checksum",
        ),
    ],
)
def test_damage_names_the_record(tmp_path, damage, message):
    (tmp_path / "a.tfrecords").write_bytes(damage((FIXTURES / "espargos.tfrecords").read_bytes()))
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "a.tfrecords")


def test_times_and_tones_are_passed_on(tmp_path, caplog):
    espargos = opened(FIXTURES / "espargos.tfrecords")
    assert (espargos.timestamps - 1.7e9).tolist() == [*range(6)] and len(set(espargos.tracks)) == 1
    assert (espargos.frequencies_hz / 312_500).tolist() == [-2, -1, 0, 1, 2]
    assert opened(FIXTURES / "dichasus.tfrecords", spec=SPEC).frequencies_hz is None
    assert "give --bandwidth-mhz" in caplog.text
    spec = json.loads((FIXTURES / "dichasus.spec.json").read_text()) | {"bandwidth": 8e6, "frequency": 1e9}
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    dichasus = opened(FIXTURES / "dichasus.tfrecords", spec=str(tmp_path / "spec.json"))
    assert (dichasus.frequencies_hz / 1e6).tolist() == [*range(996, 1004)]
    np.testing.assert_allclose(dichasus.timestamps, 0.1 * np.arange(6), atol=1e-7)


def with_spec(tmp_path, name, spec):
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    return opened(FIXTURES / f"{name}.tfrecords", spec=str(tmp_path / "spec.json"))


def test_a_gap_keeps_its_place_in_the_row_and_a_direction_gives_the_azimuth(tmp_path):
    array = {"assignments": [[-1, 1, -1, 4]], "location": [0, 0, 1], "direction": [-1, 0, 0]}
    dataset = with_spec(tmp_path, "dichasus", {"antennas": [array]})
    np.testing.assert_allclose(stacked(dataset)[:, 0], EXPECTED["dichasus_1"] * np.c_[[0, 1, 0, 1]], atol=1e-5)
    assert dataset.station_azimuths_deg.tolist() == [-90]


def test_boards_on_their_sides_combine_into_one_array(tmp_path):
    boards = [{"location": [x, 0, 1], "upvector": [1, 0, 0], "rightvector": [0, 0, -1]} for x in (0, 0.12)]
    places = [[[board, row, column] for board in (0, 1) for row in (1, 0)] for column in range(3)]
    dataset = with_spec(tmp_path, "espargos", {"antennas": boards, "array-combination": [{"assignments": places}]})
    upright = EXPECTED["espargos"][:, :, ::-1].transpose(0, 3, 1, 2, 4)
    np.testing.assert_allclose(stacked(dataset), upright.reshape(6, 1, 12, 5), atol=1e-5)
    assert (dataset.stations[0].array_rows, dataset.station_azimuths_deg.tolist()) == (3, [0])
    assert dataset.station_positions.tolist() == [[0.06, 0, 1]]
    with pytest.raises(InputError, match="array-combination must be"):
        with_spec(tmp_path, "espargos", {"antennas": boards, "array-combination": [{"assignments": [[[2, 0, 0]]]}]})


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("015x", "016x"), ("015x-part1", "01xx"), ("0152", "015x"), ("0xxx", "0153")],
)
def test_a_data_sets_calibration_serves_its_recordings_and_the_closest_name_wins(tmp_path, right, wrong):
    path = shutil.copy(FIXTURES / "dichasus.tfrecords", tmp_path / "dichasus-0152.tfrecords")
    shutil.copy(FIXTURES / "reftx-offsets-dichasus.json", tmp_path / f"reftx-offsets-dichasus-{right}.json")
    (tmp_path / f"reftx-offsets-dichasus-{wrong}.json").write_text(json.dumps({"sto": [0] * 10, "cpo": [0] * 10}))
    np.testing.assert_allclose(opened(path, spec=SPEC).stations[1].values[:], EXPECTED["dichasus_1"], atol=1e-5)


def test_two_calibrations_that_fit_alike_are_a_question_whose_answer_serves_the_folder(tmp_path):
    for number in (1, 2):
        shutil.copy(FIXTURES / "dichasus.tfrecords", tmp_path / f"dichasus-cf1{number}.tfrecords")
        offsets = tmp_path / f"reftx-offsets-dichasus-cf1x-part{number}.json"
        shutil.copy(FIXTURES / "reftx-offsets-dichasus.json", offsets)
    with pytest.raises(InputError, match="Choose with --calibration"):
        opened(tmp_path, spec=SPEC)
    values = opened(tmp_path, spec=SPEC, calibration=str(offsets)).stations[1].values[6:]
    np.testing.assert_allclose(values, EXPECTED["dichasus_1"], atol=1e-5)
