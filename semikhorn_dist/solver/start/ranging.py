"""A start for the stations of the bias map: where their poses, their paths or their ranges put them."""

import numpy as np
from scipy.spatial.distance import cdist

from semikhorn_dist.numerics.grid import cover, nodes
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.noise import student
from semikhorn_dist.solver.model.observations import Paths, Timing
from semikhorn_dist.solver.model.sources import DELAY, HEIGHT, SourceKind, Sources
from semikhorn_dist.solver.options import BIASES, RANSAC

_CELLS = 40
"""Along each side of the grid on which a station is sought."""


def first_stations(
    paths: Paths, belief: Belief, weights: np.ndarray, links: Clocked, found: PathMap | None, before: PathMap | None
) -> tuple[Sources, np.ndarray]:
    """From the keys' first arrivals; and whether each one's place is to be held.

    A given pose is held unless the ranges clearly contradict it, which takes the stations from a round ``before``.
    """
    hardware, stations, is_held = links.hardware, [], []
    heights = hardware.poses[:, 3] - np.fmin.reduce(hardware.poses[:, 3])
    for b, timing in enumerate(np.resize(hardware.timings, len(heights))):
        (x, y), ranges = hardware.poses[b, :2], paths.lengths[:, b, 0]
        own = (
            found.sources[(found.sources.stations == b) & (found.sources.kinds == SourceKind.STATION)]
            if found
            else None
        )
        if np.isfinite(paths.directions[:, b]).any() or (timing != Timing.ABSOLUTE and np.isnan(x)):
            stations += [own] if own else []
            is_held += [True] * bool(own)
            continue
        given = Sources.of(1, b, x=x, y=y, height=BIASES.height_m[1] * hardware.metre + np.nan_to_num(heights[b]))
        if before and (earlier := before.sources[before.sources.stations == b]):
            given.poses[:, [HEIGHT, DELAY]] = earlier.poses[:, [HEIGHT, DELAY]]
        is_telling = timing == Timing.ABSOLUTE and (heard := np.isfinite(ranges)).sum() >= RANSAC.fewest_paths
        if is_telling and (np.isnan(x) or before):
            keys = ranges[heard], belief[heard], weights[heard], given.poses[0, HEIGHT]
            cells = nodes(cover(belief.positions[heard], _CELLS), _CELLS)
            scores, of_near, delays = _fits(np.vstack([cells, np.nan_to_num([x, y])]), *keys)
            if np.isnan(x) or of_near[scores.argmax()] > of_near[-1] + BIASES.slip:
                best = scores[:-1].argmax()
                given.poses[0, [0, 1, DELAY]], x = [*cells[best], delays[best]], np.nan
        if np.isfinite(given.poses).all() and np.isfinite(ranges).any():
            stations, is_held = [*stations, given], [*is_held, bool(np.isfinite(x))]
    sources = Sources.joined(*stations)
    sources.noise[:] = np.median(before.sources.noise, axis=0) if before else BIASES.first_noise
    return sources, np.array(is_held, bool)


def _fits(
    places: np.ndarray, ranges: np.ndarray, belief: Belief, weights: np.ndarray, height: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(place,): the mean log-likelihood of a station there, that of its near keys alone, and its offset by those."""
    late = ranges - np.hypot(cdist(places, belief.positions), height)
    near = ranges <= np.quantile(ranges, 0.3)
    delays, noise = np.quantile(late[:, near], 0.4, axis=1), BIASES.first_noise
    late -= delays[:, None]
    scales = noise + 8 * noise * (late > 0) * (ranges - ranges.min()) ** BIASES.exponent
    logs = np.log(student(late, scales**2 + belief.expected_error**2 / 2)[0])
    return (
        logs @ weights / weights.sum() - np.log1p(np.square(delays / noise)) / weights.sum(),
        logs[:, near].mean(axis=1),
        delays,
    )
