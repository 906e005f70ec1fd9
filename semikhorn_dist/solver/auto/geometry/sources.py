"""Sources: the points from which a station's paths seem to be heard.

The first source of a station is the station itself. The others are virtual anchors: its mirror images in walls, and
edges that scatter. From a source, a sample at the offset d = (dx, dy, height) has

    direction = (dx, dy) · axis / |d| + shift        length = |d| + delay + the link's clock

The axis is the array's, as long as its spacing in half wavelengths. It is 0 for an edge, whose paths all arrive from
one direction. The shift is what calibration cannot tell from a direction, and the delay is the cable's.
"""

from typing import Any, TypeAlias

import numba
import numpy as np

Records: TypeAlias = Any
"""A record array, or one record, whose fields are read as attributes."""
POSE = ("x", "y", "height", "axis_x", "axis_y", "shift", "delay")
SOURCE = np.dtype([("station", "i8"), *((name, "f8") for name in (*POSE, "direction_noise", "length_noise"))])
TYPICAL_HEIGHT, HIGH = 0.1, 0.35
"""Above the users, in units of the anchors' spread. The second is a ceiling's in a small room."""


def make_sources(count: int, **fields: Any) -> Records:
    """Fields that are not given are 0."""
    sources = np.zeros(count, SOURCE).view(np.recarray)
    for name, values in fields.items():
        sources[name] = values
    return sources


def join(*parts: Records) -> Records:
    """All in one, by station. A station's own source stays its first."""
    sources = np.concatenate([np.asarray(part, SOURCE) for part in parts])
    return sources[np.argsort(sources["station"], kind="stable")].view(np.recarray)


def own_source(sources: Records) -> np.ndarray:
    """For each source, the number of its station's first."""
    return np.searchsorted(sources.station, sources.station)


def spacing(sources: Any) -> Any:
    return np.hypot(sources.axis_x, sources.axis_y)


def observe(source: Any, x: Any, y: Any) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The direction of (x, y) and its gradient, then the length and its gradient. It broadcasts."""
    dx, dy = x - source.x, y - source.y
    distance = np.sqrt(dx * dx + dy * dy + source.height**2 + 1e-12)
    inverse = 1 / distance
    along_x, along_y = dx * inverse, dy * inverse
    cosine = along_x * source.axis_x + along_y * source.axis_y
    turn_x, turn_y = (source.axis_x - cosine * along_x) * inverse, (source.axis_y - cosine * along_y) * inverse
    return cosine + source.shift, turn_x, turn_y, distance + source.delay, along_x, along_y


def slopes(source: Any, x: Any, y: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The gradients of the direction and of the length by the fields of ``POSE``."""
    dx, dy = x - source.x, y - source.y
    inverse = 1 / np.sqrt(dx * dx + dy * dy + source.height**2 + 1e-12)
    along_x, along_y, up = dx * inverse, dy * inverse, source.height * inverse
    bend, zero = (along_x * source.axis_x + along_y * source.axis_y) * inverse, 0 * inverse
    turn_x, turn_y = bend * along_x - source.axis_x * inverse, bend * along_y - source.axis_y * inverse
    return (
        (turn_x, turn_y, -bend * up, along_x, along_y, zero + 1, zero),
        (-along_x, -along_y, up, zero, zero, zero, zero + 1),
    )


def is_aimed(sources: Records) -> Any:
    """Whether its direction changes with the place: not so for an edge, or a station with one antenna."""
    return spacing(sources) > 0.05


def wrap(difference: Any) -> Any:
    """Directions repeat with period 2."""
    return difference - 2 * np.rint(difference / 2)


observe_one, slopes_one, wrap_one = (
    numba.njit(f, inline="always", error_model="numpy") for f in (observe, slopes, wrap)
)
