"""Seeded random choices that are independent of each other."""

import numpy as np


def random_subset(samples: int, size: int, purpose: str, seed: int = 0) -> np.ndarray:
    """At most ``size`` sample numbers, ascending.

    The purpose is part of the seed. With the bare seed, a subset would be the anchors that were drawn with it.
    """
    return np.sort(np.random.default_rng([*purpose.encode(), seed]).permutation(samples)[:size])


def keyed_uniform(keys: np.ndarray, salt: int | np.ndarray = 0) -> np.ndarray:
    """A number in [0, 1) for each whole-numbered key, by the SplitMix64 hash. It broadcasts.

    Unlike a generator's stream, a key keeps its number when other keys come or go.
    """
    mixed = (np.asarray(keys, np.int64) + (np.asarray(salt, np.int64) << 40)).astype(np.uint64)
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed >> np.uint64(11)) / 2.0**53
