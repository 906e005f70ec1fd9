"""What the map says of each station, beside what the user said."""

from itertools import product
from typing import Any

import numpy as np

from semikhorn_dist.constants import ASSESS
from semikhorn_dist.evidence import AZIMUTHS, KINDS
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.solver.model.evidence import ReadingMap
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.maps import Map, PathMap
from semikhorn_dist.solver.model.observations import Hardware
from semikhorn_dist.solver.model.priors import pose_priors
from semikhorn_dist.solver.model.sources import AZIMUTH, DELAY, HEIGHT, SHIFT, SPACING, SourceKind

NOT_FOUND: dict[str, Any] = {"pose": None, "given_pose": None, "clock": None}
"""The summary entry of a station of which nothing is known."""


def contradicted(known: PathMap, poses: np.ndarray) -> np.ndarray:
    """Return the indices of the stations so far from their given place or facing that the robust prior has let go."""
    priors = (prior for prior in pose_priors(known.sources, poses) if prior.field != HEIGHT)
    weights = np.min([prior.weights(known.sources.poses) for prior in priors], axis=0)
    return known.sources.stations[weights < ASSESS.let_go]


def station_lines(
    known: PathMap, hardware: Hardware, middle: np.ndarray, frame: Frame, drift: np.ndarray | None
) -> dict[int, dict[str, Any]]:
    """Return the summary entry of each station in the map of paths, in the user's frame, by its index in the job."""
    sources, clocks, poses, lines = known.sources, known.clocks, hardware.poses, {}
    owns = sources[sources.kinds == SourceKind.STATION]
    cables = owns.poses[:, DELAY] / clocks.metre + clocks.offsets[owns.stations]
    for b, pose, is_aimed, cable in zip(owns.stations, owns.poses, owns.is_aimed, cables, strict=True):
        # A row of antennas hears alike on both sides. Its front is taken to be where the samples are.
        ahead = poses[b, 2] if np.isfinite(poses[b, 2]) else np.angle((middle - pose[:2]) @ [1, 1j])
        facing = (
            np.degrees(pose[AZIMUTH] + np.copysign(np.pi / 2, np.sin(ahead - pose[AZIMUTH])) - hardware.turns[b]) % 360
        )
        learned = _place(frame, pose) | {
            "height": float(pose[HEIGHT] * frame.unit),
            "facing_deg": float(facing) if is_aimed else None,
            "virtual_anchors": int((sources.stations == b).sum()) - 1,
            "direction_shift": float(pose[SHIFT]),
            "spacing_wavelengths": float(pose[SPACING] / 2) if is_aimed else None,
        }
        if clocks.held[clocks.groups[b]]:
            learned["range_offset"] = float(pose[DELAY] * frame.unit)
        clock = None
        if np.isfinite(period := clocks.periods[b]):
            peers = cables[clocks.groups[owns.stations] == clocks.groups[b]]
            delay_ns = ((cable - peers[0] + period / 2) % period - period / 2) * 1e9 / LIGHT_M_PER_S
            clock = {"group": int(clocks.groups[b]), "shared": len(peers) > 1, "cable_delay_ns": float(delay_ns)}
            clock["drift_ns"] = 0.0 if drift is None else float(drift[:, b].std() / clocks.metre * 1e9 / LIGHT_M_PER_S)
        lines[int(b)] = {"pose": learned, "clock": clock}
    return lines


def reading_lines(known: ReadingMap, frame: Frame) -> dict[int, dict[str, Any]]:
    """Return the summary entry of each station in the map of readings. Its offset leaves out the devices' own."""
    metre, signs, lines = known.dialect.metre, known.stations.signs, {}
    lengths = [name for name in signs if KINDS[name].is_length][:1]
    for b in np.flatnonzero(np.isfinite([*signs.values()]).any(axis=0)) if signs else ():
        place, is_aimed = (
            metre * known.shared["place"][b],
            np.isfinite(signs.get(AZIMUTHS.table, np.full(b + 1, np.nan))[b]),
        )
        turn = known.shared[f"{AZIMUTHS.table} offset"][b] if is_aimed else 0.0
        pose = _place(frame, place) | {
            "height": float(place[2] * frame.unit),
            "height_deviation": float(known.deviations["place"][b, 2] * metre * frame.unit),
            "facing_deg": float(np.degrees(known.stations.facings[b] - turn) % 360) if is_aimed else None,
            "virtual_anchors": 0,
            "direction_shift": 0.0,
            "spacing_wavelengths": 0.5 if is_aimed else None,
        }
        for table, (what, unit) in product(lengths, (("offset", metre * frame.unit), ("scale", 1))):
            pose[f"range_{what}"] = float(unit * known.shared[f"{table} {what}"][b])
            pose[f"range_{what}_deviation"] = float(unit * known.deviations[f"{table} {what}"][b])
        lines[int(b)] = {"pose": pose}
    return lines


def station_heights(known: Map, count: int) -> np.ndarray:
    """Return the (station,) heights above the users' level. NaN for a station that was not found."""
    heights = np.full(count, np.nan)
    if known.paths:
        own = known.paths.sources[known.paths.sources.kinds == SourceKind.STATION]
        heights[own.stations] = own.poses[:, HEIGHT]
    elif read := known.of_readings:
        heights = read.dialect.metre * read.shared["place"][:, 2]
    return heights


def given_pose(hardware: Hardware, station: int, frame: Frame) -> dict[str, Any] | None:
    pose, facing = hardware.poses[station], np.degrees(hardware.poses[station, 2] - hardware.turns[station])
    return (
        None if np.isnan(pose[0]) else _place(frame, pose) | {"facing_deg": None if np.isnan(facing) else float(facing)}
    )


def _place(frame: Frame, pose: np.ndarray) -> dict[str, Any]:
    return dict(zip("xy", frame.outward(pose[:2]).tolist(), strict=True))
