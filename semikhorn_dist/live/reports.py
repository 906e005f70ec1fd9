"""What a station sends of one link, checked against the fit."""

import json
import math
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
from semikhorn_dist.io.preparing.alignment import without_punctuation
from semikhorn_dist.io.preparing.repairs import repaired_link
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.tables.quantities import factor_of
from semikhorn_dist.io.tables.times import seconds_of
from semikhorn_dist.jobs.job import StationShape
from semikhorn_dist.live import limits
from semikhorn_dist.readings import TABLES, differences_among
from semikhorn_dist.station.signal.checks import check_station

JSON, MESSAGEPACK = "application/json", "application/msgpack"
_LATEST_S = 1e11
"""The year 5138. A larger time is in another unit."""


@dataclass
class Report:
    device: str | int
    seconds: float
    station: int
    """Its place in the job."""
    readings: dict[str, float]
    """By the names of ``LINK_TABLES``."""
    channel: np.ndarray | None = None


def unpacked(body: bytes, content_type: str) -> list[Any]:
    try:
        items = msgpack.unpackb(body) if content_type.endswith("msgpack") else json.loads(body)
    except (ValueError, RecursionError, TypeError, msgpack.UnpackException) as error:
        raise InputError(f"The body is neither JSON nor, as {MESSAGEPACK}, MessagePack: {str(error)[:100]}") from None
    if not isinstance(items, list):
        raise InputError("The body must be a list of reports, each with a time, a device and a station.")
    return items


class Reader:
    def __init__(self, record: FitRecord) -> None:
        self._shapes, self._repairs = record.job.stations, record.repairs or {}
        self._places = {str(shape.number): place for place, shape in enumerate(self._shapes)}
        bare = {
            without_punctuation(shape.name): place
            for place, shape in enumerate(self._shapes)
            if not shape.name.isdecimal()
        }
        self._bare = bare if len(bare) == len(self._shapes) else {}
        self._places |= {shape.name.casefold(): place for place, shape in enumerate(self._shapes)}
        self.has_channels = record.input not in TABLES
        self.tables = [n for n in TABLES if n == record.input or any(n in shape.readings for shape in self._shapes)]
        """Those that the fit had. Other readings are left out."""

    def read(self, item: Any) -> Report:
        if not isinstance(item, dict) or len(item) > 64 or not all(isinstance(k, str) and len(k) < 64 for k in item):
            raise InputError("A report must be an object with a log's columns: time, device, station and readings.")
        roles = _roles(tuple(item))
        if missing := [role for role in ("time", "station") if role not in roles]:
            raise InputError(f"The report has no {missing[0]}.")
        station = _label(item[roles["station"]], "station")
        if (place := self._place(str(station))) is None:
            raise InputError(f"The run has no station {station!r}. GET /health lists those that it has.")
        seconds = seconds_of(roles["time"], _plain(item[roles["time"]], "time"))
        if not abs(seconds) < _LATEST_S:
            raise InputError(f"The time is {seconds:g}, but must be finite, and in seconds.")
        given = ((name, roles[name]) for name in self.tables if name in roles and item[roles[name]] is not None)
        readings = {name: _reading(item[key], key, name) for name, key in given}
        if not (self.has_channels or readings):
            raise InputError(f"The report has none of {', '.join(self.tables)}, on which the run rests.")
        if differences_among(readings):
            readings["references"] = self._reference(item.get(roles.get("reference", "")))
        device = _label(item[roles["device"]], "device") if "device" in roles else 0
        channel = self._channel(item, self._shapes[place]) if self.has_channels else None
        return Report(device, seconds, place, readings, channel)

    def _place(self, name: str) -> int | None:
        place = self._places.get(name.casefold())
        return self._bare.get(without_punctuation(name)) if place is None else place

    def _reference(self, given: Any) -> int:
        """Its number in the dataset."""
        if given is None:
            raise InputError("The report has a difference, but no reference.")
        if (place := self._place(str(name := _label(given, "reference")))) is None:
            raise InputError(f"The run has no station {name!r}. GET /health lists those that it has.")
        return self._shapes[place].number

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
            power = item.get("rssi_dbm")
            powers = None if power is None else np.array([[_reading(power, "rssi_dbm", "rssi_dbm")]])
            values = from_taps((StationData(shape.name, values),), 1e-9, powers)[0].values[:1]
        elif repair := self._repairs.get(shape.number):
            values = repaired_link(values, repair)
        if values.shape[2] != columns:
            raise InputError(f"The {name} has {values.shape[2]} values an antenna, but had {columns} in the fit.")
        with np.errstate(over="ignore"):
            values = values.astype(np.complex64)
        if not check_station(StationData(shape.name, values, "csi" if shape.snapshots else "covariance"))[0]:
            raise InputError(f"The {name} is all zeros. Send no report of a packet that was not heard.")
        return values[0]


@lru_cache(256)
def _roles(keys: tuple[str, ...]) -> dict[str, str]:
    return {role: keys[place] for role, place in columns_by_role([*keys], SourceOptions()).items()}


@lru_cache(256)
def _factor(key: str, table: str) -> float:
    return factor_of(key, table, "The report")


def _plain(value: Any, name: str) -> str | float:
    if (kind := type(value)) not in (str, float, int):
        raise InputError(f"The {name} is {str(value)[:40]}, but must be a number or text.")
    return math.inf if kind is int and abs(value) > 1e300 else value


def _label(value: Any, name: str) -> str | int:
    value = _plain(value, name)
    if isinstance(value, str) and 0 < len(value) <= limits.NAME_LENGTH and value.isprintable():
        return value
    if not isinstance(value, str) and abs(value) < 2**53 and value == int(value):
        return int(value)
    raise InputError(f"The {name} must be a whole number, or a name of 1 to {limits.NAME_LENGTH} printable characters.")


def _reading(value: Any, key: str, table: str) -> float:
    largest = KINDS[table].largest
    if isinstance(value := _plain(value, key), str) or not abs(number := value * _factor(key, table)) <= largest:
        raise InputError(
            f"{key} is {str(value)[:40]!r}, but must be a number within ±{largest:g} as {table}. Leave out what "
            "was not heard."
        )
    return number
