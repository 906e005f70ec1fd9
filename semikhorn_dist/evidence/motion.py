"""How devices move. A velocity v changes at random, by σ in a second, and is forgotten over the time τ.

That is the integrated Ornstein-Uhlenbeck process. Over a gap t, with a = exp(-t/τ) and c = τ tanh(t/2τ),

    v' - a v ~ σ √(τ (1 - a²) / 2)        p' - p - c (v + v') ~ σ τ √(t - 2c)

Over a short gap a device keeps straight on, and over a long one it may be anywhere. σ is learned along the ground and
upwards, so a device whose height the readings do not follow keeps one height.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semikhorn_dist.evidence.terms import GAUSSIAN, Arrays, Entries, Noise, Term, Unknowns

_MEMORY_S = 100.0
"""The velocity's time constant τ, in seconds. It is long, so that a device which goes straight is not slowed down."""
COURSE_S = 10.0
"""About how long a walker or a vehicle keeps its course, and a device its height."""
_MOMENT_S = 0.01
"""Shorter gaps count as this long, so that the equations stay within double precision."""
TURNING = Noise(0.25, leeway=2.0, variety=0.5)
"""The horizontal process noise σ, in metres a second."""
_LED_TURNING = Noise(2.0)
"""The horizontal σ where odometry gives the course. It is wide, so that the course is not counted twice."""
_CLIMB = Noise(0.001, leeway=2.0, variety=0.5, first=0.1)
"""The vertical σ. Most devices keep their height."""
_LEVEL = Noise(0.3, leeway=0.5)
"""The deviation of a device's usual height from the users' level, in metres."""
_RISE = Noise(0.2, GAUSSIAN, leeway=1.0, first=3.0, least=1.0)
"""The deviation of a device's height from its usual one, in metres. Learning starts wide enough for a forklift."""
_STEADY = 1e-3
"""The drift in one second of a device's own value, such as its offset, as a fraction of that value's prior scale."""


