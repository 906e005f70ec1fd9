"""DeepMIMO v3 scenario folders. They hold rays, from which the channels of a chosen array are computed."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.io.importers.matlab import load_variables, variable_names
from semikhorn_dist.io.limits import check_count, check_station_shape, reading
from semikhorn_dist.io.options import SourceOptions, for_each_station

log = logging.getLogger(__name__)

OPTIONS = ("antennas", "array_azimuth", "tones", "bandwidth_mhz", "keep_unheard")

_RAY_ROWS = [0, 1, 2, 5, 6]
"""The rows read from a user's table of rays: phase, delay, power, and the azimuth and zenith at the station."""


def import_deepmimo(folder: Path, options: SourceOptions) -> Dataset:
    num_bs, sent_db, grids = load_variables(folder / "params.mat", "num_BS", "transmit_power", "user_grids")
    count = int(num_bs.item())
    check_count("stations", count, str(folder))
    grids = grids.astype(np.int64)  # MATLAB stores whole numbers in the narrowest type, where products overflow.
    users = int(((grids[:, 1] - grids[:, 0] + 1) * grids[:, 2]).sum())
    check_count("samples", users, str(folder))
    panels = for_each_station(options.antennas or "16", count, "--antennas", _panel, "16 or 2x8")
    azimuths = for_each_station(options.array_azimuth or "90", count, "--array-azimuth", _degrees, "90")
    tones_hz = _tones(options)
    for rows, columns in panels:
        check_station_shape((users, rows * columns, len(tones_hz)), count, str(folder))

    traced = [_read_station(files, b) for b, files in enumerate([_files(folder, b + 1, users) for b in range(count)])]
    for b, station in enumerate(traced):
        if len(station.positions) != users:
            raise InputError(
                f"{folder}: the files of BS{b + 1} hold {len(station.positions)} users, but params.mat lists {users}. "
                "Copy the scenario again."
            )
    heard = np.any([np.diff(station.starts) > 0 for station in traced], axis=0)
    kept = np.flatnonzero(heard | options.keep_unheard)
    check_count("samples", len(kept), str(folder), "No ray reaches any user.")
    if options.antennas is None:
        log.warning(f"{folder} holds rays. Computing channels for 16 antennas; choose others with --antennas.")
    if len(kept) < users:
        log.warning(
            f"Left out {users - len(kept)} of {users} users, whom no station hears, and numbered the rest "
            "from 0. To keep the scenario's numbers, give --keep-unheard."
        )
    carrier_hz = _carrier_hz(folder)
    stations = tuple(
        StationData(
            f"BS{b + 1}",
            _Channels(traced[b], kept, panels[b], azimuths[b], tones_hz, float(sent_db.item())),
            array_rows=panels[b][0] if panels[b][1] > 1 else 1,
            antenna_positions_m=_antenna_positions(panels[b], carrier_hz) if carrier_hz > 0 else None,
            carrier_hz=carrier_hz if carrier_hz > 0 else None,
        )
        for b in range(count)
    )
    sites = np.array([station.site for station in traced])
    known = sites if np.isfinite(sites).all() else None
    return Dataset(stations, traced[0].positions[kept], known, np.array(azimuths), frequencies_hz=tones_hz)


def _carrier_hz(folder: Path) -> float:
    path = folder / "params.mat"
    return float(load_variables(path, "carrier_freq")[0].item()) if "carrier_freq" in variable_names(path) else 0.0


def _antenna_positions(panel: tuple[int, int], carrier_hz: float) -> np.ndarray:
    row, column = np.indices(panel).reshape(2, -1) * LIGHT_M_PER_S / carrier_hz / 2
    return np.column_stack([0 * row, column, row])


def _panel(text: str) -> tuple[int, int]:
    sizes = [int(size) for size in re.split("[xX×]", text)]
    rows, columns = sizes if len(sizes) > 1 else (1, *sizes)
    if min(rows, columns) < 1:
        raise ValueError(text)
    return rows, columns


def _degrees(text: str) -> float:
    if not math.isfinite(degrees := float(text)):
        raise ValueError(text)
    return degrees


