"""Times of arrival on a clock that the stations share. The time of sending is unknown."""

from semikhorn_dist.evidence.kind import LIGHT_M_PER_S, SECONDS, Kind, distance

ARRIVALS = Kind(
    "arrival_times_s",
    plural="times of arrival",
    headings=("arrival_time", "arrival_times", "time_of_arrival", "toa", "tdoa"),
    units=SECONDS | {"m": 1 / LIGHT_M_PER_S},
    largest=1e6,
    equation=distance,
    noise=0.1,
    offset=1.0,
    scale=0.01,
    factor=LIGHT_M_PER_S,
    is_length=True,
    has_clock=True,
)
