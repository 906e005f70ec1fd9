"""Find the tones that carry no channel. Wi-Fi cards fill their null tones with leftovers, which are often loud."""

import numpy as np

FEWEST_SAMPLES = 20
FEWEST_TONES = 12
_LOUD = 3.0
"""A tone is loud if it has this many times the power of its sample's median tone."""
STEADY = 0.6
"""The mean cosine of a phase's error above which it counts as steady. It is 1 for no error, and 0 for random phase."""


def junk_tones(csi: np.ndarray) -> np.ndarray:
    """Return the mask of junk tones in some heard samples (sample, antenna, tone). None is, unless some junk is loud.

    Loudness alone does not show junk, since the first taps of an impulse response are loud as well. A tone is junk if
    it never changes, or if its phase is out of step with a band that is flat and smooth without it.
    """
    nothing = np.zeros(csi.shape[2], bool)
    if len(csi) < FEWEST_SAMPLES or csi.shape[2] < FEWEST_TONES:
        return nothing
    csi = csi / np.abs(csi).max()
    power = np.mean(np.abs(csi) ** 2, axis=1)
    loudness = (power > _LOUD * np.median(power, axis=1, keepdims=True)).mean(axis=0)
    junk = _frozen(csi[1:] == csi[:-1])
    if csi.imag.any():
        # Scaling each packet by its RSSI moves the level of frozen junk, but not its phase.
        stray = _out_of_step(csi) | _frozen(np.abs(np.angle(csi[1:] * csi[:-1].conj())) < 1e-4)
        if (loudness[~(stray | junk)] < 0.5).all():
            junk |= stray
    return junk if (loudness[junk] > 0.25).any() and junk.mean() < 0.5 else nothing


def _frozen(same: np.ndarray) -> np.ndarray:
    """The tones that stay the same from one sample to the next, at every antenna, where the usual tone does not."""
    changes = 1 - same.all(axis=1).mean(axis=0)
    return changes < 0.5 * np.median(changes)


def _out_of_step(csi: np.ndarray) -> np.ndarray:
    """The tones whose phase follows that of neither neighbour, where it turns steadily from most tones to the next."""
    turns = unit(turns_of(csi))
    steadiness = (turns * unit(turns.sum(axis=1, keepdims=True)).conj()).real.mean(axis=0)
    best = np.maximum(np.r_[steadiness, 0], np.r_[0, steadiness])
    return (best < 0.5 * np.median(best)) & (np.median(best) > STEADY)


def turns_of(csi: np.ndarray) -> np.ndarray:
    """Return (sample, tone - 1) complex values, whose angle is the phase step from each tone to the next."""
    return (csi[..., 1:] * csi[..., :-1].conj()).sum(axis=1)


def unit(values: np.ndarray) -> np.ndarray:
    return values / np.abs(values).clip(1e-300)
