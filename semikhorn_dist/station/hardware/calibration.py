"""Each antenna's fixed phase and gain, learned from the station's own CSI.

Any deviation from plane waves that all arrivals share is put down to the hardware. A linear phase ramp across the array
cannot be told from a direction: it shifts all directions alike, and the solver learns that shift with the pose.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.compression import balanced
from semikhorn_dist.station.hardware.response import Response
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.moments import Moments

_REFERENCES = 8
"""The number of links that are tried as the reference plane wave, to start the calibration of an array of any shape."""
_CALIBRATED_BEFORE = 0.75
"""The uniformity from which runs of format versions 1 and 2 calibrated an array."""
_LOTS = 32
"""The number of random-phase vectors that estimate how much a signal resembles a plane wave by chance."""
_LEVEL, _LEVEL_SPREAD = 0.95, 0.1
"""The cosine of the usual elevation, 18°, and its spread."""


@dataclass(frozen=True)
class Calibration:
    response: np.ndarray
    """(antenna,): what the CSI is divided by. All 1 for an array that needs no calibration, or gives no directions."""
    uniformity: float | None
    """How well the antennas agree on a sample's direction, up to 1. None if that cannot be estimated."""
    beyond: Response | None = None
    """The antennas' filters and mutual coupling, if any were found."""
    is_row: bool = False
    """Whether the array behaves as its declared shape should or, if none was declared, as a uniform linear array."""

    @property
    def is_sound(self) -> bool:
        """Whether the array was shown to need no calibration. One that could not be tested may still need it."""
        return self.is_row and bool((self.response == 1).all())

    @property
    def gives_directions(self) -> bool:
        return self.uniformity is None or self.uniformity > STATION.no_row

    def to_block(self) -> Block:
        return Block(
            {"response": self.response} | (vars(self.beyond) if self.beyond else {}),
            {"uniformity": self.uniformity, "is_row": self.is_row},
        )

    @classmethod
    def of(cls, measured: Block) -> Self:
        """Read the calibration from a station's block of measurements. Under the method ``paper``, that holds none."""
        arrays = measured.arrays
        beyond = Response(arrays["filters"], arrays["coupling"]) if "filters" in arrays else None
        uniformity = measured.notes.get("uniformity")
        is_row = measured.notes.get("is_row", (uniformity or 0) >= _CALIBRATED_BEFORE)
        return cls(arrays.get("response", np.ones(1)), uniformity, beyond, is_row)

    @classmethod
    def learn(cls, chunks: Iterable[Moments], antennas: int, aperture: Aperture) -> Self:
        """Learn the antennas' phases and gains. ``aperture`` may describe one of several identical rows."""
        first = np.arange(antennas).reshape(-1, len(aperture.places))[:, :-1]
        untouched, powers, found = np.ones(antennas, complex), [], []
        for moments in chunks if first.size > aperture.axes.shape[0] > 0 else ():
            powers.append(moments.diagonal(0).real.astype(np.float32))
            found.append(moments.steps[:, first.ravel()] if aperture.is_row else moments.arrivals)
        if sum(map(len, found)) < STATION.fewest_samples:
            return cls(untouched, None)
        # Down-weight repeated directions. A stationary device's echoes would otherwise pass for hardware errors.
        links = np.concatenate(found)
        step = links[:, 0] if aperture.is_row else links[:, 1] * links[:, 0].conj()
        counts = balanced(np.floor(np.angle(step) / STATION.tolerated))
        if (gains := counts @ np.concatenate(powers)).min() < 1e-6 * gains.max():
            return cls(untouched, None)
        gains = np.sqrt(gains / gains.mean())
        if aperture.is_row:
            steps, uniformity = _of_rows(links := links / (gains[first] * gains[first + 1]).ravel(), counts)
            balance = _balance(links, counts)
            phases, worst = np.pad(steps.reshape(first.shape).cumsum(axis=1), ((0, 0), (1, 0))).ravel(), np.abs(steps)
        else:
            phases, uniformity = _of_any_shape(links / gains, counts, aperture)
            worst, balance = np.abs(phases), 1.0
        is_sound = max(worst.max(), np.abs(gains - 1).max()) < STATION.tolerated
        response = untouched if is_sound or uniformity <= STATION.no_row else gains * np.exp(1j * phases)
        return cls(response, uniformity, None, uniformity >= STATION.uniform and balance >= STATION.balanced)


def evenness(moments: Moments) -> np.ndarray:
    """Return (sample,) scores: 1 where the strongest arrival is a plane wave, and 0 on average for random phases."""
    aperture = moments.aperture
    if aperture.is_row:
        steps = moments.steps[:, np.arange(moments.antennas).reshape(-1, len(aperture.places))[:, :-1].ravel()]
        agreement = np.abs(steps.sum(axis=1)) ** 2 / (np.square(np.abs(steps)).sum(axis=1) + 1e-30)
        return (agreement - 1) / (steps.shape[1] - 1)
    waves = aperture.steering(aperture.beams).conj().T
    lots = np.exp(2j * np.pi * np.random.default_rng(0).random((_LOTS, moments.antennas)))
    found, chance = (
        np.square(np.abs(each @ waves)).max(axis=1) / np.square(np.abs(each)).sum(axis=1) / moments.antennas
        for each in (moments.arrivals, lots)
    )
    return (found - chance.mean()) / (1 - chance.mean() + 1e-9)


