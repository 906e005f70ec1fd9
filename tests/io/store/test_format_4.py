"""Differences of ranges, their references, lags and odometry, through Zarr."""

import json

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from semikhorn_dist.data import Dataset
from semikhorn_dist.io.store.dataset import read_dataset, read_station, write_dataset
from semikhorn_dist.readings import DIFFERENCE, LAG, REFERENCE

FIELDS = {
    "range_differences_m": np.array([[0, 1.5, -2.5], [3.25, nan, 0]]),
    "references": np.array([[0, 0, 1], [2, nan, 2]]),
    "lags_s": np.array([[nan, -0.01, 0.01], [0.003, nan, 0]]),
    "odometry": np.array([[1e5 + 0.001, -2, 0.5, 7, 1], [nan] * 5]),
}


def version_of(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]["format_version"]


@pytest.mark.parametrize("has_channels", [False, True])
def test_all_four_come_back_as_written_and_a_station_reads_its_own(tmp_path, has_channels):
    stations, path = Dataset.from_array(np.ones((2, 3, 2, 4), complex)).stations, tmp_path / "stored.zarr"
    # The second writing replaces the first, which it may only if it knows all its entries.
    for _ in range(2):
        write_dataset(Dataset(stations if has_channels else (), timestamps=[1, 2], **FIELDS), path)
    found = read_dataset(path)
    assert version_of(path) == 4 and found.has_channels == has_channels
    for name, values in FIELDS.items():
        assert_array_equal(getattr(found, name), values, strict=True)
    assert_array_equal(read_station(path, 2).readings[:, [DIFFERENCE, REFERENCE, LAG]], [[-2.5, 1, 0.01], [0, 2, 0]])


@pytest.mark.parametrize(
    ("names", "version"), [((), 3), (("lags_s",), 4), (("odometry",), 4), (("range_differences_m", "references"), 4)]
)
def test_only_a_dataset_that_needs_it_has_format_4(tmp_path, names, version):
    dataset = Dataset((), ranges_m=np.ones((2, 3)), timestamps=[1, 2], **{name: FIELDS[name] for name in names})
    write_dataset(dataset, tmp_path / "stored.zarr")
    assert version_of(tmp_path / "stored.zarr") == version
