"""A feature of your own, which each station computes from its CSI.

semikhorn run DATA --anchors anchors.csv --method paper --features examples/feature.py:profile --param taps=8 --out RUN
"""

import numpy as np

from semikhorn_dist import Links


def profile(links: Links, taps: int = 8) -> np.ndarray:
    """The strength in each beam and at each delay, counted from the strongest delay since the clock is unknown."""
    strength = np.abs(np.fft.ifft(np.fft.fft(links.csi, axis=1), axis=2))  # (sample, beam, delay)
    strongest = np.square(strength).sum(axis=1).argmax(axis=1)
    delays = (strongest[:, None, None] + np.arange(taps) - 1) % strength.shape[2]
    rows = np.take_along_axis(strength, delays, axis=2).reshape(len(strength), -1)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
