"""How badly each link's readings fit the map, in the form of the other misfits in ``estimate/misfits.py``."""

import numpy as np

from semikhorn_dist.numerics.smoother import Posterior
from semikhorn_dist.numerics.variances import scales_of
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap

_USUAL_SQUARE = 1.4
"""The mean square of Gaussian errors, over the variance of the Student's t (2 degrees of freedom) that fits them."""
WORST_SQUARE = 9.0
"""The cap on a squared error: three deviations.

Walls spoil a quarter of the ranges, so it takes about half to flag a station.
"""


def reading_misfits(known: ReadingMap, evidence: Evidence, found: Posterior) -> np.ndarray:
    """Return each link's squared error of length or angle, whichever is worse, and the usual one of its station.

    A station that is often behind an obstacle misfitted in the fit too, so that is no sign of a change.
    """
    squares = np.full((len(evidence.nodes), len(known.stations.places)), np.nan)
    for readings in (each for each in evidence.readings if each.kind.is_geometric):
        weighed = found.weighed[readings.kind.table]
        errors = weighed.term.errors[:, 0] / scales_of(weighed.term, weighed.learned)
        np.fmax.at(squares, (readings.nodes, readings.stations), np.square(errors).clip(max=WORST_SQUARE))
    return np.stack([squares, np.maximum(known.usual_links, _USUAL_SQUARE) + 0 * squares], axis=-1)