def _of_rows(steps: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the phase error of each pair of adjacent antennas, and the uniformity, from (link, pair) phase steps."""
    trust, pairs = counts, steps.shape[1]
    for _ in range(STATION.calibration_rounds):
        pattern = np.linalg.eigh((steps.T * trust) @ steps.conj())[1][:, -1]
        pattern = np.exp(1j * np.angle(pattern * pattern.sum().conj()))
        agreement = np.abs(steps @ pattern.conj()) ** 2 / (np.square(np.abs(steps)).sum(axis=1) + 1e-30) / pairs
        trust = counts * _trust(agreement)
    return np.angle(pattern), _uniformity(agreement, 1 / pairs)


def _balance(steps: np.ndarray, counts: np.ndarray) -> float:
    """Return the ratio of the worst to the best antenna pair's agreement with the others.

    Multipath degrades all pairs alike, whereas a wrong array shape degrades only some.
    """
    steps = steps * np.sqrt(counts / (np.square(np.abs(steps)).sum(axis=1) + 1e-30))[:, None]
    steps = steps / (np.linalg.norm(steps, axis=0) + 1e-30)
    shares = np.abs(np.linalg.eigh(steps.T @ steps.conj())[1][:, -1])
    return float(shares.min() / shares.max())


def _of_any_shape(arrivals: np.ndarray, counts: np.ndarray, aperture: Aperture) -> tuple[np.ndarray, float]:
    """Return the antennas' phase errors and the uniformity, from (link, antenna) arrivals at an array of any shape.

    One plane wave divided by another is a plane wave, and free of the hardware. So a clear link serves as the first
    calibration, which all links then refine.
    """
    arrivals = arrivals / np.linalg.norm(arrivals, axis=1, keepdims=True)
    clearest = np.argsort(np.abs(arrivals).std(axis=1), kind="stable")
    marks = np.linspace(0, counts.sum(), STATION.response_links, endpoint=False)
    arrivals = arrivals[clearest[np.unique(np.searchsorted(counts[clearest].cumsum(), marks))]]
    directions = aperture.grid(reach=2, fineness=6 if len(aperture.axes) < 3 else 3)
    waves = aperture.steering(directions) / np.sqrt(arrivals.shape[1])

    def aligned(phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each link's best direction, and its gain there."""
        gains = (arrivals * np.exp(-1j * phases)).astype(np.complex64) @ waves.conj().T.astype(np.complex64)
        best = np.abs(gains).argmax(axis=1)
        return best, gains[np.arange(len(best)), best]

    phases = max(np.angle(arrivals[:_REFERENCES]), key=lambda each: np.abs(aligned(each)[1]).sum())
    for _ in range(3 * STATION.calibration_rounds):
        best, gains = aligned(phases)
        phases = np.angle((_trust(np.abs(gains) ** 2) * gains.conj()) @ (arrivals * waves[best].conj()))
    agreement = np.abs(gains) ** 2
    chance = np.quantile(np.abs(aligned(np.random.default_rng(0).uniform(0, 2 * np.pi, arrivals.shape))[1]) ** 2, 0.5)
    if np.abs(aligned(0 * phases)[1]).sum() >= (1 - STATION.tolerated**2) * np.abs(gains).sum():
        return 0 * phases, _uniformity(agreement, float(chance))
    centre = _centre(directions[best], directions, aperture)
    return phases + np.angle(aperture.steering(centre)), _uniformity(agreement, float(chance))


def _centre(found: np.ndarray, candidates: np.ndarray, aperture: Aperture) -> np.ndarray:
    """Return the centre of the directions ``found``, along the axes on which directions are not periodic.

    Subtracting it brings the directions within the range of the beams.
    """
    uneven = np.isnan(aperture.steps)
    if uneven.sum() < 2 or np.linalg.norm(aperture.axes[uneven, :2]) ** 2 < 1.5:
        return np.quantile(found, [0.05, 0.95], axis=0).mean(axis=0) * uneven
    # The array spans the horizontal plane, so the directions lie near a circle.
    radii = np.linalg.norm((found - candidates[:, None])[..., uneven], axis=2)
    return candidates[np.log1p(np.square((radii - _LEVEL) / _LEVEL_SPREAD)).sum(axis=1).argmin()] * uneven


def _trust(agreement: np.ndarray) -> np.ndarray:
    """Return a weight for each link, which is highest for links with one clear path."""
    return 1 / (1 - agreement + np.quantile(1 - agreement, 0.1) + 1e-6) ** 2


def _uniformity(agreement: np.ndarray, chance: float) -> float:
    return float((np.quantile(agreement, 0.75) - chance) / (1 - chance + 1e-9))
