"""Layouts that are good by the Cramér-Rao bound, which costs next to nothing beside a chart."""

from functools import cached_property

import numpy as np

from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.planning.layouts import hung, on_edge
from semikhorn_dist.simulation.floor import Floor, scatter
from semikhorn_dist.simulation.realism import Flaws
from semikhorn_dist.simulation.site import Mount, Site

_PLACES, _POINTS = 48, 200
_FACINGS_DEG = np.arange(0.0, 360, 45)
_STARTS, _ROUNDS = 2, 3
_STEPS = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
_TURNS_DEG = np.array([0.0, -15, 15, -30, 30])


class Geometry:
    def __init__(self, site: Site, floor: Floor) -> None:
        self._site, self._floor = site, floor

    @cached_property
    def _bound(self) -> Bound:
        """The bound for what a chart can use: no echoes under dense multipath, and no shared clock under drift."""
        site, flaws = self._site, Flaws.of(self._site)
        site = site.but(reflections=0) if flaws.scattered_share else site
        site = site.but(hardware=site.hardware.but(synchronised=False)) if flaws.clock_drift_ns else site
        return Bound(site, scatter(self._floor.ground, _POINTS, np.random.default_rng([*b"points", site.seed])))

    def well_placed(self, count: int) -> list[Site]:
        """Up to ``count`` layouts, best first, in each of which no one station can move so as to lower the bound."""
        site, floor, rng = self._site, self._floor, np.random.default_rng([*b"layouts", self._site.seed])
        places = np.vstack([floor.nearest_ground(on_edge(floor, _PLACES)[:, :2]), scatter(floor.ground, _PLACES, rng)])
        kinds = [mount.but(x=0, y=0, facing_deg=0, name=None) for mount in site.stations]
        of_kind = {kind: self._choices(kind, places, _FACINGS_DEG) for kind in set(kinds)}
        choices = [of_kind[kind] for kind in kinds]
        starts = rng.integers(len(choices[0][0]), size=(_STARTS * count, len(kinds)))
        found = dict(self._descended(choices, start) for start in starts)
        return [found[error] for error in sorted(found)[:count]]

    def polished(self, layout: Site, step_m: float) -> Site:
        """Return the layout with each station moved by up to a step and turned a little, if that lowers the bound."""
        choices = [
            self._choices(
                mount,
                self._floor.nearest_ground(step_m * _STEPS + [mount.x, mount.y]),
                self._floor.facing_deg(mount) + _TURNS_DEG,
            )
            for mount in layout.stations
        ]
        return self._descended(choices, np.zeros(len(choices), np.int64))[1]

    def _choices(self, mount: Mount, places: np.ndarray, facings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a station's candidate poses, and its Fisher information at each."""
        bound, links = self._bound, []
        for x, y in places.tolist():
            arrays = [bound.radio.array(mount.but(x=x, y=y, facing_deg=facing % 360)) for facing in facings.tolist()]
            paths = bound.trace(arrays[0])
            links += [bound.link(array, paths) for array in arrays]
        return np.array([[*place, facing] for place in places for facing in facings]), np.array(links)

    def _descended(self, choices: list[tuple[np.ndarray, np.ndarray]], chosen: np.ndarray) -> tuple[float, Site]:
        """Return the mean bound and the layout after coordinate descent: each station in turn takes its best pose."""
        poses, links = zip(*choices, strict=True)
        for b in list(range(len(choices))) * _ROUNDS:
            others = sum(own[chosen[other]] for other, own in enumerate(links) if other != b)
            chosen[b] = (errors := self._bound.errors(others + links[b]).mean(axis=1)).argmin()
        found = np.array([own[choice] for own, choice in zip(poses, chosen, strict=True)])
        return round(errors.min(), 9), hung(self._site, self._floor, found)
