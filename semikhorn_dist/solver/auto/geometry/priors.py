"""What holds sources and points in place during adjustment, beside the paths: anchors, poses, and what is usual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.solver.auto.geometry.sources import (
    HIGH,
    POSE,
    TYPICAL_HEIGHT,
    Records,
    is_aimed,
    own_source,
    spacing,
    wrap,
)

_X, _Y, _HEIGHT, _AXIS_X, _AXIS_Y, _SHIFT, _DELAY = range(len(POSE))
_SHARED_ERRORS = 0.03
"""Points that lie close together share much of their errors, so each counts for this little beside what is given."""
_FINEST_SURVEY = 1e-4
_POSE_SPREAD, _POSE_LETS_GO, _FACING_SPREAD = 0.004, 0.03, 0.02


@dataclass(frozen=True)
class Ties:
    """What holds the whole in place. Arrays are (point, ...) or (station, ...)."""

    centres: np.ndarray
    precisions: np.ndarray
    """Of the earlier estimate of a point that is no anchor."""
    is_anchor: np.ndarray
    calibrated: np.ndarray
    """Stations whose directions need no shift."""
    delays: np.ndarray
    """What each station's own source has as its delay, if the cables are equally long."""
    poses: np.ndarray
    """x, y, facing and z as the user gave them, or NaN."""


def worth(ties: Ties) -> np.ndarray:
    return np.where(ties.is_anchor, 1, _SHARED_ERRORS)


def point_priors(positions: np.ndarray, ties: Ties) -> tuple[np.ndarray, np.ndarray]:
    """Anchors hold as firmly as most of them agree with the rest, so one that is mis-surveyed lets go."""
    gap, precision = ties.centres - positions, ties.precisions * worth(ties)
    if ties.is_anchor.any():
        squares = np.square(gap[ties.is_anchor]).sum(axis=1)
        variance = np.median(squares) / 2 + _FINEST_SURVEY**2
        precision[ties.is_anchor] = 1 / (variance + squares / 6)
    return precision, gap


def source_priors(sources: Records, ties: Ties) -> tuple[csr_array, np.ndarray]:
    """Rows of linear conditions on the step, and what each should come to, in units of its spread."""
    number, own, size = np.arange(len(sources)), own_source(sources), spacing(sources)
    is_own, is_edge = own == number, ~is_aimed(sources)
    is_image = ~is_own & (~is_edge | is_edge[own])
    unit_x, unit_y = sources.axis_x / (size + 1e-12), sources.axis_y / (size + 1e-12)
    x, y, facing, z = ties.poses[sources.station].T
    # The users' height is unknown, so a given height counts only against that of the first station with one.
    level = np.full(len(sources), np.isfinite(z).argmax())
    rise = z - z[level] - sources.height + sources.height[level]
    # Without anchors the poses are the frame, so they hold more firmly.
    doubt = _letting_go(
        _POSE_SPREAD if ties.is_anchor.any() else _POSE_SPREAD / 8,
        np.hypot(x - sources.x, y - sources.y),
        _POSE_LETS_GO,
    )
    askew = sources.axis_x * np.cos(facing) + sources.axis_y * np.sin(facing)
    cable, detour = ties.delays[sources.station] - sources.delay, sources.delay[own] - sources.delay
    conditions: list[tuple[np.ndarray, np.ndarray, Any, list[tuple[np.ndarray, int, Any]]]] = [
        (is_own, TYPICAL_HEIGHT - sources.height, HIGH, [(number, _HEIGHT, 1)]),
        (~is_own, sources.height[own] - sources.height, TYPICAL_HEIGHT, [(number, _HEIGHT, 1)]),
        (
            is_own & ~is_edge,
            1 - size,
            _letting_go(0.005, 1 - size, 0.03),
            [(number, _AXIS_X, unit_x), (number, _AXIS_Y, unit_y)],
        ),
        (
            is_image & ~is_edge,
            size[own] - size,
            1e-3,
            [
                (number, _AXIS_X, unit_x),
                (number, _AXIS_Y, unit_y),
                (own, _AXIS_X, -unit_x[own]),
                (own, _AXIS_Y, -unit_y[own]),
            ],
        ),
        (is_edge, -sources.axis_x, 1e-5, [(number, _AXIS_X, 1)]),
        (is_edge, -sources.axis_y, 1e-5, [(number, _AXIS_Y, 1)]),
        (
            is_own & ties.calibrated[sources.station],
            -sources.shift,
            _letting_go(1e-3, sources.shift, 0.01),
            [(number, _SHIFT, 1)],
        ),
        (is_image, wrap(sources.shift[own] - sources.shift), 1e-4, [(number, _SHIFT, 1), (own, _SHIFT, -1)]),
        (
            is_image,
            detour,
            _letting_go(sources.length_noise / 3, detour, sources.length_noise),
            [(number, _DELAY, 1), (own, _DELAY, -1)],
        ),
        (is_own, cable, _letting_go(0.003, cable, sources.length_noise), [(number, _DELAY, 1)]),
        (is_own, x - sources.x, doubt, [(number, _X, 1)]),
        (is_own, y - sources.y, doubt, [(number, _Y, 1)]),
        (is_own, rise, _letting_go(_POSE_SPREAD, rise, TYPICAL_HEIGHT), [(number, _HEIGHT, 1), (level, _HEIGHT, -1)]),
        (
            is_own & ~is_edge,
            -askew,
            _letting_go(_FACING_SPREAD, askew, 0.2),
            [(number, _AXIS_X, np.cos(facing)), (number, _AXIS_Y, np.sin(facing))],
        ),
    ]
    values, rows, columns, wanted = [], [], [], []
    for place, (holds, gap, spread, terms) in enumerate(conditions):
        scale = np.where(holds & np.isfinite(gap), 1 / spread, 0)
        wanted.append(np.nan_to_num(gap * scale))
        for source, field, factor in terms:
            values.append(np.nan_to_num(factor * scale))
            rows.append(place * len(sources) + number)
            columns.append(source * len(POSE) + field)
    shape = (len(conditions) * len(sources), len(sources) * len(POSE))
    return csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape), np.concatenate(
        wanted
    )


def _letting_go(spread: float | np.ndarray, gap: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
    """The spread of a condition that gives way once the data pull it further than ``limit``."""
    return spread * (1 + (gap / limit) ** 2)
