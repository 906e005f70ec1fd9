"""Parse and check reports: what a station sends of one link, or a device of its odometry.

A report has the same keys and units as a row of a log file.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np

from semikhorn_dist.data import StationData, from_taps
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.importers.logs import columns_by_role
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.preparing.repairs import repaired_link
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.tables.names import Names, spelling
from semikhorn_dist.io.tables.quantities import factor_of
from semikhorn_dist.io.tables.sheets import UNKNOWN
from semikhorn_dist.io.tables.times import seconds_of
from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.live import limits
from semikhorn_dist.live.reckoning import Key, Move, keys_of_odometry
from semikhorn_dist.readings import TABLES, differences_among
from semikhorn_dist.station.signal.checks import check_station

JSON, MESSAGEPACK = "application/json", "application/msgpack"
_LATEST_S = 1e11
"""The year 5138. A larger time is in another unit."""
_FASTEST = 1e4
"""The largest odometry that is accepted: metres or radians, in one row or per second."""
_NO_OBJECT = "A report must be an object with a log's columns: time, device, station and readings."


class Stranger(InputError):
    """The report names a station that the site does not have."""

    def __init__(self, name: str) -> None:
        super().__init__(f"The site has no station {name!r}.")
        self.name = name


@dataclass(slots=True)
class Report:
    device: str | int
    seconds: float
    station: int | None
    """The station's index in the job. None for a report of odometry alone."""
    readings: dict[str, float]
    """The readings, by the names of ``LINK_TABLES``."""
    channel: np.ndarray | None = None
    move: Move | None = None
    unread: tuple[str, ...] | None = None
    """If the report names no device: its keys that were not read. Otherwise None."""


@dataclass(frozen=True, slots=True)
class _Form:
    """What the keys of a report mean."""

    time: str
    device: str | None
    station: str | None
    reference: str | None
    readings: list[tuple[str, str, float, float]]
    """For each reading: its table, its key, the factor for its unit, and its largest valid value."""
    odometry: list[Key | None]
    unread: tuple[str, ...]


def unpacked(body: bytes, content_type: str) -> list[Any]:
    try:
        items = msgpack.unpackb(body) if content_type.endswith("msgpack") else json.loads(body)
    except (ValueError, RecursionError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"The body is neither JSON nor, as {MESSAGEPACK}, MessagePack: {str(error)[:100]}") from None
    if not isinstance(items, list):
        raise InputError("The body must be a list of reports, each with a time, a device and a station.")
    return items


class Reader:
    def __init__(self, record: FitRecord, marks: Sequence[float] = ()) -> None:
        """``marks`` are the values that mean a link was not heard. Without any, those of the fit are used."""
        self._shapes, self._repairs, self._marks = (
            record.job.stations,
            record.repairs or {},
            {*(marks or record.unheard)},
        )
        self._names = Names(shape.name for shape in self._shapes)
        self._numbers = {str(shape.number): place for place, shape in enumerate(self._shapes)}
        self._has_channels = record.input not in TABLES
        self.tables = [n for n in TABLES if n == record.input or any(n in shape.readings for shape in self._shapes)]
        """The kinds of reading that the fit had. Other readings are left out."""
        self._differences = differences_among(self.tables)
        # Thousands of reports a second have the same few keys and names.
        self._form, self._place = lru_cache(256)(self._form_of), lru_cache(4096, True)(self._place_of)

    def read(self, item: Any) -> Report:
        """Parse and check one report. That of a link which was not heard gets no readings."""
        if type(item) is not dict or len(item) > 64:
            raise InputError(_NO_OBJECT)
        form = self._form(tuple(item))
        try:
            place = None if form.station is None else self._place(item[form.station])
            device = 0 if form.device is None else _device(item[form.device])
            report = Report(device, _seconds(form.time, item[form.time]), place, {})
        except TypeError:
            raise InputError("The time, the device and the station must each be a number or text.") from None
        for table, key, factor, largest in form.readings:
            if type(value := item[key]) is not float:
                value = _number(value, key)
            if value == value and value not in self._marks:
                report.readings[table] = _within(value * factor, largest, key)
        if self._differences in report.readings:
            self._refer(report, item.get(form.reference))
        if self._has_channels and place is not None:
            report.channel = self._channel(item, self._shapes[place])
        if form.odometry:
            report.move = _move(item, form.odometry)
        if form.device is None:
            report.unread = form.unread
        return report

    def sender_of(self, item: Any) -> int | None:
        """Return the index of the station that sent a rejected report, or None if that cannot be read either."""
        try:
            return self._place(item[_roles(tuple(item))["station"]])
        except (InputError, TypeError, KeyError):
            return None

    def _form_of(self, keys: tuple[str, ...]) -> _Form:
        roles = _roles(keys)
        if "time" not in roles:
            raise InputError("The report has no time.")
        own = {name: roles[name] for name in self.tables if name in roles and "station" in roles}
        odometry = keys_of_odometry([key for key in keys if "station" not in roles or key not in roles.values()])
        if "station" not in roles and not odometry:
            raise InputError("The report has no station. Nor is it odometry: forward_m, with turn_rad or heading_deg.")
        if not (self._has_channels or own or odometry):
            raise InputError(f"The report has none of {', '.join(self.tables)}, from which this site places devices.")
        readings = [(name, key, factor_of(key, name, "The report"), KINDS[name].largest) for name, key in own.items()]
        unread = {*keys} - {*roles.values(), "csi", "cir", *(key.name for key in odometry if key)}
        device, station, reference = map(roles.get, ("device", "station", "reference"))
        return _Form(roles["time"], device, station, reference, readings, odometry, (*sorted(unread),))

    def _place_of(self, given: Any) -> int:
        name = str(_label(given, "station"))
        if (place := self._names.place(name)) is None and (place := self._numbers.get(spelling(name))) is None:
            raise Stranger(name)
        return place

    def _refer(self, report: Report, given: Any) -> None:
        """Add the reference station's number in the dataset to a report of a difference of ranges.

        A station's difference from itself says nothing, and is removed.
        """
        if given is None:
            raise InputError("The report has a difference, but no reference.")
        if (place := self._place(_plain(given, "reference"))) == report.station:
            del report.readings[self._differences]
        else:
            report.readings["references"] = self._shapes[place].number

    def _channel(self, item: dict[str, Any], shape: StationShape) -> np.ndarray:
        name, columns = "cir" if "cir" in item else "csi", shape.snapshots or shape.antennas
        if not isinstance(content := item.get(name), bytes) or not content or len(content) % (8 * shape.antennas):
            raise InputError(
                f"The run rests on channels, so the report needs csi: {shape.antennas} × {columns} complex64 values, "
                f"as bytes in {MESSAGEPACK}."
            )
        values = np.frombuffer(content, "<c8").reshape(1, shape.antennas, -1)
        if not np.isfinite(values).all():
            raise InputError(f"The {name} holds NaN or infinity.")
        if name == "cir":
            power, largest = _number(item.get("rssi_dbm"), "rssi_dbm"), KINDS["rssi_dbm"].largest
            is_given = power == power and power not in self._marks
            powers = np.array([[_within(power, largest, "rssi_dbm")]]) if is_given else None
            values = from_taps((StationData(shape.name, values),), 1e-9, powers)[0].values[:1]
        elif repair := self._repairs.get(shape.number):
            values = repaired_link(values, repair)
        if values.shape[2] != columns:
            raise InputError(f"The {name} has {values.shape[2]} values an antenna, but had {columns} in the fit.")
        with np.errstate(over="ignore"):
            values = values.astype(np.complex64)
        if not (shape.snapshots and np.isfinite(values).all()):
            check_station(StationData(shape.name, values, "csi" if shape.snapshots else "covariance"))
        if not values.any():
            raise InputError(f"The {name} is all zeros. Send no report of a packet that was not heard.")
        return values[0]


