"""The project's own dataset: a Zarr group with one array a station."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.limits import check_count, check_station_shape, reading

FORMAT = "semikhorn-dataset"
FORMAT_VERSION = 1

Location = str | os.PathLike[str]
Progress = Callable[[int, int], None]

_GEOMETRY = ("positions", "station_positions", "station_azimuths_deg")
_OWN_ENTRY = re.compile("|".join((r"zarr\.json", r"station-\d+", r"\.DS_Store", *_GEOMETRY)))
_UNFINISHED = "semikhorn-dataset-unfinished"
_CHUNK_VALUES = 2**18
# Zarr reads a lost chunk as the fill value. Zero means "unheard" and NaN "position unknown", so the
# fill value is infinity, which is never written.
_LOST = np.inf


def is_url(path: Location) -> bool:
    return "://" in str(path)


def is_dataset(path: Location) -> bool:
    return _attributes(path).get("format") == FORMAT


def read_dataset(path: Location) -> Dataset:
    """Open a dataset. A station's CSI is read only when it is sliced."""
    attributes = _attributes(path)
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is not a Semikhorn dataset. Make one with `semikhorn convert`.")
    with reading(path):
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has dataset format version {attributes['format_version']}, but this Semikhorn "
                f"reads up to version {FORMAT_VERSION}. Upgrade Semikhorn."
            )
        root = path if is_url(path) else Path(path).absolute()
        check_count("stations", len(attributes["stations"]), str(path))
        stations = tuple(
            StationData(
                entry["name"],
                _Stored(f"{root}/station-{b}", tuple(entry["shape"])),
                entry["kind"],
                entry["rows"],
            )
            for b, entry in enumerate(attributes["stations"])
        )
        for station in stations:
            check_station_shape(station.values.shape, len(stations), str(path))
        geometry = {name: _Stored(f"{root}/{name}", tuple(shape))[:] for name, shape in attributes["geometry"].items()}
        return Dataset(stations, **geometry)


def write_dataset(dataset: Dataset, path: Location, progress: Progress | None = None) -> None:
    """Write a dataset that appears whole or not at all. It may replace a dataset, and nothing else.

    ``progress`` is called with the samples written and the samples in all, both summed over stations.
    """
    try:
        _check_replaceable(path)
        if is_url(path):
            _write_remote(dataset, str(path), progress)
        else:
            _write_local(dataset, Path(path).resolve(), progress)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another path.") from error
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error}.") from error


@dataclass(frozen=True)
class _Stored:
    """A Zarr array, opened when it is read, whose lost chunks are an error."""

    location: str
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> np.ndarray:
        with reading(self.location):
            array = zarr.open_array(_store(self.location), mode="r", zarr_format=3)
            if array.shape != self.shape:
                raise ValueError(f"its shape is {array.shape}, not {self.shape}")
            values = np.asarray(array[rows])
            if np.isinf(values).any():
                raise ValueError(f"the chunk with row {(rows.start or 0) + np.isinf(values).nonzero()[0][0]} is lost")
            return values


def _store(location: str) -> str | Path:
    """Zarr would take a local name with "::" in it for a chain of URLs, unless it comes as a Path."""
    return location if is_url(location) else Path(location)


def filesystem_of(path: Location) -> tuple[Any, str]:
    if not is_url(path):
        return fsspec.filesystem("file"), str(Path(path).absolute())
    try:
        return fsspec.url_to_fs(str(path), use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {path}: {error}. For S3, install semikhorn[s3].") from error


def _attributes(path: Location) -> dict[str, Any]:
    """The attributes of the group at ``path``; none if there is no group."""
    filesystem, root = filesystem_of(path)
    with reading(f"{path}/zarr.json"):
        try:
            return dict(json.loads(filesystem.cat_file(f"{root}/zarr.json")).get("attributes", {}))
        except (FileNotFoundError, NotADirectoryError):
            return {}


def _check_replaceable(path: Location) -> None:
    filesystem, root = filesystem_of(path)
    if not filesystem.exists(root):
        return
    entries = [Path(entry).name for entry in filesystem.ls(root, detail=False)]
    if filesystem.isfile(root) or (entries and _attributes(path).get("format") not in (FORMAT, _UNFINISHED)):
        raise InputError(f"{path} exists and is not a Semikhorn dataset. Choose another path.")
    if foreign := [name for name in entries if not _OWN_ENTRY.fullmatch(name)]:
        raise InputError(
            f"{path} holds {foreign[0]!r}, which is not part of the dataset. Move it, or choose another path."
        )


def _write_local(dataset: Dataset, path: Path, progress: Progress | None) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", suffix=".partial", dir=path.parent))
    try:
        _write_group(dataset, str(scratch / "new"), progress)
        if path.exists():
            path.rename(scratch / "old")
        (scratch / "new").rename(path)
    finally:
        if (scratch / "old").exists() and not path.exists():
            (scratch / "old").rename(path)
        shutil.rmtree(scratch, ignore_errors=True)


def _write_remote(dataset: Dataset, url: str, progress: Progress | None) -> None:
    # An object store cannot rename, so a failed write would cost the dataset that it replaces.
    if is_dataset(url):
        raise InputError(f"{url} already holds a dataset. Remove it, or choose another URL.")
    _write_group(dataset, url, progress)


def _write_group(dataset: Dataset, location: str, progress: Progress | None) -> None:
    group = zarr.create_group(_store(location), overwrite=True, attributes={"format": _UNFINISHED})
    done, total = 0, sum(station.samples for station in dataset.stations)
    for number, station in enumerate(dataset.stations):
        for count in _write_station(group, f"station-{number}", station):
            done += count
            if progress:
                progress(done, total)
    geometry = {name: getattr(dataset, name) for name in _GEOMETRY if getattr(dataset, name) is not None}
    for name, values in geometry.items():
        array = _create(group, name, values.shape, np.dtype(np.float64))
        array[:] = np.where(np.isfinite(values), values, np.nan)
    stations = [
        {"name": s.name, "kind": s.kind, "rows": int(s.array_rows), "shape": [*map(int, s.values.shape)]}
        for s in dataset.stations
    ]
    # Written last: until then the group is not a dataset.
    group.update_attributes(
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "stations": stations,
            "geometry": {name: values.shape for name, values in geometry.items()},
        }
    )


def _write_station(group: zarr.Group, name: str, station: StationData) -> Iterator[int]:
    """Copy a station chunk by chunk in its own precision, and yield the samples in each chunk."""
    dtype = np.result_type(np.asarray(station.values[0:1]).dtype, np.complex64)
    array = _create(group, name, station.values.shape, np.dtype(np.complex64 if dtype.itemsize == 8 else complex))
    step = 8 * array.chunks[0]
    for start in range(0, station.samples, step):
        rows = slice(start, min(start + step, station.samples))
        values = np.asarray(station.values[rows], dtype=array.dtype)
        if (bad := ~np.isfinite(values).all(axis=(1, 2))).any():
            raise InputError(
                f"Sample {start + bad.argmax()} at {station.name!r} holds NaN or infinity. "
                "Write zeros for a sample that was not heard."
            )
        array[rows] = values
        yield len(values)


def _create(group: zarr.Group, name: str, shape: tuple[int, ...], dtype: np.dtype) -> zarr.Array:
    shape = tuple(map(int, shape))
    rows = min(shape[0], max(1, _CHUNK_VALUES // int(np.prod(shape[1:]))))
    return group.create_array(
        name,
        shape=shape,
        chunks=(rows, *shape[1:]),
        dtype=dtype,
        fill_value=_LOST,
        compressors=(ZstdCodec(level=1), Crc32cCodec()),
    )
