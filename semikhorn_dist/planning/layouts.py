"""Ways to hang a site's stations. Each station keeps its height and its array."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial.distance import cdist

from semikhorn_dist.errors import InputError
from semikhorn_dist.simulation.floor import Floor
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.site import MOST_STATIONS, Site


def hung(site: Site, floor: Floor, poses: np.ndarray) -> Site:
    """The site with its stations at these (x, y, facing in degrees), each moved to the nearest free ground."""
    places = floor.nearest_ground(poses[:, :2])
    return site.but(
        stations=[
            mount.but(x=round(x, 3), y=round(y, 3), facing_deg=round(facing % 360, 1))
            for mount, (x, y), facing in zip(site.stations, places.tolist(), poses[:, 2].tolist(), strict=True)
        ]
    )


def along_walls(site: Site, start: float = 0.5) -> Site:
    """Space the stations evenly on the area's edge, facing inwards, from ``start`` of a step past its first corner."""
    floor = Radio(site).floor
    return hung(site, floor, on_edge(floor, len(site.stations), start))


def with_count(site: Site, count: Any) -> Site:
    """Return the site with its first ``count`` stations, or with more like the last.

    Each added one hangs on the area's edge, as far as possible from the others.
    """
    if type(count) is not int or not 1 <= count <= MOST_STATIONS:
        raise InputError(f"stations is {count!r}, but must be a count from 1 to {MOST_STATIONS}.")
    floor, mounts = Radio(site).floor, list(site.stations[:count])
    spots = on_edge(floor, 16 * count)
    while len(mounts) < count:
        farthest = cdist(spots[:, :2], [(mount.x, mount.y) for mount in mounts]).min(axis=1).argmax()
        mounts += hung(site.but(stations=mounts[-1:]), floor, spots[[farthest]]).stations
    return site.but(stations=mounts)


def on_edge(floor: Floor, count: int, start: float = 0.5) -> np.ndarray:
    """(count, 3): poses at equal steps along the area's edge, facing inwards."""
    edge = shapely.orient_polygons(floor.area).exterior
    shares = (np.arange(count) + start) / count
    here, before, after = (
        shapely.get_coordinates(edge.interpolate(shares + step, normalized=True)) for step in (0, -1e-6, 1e-6)
    )
    return np.column_stack([here, np.angle((after - before) @ [1, 1j], deg=True) + 90])
