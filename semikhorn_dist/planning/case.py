"""One simulated run: a site, a survey of it, and the settings with which it is charted."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.digests import digest
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.config import settings_in
from semikhorn_dist.io.tables.keys import by_name
from semikhorn_dist.parts.method import Codes, Method
from semikhorn_dist.planning.layouts import along_walls, with_count
from semikhorn_dist.settings import Settings
from semikhorn_dist.simulation.site import Count, Hardware, Mount, Number, Site, Table

_LLOYD_STEPS = 10


class Survey(Table):
    """How a simulated site is surveyed: which samples become anchors, and whether the poses are known."""

    anchor_fraction: Number = Field(default=0.14, gt=0, lt=1)
    anchors: Count | None = Field(default=None, ge=0)
    """The number of anchors, in place of ``anchor_fraction``."""
    survey: Literal["random", "spread", "walk"] = "random"
    """Whether the anchors are random samples, samples spread evenly over the floor, or the start of the first walk."""
    anchor_error_m: Number = Field(default=0.0, ge=0, le=1e6)
    """The standard deviation of each surveyed coordinate."""
    known_poses: bool = False
    """Whether the fit is told where the stations hang and how they face."""

    def count(self, site: Site) -> int:
        count = max(1, round(self.anchor_fraction * site.users)) if self.anchors is None else self.anchors
        if count >= site.users:
            raise InputError(f"{count} anchors leave none of the {site.users} samples (users) to be placed.")
        if self.survey == "walk" and not site.tracks:
            raise InputError("survey is 'walk', but nobody walks. Set tracks in the site file.")
        return count

    def among(self, places: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Choose ``count`` of the (place, 2) ``places``. Return their indices, and positions with survey errors."""
        rng = np.random.default_rng([*b"survey", seed])
        chosen = np.arange(count) if self.survey == "walk" else rng.permutation(len(places))[:count]
        chosen = np.sort(_spread(places, chosen) if self.survey == "spread" and count else chosen)
        return chosen, places[chosen] + rng.normal(scale=self.anchor_error_m, size=(count, 2))

    def taken(self, site: Site, dataset: Dataset) -> tuple[Anchors, Poses | None]:
        (truth, z), count = np.hsplit(np.asarray(dataset.positions), [2]), self.count(site)
        samples, surveyed = self.among(truth, count, site.seed)
        anchors = Anchors(samples, surveyed, z=z[samples, 0] if z.size else None)
        places, facing = np.asarray(dataset.station_positions), np.asarray(dataset.station_azimuths_deg) - 90
        return anchors, Poses(np.arange(len(places)), places, facing % 360) if self.known_poses else None


_OWNERS: dict[str, list[str]] = {
    "site": [*(key for key in Site.model_fields if key not in ("seed", "hardware")), "layout"],
    "hardware": list(Hardware.model_fields),
    "stations": [key for key in Mount.model_fields if key != "name"],
    "settings": [key for key in Settings.model_fields if key != "seed"],
    "survey": list(Survey.model_fields),
}
OWNER = {key: owner for owner, keys in _OWNERS.items() for key in keys}


@dataclass(frozen=True)
class Case:
    site: Site
    settings: Settings
    survey: Survey
    code: Codes = field(default_factory=dict, compare=False)
    """The code of the parts that the settings name, as far as it has been read."""

    @cached_property
    def method(self) -> Method:
        return Method(self.settings, self.code)

    def check(self) -> None:
        """Refuse a case whose method is invalid, or whose chart would have no scale and so no error to measure."""
        self.method.check()
        if not self.survey.count(self.site) and not (self.survey.known_poses and self.method.traits.uses_poses):
            raise InputError("Without anchors a chart has no scale, and so no error. Add anchors, or known_poses.")

    @cached_property
    def key(self) -> str:
        """A digest of all that the outcome depends on."""
        scene = Path(self.site.scene or "")
        own = [code.fingerprint for code in self.method.code.values() if not code.is_built_in]
        return digest(self.identity, scene.read_bytes().hex() if scene.is_file() else None, *own)

    @property
    def identity(self) -> dict[str, str]:
        """The digests that a folder's earlier work must match. Defaults are left out, so a new key changes nothing."""
        return {
            name: digest(getattr(self, name).model_dump(exclude_defaults=True))
            for name in ("site", "settings", "survey")
        }

    def reseeded(self, step: int) -> Self:
        """The same case with other users, faults, noise and anchors."""
        settings = self.settings.model_copy(update={"seed": (self.settings.seed + step) % 2**32})
        return replace(self, site=self.site.but(seed=(self.site.seed + step) % 2**32), settings=settings)

    def with_values(self, values: dict[str, Any]) -> Self:
        """The case with other values for keys of the site, the hardware, the stations, the settings or the survey."""
        case = self
        for key in sorted(values, key=_turn):
            case = case._changed(key, values[key])
        return case

    def _changed(self, key: str, value: Any) -> Self:
        name, station = parse_key(key)
        site, owner = self.site, OWNER[name]
        if owner == "settings":
            method = Method(
                Settings.checked(**self.settings.model_dump() | settings_in({name: value}, Path())), self.code
            )
            return replace(self, settings=method.settings, code=method.code)
        if owner == "survey":
            return replace(self, survey=self.survey.but(**{name: value}))
        if owner == "hardware":
            site = site.but(hardware=site.hardware.but(**{name: value}))
        elif owner == "stations":
            if station is not None and station >= len(site.stations):
                raise InputError(f"{key} names station {station}, but they run from 0 to {len(site.stations) - 1}.")
            mounts = [m.but(**{name: value}) if station in (None, b) else m for b, m in enumerate(site.stations)]
            site = site.but(stations=mounts)
        elif name == "stations":
            site = with_count(site, value)
        elif name == "layout":
            if value not in ("given", "walls"):
                raise InputError(f"layout is {value!r}, but must be 'given' or 'walls'.")
            site = along_walls(site) if value == "walls" else site
        else:
            site = site.but(**{name: value})
        return replace(self, site=site)


def parse_key(key: str) -> tuple[str, int | None]:
    """Split a key such as stations.2.x into its name and the station's number, which is None if it names none."""
    table, _, last = key.rpartition(".")
    if last.strip().lower() == "seed":
        raise InputError("The seed is not varied like a key. Give --seeds.")
    (name,) = by_name({last: None}, list(OWNER))
    station = re.fullmatch(r"stations\.([0-9]{1,9})", table)
    if (table := "stations" if station else table) not in ("", OWNER[name]):
        raise InputError(f"{name} is no key of {table!r}. Write {name}, or {OWNER[name]}.{name}.")
    return name, int(station[1]) if station else None


def _turn(key: str) -> tuple[int, bool]:
    """Return a sort key for applying changes: the floor, the number of stations, their layout, then their own keys.

    A key for all stations comes before one for a single station.
    """
    name, station = parse_key(key)
    return {"stations": 1, "layout": 2}.get(name, 3 * (OWNER[name] == "stations")), station is not None


def _spread(points: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Spread the chosen samples evenly over the points by Lloyd's algorithm, and return the new choice."""
    for _ in range(_LLOYD_STEPS):
        nearest = KDTree(points[samples]).query(points)[1]
        nearest[samples] = np.arange(len(samples))
        middles = np.column_stack([np.bincount(nearest, along) for along in points.T]) / np.bincount(nearest)[:, None]
        order = np.lexsort((np.linalg.norm(points - middles[nearest], axis=1), nearest))
        samples = order[np.searchsorted(nearest[order], np.arange(len(samples)))]
    return samples
