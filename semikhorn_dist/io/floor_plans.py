"""Floor plans, drawn under a run's maps: a picture, or a site file's walls, which also constrain the positions."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import reading
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.jobs.job import Block

log = logging.getLogger(__name__)

_KEY = "plans"
_MOST_PIXELS = 1600
"""The most pixels along a side of a picture. A report shows no more."""
_NEAR_DEG = 1.0
"""A picture whose edges lie this close to the site's longitude and latitude is placed in degrees."""


@dataclass(frozen=True)
class FloorPlan:
    """The walls or the picture of one floor, in the frame and the unit of the anchors."""

    walls: np.ndarray | None = None
    """(wall, end, 2): the x and y of both ends of each wall."""
    picture: np.ndarray | None = None
    extent: tuple[float, ...] = ()
    """The coordinates of the picture's edges: left, right, bottom, top."""
    evidence: str = ""
    """The free ground of a site file as well-known text (WKT), which the job keeps. Empty for a picture."""

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Return which of the (point, 2) positions lie on the ground that the plan shows. An empty plan covers all."""
        if self.evidence:
            ground = shapely.from_wkt(self.evidence)
        elif self.picture is not None:
            left, right, bottom, top = self.extent
            ground = shapely.box(left, bottom, right, top)
        elif self.walls is not None and len(self.walls):
            ground = shapely.MultiPoint(self.walls.reshape(-1, 2)).convex_hull
        else:
            return np.ones(len(points), bool)
        return shapely.intersects_xy(ground, *points.T)


def read_floor_plans(
    pattern: str | None, extent: str | None, floors: list[object], unit_m: float, projection: Projection | None = None
) -> list[FloorPlan]:
    """Read a plan for each floor, or a single one without floors. ``{floor}`` in the path stands for its name."""
    if pattern is None:
        if extent is not None:
            raise InputError("--floor-plan-extent places a picture. Give that with --floor-plan.")
        return []
    if "{floor}" in pattern and not floors:
        raise InputError("--floor-plan has {floor} in it, but the anchors have no floors.")
    paths = [Path(pattern.replace("{floor}", str(floor))) for floor in floors or [""]]
    plans = {path: _read(path, extent, unit_m) for path in {*paths}}
    if projection:
        plans = {path: _on_the_map(plan, path, projection) for path, plan in plans.items()}
    return [plans[path] for path in paths]


def _on_the_map(plan: FloorPlan, path: Path, projection: Projection) -> FloorPlan:
    """Project a plan whose extent is in degrees like the tables. Warn of one in metres, whose origin is unknown."""
    corners = np.reshape(plan.extent, (-1, 2)).T[:, ::-1]
    if plan.extent and np.abs(corners - (projection.latitude, projection.longitude)).max() < _NEAR_DEG:
        return replace(plan, extent=tuple(projection.to_metres(corners).T.ravel().tolist()))
    log.warning(
        f"{path} is in metres, but the tables give latitude and longitude. Its origin is taken to be their centre, at "
        f"{projection.latitude}, {projection.longitude}, with y to the north. With any other origin the plan lies "
        "askew, and its walls may push positions aside: then give the tables in the plan's x and y."
    )
    return plan


def store_plans(store: BlockStore, plans: Sequence[FloorPlan]) -> None:
    """Keep the plans in the store, for the live map and for updates."""
    arrays = {
        f"{n}-{name}": v
        for n, plan in enumerate(plans)
        for name in ("walls", "picture")
        if (v := getattr(plan, name)) is not None
    }
    if arrays:
        store[_KEY] = Block(arrays, {"extents": [[*plan.extent] for plan in plans]})


def stored_plans(store: BlockStore) -> list[FloorPlan]:
    block = store[_KEY] if _KEY in store else Block({}, {"extents": []})
    return [
        FloorPlan(block.arrays.get(f"{n}-walls"), block.arrays.get(f"{n}-picture"), tuple(edges))
        for n, edges in enumerate(block.notes["extents"])
    ]


def _read(path: Path, extent: str | None, unit_m: float) -> FloorPlan:
    if path.suffix.lower() == ".toml":
        from semikhorn_dist.io.tables.sites import read_site
        from semikhorn_dist.simulation.radio import Radio

        if extent is not None:
            raise InputError(f"{path} is a site file, which says where its walls are. Drop --floor-plan-extent.")
        floor = Radio(read_site(path)).floor
        ground = shapely.transform(floor.area - floor.solid, lambda points: points / unit_m)
        return FloorPlan(floor.walls / unit_m, evidence=ground.wkt)
    from PIL import Image

    edges = _edges(extent, path)
    with reading(path):
        try:
            with Image.open(path, formats=("PNG", "JPEG", "GIF", "BMP", "TIFF", "WEBP")) as picture:
                picture.thumbnail((_MOST_PIXELS, _MOST_PIXELS))
                return FloorPlan(None, np.asarray(picture.convert("RGBA")), edges)
        except (Image.UnidentifiedImageError, Image.DecompressionBombError) as error:
            raise InputError(f"{path} is no site file (.toml), nor a picture such as a PNG: {error}") from None


def _edges(extent: str | None, path: Path) -> tuple[float, ...]:
    try:
        left, right, bottom, top = edges = tuple(map(float, (extent or "").split(",")))
        if np.isfinite(edges).all() and left != right and bottom != top:
            return edges
    except ValueError:
        pass
    raise InputError(
        f"{path} needs the x of its left and right edges and the y of its bottom and top, as in "
        f"--floor-plan-extent 0,40,0,24{f', not {extent}' if extent else ''}."
    )
