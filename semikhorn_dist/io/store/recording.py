"""A dataset that grows. Its attributes say how many samples are whole, and are written last and in one step."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.io.store.dataset import create_array, format_of, station_entry

_CHUNK_VALUES = 2**15
"""Few, since the last chunk is written again each time."""


class Recording:
    def __init__(self, path: Path, has_channels: bool) -> None:
        try:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise InputError(f"{path} is not empty, so it is left alone. Choose a new folder for --record.")
        except OSError as error:
            raise InputError(f"Cannot record in {path}: {error.strerror}. Choose another folder.") from error
        self._path, self._has_channels, self._samples = path, has_channels, 0
        self._arrays: dict[str, zarr.Array] = {}
        self._devices: dict[str, int] = {}

    def append(self, dataset: Dataset, tables: dict[str, np.ndarray]) -> None:
        """The ``tables`` come apart, since a few samples would not pass the checks of a whole dataset."""
        assert dataset.timestamps is not None and dataset.tracks is not None
        tracks = [self._devices.setdefault(name, len(self._devices)) for name in dataset.tracks.tolist()]
        companions = {"timestamps": dataset.timestamps, "tracks": np.array(tracks, float)} | tables
        channels = enumerate(dataset.stations if self._has_channels else ())
        arrays = companions | {f"station-{b}": np.asarray(s.values[:], np.complex64) for b, s in channels}
        total = self._samples + dataset.samples
        for name, values in arrays.items():
            if name not in self._arrays:
                chunks = max(1, _CHUNK_VALUES // values[0].size), *values.shape[1:]
                group = zarr.open_group(self._path, zarr_format=3)
                self._arrays[name] = create_array(group, name, values.shape, values.dtype, chunks)
            self._arrays[name].resize((total, *values.shape[1:]))
            self._arrays[name][self._samples :] = values
        entries = [station_entry(station, dataset) for station in dataset.stations]
        attributes: dict[str, Any] = format_of(tables, self._has_channels) | {
            "stations": [entry | {"shape": [total, *entry["shape"][1:]]} for entry in entries],
            "geometry": {},
            "companions": {name: self._arrays[name].shape for name in companions},
            "track_names": [*self._devices],
        }
        write_atomically(
            self._path / "zarr.json", json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes})
        )
        self._samples = total
