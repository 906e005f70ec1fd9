"""The project's own dataset: a Zarr group with one array a station."""

import ftplib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

import fsspec
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.io.limits import check_count, check_station_shape, reading
from semikhorn_dist.io.store.remote import Files
from semikhorn_dist.readings import COLUMNS, DIFFERENCE, LINK_TABLES, READINGS, Amplitudes, link_levels, readings_of

FORMAT = "semikhorn-dataset"
FORMAT_VERSION = 4
"""The newest format. For older readers, a dataset is written in the oldest version that can hold it: 1 for channels, 2
for powers, 3 for readings, and 4 for the arrays in ``_OF_VERSION_4``.
"""
_OF_VERSION_4 = {*COLUMNS[DIFFERENCE:], "odometry"}

Location = str | os.PathLike[str]
Progress = Callable[[int, int], None]

_GEOMETRY = ("positions", "station_positions", "station_azimuths_deg")
_COMPANIONS = ("timestamps", "tracks", "frequencies_hz", "odometry")
_OWN_ENTRY = re.compile(
    "|".join((r"zarr\.json", r"station-\d+", r"\.DS_Store", *LINK_TABLES, *_GEOMETRY, *_COMPANIONS))
)
_AXES = {
    "positions": ("sample", "coordinate"),
    "station_positions": ("station", "station_coordinate"),
    "station_azimuths_deg": ("station",),
    "frequencies_hz": ("snapshot",),
    "odometry": ("sample", "odometry_column"),
}
_UNFINISHED = "semikhorn-dataset-unfinished"
_CHUNK_VALUES = 2**18
# Zarr reads a lost chunk as the fill value. Zero means "unheard" and NaN "position unknown", so the
# fill value is infinity, which is never written.
_LOST = np.inf


def is_url(path: Location) -> bool:
    return "://" in str(path)


def tidy(path: Location) -> str:
    """A URL without a slash at its end or, for a place on this machine, an absolute path."""
    if re.match(r"(file|local)://", str(path)):
        return str(Path(unquote(str(path).partition("://")[2])).absolute())
    return str(path).rstrip("/") if is_url(path) else str(Path(path).absolute())


def entries_of(path: Location) -> list[str]:
    """Return the names in a folder, without the empty key by which an object store's console marks the folder."""
    filesystem, root = filesystem_of(path)
    listed = (entry.rstrip("/") for entry in filesystem.ls(root, detail=False))
    return [PurePosixPath(entry).name for entry in listed if entry != root.rstrip("/")]


def is_dataset(path: Location) -> bool:
    return _attributes(path).get("format") == FORMAT


def read_dataset(path: Location) -> Dataset:
    """Open a dataset. A station's CSI is read only when it is sliced."""
    with reading(path):
        root, attributes = _open(path)
        shapes = attributes["geometry"] | attributes.get("companions", {})
        arrays: dict[str, Any] = {name: _Stored(f"{root}/{name}", tuple(shape))[:] for name, shape in shapes.items()}
        if "track_names" in attributes:
            arrays["tracks"] = np.array(attributes["track_names"])[arrays["tracks"].astype(np.int64)]
        entries = enumerate(attributes["stations"])
        arrays["walls"] = np.array(attributes["walls"], np.float64) if attributes.get("walls") else None
        arrays["floors"] = np.array(attributes["floors"]) if attributes.get("floors") else None
        if not _has_channels(attributes):
            return Dataset.of_tables({}, [entry["name"] for _, entry in entries], **arrays)
        stations = tuple(_station(root, b, entry, None) for b, entry in entries)
        declared = [own for station in stations if (own := station.antenna_positions_m) is not None]
        if len(declared) == len(stations) and len({len(own) for own in declared}) == 1:
            arrays["antenna_positions_m"] = np.array(declared)
        return Dataset(stations, **arrays)


