"""Open a file of channels, whatever its format."""

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.io.dataset import Location, is_dataset, read_dataset
from semikhorn_dist.io.limits import reading
from semikhorn_dist.io.options import SourceOptions


def open_dataset(path: Location, options: SourceOptions | None = None) -> Dataset:
    if is_dataset(path):
        return read_dataset(path)
    with reading(path), np.load(path) as arrays:
        dataset = (
            Dataset.from_array(arrays["csi"])
            if "csi" in arrays
            else Dataset.from_array(arrays["covariance"], "covariance")
        )
        return Dataset(dataset.stations, arrays.get("positions"), arrays.get("station_positions"))
