"""Which samples can be placed at all."""

import numpy as np
from scipy.sparse.csgraph import connected_components


def placeable(heard: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Whether a chain of shared stations ties each sample to an anchor: (sample,).

    ``heard`` is (sample, station) and ``anchors`` holds sample numbers. Without anchors every heard
    sample is placed, although groups that share no station then lie anywhere to each other.
    """
    if not len(anchors):
        return np.asarray(heard.any(axis=1))
    links = heard.astype(np.float32)
    _, group = connected_components(links.T @ links > 0, directed=False)
    anchored = np.isin(group, group[heard[anchors].any(axis=0)])
    return np.asarray(heard[:, anchored].any(axis=1))