def read_station(path: Location, number: int) -> StationData:
    """Open one station of a dataset, and read nothing of the others."""
    with reading(path):
        root, attributes = _open(path)
        entry = attributes["stations"][number]
        stored = {name: _Stored(f"{root}/{name}", tuple(s)) for name, s in attributes.get("companions", {}).items()}
        own = {name: stored[name][:, number : number + 1] for name in LINK_TABLES if name in stored}
        if not _has_channels(attributes):
            return StationData(entry["name"], Amplitudes(link_levels(own), 0), readings=readings_of(own, 0))
        station = _station(root, number, entry, stored["frequencies_hz"][:] if "frequencies_hz" in stored else None)
        return replace(station, readings=readings_of(own, 0))


def _has_channels(attributes: dict[str, Any]) -> bool:
    return bool(attributes.get("has_channels", "rssi_dbm" not in attributes.get("companions", {})))


def _open(path: Location) -> tuple[str, dict[str, Any]]:
    """A dataset's root and its checked attributes."""
    attributes = _attributes(path)
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is not a Semikhorn dataset. Make one with `semikhorn convert`.")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has dataset format version {attributes['format_version']}, but this Semikhorn "
            f"reads up to version {FORMAT_VERSION}. Upgrade Semikhorn."
        )
    if unknown := attributes.get("companions", {}).keys() - {*_COMPANIONS, *LINK_TABLES}:
        raise InputError(f"{path} holds {min(unknown)!r}, which this Semikhorn does not know. Upgrade Semikhorn.")
    check_count("stations", len(attributes["stations"]), str(path))
    for shape in {tuple(entry["shape"]) for entry in attributes["stations"]}:
        check_station_shape(shape, len(attributes["stations"]), str(path))
    return tidy(path), attributes


def _station(root: str, number: int, entry: dict[str, Any], shared_hz: np.ndarray | None) -> StationData:
    values = _Stored(f"{root}/station-{number}", tuple(entry["shape"]))
    tones, array = entry.get("frequencies_hz", shared_hz), map(entry.get, ("antenna_positions_m", "carrier_hz"))
    return StationData(entry["name"], values, entry["kind"], entry["rows"], tones, *array)


def write_dataset(dataset: Dataset, path: Location, progress: Progress | None = None) -> None:
    """Write a dataset that appears whole or not at all. It may replace a dataset, and nothing else.

    ``progress`` is called with the samples written and the samples in all, both summed over stations.
    """
    path = tidy(path) if is_url(path) else path
    try:
        _check_replaceable(path)
        if is_url(path):
            _write_remote(dataset, str(path), progress)
        else:
            _write_local(dataset, Path(path).resolve(), progress)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another path.") from error
    except (OSError, ftplib.Error) as error:
        raise RunError(f"Cannot write {path}: {error}.") from error


@dataclass(frozen=True)
class _Stored:
    """A Zarr array, opened when it is read, whose lost chunks are an error."""

    location: str
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice | tuple[slice, slice]) -> np.ndarray:
        with reading(self.location):
            array = zarr.open_array(_store(self.location), mode="r", zarr_format=3)
            # A recording that was cut short may have begun to write further samples.
            if array.shape[1:] != self.shape[1:] or array.shape[0] < self.shape[0]:
                raise ValueError(f"its shape is {array.shape}, not {self.shape}")
            first, *columns = rows if isinstance(rows, tuple) else (rows,)
            values = np.asarray(array[first := slice(*first.indices(self.shape[0])), *columns])
            if np.isinf(values).any():
                raise ValueError(f"the chunk with row {first.start + np.isinf(values).nonzero()[0][0]} is lost")
            return values


def _store(location: str) -> str | Path | MemoryStore:
    """Return a Zarr store for the location. A local one is a Path, or Zarr would take "::" in it for chained URLs."""
    if not is_url(location):
        return Path(location)
    filesystem, root = filesystem_of(location)
    return location if filesystem.async_impl else MemoryStore(Files(filesystem, root))


