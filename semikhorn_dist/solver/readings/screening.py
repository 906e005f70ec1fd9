"""Remove the readings that are no measurement: marks for "no answer", and stale repeats."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.evidence.links import Readings
from semikhorn_dist.solver.model.evidence import Evidence

CHANCE = 20
"""The ratio of the median change of a reading to the finest, above which chance repeats are rarer than 1 in this."""
_NOTABLE = 0.02
"""The share of removed readings above which the user is warned."""
_REPEATS = (
    "{share:.0%} of the readings in {table} are 0, or repeat the one before to the last digit while the others change. "
    "They were taken for not heard. To silence this, leave them out, or name their mark with --unheard."
)


def screened(evidence: Evidence) -> tuple[Evidence, tuple[str, ...]]:
    """Return the evidence without zero distances and stale repeats, and any warnings about them."""
    kept, findings = [], list[str]()
    for readings in evidence.readings:
        if readings.kind.is_length:
            is_stale = _is_stale(readings, evidence.nodes.runs) | (readings.kind.is_distance & (readings.values == 0))
            if is_stale.mean() > _NOTABLE:
                findings.append(_REPEATS.format(share=is_stale.mean(), table=readings.kind.table))
            readings = readings[~is_stale]
        kept += [readings] * bool(len(readings))
    return replace(evidence, readings=kept), tuple(findings)


def _is_stale(readings: Readings, runs: np.ndarray) -> np.ndarray:
    order = np.lexsort([readings.nodes, readings.references, readings.stations])
    is_same_link = np.all(
        [np.diff(each[order]) == 0 for each in (runs[readings.nodes], readings.stations, readings.references)], axis=0
    )
    steps = np.abs(np.diff(readings.values[order]))
    moves, repeats = steps[is_same_link & (steps > 0)], np.zeros(len(readings), bool)
    if len(moves) and np.median(moves) > CHANCE * moves.min():
        # The first of a sample's times of arrival is 0 each time.
        repeats[order[1:]] = is_same_link & (steps == 0) & (readings.values[order[1:]] != 0)
    # Where all of a sample's readings repeat, the device may just have stood still.
    return repeats & (np.bincount(readings.nodes, ~repeats) > 0)[readings.nodes]
