"""Time differences of arrival (TDoA): a station's range less that of a reference, which each reading may change."""

from semikhorn_dist.evidence.kind import LENGTHS, Kind, distance

DIFFERENCES = Kind(
    "range_differences_m",
    plural="differences of ranges",
    headings=("range_difference", "range_differences", "range_diff", "distance_difference", "time_difference", "tdoa"),
    units=LENGTHS,
    largest=1e6,
    equation=distance,
    noise=0.1,
    offset=1.0,
    scale=0.01,
    is_length=True,
    has_reference=True,
)
