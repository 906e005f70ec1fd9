"""Each antenna's fixed phase and gain, learned from the station's own CSI.

Whatever keeps all arrivals from being plane waves is the hardware's. A phase that grows evenly across the array cannot
be told from a direction: it shifts all directions alike, and the solver learns that shift with the station's pose.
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
"""Links that are tried as the plane wave from which an array of any shape starts."""
_CALIBRATED_BEFORE = 0.75
"""The uniformity from which runs of format versions 1 and 2 calibrated an array."""
_LOTS = 32
"""Arrays with random phases, which tell how like a plane wave anything is by chance."""
_LEVEL, _LEVEL_SPREAD = 0.95, 0.1
"""The cosine of the usual elevation, 18°, and its spread."""


@dataclass(frozen=True)
class Calibration:
    response: np.ndarray
    """(antenna,): what the CSI is divided by. All 1 for an array that needs no calibration, or gives no directions."""
    uniformity: float | None
    """Up to 1: how well the antennas agree on a sample's direction. None if that cannot be told."""
    beyond: Response | None = None
    """Filters and coupling, if any were found."""
    is_row: bool = False
    """Whether the array has the shape that was declared, or else that of an even row."""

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
        """From a station's block of measurements. That of ``paper`` holds none."""
        arrays = measured.arrays
        beyond = Response(arrays["filters"], arrays["coupling"]) if "filters" in arrays else None
        uniformity = measured.notes.get("uniformity")
        is_row = measured.notes.get("is_row", (uniformity or 0) >= _CALIBRATED_BEFORE)
        return cls(arrays.get("response", np.ones(1)), uniformity, beyond, is_row)

    @classmethod
    def learn(cls, chunks: Iterable[Moments], antennas: int, aperture: Aperture) -> Self:
        """The phases and gains. ``aperture`` may be one of several like rows."""
        first = np.arange(antennas).reshape(-1, len(aperture.places))[:, :-1]
        untouched, powers, found = np.ones(antennas, complex), [], []
        for moments in chunks if first.size > aperture.axes.shape[0] > 0 else ():
            powers.append(moments.diagonal(0).real.astype(np.float32))
            found.append(moments.steps[:, first.ravel()] if aperture.is_row else moments.arrivals)
        if sum(map(len, found)) < STATION.fewest_samples:
            return cls(untouched, None)
        # A device that stands still says the same again and again, and its echoes would pass for the hardware's.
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
    """(sample,): 1 where the strongest arrival is a plane wave, and 0 on average if the antennas have random phases."""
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
    """The phase that each pair of neighbours adds to the (link, pair) steps between them, and the uniformity."""
    trust, pairs = counts, steps.shape[1]
    for _ in range(STATION.calibration_rounds):
        pattern = np.linalg.eigh((steps.T * trust) @ steps.conj())[1][:, -1]
        pattern = np.exp(1j * np.angle(pattern * pattern.sum().conj()))
        agreement = np.abs(steps @ pattern.conj()) ** 2 / (np.square(np.abs(steps)).sum(axis=1) + 1e-30) / pairs
        trust = counts * _trust(agreement)
    return np.angle(pattern), _uniformity(agreement, 1 / pairs)


def _balance(steps: np.ndarray, counts: np.ndarray) -> float:
    """How well the worst pair follows the others, against the best. Echoes spoil all alike, and a wrong shape some."""
    steps = steps * np.sqrt(counts / (np.square(np.abs(steps)).sum(axis=1) + 1e-30))[:, None]
    steps = steps / (np.linalg.norm(steps, axis=0) + 1e-30)
    shares = np.abs(np.linalg.eigh(steps.T @ steps.conj())[1][:, -1])
    return float(shares.min() / shares.max())


def _of_any_shape(arrivals: np.ndarray, counts: np.ndarray, aperture: Aperture) -> tuple[np.ndarray, float]:
    """The phases of the antennas, from (link, antenna) values, and the uniformity.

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
    """Of the directions ``found``, which must be brought within the beams where they do not repeat."""
    uneven = np.isnan(aperture.steps)
    if uneven.sum() < 2 or np.linalg.norm(aperture.axes[uneven, :2]) ** 2 < 1.5:
        return np.quantile(found, [0.05, 0.95], axis=0).mean(axis=0) * uneven
    # The array spans the level plane, so they lie near a circle.
    radii = np.linalg.norm((found - candidates[:, None])[..., uneven], axis=2)
    return candidates[np.log1p(np.square((radii - _LEVEL) / _LEVEL_SPREAD)).sum(axis=1).argmin()] * uneven


def _trust(agreement: np.ndarray) -> np.ndarray:
    """Links with one clear path tell the most."""
    return 1 / (1 - agreement + np.quantile(1 - agreement, 0.1) + 1e-6) ** 2


def _uniformity(agreement: np.ndarray, chance: float) -> float:
    return float((np.quantile(agreement, 0.75) - chance) / (1 - chance + 1e-9))
