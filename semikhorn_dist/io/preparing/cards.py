"""Detect the artefacts that Wi-Fi cards and senders leave in CSI, from some heard samples (sample, antenna, tone).

A channel's phase changes by about as much from each tone to the next. A break at the same tone in every sample comes
from the card, and can be undone. Artefacts that differ from packet to packet cannot, and are only reported.
"""

from collections.abc import Iterator

import numpy as np

from semikhorn_dist.io.preparing.junk_tones import FEWEST_SAMPLES, FEWEST_TONES, STEADY, turns_of, unit

_NULL = 0.1
"""The share of the median tone's amplitude under which a tone carries nothing."""
_FADED = 0.5
"""The share of the median tone's amplitude under which a tone may lie in a fade, where any channel's phase jumps."""
_WIDEST_GAP = 4.5
"""The widest gap, in tone spacings, across which the phase can be predicted. Wi-Fi leaves four around its centre."""
_SLACK = np.radians(20)
"""The angle by which a phase step may miss a whole number of quarter turns."""
_CHANCE = 4.0
"""A threshold in standard deviations of a mean of random phasors. Chance exceeds it once in ten million times."""
_SHIFTS_S = 1e-9 * np.array([50, 100, 150, 200, 400, 600])
"""The cyclic shifts between the antennas of a sender in 802.11n and ac."""
_TWIN = 0.35
"""The depth of ripple over the band that shows a delayed copy (twin) of each path. One of equal power gives 0.5."""
_CELLS = 3
"""The least shift, in delay resolution cells, at which a twin can be told from the channel's own delay spread."""
_FEW_TAPS, _THEIR_POWER = 1 / 8, 0.7
"""Values are taken for an impulse response if the loudest ``_FEW_TAPS`` of them hold ``_THEIR_POWER`` of the power.
That share of real taps holds over 0.9, and of tones or snapshots under 0.4.
"""