def _tones(options: SourceOptions) -> np.ndarray:
    """Each tone's offset from the carrier, in Hz."""
    count = 8 if options.tones is None else options.tones
    band_mhz = 10 if options.bandwidth_mhz is None else options.bandwidth_mhz
    check_count("snapshots", count, "--tones")
    return np.arange(count) * band_mhz * 1e6 / count


def _files(folder: Path, station: int, users: int) -> list[Path]:
    """A station's files, which must cover all the users in order."""
    names = (re.fullmatch(rf"BS{station}_UE_(\d+)-(\d+)\.mat", path.name) for path in folder.iterdir())
    following = {int(name[1]): (int(name[2]), folder / name[0]) for name in names if name}
    files, start = [], 0
    while start < users or start in following:
        if start not in following:
            raise InputError(
                f"{folder} lacks BS{station}_UE_{start}-….mat, and so users of the {users} that params.mat "
                "lists. Copy the scenario again."
            )
        start, path = following.pop(start)
        files.append(path)
    return files


@dataclass(frozen=True)
class _Traced:
    """All rays of one station."""

    rays: np.ndarray
    """(ray, 5): the values of ``_RAY_ROWS``, user after user."""
    starts: np.ndarray
    """(user + 1,): where each user's rays begin."""
    positions: np.ndarray
    """(user, 3): the users' positions."""
    site: np.ndarray


def _read_station(files: list[Path], station: int) -> _Traced:
    rays, counts, positions = [], [0], []
    held = variable_names(files[0])
    polarised = "channels" not in held and "channels_VV" in held
    if polarised and not station:
        log.warning(f"{files[0].parent} has two polarisations. Only the vertical one, at both ends, is read.")
    for path in files:
        channels, places = load_variables(path, "channels_VV" if polarised else "channels", "rx_locs")
        with reading(path):
            tables = [user.item()[0] for user in channels.ravel()]
            if len(tables) != len(places):
                raise ValueError(f"it has rays for {len(tables)} users and positions for {len(places)}")
            rays.append(np.concatenate([np.empty((0, 5), np.float32), *(t[_RAY_ROWS].T for t in tables if t.size)]))
            counts += [table.shape[1] if table.size else 0 for table in tables]
            positions.append(places[:, :3].astype(np.float64))
    return _Traced(np.concatenate(rays), np.cumsum(counts), np.concatenate(positions), _site(files[0], station))


def _site(first: Path, station: int) -> np.ndarray:
    """A station's place. Older scenarios give it only among the receivers of its links to the other stations."""
    if "tx_loc" in variable_names(first):
        return load_variables(first, "tx_loc")[0].ravel()[:3].astype(np.float64)
    links = first.with_name(f"BS{station + 1}_BS.mat")
    places = load_variables(links, "rx_locs")[0] if links.exists() else np.empty(0)
    return places[station, :3].astype(np.float64) if len(places) > station else np.full(3, np.nan)


@dataclass(frozen=True)
class _Channels:
    """CSI as (sample, antenna, tone), computed as it is sliced, for an upright half-wavelength panel."""

    traced: _Traced
    users: np.ndarray
    panel: tuple[int, int]
    azimuth_deg: float
    tones_hz: np.ndarray
    sent_db: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.users), math.prod(self.panel), len(self.tones_hz)

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, end = self.traced.starts[self.users[rows]], self.traced.starts[self.users[rows] + 1]
        slots = first[:, None] + np.arange((end - first).max(initial=0))
        used = slots < end[:, None]
        rays = self.traced.rays[slots * used].astype(np.float64)
        phase, delay, power_db, azimuth, zenith = np.moveaxis(rays, 2, 0)
        gain = used * 10 ** ((power_db - self.sent_db) / 20) * np.exp(1j * np.radians(phase))
        along = np.sin(np.radians(zenith)) * np.cos(np.radians(azimuth - self.azimuth_deg))
        row, column = (index.reshape(-1, 1) for index in np.indices(self.panel))
        steering = np.exp(1j * np.pi * (column * along[:, None] + row * np.cos(np.radians(zenith))[:, None]))
        spectrum = gain[..., None] * np.exp(-2j * np.pi * delay[..., None] * self.tones_hz)
        return np.asarray(steering @ spectrum, dtype=np.complex64)
