"""What all scenes share: noise, unheard links, and CSI that is computed as it is read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

BATCH = 256


@dataclass(frozen=True)
class Batches:
    """One station's CSI. It is made and seeded in fixed batches, so it does not depend on how rows are read."""

    shape: tuple[int, ...]
    make: Callable[[int], np.ndarray]
    """A function from a batch's number to its rows."""

    def __getitem__(self, rows: slice) -> np.ndarray:
        wanted = np.arange(*rows.indices(self.shape[0]))
        csi = np.empty((len(wanted), *self.shape[1:]), np.complex64)
        for batch in np.unique(wanted // BATCH):
            inside = wanted // BATCH == batch
            csi[inside] = self.make(int(batch))[wanted[inside] % BATCH]
        return csi


def received(signal: np.ndarray, sensitivity_db: float, missed: float, rng: np.random.Generator) -> np.ndarray:
    """The signal (user, antenna, tone) in noise of unit power; zeros for links that are too weak or are missed."""
    snr_db = 10 * np.log10((np.abs(signal) ** 2).mean(axis=(1, 2)).clip(1e-300))
    heard = (snr_db >= sensitivity_db) & (rng.random(len(signal)) >= missed)
    noise = rng.normal(scale=np.sqrt(0.5), size=(*signal.shape, 2)).view(complex)[..., 0]
    return (signal + noise) * heard[:, None, None]
