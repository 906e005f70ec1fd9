import json
import shutil

import numpy as np
import pytest

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.store.dataset import is_dataset, read_dataset, write_dataset
from tests.io.channels import FIXTURES, noise, stacked


def mixed_dataset():
    """What fixtures/dataset-v1.zarr was written from."""
    csi = (np.arange(48).reshape(6, 4, 2) * (1 - 2j)).astype(np.complex64)
    covariance = 1e-30 * np.arange(6)[:, None, None] * np.array([[2, 1j], [-1j, 2]])
    positions = 5e6 + np.arange(12).reshape(6, 2) / 1000
    positions[2] = np.nan
    stations = (StationData("roof", csi, "csi", 2), StationData("mast", covariance, "covariance"))
    return Dataset(stations, positions, np.array([[0.0, 1, 2], [3, 4, 5]]), np.array([90.0, 45]))


def assert_same(found, expected):
    for ours, theirs in zip(found.stations, expected.stations, strict=True):
        assert (ours.name, ours.kind, ours.array_rows) == (theirs.name, theirs.kind, theirs.array_rows)
        np.testing.assert_array_equal(ours.values[:], theirs.values[:], strict=True)
    for name in ("positions", "station_positions", "station_azimuths_deg"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURES / "dataset-v1.zarr", tmp_path / "stored.zarr")


def test_stations_that_differ_come_back_as_written(tmp_path):
    calls = []
    write_dataset(mixed_dataset(), tmp_path / "a::[1].zarr", lambda *call: calls.append(call))
    assert_same(read_dataset(tmp_path / "a::[1].zarr"), mixed_dataset())
    assert calls == [(6, 12), (12, 12)]


def test_version_1_stays_readable(stored):
    assert_same(read_dataset(stored), mixed_dataset())


def test_a_newer_version_is_refused_by_name(stored):
    metadata = json.loads((stored / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 5
    (stored / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"format version 5, but .* up to version 4"):
        read_dataset(stored)


def test_a_station_reads_only_its_own_array(stored):
    shutil.rmtree(stored / "station-0")
    np.testing.assert_array_equal(read_dataset(stored).stations[1].values[:], mixed_dataset().stations[1].values)


def test_unheard_samples_are_zeros_but_a_lost_chunk_is_an_error(tmp_path):
    write_dataset(Dataset.from_array(np.zeros((6, 1, 2, 1))), tmp_path / "d")
    assert not stacked(read_dataset(tmp_path / "d")).any()
    (tmp_path / "d/station-0/c/0/0/0").unlink()
    with pytest.raises(InputError, match=r"station-0.*row 0 is lost"):
        stacked(read_dataset(tmp_path / "d"))


def test_a_changed_byte_is_an_error(stored):
    chunk = stored / "station-0/c/0/0/0"
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_dataset(stored).stations[0].values[:]


def test_a_failed_write_names_the_sample_and_keeps_the_old_dataset(stored):
    csi = noise(6, 2, 2, 1)
    csi[4, 1, 0] = np.inf
    with pytest.raises(InputError, match="Sample 4 at 'station 1'"):
        write_dataset(Dataset.from_array(csi), stored)
    assert_same(read_dataset(stored), mixed_dataset())
    assert list(stored.parent.iterdir()) == [stored]


def test_a_dataset_can_replace_the_one_it_is_read_from(stored):
    write_dataset(Dataset(read_dataset(stored).stations[1:]), stored)
    assert_same(read_dataset(stored), Dataset(mixed_dataset().stations[1:]))


@pytest.mark.parametrize(
    ("target", "precious"), [("x", "x"), ("x", "x/notes.txt"), ("stored.zarr", "stored.zarr/notes.txt")]
)
def test_nothing_but_a_dataset_is_replaced(stored, target, precious):
    file = stored.parent / precious
    file.parent.mkdir(exist_ok=True)
    file.write_text("keep")
    with pytest.raises(InputError, match="another path"):
        write_dataset(mixed_dataset(), stored.parent / target)
    assert file.read_text() == "keep"


def test_a_url_holds_no_dataset_until_the_write_ends(tmp_path):
    url = f"memory://{tmp_path.name}/d.zarr"

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_dataset(mixed_dataset(), url, interrupt)
    assert not is_dataset(url)
    write_dataset(mixed_dataset(), url)
    assert_same(read_dataset(url), mixed_dataset())
    with pytest.raises(InputError, match="already holds"):
        write_dataset(mixed_dataset(), url)


def test_xarray_opens_a_dataset_whose_stations_differ(tmp_path):
    import xarray

    stations = tuple(StationData(f"s{b}", noise(5, antennas, 4)) for b, antennas in enumerate((2, 2, 3)))
    companions = {"timestamps": np.arange(5), "frequencies_hz": 1e6 * np.arange(4), "ranges_m": np.ones((5, 3))}
    write_dataset(Dataset(stations, np.ones((5, 2)), np.ones((3, 3)), np.ones(3), **companions), tmp_path / "a.zarr")
    opened = xarray.open_zarr(tmp_path / "a.zarr", consolidated=False)
    assert opened["station-1"].dims == ("sample", "antenna", "snapshot") and opened.sizes["station"] == 3
    np.testing.assert_array_equal(opened["station-2"].isel(sample=4), stations[2].values[4])
