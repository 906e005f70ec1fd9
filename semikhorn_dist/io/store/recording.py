"""A Zarr dataset to which the live service appends.

Its attributes say how many samples are complete. They are written last and atomically, so a kill leaves it readable.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from filelock import FileLock, Timeout

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.io.store.dataset import FORMAT, create_array, format_of, read_dataset, station_entry
from semikhorn_dist.io.tables.names import spelling

_CHUNK_VALUES = 2**15
"""The number of values in a chunk. It is small, since each append rewrites the last chunk."""
_LOCK, _POSITIONS = ".recording", "positions.sqlite"


class Recording:
    """Writes a new recording in a folder, or continues the one there. The folder's lock ends with the process."""

    def __init__(self, path: Path, has_channels: bool) -> None:
        self._path, self._has_channels, self._lock = path, has_channels, FileLock(path / _LOCK, thread_local=False)
        self.positions = path / _POSITIONS
        """Where the service keeps its history."""
        try:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()) and not self._is_own():
                raise InputError(f"{path} is not empty and is no recording, so it is left alone. Choose another.")
            self._lock.acquire(blocking=False)
        except Timeout:
            raise InputError(f"Another service is recording in {path}. End it, or choose another folder.") from None
        except OSError as error:
            raise InputError(f"Cannot record in {path}: {error.strerror}. Choose another folder.") from error
        self._stored = stored = _attributes(path)
        self._samples = stored["companions"]["timestamps"][0] if stored else 0
        self._devices: list[str] = stored.get("track_names", [])
        self._numbers = {spelling(name): number for number, name in enumerate(self._devices)}
        channels = [f"station-{b}" for b in range(len(stored["stations"]))] if stored.get("has_channels") else []
        self._arrays = {name: zarr.open_array(path / name) for name in (*stored.get("companions", ()), *channels)}

    def check(self, stations: Sequence[tuple[str, tuple[int, ...]]]) -> None:
        """Refuse to continue a recording whose stations differ from these (name, shape of a sample's values) pairs."""
        before = [(entry["name"], (*entry["shape"][1:],)) for entry in self._stored.get("stations", ())]
        if before and (before != [*stations] or self._stored["has_channels"] != self._has_channels):
            self.close()
            raise InputError(f"{self._path} holds a recording of other stations. Choose another folder for --record.")

    def append(self, dataset: Dataset, tables: dict[str, np.ndarray]) -> None:
        """Append samples. A table that only some calls have is NaN for the samples of the others.

        The ``tables`` are passed separately, since a few samples would not pass the checks of a whole dataset.
        """
        assert dataset.timestamps is not None and dataset.tracks is not None
        tracks = np.array([*map(self._number, dataset.tracks.tolist())], float)
        channels = enumerate(dataset.stations if self._has_channels else ())
        arrays = {"timestamps": dataset.timestamps, "tracks": tracks} | tables
        arrays |= {f"station-{b}": np.asarray(s.values[:], np.complex64) for b, s in channels}
        total = self._samples + dataset.samples
        for name in (name for name in arrays if name not in self._arrays):
            self._arrays[name] = self._created(name, arrays[name])
        for name, array in self._arrays.items():
            array.resize((total, *array.shape[1:]))
            array[self._samples :] = arrays.get(name, np.nan)
        entries = [station_entry(station, dataset) for station in dataset.stations]
        companions = {name: array.shape for name, array in self._arrays.items() if not name.startswith("station-")}
        attributes: dict[str, Any] = format_of(companions, self._has_channels) | {
            "stations": [entry | {"shape": [total, *entry["shape"][1:]]} for entry in entries],
            "geometry": {},
            "companions": companions,
            "track_names": self._devices,
        }
        write_atomically(
            self._path / "zarr.json", json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes})
        )
        self._samples = total

    def close(self) -> None:
        self._lock.release()

    def _is_own(self) -> bool:
        """Return whether the folder holds a recording.

        Earlier versions left no lock file or history, so their recordings are known by the length of their chunks.
        """
        if (self._path / _LOCK).exists() or self.positions.exists():
            return True
        if "track_names" not in _attributes(self._path) or read_dataset(self._path).timestamps is None:
            return False
        return zarr.open_array(self._path / "timestamps", mode="r").chunks == (_CHUNK_VALUES,)

    def _number(self, device: str) -> int:
        if (key := spelling(device)) not in self._numbers:
            self._numbers[key] = len(self._devices)
            self._devices.append(device)
        return self._numbers[key]

    def _created(self, name: str, like: np.ndarray) -> zarr.Array:
        """Create an array with NaN for the samples so far. It replaces one that a kill has left unfinished."""
        group, chunks = zarr.open_group(self._path, zarr_format=3), max(1, _CHUNK_VALUES // like[0].size)
        if (self._path / name).exists():
            del group[name]
        array = create_array(group, name, (self._samples, *like.shape[1:]), like.dtype, (chunks, *like.shape[1:]))
        array[:] = np.nan
        return array


def _attributes(path: Path) -> dict[str, Any]:
    """Return the attributes of the dataset at ``path``, or an empty dictionary if there is no dataset."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return dict(attributes) if attributes["format"] == FORMAT else {}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}
