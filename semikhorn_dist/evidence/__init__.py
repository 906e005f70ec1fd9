"""The kinds of evidence on where a device is. Each file holds one: its columns, its equation and its noise."""

from semikhorn_dist.evidence.arrivals import ARRIVALS
from semikhorn_dist.evidence.azimuths import AZIMUTHS
from semikhorn_dist.evidence.differences import DIFFERENCES
from semikhorn_dist.evidence.elevations import ELEVATIONS
from semikhorn_dist.evidence.powers import POWERS
from semikhorn_dist.evidence.ranges import RANGES

KINDS = {kind.table: kind for kind in (POWERS, RANGES, ARRIVALS, AZIMUTHS, ELEVATIONS, DIFFERENCES)}
"""The kinds of reading, by table name. Stored blocks depend on their order, so a new one goes last."""
