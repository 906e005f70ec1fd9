"""The TFRecords of two channel sounders, told apart by the layout of their ``csi`` feature.

DICHASUS: (antenna, tone, re and im), with the arrays' wiring and the calibration in JSON files.
ESPARGOS: complex (array, row, column, tone), with each antenna's gain in the feature ``rssi``.
"""

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.companions import read_timeline
from semikhorn_dist.io.importers.tfrecord import Record, RecordFile
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import check_station_shape, reading
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.text import read_text
from semikhorn_dist.readings import as_frequencies, even_tones

log = logging.getLogger(__name__)

OPTIONS = ("positions", "spec", "calibration", "timestamps", "tracks", "bandwidth_mhz")

_WIFI_SPACING_HZ = 312_500


def import_sounder(paths: list[Path], options: SourceOptions) -> Dataset:
    """The records of these files, in order. Each array of antennas is a station."""
    files = [RecordFile(path) for path in paths]
    first = next(files[0].records())
    if "csi" not in first.names:
        raise InputError(f"{paths[0]} has no feature csi. Its features are {', '.join(first.names)}.")
    csi = first.array("csi")
    spec = _read_spec(paths[0], options.spec)
    arrays = spec.get("antennas", [])
    if np.iscomplexobj(csi) and csi.ndim == 4:
        if options.calibration:
            raise InputError(f"--calibration does not apply to {paths[0]}, whose records carry their gains.")
        grids = list(np.arange(math.prod(csi.shape[:3])).reshape(csi.shape[:3]))
        recordings = [_Recording(file, csi.shape, None) for file in files]
    elif np.isrealobj(csi) and csi.ndim == 3 and csi.shape[2] == 2:
        grids = _assignments(paths[0], arrays, len(csi), options.spec)
        recordings = [_Recording(f, csi.shape, _calibration(f.path, csi.shape, options, len(files))) for f in files]
    else:
        raise InputError(
            f"{paths[0]}: csi is {csi.dtype} {csi.shape}, but must be real (antenna, tone, 2) as in DICHASUS "
            "or complex (array, row, column, tone) as in ESPARGOS."
        )
    stations = tuple(
        StationData(
            f"array {b}",
            _Channels(recordings, grid.ravel()),
            array_rows=len(grid) if grid.shape[1] > 1 else 1,
        )
        for b, grid in enumerate(grids)
    )
    for station in stations:
        check_station_shape(station.values.shape, len(stations), str(paths[0]))
    features = _features(files, first, options)
    timestamps, tracks = read_timeline(features, options, stations[0].samples)
    return Dataset(
        stations,
        features.read(features.variables[0]).astype(np.float64) if features.matching("positions") else None,
        *_poses(arrays, len(stations)),
        timestamps,
        tracks,
        _frequencies(spec, recordings[0], options),
    )


@dataclass(frozen=True)
class _Recording:
    file: RecordFile
    shape: tuple[int, ...]
    correction: np.ndarray | None
    """(antenna, tone), for DICHASUS."""

    @property
    def tones(self) -> int:
        return self.shape[-1 if self.correction is None else 1]

    def decode(self, record: Record, antennas: np.ndarray) -> np.ndarray:
        """The calibrated CSI of some antennas: (antenna, tone)."""
        csi = record.array("csi")
        if csi.shape != self.shape:
            raise InputError(f"{self.file.path}: csi changes its shape from {self.shape} to {csi.shape}.")
        if self.correction is None:
            gain = 10 ** (record.array("rssi") / 20) if "rssi" in record.names else np.ones(self.shape[:3])
            return csi.reshape(-1, self.tones)[antennas] * gain.reshape(-1, 1)[antennas]
        # On disk the centre tone comes first, while the calibration counts tones from the lowest.
        tones = np.fft.fftshift(csi[antennas, :, 0] + 1j * csi[antennas, :, 1], axes=1)
        return tones * self.correction[antennas]


@dataclass(frozen=True)
class _Channels:
    """(sample, antenna, tone) of one array, read record by record as it is sliced."""

    recordings: list[_Recording]
    antennas: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(len(r.file) for r in self.recordings), len(self.antennas), self.recordings[0].tones

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, step = rows.indices(self.shape[0])
        decoded = []
        for recording in self.recordings:
            with reading(recording.file.path):
                records = recording.file.records(max(start, 0), max(stop, 0))
                decoded += [recording.decode(record, self.antennas) for record in records]
            start, stop = start - len(recording.file), stop - len(recording.file)
        return np.array(decoded[::step], dtype=np.complex64).reshape(-1, *self.shape[1:])


def _read_json(path: Path, *keys: str) -> dict[str, Any]:
    with reading(path):
        content = json.loads(read_text(path))
    if not isinstance(content, dict) or any(key not in content for key in keys):
        raise InputError(f"{path} must be a JSON object with {' and '.join(keys)}. Check that it is the right file.")
    return content


def _read_spec(path: Path, chosen: str | None) -> dict[str, Any]:
    """The data set's description, with an entry for each array under ``antennas``."""
    spec = Path(chosen) if chosen else path.with_name("spec.json")
    if chosen == "none" or not (chosen or spec.exists()):
        return {}
    content = _read_json(spec, "antennas")
    arrays = content["antennas"]
    if not (arrays and isinstance(arrays, list) and all(isinstance(array, dict) for array in arrays)):
        raise InputError(f"{spec}: antennas must be a list with one object for each array.")
    return content


