"""The sources of all stations and where each is in sight: all that it takes to place a sample by its paths."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.numerics.grid import cover, node_at, nodes
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.geometry.likelihood import FIX, fix
from semikhorn_dist.solver.auto.geometry.sources import Records, observe, wrap

CELLS = 64
_WITNESSES = 6
_CHANCE_SIGHT = 0.02
_CLUTTER_MARGIN = 4.0
"""Unexplained paths are not spread evenly, and not independent."""
_GATE = 4.0
_BENEFIT_OF_DOUBT = 5.0
UNEXPLAINED = -1


@dataclass(frozen=True)
class Points:
    """Samples whose place is known well enough to learn from."""

    paths: Records
    """(point, station, path)."""
    positions: np.ndarray
    doubts: np.ndarray
    times: np.ndarray
    """(point, station): each link's clock, as a length. NaN where nothing tells it."""
    owners: np.ndarray
    """(point, station, path): the source that explains each path, or ``UNEXPLAINED``."""

    def __getitem__(self, which: np.ndarray) -> "Points":
        return Points(*(values[which] for values in vars(self).values()))


@dataclass(frozen=True)
class Scene:
    sources: Records
    groups: np.ndarray
    """(station,): its clock."""
    span: np.ndarray
    """(1,): how widely the lengths of unexplained paths spread."""
    grid: np.ndarray
    sight: np.ndarray
    """(node, source, 2): the chance that a source accounts there for the strongest path, and for another."""
    clutter: np.ndarray
    """(station, 2): how many unexplained paths to allow for, likewise."""
    chance: np.ndarray
    """(1,): the log evidence for each path that a wrong place may reach by chance."""

    @classmethod
    def unmapped(cls, sources: Records, groups: np.ndarray, span: float) -> Self:
        """With every source as likely as not in sight."""
        sight = np.full((CELLS**2, len(sources), 2), (0.5, 0.2), np.float32)
        return cls(
            sources,
            groups,
            np.array([span]),
            np.ones(3),
            sight,
            np.full((len(groups), 2), (2.0, 8.0)),
            np.array([-np.inf]),
        )

    def mapped(self, points: Points) -> Self:
        """With the sight and the clutter that these points bear witness to."""
        heard, grid = points.paths.share[..., 0] > 0, cover(points.positions, CELLS)
        seen = np.zeros((len(heard), len(self.sources), 2), np.float32)
        point, station, slot = np.nonzero(points.owners != UNEXPLAINED)
        seen[point, points.owners[point, station, slot], slot.clip(max=1)] = 1
        seen[..., 1] *= 1 - seen[..., 0]
        distances, witnesses = KDTree(points.positions).query(
            nodes(grid, CELLS), range(1, min(_WITNESSES, len(heard)) + 1)
        )
        weights = (1 / (distances + distances.mean(axis=1, keepdims=True) + 1e-9) ** 2).astype(np.float32)
        weights /= weights.sum(axis=1, keepdims=True)
        sight = (weights[:, None] @ seen.reshape(len(seen), -1)[witnesses]).reshape(len(weights), -1, 2)
        # Far from all witnesses, a source is as likely to be in sight as anywhere.
        remote = (1 - 1 / (1 + (distances[:, :1, None] / (6 * grid[2])) ** 2)).astype(np.float32)
        sight += remote * (seen.mean(axis=0) - sight) + np.float32(_CHANCE_SIGHT)
        left = ((points.owners == UNEXPLAINED) & (points.paths.share > 0)).sum(axis=0) / heard.sum(axis=0).clip(1)[
            :, None
        ]
        clutter = _CLUTTER_MARGIN * (0.25 + np.column_stack([left[:, 0], left[:, 1:].sum(axis=1)]))
        return replace(self, grid=grid, sight=sight, clutter=clutter)

    def update(self, prior: Belief, paths: Records) -> tuple[Belief, np.ndarray, np.ndarray]:
        """The belief after the paths, and of its best fit the (sample, station) clocks and the evidence."""
        fixes = np.zeros(prior.widths.shape, FIX)
        fixes["x"], fixes["y"], fixes["width"], fixes["evidence"] = *prior.points.transpose(2, 0, 1), prior.widths, -1e9
        times = np.empty((*prior.widths.shape, self.groups.max() + 1))
        fix(
            np.ascontiguousarray(prior.points),
            np.where(prior.weights > 0, prior.widths, 0),
            node_at(self.grid, CELLS, prior.points),
            np.ascontiguousarray(paths),
            np.ascontiguousarray(self.sources),
            self.sight,
            self.clutter,
            self.groups.astype(np.int64),
            float(self.span[0]),
            fixes,
            times,
        )
        best = np.arange(len(fixes)), (np.log(prior.weights + 1e-300) + fixes["evidence"]).argmax(axis=1)
        # Among many sources some always fit. Unless more do than by chance, a sample stays as it was.
        counts = (paths.share > 0).sum(axis=(1, 2))[:, None].clip(1)
        belief = Belief.strongest(
            np.hstack([np.stack([fixes["x"], fixes["y"]], axis=-1), prior.points]),
            np.tile(np.log(prior.weights + 1e-300), 2)
            + np.hstack([fixes["evidence"], self.chance * counts - _BENEFIT_OF_DOUBT + 0 * prior.weights]),
            np.hstack([fixes["width"], prior.widths]),
        )
        return belief, times[best][:, self.groups], fixes["evidence"][best]

    def explain(self, paths: Records, positions: np.ndarray, doubts: np.ndarray, times: np.ndarray) -> Points:
        """Give each source the path that fits it best, if any does and no other source fits that better."""
        owners, times = np.full(paths.shape, UNEXPLAINED), times.copy()
        for station in np.unique(self.sources.station):
            numbers = np.flatnonzero(self.sources.station == station)
            sources, own = self.sources[numbers], paths[:, station, :, None]
            direction, _, _, length, _, _ = observe(sources, *positions.T[..., None, None])
            turned = wrap(own.direction - direction) ** 2 / (sources.direction_noise**2 + own.direction_variance)
            late = own.length - length - times[:, station, None, None]
            late = late**2 / (sources.length_noise**2 + own.length_variance)
            misfit = np.where(np.isnan(turned) & np.isnan(late), np.inf, np.fmax(turned, 0) + np.fmax(late, 0))
            # A precise source makes the better claim, and so does a strong path.
            claim = np.log1p(misfit / 2) * 2 + np.log(sources.direction_noise * sources.length_noise)
            claim = np.where(misfit < _GATE**2, claim - np.log(own.share) / 2, np.inf)
            claim[claim > claim.min(axis=1, keepdims=True)] = np.inf
            owners[:, station] = np.where(np.isfinite(claim.min(axis=2)), numbers[claim.argmin(axis=2)], UNEXPLAINED)
        times[~((owners != UNEXPLAINED).any(axis=2) @ (self.groups[:, None] == self.groups))] = np.nan
        return Points(paths, positions, doubts, times, owners)
