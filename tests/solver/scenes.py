"""A small world of sources and samples that follows the model exactly, and finite differences."""

import numpy as np

from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.maps import PathMap
from semikhorn_dist.solver.model.observations import Hardware, Paths
from semikhorn_dist.solver.model.sources import Source, SourceKind, Sources, observe

NOISE = 0.01


def differences(function, at, step=1e-6):
    """The Jacobian by central differences, with the unknowns last."""
    moves = step * np.eye(at.size).reshape(-1, *at.shape)
    return np.stack([(np.asarray(function(at + h)) - np.asarray(function(at - h))) / (2 * step) for h in moves], -1)


def exact_world(samples=30, groups=(0, 0, 1), seed=0, heights=0.0):
    """The map, the hardware, the paths and the positions. Each station has an image and an edge, in that order."""
    rng, parts = np.random.default_rng(seed), []
    for b, (x, y) in enumerate([(-1.5, -1.2), (1.4, -1.3), (0.1, 1.6)]):
        shared = {"height": 0.2, "direction_noise": NOISE, "length_noise": NOISE}
        array = shared | {"spacing": 1, "shift": 0.1 * b, "delay": 0.2 * b}
        facing = np.arctan2(-y, -x)
        parts += [
            Sources.of(1, b, x=x, y=y, azimuth=facing + 1.5, **array),
            Sources.of(1, b, SourceKind.IMAGE, x=2.5 * x, y=1.5 * y, azimuth=facing + 2.2, **array),
            Sources.of(1, b, SourceKind.EDGE, x=-y, y=x, shift=0.7, delay=3, **shared),
        ]
    sources, groups, positions = Sources.joined(*parts), np.array(groups), rng.uniform(-1, 1, (samples, 2))
    view = observe(Source(*sources.table.T), positions[:, :1], positions[:, 1:], np.reshape(heights, (-1, 1)))
    clocks = rng.normal(size=(samples, 3))[:, groups[sources.stations]]
    measured = np.stack([view.direction, view.length + clocks], -1) + rng.normal(0, NOISE, (samples, 9, 2))
    values = np.concatenate([measured, np.broadcast_to([1e-5, 1e-5, 0.3, 1, 0, np.nan], (samples, 9, 6))], -1)
    known = PathMap.unmapped(sources, Clocks(groups, np.full(3, np.nan), np.zeros(3), np.ones(3), 1.0), 8.0)
    hardware = Hardware(
        np.zeros(3, bool),
        np.ones(3),
        np.zeros(3),
        np.zeros(3, bool),
        *np.ones((3, 3)),
        np.full((3, 4), np.nan),
        np.arange(3),
        1.0,
        True,
    )
    return known, hardware, Paths(values.reshape(samples, 3, 3, 8).astype(np.float32)), positions
