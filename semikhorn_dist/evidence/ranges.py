"""Two-way ranges, as from UWB and Wi-Fi RTT. They include the delay of the antennas and cables, as an offset."""

from semikhorn_dist.evidence.kind import LENGTHS, Kind, distance
from semikhorn_dist.evidence.terms import Noise

RANGES = Kind(
    "ranges_m",
    plural="ranges",
    headings=("range", "ranges", "distance", "dist", "rtt", "tof"),
    units=LENGTHS,
    largest=1e6,
    equation=distance,
    noise=0.1,
    offset=0.3,
    scale=0.03,
    device=Noise(0.1, leeway=1.0),
    is_length=True,
)