def is_dc_first(csi: np.ndarray, hertz: np.ndarray) -> bool:
    """Whether the tones are in FFT order: the phase breaks in the middle, and runs on from the last to the first."""
    tones, gaps = _live(csi), np.diff(hertz)
    middle = int(np.searchsorted(tones, (len(hertz) + 1) // 2))
    if not (0 < middle < len(tones) and gaps.min() > 0.9 * gaps.max() > 0):
        return False
    links = _links(csi[..., np.append(tones, tones[0])], np.append(tones, tones[0] + len(hertz)))
    usual = np.median(np.abs(links))
    return bool(usual > STEADY and links[middle - 1].real < usual / 2 and links[-1].real > STEADY * usual)


def quarter_steps(csi: np.ndarray, hertz: np.ndarray) -> tuple[int, ...]:
    """Return the quarter turns by which each tone's phase is ahead of the lowest tone's. Empty if none is."""
    tones = _live(csi)
    tones = tones[np.argsort(hertz[tones], kind="stable")]
    if not len(tones) or (gaps := np.diff(hertz[tones])).min() <= 0:
        return ()
    links, levels = _links(csi[..., tones], hertz[tones]), _levels(csi[..., tones])
    usual, quarters = np.median(np.abs(links)), np.rint(np.angle(links) / (np.pi / 2)).astype(int)
    is_step = (np.abs(np.angle(links * 1j**-quarters)) < _SLACK) & (np.abs(links) > STEADY * usual)
    is_step &= (np.minimum(levels[1:], levels[:-1]) > _FADED) & (gaps < _WIDEST_GAP * np.median(gaps))
    # A single odd tone gives two steps in a row, there and back, which do not count.
    is_step &= np.convolve(quarters != 0, [1, 1, 1], "same") == 1
    if usual < STEADY or not (steps := quarters * is_step).any():
        return ()
    return tuple((((hertz[:, None] >= hertz[tones[1:]]) @ steps) % 4).tolist())


def roughness(csi: np.ndarray) -> float:
    """Score how unevenly the phase changes from tone to tone. Of two versions of the same CSI, the lower is better."""
    return -float(np.abs(unit(turns_of(csi)).sum(axis=1)).sum())


def flaws_of(csi: np.ndarray, hertz: np.ndarray | None) -> Iterator[str]:
    if len(csi) < FEWEST_SAMPLES:
        return
    first: dict[bytes, int] = {}
    twins = [(first.setdefault(own.tobytes(), m), m) for m, own in enumerate(csi.swapaxes(0, 1)) if own.any()]
    if pair := next(((a, b) for a, b in twins if a != b), None):
        yield (
            f"the antennas {pair[0]} and {pair[1]} hold the same values, so directions are wrong and the positions "
            "less accurate. Check how the array was put together, or leave one out."
        )
    if csi.imag.any() and _jump_by_quarters(csi):
        yield (
            "the antennas' phases jump by quarter turns from packet to packet, as an Intel 5300's do at 2.4 GHz. No "
            "direction can be measured, so the positions are less accurate. Record at 5 GHz. Strong echoes can hide "
            "this, so suspect all stations with such a card."
        )
    if hertz is None and _are_taps(csi):
        yield (
            "nearly all the power lies in a few snapshots, as in the taps of an impulse response. Their delays go "
            "unused, so the positions are less accurate. Give them as cir with tap_seconds (--cir, --tap-seconds)."
        )
    if hertz is not None and (shift := _cyclic_shift(csi, hertz)):
        yield (
            f"each path has a twin {1e9 * shift:.0f} ns from it, as when a sender shifts one stream over several "
            "antennas. Delays are then ambiguous, and the positions less accurate. Send from one antenna."
        )


def _levels(csi: np.ndarray) -> np.ndarray:
    """Return each tone's median amplitude, relative to that of the median tone."""
    levels = np.median(np.linalg.norm(csi, axis=1) / np.linalg.norm(csi, axis=(1, 2))[:, None].clip(1e-300), axis=0)
    return levels / np.median(levels).clip(1e-300)


def _live(csi: np.ndarray) -> np.ndarray:
    """The tones that carry a channel, or none if there is too little to judge."""
    tones = np.flatnonzero(_levels(csi) > _NULL)
    return tones if len(csi) >= FEWEST_SAMPLES and len(tones) >= FEWEST_TONES and csi.imag.any() else tones[:0]


def _links(csi: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the mean phasor of the phase step from each tone to the next, less what the sample's delay explains."""
    turns, gaps = turns_of(csi), np.diff(places)
    gaps = gaps / np.quantile(gaps, 0.5, method="lower")
    slopes = np.angle(turns[:, np.abs(gaps - 1) < 0.1].sum(axis=1, keepdims=True))
    return (unit(turns) * np.exp(-1j * slopes * gaps)).mean(axis=0)


def _jump_by_quarters(csi: np.ndarray) -> bool:
    """Whether the antennas' phases jump by quarter turns: they are steady only when multiplied by four.

    Phase differences between antennas should hold from one packet to the next, and a plane wave makes them equal along
    a row.
    """
    steps = unit((csi[:, 1:] * csi[:, :-1].conj()).sum(axis=2))
    bends = steps[:, 1:] * steps[:, :-1].conj()

    def held(phasors: np.ndarray) -> float:
        return float(np.abs(phasors.mean(axis=0)).mean()) if phasors.size else 0.0

    changes = [each[1:] * each[:-1].conj() for each in (steps, bends)]
    once, fourfold = max(map(held, (*changes, bends))), max(held(changes[0] ** 4), held(bends**4))
    return fourfold > max(2 * once, _CHANCE / np.sqrt(len(csi)))


def _are_taps(csi: np.ndarray) -> bool:
    """Whether the last axis looks like the taps of an impulse response, with most power in a few of them.

    Real taps hold at least noise, so snapshots that are mostly zeros are padding instead.
    """
    power = np.sort(np.square(np.abs(csi)).sum(axis=1), axis=1)
    if power.shape[1] < FEWEST_TONES or not csi.imag.any() or not np.median(power):
        return False
    loudest = power[:, -int(_FEW_TAPS * power.shape[1]) :].sum(axis=1)
    return bool(np.median(loudest / power.sum(axis=1).clip(1e-300)) > _THEIR_POWER)


def _cyclic_shift(csi: np.ndarray, hertz: np.ndarray) -> float:
    """Return the sender's cyclic shift in seconds, found from the ripple in power over the band, or 0 for none."""
    if len(hertz) < FEWEST_TONES:
        return 0
    power = np.square(np.abs(csi)).sum(axis=1)
    ripple = power / power.sum(axis=1, keepdims=True).clip(1e-300) - 1 / len(hertz)
    turns = np.exp(2j * np.pi * (hertz - hertz.min())[:, None] * np.outer([1, 0.75, 1.25], _SHIFTS_S)[:, None])
    depths, *beside = np.median(np.abs(ripple @ turns), axis=1)
    longest = 0.501 / np.median(np.diff(np.unique(hertz)))
    is_told = (np.ptp(hertz) * _SHIFTS_S >= _CELLS) & (longest >= _SHIFTS_S)
    is_twin = is_told & (depths > np.maximum(_TWIN, 2 * np.max(beside, axis=0)))
    return float(_SHIFTS_S[is_twin.argmax()] * is_twin.any())
