"""Anchors and poses, in the forms that the library takes."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import METRES
from semikhorn_dist.io.limits import MOST
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.tables.points import looks_like_degrees, read_points, read_poses, unit_in_metres
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.library.frames import as_points, as_poses

Known = ArrayLike | Anchors | None
GivenPoses = ArrayLike | Poses | str | os.PathLike[str] | None


@dataclass(frozen=True)
class TableAnchors(Anchors):
    """Anchors with the frame of the table that they come from."""

    projection: Projection | None = None
    """The projection to metres, if the table gave latitude and longitude."""
    unit: str | None = None
    one_based: bool = False


def read_anchors(
    path: str | os.PathLike[str], samples: int | Dataset | None = None, *, one_based: bool = False
) -> TableAnchors:
    """Read a table of surveyed positions, as ``--anchors`` does. Latitudes and longitudes become metres.

    Parameters
    ----------
    path : path
        A CSV or Excel file.
    samples : int or Dataset, optional
        The number of samples, against which the table is checked. A survey by time needs the dataset itself.
    one_based : bool
        Whether the table counts samples from 1.

    Returns
    -------
    Anchors

    Examples
    --------
    >>> from pathlib import Path
    >>> import semikhorn_dist as sk
    >>> _ = Path("anchors.csv").write_text("sample,x,y\\n0,0,0\\n40,12.5,0\\n75,3,8")
    >>> sk.read_anchors("anchors.csv").samples.tolist()
    [0, 40, 75]
    """
    points = read_points(path, samples or MOST["samples"], one_based=one_based)
    own = points.as_anchors(path)
    return TableAnchors(
        own.samples, own.positions, points.projection, points.unit, one_based, z=own.z, floors=own.floors
    )


def anchors_of(y: Known, samples: int) -> Anchors:
    if y is None:
        return Anchors.none()
    if isinstance(y, Anchors):
        z, floors = None if y.z is None else _numbers(y.z), None if y.floors is None else _floors(y.floors)
        return Anchors(np.asarray(y.samples), _numbers(y.positions), z=z, floors=floors)
    positions = _numbers(as_points(y, ("x", "y")))
    if positions.shape != (samples, 2):
        raise InputError(f"y has shape {positions.shape}, but needs {(samples, 2)}, with NaN for non-anchors.")
    known = np.flatnonzero(~np.isnan(positions).all(axis=1))
    return Anchors(known, positions[known])


def poses_of(given: GivenPoses, dataset: Dataset, y: Known) -> tuple[Poses | None, Projection | None, float | None]:
    """Return the poses, and the projection and the unit in metres that they share with the anchors, if any."""
    frame = y if isinstance(y, TableAnchors) else TableAnchors(np.empty(0), np.empty(0))
    names = [station.name for station in dataset.stations]
    if not isinstance(given, str | os.PathLike):
        poses = None if given is None else Poses.of(as_poses(given, names), len(names))
        return poses, frame.projection, unit_in_metres(frame.unit, frame.projection)
    table = read_poses(given, names, one_based=frame.one_based, projection=frame.projection, unit=frame.unit)
    if y is not None and table.projection != frame.projection:
        raise InputError(f"Only one of {given} and the anchors gives latitude and longitude. Use the same in both.")
    return table.as_poses(), table.projection, unit_in_metres(frame.unit or table.unit, table.projection)


def in_frame(anchors: Anchors, given: Known, record: FitRecord) -> TableAnchors:
    """Convert an update's ``anchors`` to the fit's frame and unit, from those of ``given``, their original form."""
    table = given if isinstance(given, TableAnchors) else TableAnchors(np.empty(0), np.empty(0), record.projection)
    if bool(table.projection) != bool(record.projection):
        raise InputError("Only one of the new anchors and the fit has latitude and longitude. Use the same in both.")
    scale = METRES[table.unit] / METRES[record.unit] if table.unit and record.unit else 1
    positions, z = scale * anchors.positions, None if anchors.z is None else scale * anchors.z
    if table.projection and record.projection and table.projection != record.projection:
        positions = record.projection.to_metres(table.projection.to_degrees(anchors.positions))
    frame = record.projection, record.unit, table.one_based
    return TableAnchors(anchors.samples, positions, *frame, z=z, floors=anchors.floors)


def doubts(anchors: Anchors) -> Iterator[str]:
    if looks_like_degrees(anchors.positions):
        yield (
            "The anchors look like degrees of latitude and longitude, but are taken as lengths, which distorts the "
            "chart. Project them to metres, as read_anchors does with columns called latitude and longitude."
        )


def _floors(values: ArrayLike) -> np.ndarray:
    floors = np.array(np.asarray(values).tolist())
    if floors.dtype.kind == "f" and np.isfinite(floors).all() and (floors % 1 == 0).all():
        return floors.astype(np.int64)
    if floors.dtype.kind not in "iuU":
        raise InputError("The anchors' floors must be whole numbers or names, and every anchor needs one.")
    return floors


def _numbers(values: ArrayLike) -> np.ndarray:
    """Convert values to floats, with NaN for masked ones."""
    try:
        return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"y must hold numbers, with NaN for non-anchors: {error}.") from None
