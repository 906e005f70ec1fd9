"""Where a further anchor would help most."""

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.jobs.chart import Chart


def next_anchors(chart: Chart, count: int = 5) -> np.ndarray:
    """The samples around which the most doubt lies, each well apart from the ones before."""
    free = np.flatnonzero(~chart.is_anchor & np.isfinite(chart.radius90))
    if not len(free):
        return free
    # An anchor speaks for about as many samples as there are for each anchor.
    reach = int(np.clip(2 * len(free) / max(1, chart.is_anchor.sum()), 1, min(len(free), 50)))
    around = KDTree(chart.positions[free]).query(chart.positions[free], range(1, reach + 1))[1]
    # The samples that nothing vouches for come first, wherever the chart has put them.
    doubt, chosen = chart.radius90[free] * (1 + 3 * chart.unfamiliar[free]), list[np.intp]()
    apart = 0.2 * np.linalg.norm(chart.positions[free].std(axis=0))
    while len(chosen) < count and doubt.any():
        best = np.argmax(doubt[around].sum(axis=1) * (doubt > 0))
        chosen.append(best)
        doubt[np.linalg.norm(chart.positions[free] - chart.positions[free[best]], axis=1) <= apart] = 0
    return free[chosen]
