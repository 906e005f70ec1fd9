"""Check a dataset's timestamps, tracks, tones, antenna positions and readings, and convert each to a standard form.

A reading is a value that a station reports for a sample, such as a power, a range or an angle. A link is one sample at
one station.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS, odometry
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S

Table = Literal["rssi_dbm", "ranges_m", "arrival_times_s", "azimuths_deg", "elevations_deg"]
"""The names of the (sample, station) tables that can make up a dataset alone."""
TABLES = (*KINDS,)
"""The names of the (sample, station) tables, one for each kind of reading."""
READINGS = TABLES[1:]
"""The names of the tables of readings other than power."""
RANGE, ARRIVAL_TIME, AZIMUTH, ELEVATION, DIFFERENCE, REFERENCE, LAG = range(7)
"""Indices into ``COLUMNS``. Stored blocks depend on them, so further kinds come after them."""
COLUMNS = (*READINGS[:REFERENCE], "references", "lags_s", *READINGS[REFERENCE:])
"""The columns of a station's readings. A reference is the station against which a difference is measured, and a lag is
how long after its sample's timestamp the link was read."""
LINK_TABLES = (TABLES[0], *COLUMNS)
"""The names of all (sample, station) tables, including references and lags."""
_COARSEST_S = 2e-10
"""The coarsest floating-point resolution allowed for a time of arrival, in seconds. It equals 6 cm."""
_NARROWEST_HZ = 1e3
"""The smallest plausible bandwidth. Frequencies that span less are tone numbers, or are in MHz or GHz."""
_MARK_GAP_DB = 15
"""A value this far above all others, and at 0 dBm or more, is taken as a sentinel for "not heard"."""
_TELLING = 100
"""The number of powers from which one outlier counts as a sentinel. Among fewer, as in one new sample, the outlier must
also repeat."""


class StrayReading(InputError):
    """A value is unlike the other readings of its table. The attributes let an importer locate it in the file."""

    table = ""
    sample = 0
    value = np.nan

    @classmethod
    def of(cls, table: str, sample: int, value: float, message: str) -> "StrayReading":
        error = cls(message)
        error.table, error.sample, error.value = table, sample, value
        return error


