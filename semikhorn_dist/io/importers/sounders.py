"""The TFRecords of two channel sounders, told apart by the layout of their ``csi`` feature.

DICHASUS: (antenna, tone, re and im), with the arrays' wiring and the calibration in JSON files.
ESPARGOS: complex (array, row, column, tone), with each antenna's gain in the feature ``rssi``.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.companions import read_timeline
from semikhorn_dist.io.importers.sounder_files import GAP, Array, Spec, calibration
from semikhorn_dist.io.importers.tfrecord import Record, RecordFile
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import check_station_shape, reading
from semikhorn_dist.io.options import SourceOptions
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
    spec = Spec.beside(paths[0], options.spec)
    if np.iscomplexobj(csi) and csi.ndim == 4:
        if options.calibration not in (None, "none"):
            raise InputError(f"--calibration does not apply to {paths[0]}, whose records carry their gains.")
        arrays = spec.board_arrays(csi.shape[:3], paths[0])
        recordings = [_Recording(file, csi.shape, None) for file in files]
    elif np.isrealobj(csi) and csi.ndim == 3 and csi.shape[2] == 2:
        arrays = _wired_arrays(paths[0], spec, len(csi), options.spec)
        recordings = [
            _Recording(file, csi.shape, calibration(file.path, len(csi), csi.shape[1], options.calibration, spec))
            for file in files
        ]
    else:
        raise InputError(
            f"{paths[0]}: csi is {csi.dtype} {csi.shape}, but must be real (antenna, tone, 2) as in DICHASUS "
            "or complex (array, row, column, tone) as in ESPARGOS."
        )
    carrier = 1e9 * options.carrier_ghz if options.carrier_ghz else spec.number("frequency")
    stations = tuple(
        StationData(
            f"array {b}",
            _Channels(recordings, array.grid.ravel()),
            array_rows=len(array.grid) if array.grid.shape[1] > 1 else 1,
            antenna_positions_m=array.antenna_positions_m if carrier else None,
            carrier_hz=carrier,
        )
        for b, array in enumerate(arrays)
    )
    for station in stations:
        check_station_shape(station.values.shape, len(stations), str(paths[0]))
    features = _features(files, first, options)
    timestamps, tracks = read_timeline(features, options, stations[0].samples)
    return Dataset(
        stations,
        features.read(features.variables[0]).astype(np.float64) if features.matching("positions") else None,
        *_poses(arrays),
        timestamps,
        tracks,
        _frequencies(spec, recordings[0], options),
    )


@dataclass(frozen=True)
class _Recording:
    file: RecordFile
    shape: tuple[int, ...]
    correction: np.ndarray | None
    """(antenna, tone): the calibration factors for DICHASUS. None for ESPARGOS."""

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
        values = np.array(decoded[::step], dtype=np.complex64).reshape(-1, *self.shape[1:])
        values[:, self.antennas == GAP] = 0
        return values


def _wired_arrays(path: Path, spec: Spec, antennas: int, chosen: str | None) -> list[Array]:
    if chosen == "none":
        return [Array(np.arange(antennas)[None], np.full(3, np.nan), np.full(3, np.nan), np.full(2, np.nan))]
    if not spec.content:
        raise InputError(
            f"{path} has {antennas} antennas, but does not say which array each belongs to. Put the data "
            "set's spec.json beside it or name that with --spec. To take them as one station, give --spec "
            "none."
        )
    return spec.wired_arrays(antennas, path)


def _frequencies(spec: Spec, recording: _Recording, options: SourceOptions) -> np.ndarray | None:
    """Return the tones' frequencies, evenly spaced. ESPARGOS receives Wi-Fi, whose spacing needs no spec."""
    wifi = _WIFI_SPACING_HZ * recording.tones if recording.correction is None else None
    if bandwidth := 1e6 * (options.bandwidth_mhz or 0) or spec.number("bandwidth") or wifi:
        with suppress(InputError):
            tones = (spec.number("frequency") or 0) + even_tones(recording.tones, bandwidth)
            return as_frequencies(tones, recording.tones)
    if options.frequencies_hz != "none":
        log.warning(f"No spec gives the bandwidth of {recording.file.path}. To use delays, give --bandwidth-mhz.")
    return None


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
    """Read the records' positions, times and tracks in one pass. The sender's address tells the tracks apart."""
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


def _poses(arrays: list[Array]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The arrays' positions and azimuths, if the spec gives them all."""
    locations, rows = np.array([array.location for array in arrays]), np.array([array.along_row for array in arrays])
    azimuths = np.degrees(np.arctan2(rows[:, 1], rows[:, 0]))
    return locations if np.isfinite(locations).all() else None, azimuths if np.isfinite(azimuths).all() else None