def _frequencies(spec: dict[str, Any], recording: _Recording, options: SourceOptions) -> np.ndarray | None:
    """The tones, which share the band evenly. ESPARGOS receives Wi-Fi, whose spacing is known without a spec."""
    stated = {key: spec[key] for key in ("bandwidth", "frequency") if type(spec.get(key)) in (int, float)}
    wifi = _WIFI_SPACING_HZ * recording.tones if recording.correction is None else None
    bandwidth = 1e6 * options.bandwidth_mhz if options.bandwidth_mhz else stated.get("bandwidth", wifi)
    try:
        return as_frequencies(stated.get("frequency", 0) + even_tones(recording.tones, bandwidth or 0), recording.tones)
    except InputError:
        if options.frequencies_hz != "none":
            log.warning(f"No spec gives the bandwidth of {recording.file.path}. To use delays, give --bandwidth-mhz.")
        return None


def _assignments(path: Path, spec: list[dict[str, Any]], antennas: int, chosen: str | None) -> list[np.ndarray]:
    """For each array, the record's antenna at each (row, column)."""
    if chosen == "none":
        return [np.arange(antennas)[None]]
    if not spec:
        raise InputError(
            f"{path} has {antennas} antennas, but does not say which array each belongs to. Put the data "
            "set's spec.json beside it or name that with --spec. To take them as one station, give --spec "
            "none."
        )
    grids = [np.atleast_2d(np.array(array.get("assignments"), dtype=object)) for array in spec]
    numbers = [number for grid in grids for number in grid.flat]
    valid = all(type(number) in (int, float) and number in range(antennas) for number in numbers)
    if not valid or len(set(numbers)) < len(numbers) or any(grid.ndim != 2 for grid in grids):
        raise InputError(
            "The spec's assignments must be rows of equal length, of distinct antennas from 0 to "
            f"{antennas - 1} as in {path}. Check that the spec belongs to this data set."
        )
    return [grid.astype(np.int64) for grid in grids]


def _calibration(path: Path, shape: tuple[int, ...], options: SourceOptions, files: int) -> np.ndarray:
    """What undoes each antenna's phase and sampling-time offset: (antenna, tone)."""
    chosen, (antennas, tones, _) = options.calibration, shape
    offsets = Path(chosen) if chosen else path.with_name(f"reftx-offsets-{path.stem}.json")
    if chosen == "none" or not (chosen or offsets.exists()):
        if not chosen:
            log.warning(f"{path} is read uncalibrated: {offsets.name} is not beside it. See --calibration.")
        return np.ones((antennas, tones), np.complex64)
    if chosen and files > 1:
        raise InputError(f"--calibration names one file for {files} recordings. Put each one's own beside it.")
    with reading(offsets):
        content = _read_json(offsets, "sto", "cpo")
        time, phase = (np.array(content[key], dtype=np.float64) for key in ("sto", "cpo"))
    if not time.shape == phase.shape == (antennas,):
        raise InputError(
            f"{offsets} has {time.size} sto and {phase.size} cpo values, but {path} has {antennas} antennas."
        )
    if (bad := ~np.isfinite(time + phase)).any():
        raise InputError(f"{offsets}: the sto or cpo of antenna {bad.argmax()} is not a finite number.")
    return np.exp(1j * (2 * np.pi * np.outer(time, np.arange(tones)) / tones + phase[:, None])).astype(np.complex64)


def _position_feature(path: Path, record: Record, chosen: str | None) -> str | None:
    if chosen == "none":
        return None
    found = [name for name in record.names if (name == chosen if chosen else name.startswith("pos"))]
    if len(found) > 1 or (chosen and not found) or (found and record.array(found[0]).shape not in ((2,), (3,))):
        raise InputError(
            f"{path} has the features {', '.join(record.names)}. Name the one with the 2 or 3 coordinates of "
            "the true position with --positions, or give --positions none."
        )
    return found[0] if found else None


def _features(files: list[RecordFile], first: Record, options: SourceOptions) -> Catalogue:
    """What the records hold beside the CSI, read in one pass. The sender's address tells the tracks apart."""
    path = files[0].path
    wanted = {"positions": _position_feature(path, first, options.positions)}
    for field, usual in (("timestamps", "time"), ("tracks", "mac")):
        chosen = getattr(options, field)
        if chosen not in (None, "none", *first.names):
            raise InputError(f"{path} has the features {', '.join(first.names)}, and none called {chosen!r}.")
        wanted[chosen or field] = chosen or usual
    values: dict[str, list[Any]] = {name: [] for name, feature in wanted.items() if feature in first.names}
    for file in files if values else []:
        with reading(file.path):
            for record in file.records():
                for name, found in values.items():
                    found.append(record.value(wanted[name] or "", needed=name == "positions"))
    senders = len(set(map(str, values.get("tracks", []))))
    if senders > 1:
        log.warning(f"The records come from {senders} transmitters. Each is taken for a user with a track of its own.")
    with reading(path):
        arrays = {name: np.array(found) for name, found in values.items()}
    return Catalogue(str(path), [Variable(name, array.shape, array.__getitem__) for name, array in arrays.items()])


def _poses(spec: list[dict[str, Any]], count: int) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The arrays' positions and azimuths, as far as the spec gives them."""

    def vectors(key: str) -> np.ndarray | None:
        try:
            return np.array([array[key] for array in spec], dtype=np.float64).reshape(count, 3)
        except (KeyError, TypeError, ValueError):
            return None

    right = vectors("rightvector")
    return vectors("location"), None if right is None else np.degrees(np.arctan2(right[:, 1], right[:, 0]))
