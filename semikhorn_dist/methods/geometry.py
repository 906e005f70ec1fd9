"""Classical positioning from the stations' poses, each sample by itself: by lengths, or by directions.

Gustafsson and Gunnarsson, "Mobile positioning using wireless networks", IEEE Signal Processing Magazine, 2005.
"""

from typing import Any

import numpy as np

from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.methods.crossing import Fixes, crossed, fixes_of
from semikhorn_dist.parts.links import Links
from semikhorn_dist.parts.part import placed_by
from semikhorn_dist.parts.rounds import Stations
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.station.observing.measurements import calibrate, measure_paths
from semikhorn_dist.station.paths.arrivals import from_the_first
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.tones import Band


def multilateration(stations: Stations, survey: Survey) -> np.ndarray:
    """Locate by ranges, or by times of arrival on a shared clock, which may be reported or found in the CSI.

    Azimuths that the stations report count too.
    """
    lengths = _fixes(stations.map(_lengths), survey, 3, "ranges, times of arrival, or CSI with tones")
    azimuths = _fixes(stations.map(_azimuths), survey)
    return crossed([lengths, azimuths] if len(azimuths.poses) > 1 else [lengths], survey)


def triangulation(stations: Stations, survey: Survey) -> np.ndarray:
    """Locate by azimuths, or by the direction of each link's strongest path, at stations whose facing is known."""
    return crossed(
        [_fixes(stations.map(_directions), survey, 2, "facing_deg, and directions: azimuths or arrays")], survey
    )


def _azimuths(links: Links, _: None) -> dict[str, Any]:
    values = np.radians(links.azimuths_deg)
    # A station without any sends one NaN for all.
    return {"kind": "azimuth", "values": values if np.isfinite(values).any() else values[:1], "period": 2 * np.pi}


def _lengths(links: Links, _: None) -> dict[str, Any]:
    if np.isfinite(links.ranges_m).any():
        return {"kind": "range", "values": links.ranges_m}
    if np.isfinite(links.arrival_times_s).any() or not (band := Band.of(links.data)):
        return {"kind": "arrival", "values": LIGHT_M_PER_S * links.arrival_times_s}
    paths, period = measure_paths(links.data, calibrate(links.data)), band.cells * band.cell_m
    first = from_the_first(paths["lengths"], paths["shares"], period)[0][:, 0] if paths else links.ranges_m
    return {"kind": "arrival", "values": first, "period": period}


def _directions(links: Links, _: None) -> dict[str, Any]:
    if np.isfinite(links.azimuths_deg).any():
        return _azimuths(links, None)
    paths, array = measure_paths(links.data, calibrate(links.data)), Aperture.of(links.data).notes()
    spacing = array.get("spacing", 1.0)
    values = paths["directions"][:, 0] / spacing if "directions" in paths else links.azimuths_deg
    return {"kind": "cosine", "values": values, "period": 2 / spacing, "turn": array.get("turn", 0.0)}


def _fixes(answers: list[dict[str, Any]], survey: Survey, fewest: int = 0, needed: str = "") -> Fixes:
    assert survey.poses is not None
    fixes = fixes_of(answers, survey.poses, survey)
    if (count := len(fixes.poses)) < fewest:
        raise Inapplicable(f"This method needs {fewest} stations with poses and {needed}. There are {count}.")
    return fixes


# With the settings of the fit in the state, each places new samples too.
placed_by(multilateration)(multilateration)
placed_by(triangulation)(triangulation)