@lru_cache(2 * limits.DEVICES, True)
def key_of(device: str | int) -> str:
    """Return a device's key, which is the same for all spellings of its name."""
    return spelling(str(device))


@lru_cache(256)
def _roles(keys: tuple[str, ...]) -> dict[str, str]:
    if not all(isinstance(key, str) and len(key) < 64 for key in keys):
        raise InputError(_NO_OBJECT)
    return {role: keys[place] for role, place in columns_by_role([*keys], SourceOptions()).items()}


@lru_cache(2 * limits.DEVICES, True)
def _device(value: Any) -> str | int:
    return _label(value, "device")


@lru_cache(1024, True)
def _seconds(key: str, value: Any) -> float:
    seconds = value.to_unix() if isinstance(value, msgpack.Timestamp) else seconds_of(key, _plain(value, "time"))
    if not abs(seconds) < _LATEST_S:
        raise InputError(f"The time is {seconds:g}, but must be finite, and in seconds.")
    return float(seconds)


def _plain(value: Any, name: str) -> str | float:
    if (kind := type(value)) not in (str, float, int) or (kind is str and len(value) > limits.NAME_LENGTH):
        raise InputError(
            f"The {name} is {str(value)[:40]}, but must be a number, or text of 1 to {limits.NAME_LENGTH} printable "
            "characters."
        )
    return math.inf if kind is int and abs(value) > 1e300 else value


def _label(value: Any, name: str) -> str | int:
    value = _plain(value, name)
    if isinstance(value, str) and 0 < len(value) <= limits.NAME_LENGTH and value.isprintable():
        return value
    if not isinstance(value, str) and abs(value) < 2**53 and value == int(value):
        return int(value)
    raise InputError(f"The {name} must be a whole number, or a name of 1 to {limits.NAME_LENGTH} printable characters.")


def _number(value: Any, key: str) -> float:
    """Return the value as a float, or NaN if a log would take it as an empty cell."""
    if value is None or (isinstance(value, str) and value.strip().lower() in UNKNOWN):
        return math.nan
    try:
        return float(_plain(value, key))
    except ValueError:
        raise InputError(f"{key} is {str(value)[:40]!r}, but must be a number.") from None


def _within(number: float, largest: float, key: str) -> float:
    if not abs(number) <= largest:
        raise InputError(
            f"{key} comes to {number:g}, but must be a number within ±{largest:g}. Leave out what was not heard, or "
            "name its mark with --unheard."
        )
    return number


def _move(item: dict[str, Any], keys: list[Key | None]) -> Move:
    values = (key.unit.factor * _number(item[key.name], key.name) if key else math.nan for key in keys)
    forward, turn, heading = (value if value != value else _within(value, _FASTEST, "The odometry") for value in values)
    return Move(forward, turn, heading, *(bool(key and key.unit.is_rate) for key in keys[:2]))