@dataclass(frozen=True)
class Nodes:
    """The samples that are estimated together, sorted by device and time. One without a time is its own track."""

    seconds: np.ndarray
    devices: np.ndarray
    places: np.ndarray | None = None
    """While a map is learned: (node,) labels that are equal for nodes which stand close together."""
    noise_factors: np.ndarray | None = None
    """Only in the causal filter: each track's factor on the process noise σ. There, a track's first node is a sample
    that has been processed already."""

    def __len__(self) -> int:
        return len(self.seconds)

    def __getitem__(self, which: np.ndarray | slice) -> "Nodes":
        return Nodes(self.seconds[which], self.devices[which])

    @cached_property
    def gaps(self) -> np.ndarray:
        """The seconds from each node to the next, or infinity where the next is not on the same track."""
        gaps = np.diff(self.seconds)
        return np.where((np.diff(self.devices) == 0) & np.isfinite(gaps), gaps, np.inf)

    @cached_property
    def steps(self) -> np.ndarray:
        """The indices of the nodes that have a successor on their track."""
        return np.flatnonzero(np.isfinite(self.gaps))

    @cached_property
    def runs(self) -> np.ndarray:
        """The (node,) track numbers."""
        return np.append(0, np.isinf(self.gaps).cumsum())

    @cached_property
    def firsts(self) -> np.ndarray:
        """The node with which each track begins."""
        return np.flatnonzero(np.diff(self.runs, prepend=-1))

    @cached_property
    def is_new(self) -> np.ndarray:
        """A (node,) mask that is false for the nodes that the causal filter has already processed."""
        return (np.diff(self.runs, prepend=-1) == 0) | (self.noise_factors is None)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first nodes that need a prior."""
        return self.firsts[self.is_new[self.firsts]]

    def spells(self, seconds: float) -> np.ndarray:
        """Return (node,) labels that divide each track into time windows ("spells") of so many seconds."""
        ticks = np.nan_to_num(self.seconds - self.seconds[self.firsts][self.runs]) // seconds
        return np.append(0, ((np.diff(ticks) != 0) | np.isinf(self.gaps)).cumsum())

    def nearest(self, some: np.ndarray) -> np.ndarray:
        """Return, for each node, the index into ``some`` of the node that is nearest in time."""
        return np.rint(self.interpolated(some, np.arange(len(some)))).astype(np.int64)

    def interpolated(self, some: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate the ``values`` of ``some`` ascending nodes linearly in time to all. Each track needs one."""
        after = np.searchsorted(some, np.arange(len(self))).clip(max=len(some) - 1)
        before = np.where(self.runs[some[(after - 1).clip(0)]] == self.runs, (after - 1).clip(0), after)
        after = np.where(self.runs[some[after]] == self.runs, after, before)
        start, span = self.seconds[some[before]], self.seconds[some[after]] - self.seconds[some[before]]
        shares = np.where(span > 0, (self.seconds - start) / np.where(span > 0, span, 1), 1).clip(0, 1)
        return values[before] + (shares * (values[after] - values[before]).T).T

    def at(self, unknowns: Unknowns, nodes: np.ndarray, lags: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Express the positions ``lags`` seconds after these nodes on a cubic Hermite spline.

        Returns pairs of (row, 3) columns of the unknowns and their (row, 1) weights.
        """
        positions = unknowns.columns["position"]
        if "velocity" not in unknowns or not lags.any():
            return [(positions[nodes], np.ones((len(nodes), 1)))]
        velocities, gaps = (
            unknowns.columns["velocity"],
            np.pad(self.gaps, 1, constant_values=np.inf)[nodes + (lags > 0)],
        )
        others = nodes + np.where(np.isfinite(gaps), np.sign(lags), 0).astype(np.int64)
        share, lags = (np.abs(lags) / gaps.clip(_MOMENT_S)).clip(max=1)[:, None], lags[:, None]
        rise = share**2 * (3 - 2 * share)
        return [
            (positions[nodes], 1 - rise),
            (positions[others], rise),
            (velocities[nodes], lags * (1 - share) ** 2),
            (velocities[others], lags * share * (share - 1)),
        ]


def motion_unknowns(positions: np.ndarray, moves: bool) -> Arrays:
    """Return the nodes' unknowns, starting at (node, 2 or 3) ``positions``. Velocity and level need ``moves``."""
    return {"position": positions} | ({"velocity": 0 * positions, "level": positions[:, 2:]} if moves else {})


def height_terms(nodes: Nodes, unknowns: Unknowns) -> Iterator[Term]:
    heights, new = unknowns.columns["position"][:, 2:], nodes.is_new
    if "level" not in unknowns:
        yield unknowns.linear("level", _LEVEL, [(heights, 1)])
        return
    yield from steady_terms(nodes, unknowns, "level", _LEVEL)
    sizes = np.sqrt(1 + COURSE_S / np.append(np.inf, nodes.gaps.clip(_MOMENT_S)))
    entries: Entries = [(heights[new], 1), (unknowns.columns["level"][new], -1)]
    yield unknowns.linear("rise", _RISE, entries, sizes=sizes[new], only_smooths=True)


def motion_terms(nodes: Nodes, unknowns: Unknowns, is_led: np.ndarray) -> Iterator[Term]:
    """Yield the terms of the motion model. ``is_led`` is the (node,) mask of the nodes that have odometry."""
    positions, firsts, steps = unknowns.columns["position"], nodes.starts, nodes.steps
    gaps, velocities = nodes.gaps[steps, None].clip(_MOMENT_S), unknowns.columns["velocity"]
    kept, reach = np.exp(-gaps / _MEMORY_S), _MEMORY_S * np.tanh(gaps / _MEMORY_S / 2)
    ones, fresh = np.ones_like(gaps), np.ones((len(firsts), 1))
    # Three kinds of row are stacked: each track's first velocity, and the two equations of each step.
    before, after = np.concatenate([firsts, steps, steps]), np.concatenate([firsts, steps + 1, steps + 1])
    weights = [
        (positions[before], np.vstack([0 * fresh, 0 * ones, -ones])),
        (positions[after], np.vstack([0 * fresh, 0 * ones, ones])),
        (velocities[before], np.vstack([0 * fresh, -kept, -reach])),
        (velocities[after], np.vstack([fresh, ones, -reach])),
    ]
    sizes = np.sqrt(_MEMORY_S / 2 * np.vstack([fresh, 1 - kept**2, 2 * _MEMORY_S * (gaps - 2 * reach)]))[:, 0]
    led, runs = is_led[before] & is_led[after], nodes.runs[before]
    sizes *= 1 if nodes.noise_factors is None else nodes.noise_factors[runs]
    for name, noise, axes, rows in (
        ("turning", TURNING, slice(2), ~led),
        ("led turning", _LED_TURNING, slice(2), led),
        ("climb", _CLIMB, slice(2, 3), np.full(len(led), positions.shape[1] > 2)),
    ):
        if rows.any():
            entries: Entries = [(columns[rows, axes], own[rows]) for columns, own in weights]
            groups = runs[rows] if nodes.noise_factors is None else None
            yield unknowns.linear(name, noise, entries, sizes=sizes[rows], groups=groups, only_smooths=True)


def steady_terms(nodes: Nodes, unknowns: Unknowns, name: str, noise: Noise) -> Iterator[Term]:
    """Yield the priors of a device's own value, such as its offset: it is near 0, and drifts slowly along a track."""
    columns, steps = unknowns.columns[name], nodes.steps
    yield unknowns.linear(name, noise, [(columns[nodes.starts], 1)])
    drift, sizes = Noise(_STEADY * noise.scale, GAUSSIAN), np.sqrt(nodes.gaps[steps].clip(_MOMENT_S))
    yield unknowns.linear(f"{name} drift", drift, [(columns[steps + 1], 1), (columns[steps], -1)], sizes=sizes)