def as_timestamps(values: ArrayLike, samples: int) -> np.ndarray:
    """Return (sample,) seconds, NaN where unknown. Dates count from 1970, in UTC unless they have a zone."""
    times = _listed(values, "timestamps", samples, "sample")
    if times.dtype.kind == "O":
        times = np.array([*map(_in_seconds, times)])
    if times.dtype.kind in "Mm":
        times = (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
    times = _real(times, "timestamps", "seconds")
    if np.isinf(times).any():
        raise InputError(f"timestamps is infinite at sample {np.isinf(times).argmax()}. Write NaN for an unknown time.")
    if np.isnan(times).all():
        raise InputError("timestamps is NaN throughout.")
    return times.astype(np.float64, copy=False)


def _in_seconds(time: Any) -> Any:
    """Convert a date or a duration of Python or pandas, which NumPy keeps as an object. Other values stay."""
    if time is None or str(time) in ("NaT", "<NA>"):
        return np.nan
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    return time.total_seconds() if isinstance(time, timedelta) else time


def as_tracks(values: ArrayLike, samples: int) -> np.ndarray:
    """Return the (sample,) device labels: as integers if all are whole numbers, and otherwise as text."""
    labels = _listed(values, "tracks", samples, "sample")
    if labels.dtype.kind == "c":
        raise InputError("tracks holds complex values, but needs a number or a name for each sample's device.")
    if labels.dtype.kind in "biuf" and (np.abs(labels.astype(float)) < 2**53).all() and not (labels % 1).any():
        return np.asarray(labels, np.int64)
    return np.array([x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in labels.tolist()])


def as_frequencies(values: ArrayLike, tones: int) -> np.ndarray:
    """Return the checked (tone,) frequencies in Hz."""
    hertz = _real(_listed(values, "frequencies_hz", tones, "tone"), "frequencies_hz", "Hz")
    if (bad := ~np.isfinite(hertz)).any():
        raise InputError(f"frequencies_hz is {hertz[bad][0]} at tone {bad.argmax()}, but must be finite.")
    if tones > 1 and np.ptp(hertz) < _NARROWEST_HZ:
        raise InputError(
            f"frequencies_hz spans {np.ptp(hertz):g} Hz, which is no band. Give each tone's own frequency, in Hz."
        )
    return hertz.astype(np.float64, copy=False)


def even_tones(count: int, bandwidth_hz: float) -> np.ndarray:
    """The offsets from the centre of ``count`` tones that share a band, from the lowest up."""
    return (np.arange(count) - count // 2) * (bandwidth_hz / count)


def wavelength_of(carrier_hz: float | None, frequencies_hz: np.ndarray | None) -> float:
    """Return the wavelength in metres, or NaN if the carrier is unknown.

    Absolute tones, which lie further from 0 than their band is wide, give the carrier by their mean.
    """
    if carrier_hz is None and frequencies_hz is not None and frequencies_hz.min() > np.ptp(frequencies_hz):
        carrier_hz = float(frequencies_hz.mean())
    return LIGHT_M_PER_S / carrier_hz if carrier_hz else np.nan


def as_antenna_positions(values: ArrayLike, antennas: int) -> np.ndarray:
    """Return the (antenna, 3) positions in metres. The table may be given transposed."""
    table = _real(np.asanyarray(values), "antenna_positions_m", "metres")
    table = table.T if table.shape == (3, antennas) and antennas != 3 else table
    if table.shape != (antennas, 3):
        raise InputError(
            f"antenna_positions_m has shape {table.shape}, but needs a row for each of the {antennas} antennas: how "
            "far it is to the array's front, to its left, and up."
        )
    if not np.isfinite(table).all():
        raise InputError(f"antenna_positions_m is not finite for antenna {np.isfinite(table).all(axis=1).argmin()}.")
    return table.astype(np.float64, copy=False)


def for_each_array(values: ArrayLike, stations: int) -> list[np.ndarray]:
    """Return each station's antenna positions, given one table for all stations or one for each."""
    tables = np.asanyarray(values)
    if tables.ndim == 3 and len(tables) not in (1, stations):
        raise InputError(
            f"antenna_positions_m has shape {tables.shape}, but needs (antenna, 3), or ({stations}, antenna, 3) for "
            "an array of each station's own."
        )
    return list(tables) * (stations // len(tables)) if tables.ndim == 3 else [tables] * stations


def as_powers(values: ArrayLike) -> np.ndarray:
    """Return the checked (sample, station) powers in dBm, NaN where unheard."""
    powers = _table(values, "rssi_dbm", "powers in dBm")
    if (silent := np.isneginf(powers)).any():
        powers = np.where(silent, np.nan, powers)
    heard = powers[~np.isnan(powers)]
    top = heard.max(initial=-np.inf)
    rest = heard[heard < top]
    is_telling = len(rest) >= _TELLING or 0 < len(rest) < 0.98 * len(heard) - 1
    marked = is_telling and top >= 0 > np.median(rest) and top - rest.max() >= _MARK_GAP_DB
    if marked or np.abs(heard).max(initial=0) > KINDS["rssi_dbm"].largest:
        mark = top if marked else heard[np.abs(heard).argmax()]
        sample, station = np.argwhere(powers == mark)[0]
        raise StrayReading.of(
            "rssi_dbm",
            sample,
            mark,
            f"rssi_dbm is {mark:g} for sample {sample} at station {station}, which is no power in dBm like the others. "
            f"If it marks a sample that was not heard, write NaN in its place, or give --unheard {mark:g}.",
        )
    return powers


def doubts_of_powers(powers: np.ndarray | None) -> list[str]:
    if powers is None or not np.nanmin(powers, initial=np.inf) > 0:
        return []
    return [
        "All powers are above 0 dBm, which no receiver hears. If they are ranges, give them as ranges_m (--ranges), "
        "which is far more accurate. If the logger dropped their minus signs, put those back. If they are in dB of "
        "another kind, nothing is wrong."
    ]


def as_readings(values: ArrayLike, name: str) -> np.ndarray:
    """Return a checked (sample, station) table, NaN where unheard. Times of arrival count from a sample's first."""
    if name == "rssi_dbm":
        return as_powers(values)
    table = _table(values, name, KINDS[name].unit)
    sizes = np.abs(table[~np.isnan(table)])
    top, table = sizes.max(initial=0), table.astype(np.float64, copy=False)
    if name == "arrival_times_s" and np.spacing(top) > _COARSEST_S:
        raise InputError(
            f"arrival_times_s reaches {top:g}, and so large a number cannot hold nanoseconds. Count from each "
            "sample's first arrival, in seconds. If it marks a link that was not heard, name it with --unheard."
        )
    rest = sizes[sizes < top]
    # A value that repeats exactly, at over twice the longest other range, is a sentinel.
    marked = name == "ranges_m" and 0 < len(rest) < len(sizes) - 2 and top > 2 * rest.max()
    if marked or top > KINDS[name].largest:
        sample, station = np.argwhere(np.abs(table) == top)[0]
        raise StrayReading.of(
            name,
            sample,
            table[sample, station],
            f"{name} is {table[sample, station]:g} for sample {sample} at station {station}, which is no reading like "
            "the others. If it marks a link that was not heard, write NaN in its place, or name it with --unheard. "
            "Otherwise check the unit.",
        )
    return table - np.fmin.reduce(table, axis=1, keepdims=True) if KINDS[name].has_clock else table


def differences_among(names: Iterable[str]) -> str:
    """Return the name of the table that is measured against reference stations, or "" if there is none."""
    found = [name for name in names if name in KINDS and KINDS[name].has_reference]
    if len(found) > 1:
        raise InputError(f"Both {found[0]} and {found[1]} count against references. Leave one out.")
    return "".join(found)


def as_references(values: ArrayLike | None, differences: np.ndarray, name: str) -> np.ndarray:
    """Return the (sample, station) reference stations, given one in all, one a sample or one a link."""
    if values is None:
        raise InputError(
            f"{name} needs references: the station that each counts against. Where that is the same "
            "for all of a sample's, they may be given as times of arrival instead."
        )
    given, count = _real(np.asanyarray(values), "references", "the numbers of stations"), differences.shape[1]
    if given.size not in (1, len(differences)) and given.shape != differences.shape:
        raise InputError(f"references has shape {given.shape}, but needs {differences.shape}, or one for each sample.")
    table = np.where(np.isnan(differences), np.nan, given if given.shape == differences.shape else given.reshape(-1, 1))
    if (bad := ~np.isin(table, range(count)) & ~np.isnan(differences)).any():
        sample, station = np.argwhere(bad)[0]
        raise InputError(
            f"references is {table[sample, station]:g} for sample {sample} at station {station}, but stations are "
            f"numbered from 0 to {count - 1}."
        )
    return table


def as_lags(values: ArrayLike) -> np.ndarray:
    if np.isinf(lags := _table(values, "lags_s", "seconds")).any():
        raise InputError("lags_s holds infinity. Write NaN or 0 for a link that was read at its sample's time.")
    return lags


def as_odometry(values: ArrayLike, samples: int) -> np.ndarray:
    reckoned = _real(np.asanyarray(values), "odometry", "what --odometry makes of a table")
    if reckoned.shape != (shape := (samples, len(odometry.COLUMNS))) or np.isinf(reckoned).any():
        raise InputError(
            f"odometry has shape {reckoned.shape}, but needs {shape}. Read it from a table, by --odometry."
        )
    return reckoned.astype(np.float64, copy=False)


def in_columns(tables: dict[str, np.ndarray], order: list[int]) -> dict[str, np.ndarray]:
    """Return the tables with their stations in ``order``, where -1 stands for a station that heard nothing.

    References are renumbered to match.
    """
    found = {name: np.where(np.array(order) < 0, np.nan, table[:, order]) for name, table in tables.items()}
    if "references" in found:
        numbers = np.full(tables["references"].shape[1] + 1, np.nan)
        numbers[order[::-1]] = np.arange(len(order))[::-1]
        numbers[-1] = np.nan
        found["references"] = numbers[np.nan_to_num(found["references"], nan=-1).astype(np.int64)]
        differences = differences_among(found)
        found[differences] = np.where(np.isnan(found["references"]), np.nan, found[differences])
    return found


def link_levels(tables: dict[str, np.ndarray]) -> np.ndarray:
    """Return the (sample, station) powers in dBm, NaN where no table has a value.

    A link that has other readings but no power gets its station's lowest power, or 0.
    """
    tables = {name: table for name, table in tables.items() if name in TABLES}
    if list(tables) == ["rssi_dbm"]:
        return tables["rssi_dbm"]
    heard = np.any([~np.isnan(table) for table in tables.values()], axis=0)
    powers = tables.get("rssi_dbm", np.full(heard.shape, np.nan))
    return np.where(heard & np.isnan(powers), np.nan_to_num(np.fmin.reduce(powers, axis=0)), powers)


def readings_of(tables: dict[str, np.ndarray], station: int) -> np.ndarray | None:
    """Return one station's readings as (sample, one of ``COLUMNS``), or None if the tables hold only powers."""
    if not tables.keys() & {*READINGS}:
        return None
    columns = {name: tables[name][:, station] for name in COLUMNS if name in tables}
    blank = np.full(len(next(iter(columns.values()))), np.nan)
    return np.column_stack([columns.get(name, blank) for name in COLUMNS])


def _table(values: ArrayLike, name: str, unit: str) -> np.ndarray:
    table = _real(np.asanyarray(values), name, unit)
    if table.ndim != 2 or 0 in table.shape:
        raise InputError(f"{name} has shape {table.shape}, but needs two axes: sample, station.")
    return table


@dataclass(frozen=True)
class Amplitudes:
    """One station's powers as CSI of one antenna and one snapshot: 10^(dBm/20), and 0 where unheard."""

    rssi_dbm: np.ndarray
    """The (sample, station) powers. All stations share this one array."""
    station: int

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rssi_dbm), 1, 1

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        powers = self.rssi_dbm[rows, self.station].astype(np.float64)
        heard, amplitudes = ~np.isnan(powers), np.zeros(len(powers))
        amplitudes[heard] = 10 ** (powers[heard] / 20)
        return amplitudes[:, None, None]


def _listed(values: ArrayLike, name: str, count: int, each: str) -> np.ndarray:
    """Return ``count`` values as a vector. A table of one row or one column, as MATLAB stores lists, is accepted."""
    array = np.asanyarray(values)
    if array.size != count or max(array.shape, default=1) != count:
        raise InputError(f"{name} has shape {array.shape}, but needs one value a {each}: {count}.")
    return array.ravel()


def _real(values: np.ndarray, name: str, unit: str) -> np.ndarray:
    """Convert to floating point of at least single precision, with NaN for masked values."""
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} holds values of type {values.dtype}, but needs real numbers: {unit}.")
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)


def scales_to_power(csi: np.ndarray, rssi_dbm: np.ndarray) -> np.ndarray:
    """Return the factors that scale (sample, antenna, tone) CSI to its received power. Chips scale CSI arbitrarily."""
    levels = np.sqrt(np.square(np.abs(csi), dtype=float).mean(axis=(1, 2))).clip(1e-30)
    return (10 ** (rssi_dbm / 20) / levels)[:, None, None]
