"""Seeded subsets of the samples that have nothing to do with each other."""

import numpy as np


def random_subset(samples: int, size: int, purpose: str, seed: int = 0) -> np.ndarray:
    """At most ``size`` sample numbers, ascending.

    The purpose is part of the seed. With the bare seed, a subset would be the anchors that were drawn with it.
    """
    return np.sort(np.random.default_rng([*purpose.encode(), seed]).permutation(samples)[:size])