def filesystem_of(path: Location) -> tuple[Any, str]:
    if not is_url(path := tidy(path)):
        return fsspec.filesystem("file"), str(Path(path).absolute())
    try:
        return fsspec.url_to_fs(str(path), use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {path}: {error}. For S3, install semikhorn[s3].") from error
    except Exception as error:
        # A filesystem that connects at once has exceptions of its own.
        raise RunError(f"Cannot reach {path}: {error}. Check the server and the credentials.") from error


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
    entries = entries_of(path)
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
    for number, station in enumerate(dataset.stations if dataset.has_channels else ()):
        for count in _write_station(group, f"station-{number}", station):
            done += count
            if progress:
                progress(done, total)
    attributes: dict[str, Any] = {}
    if dataset.tracks is not None and dataset.tracks.dtype.kind == "U":
        names, numbers = np.unique(dataset.tracks, return_inverse=True)
        dataset, attributes["track_names"] = replace(dataset, tracks=numbers), names.tolist()
    geometry = _write_arrays(group, dataset, _GEOMETRY)
    companions = _write_arrays(group, dataset, (*_COMPANIONS, *LINK_TABLES))
    attributes |= format_of(companions, dataset.has_channels) | {
        **{
            name: np.asarray(own).tolist()
            for name in ("walls", "floors")
            if (own := getattr(dataset, name)) is not None
        },
        "stations": [station_entry(station, dataset) for station in dataset.stations],
        "geometry": geometry,
        "companions": companions,
    }
    # Written last: until then the group is not a dataset.
    group.update_attributes(attributes)


def format_of(arrays: Collection[str], has_channels: bool) -> dict[str, Any]:
    version = 4 if {*arrays} & _OF_VERSION_4 else 3 if {*arrays} & {*READINGS} else 1 if has_channels else 2
    return {"format": FORMAT, "format_version": version, "has_channels": has_channels}


def station_entry(station: StationData, dataset: Dataset) -> dict[str, Any]:
    shape = [*map(int, station.values.shape)]
    entry = {"name": station.name, "kind": station.kind, "rows": int(station.array_rows), "shape": shape}
    if station.frequencies_hz is not None and dataset.frequencies_hz is None:
        entry["frequencies_hz"] = station.frequencies_hz.tolist()
    if station.antenna_positions_m is not None:
        entry["antenna_positions_m"] = station.antenna_positions_m.tolist()
        entry["carrier_hz"] = LIGHT_M_PER_S / station.wavelength_m if station.wavelength_m > 0 else None
    return entry


def _write_arrays(group: zarr.Group, dataset: Dataset, names: tuple[str, ...]) -> dict[str, Any]:
    """Write those of these fields that the dataset has, and return their shapes."""
    arrays = {name: values for name in names if (values := getattr(dataset, name)) is not None}
    for name, values in arrays.items():
        array = _create(group, name, values.shape, values.dtype if name in LINK_TABLES else np.dtype(np.float64))
        array[:] = np.where(np.isfinite(values), values, np.nan)
    return {name: values.shape for name, values in arrays.items()}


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
    # The tables have chunks of one column, so that a station reads only its own.
    rest = (1,) if name in LINK_TABLES else shape[1:]
    rows = min(shape[0], max(1, _CHUNK_VALUES // int(np.prod(rest))))
    return create_array(group, name, shape, dtype, (rows, *rest))


def create_array(
    group: zarr.Group, name: str, shape: tuple[int, ...], dtype: np.dtype, chunks: tuple[int, ...]
) -> zarr.Array:
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        dimension_names=_axes(group, name, shape),
        fill_value=_LOST,
        compressors=(ZstdCodec(level=1), Crc32cCodec()),
    )


def _axes(group: zarr.Group, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return an array's dimension names. xarray needs one size a name, so a station unlike the first gets its own."""
    if not name.startswith("station-"):
        return _AXES.get(name, ("sample", "station")[: len(shape)])
    first = group.get("station-0")
    is_alike = not isinstance(first, zarr.Array) or first.shape[1:] == shape[1:]
    return "sample", *(axis if is_alike else f"{axis}_of_{name.replace('-', '_')}" for axis in ("antenna", "snapshot"))
