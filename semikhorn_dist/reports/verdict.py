"""A run's result in a few sentences, for the terminal and the top of the report."""

import math
from typing import Any

from semikhorn_dist.jobs.chart import has_scale
from semikhorn_dist.reports.units import unit
from semikhorn_dist.solver.assess.cautions import listed

_CHANGES = {
    "restarted": "Restarted, and calibrated anew",
    "moved": "Moved or altered, and learned anew",
    "new": "New, and taken in",
    "died": "Gone, and retired",
}
_WORSE = 1.5
"""A part of the site is named as bad if its errors or radii are this many times those elsewhere."""
_SPOT_WORDS = {"error": ("worst", "median error"), "radius90": ("least sure", "median radius90")}


def metres(value: float) -> str:
    return f"{value:,.0f} {unit()}" if value >= 1000 else f"{value:.3g} {unit()}"


def verdict(summary: dict[str, Any]) -> list[str]:
    """Return a run's verdict. Its first sentence says how good the positions are, and the second where they are bad."""
    metrics, validation = summary.get("metrics", {}), summary["validation"]
    lines = [_how_good(summary), *_where_bad(summary)]
    if validation and not validation["anchors"]:
        lines.append("No anchor was there to test the positions, which are in the stations' coordinates.")
    if not has_scale(summary) and "aligned_error" in metrics:
        lines.append(f"After the best affine map onto the truth, its mean error is {metres(metrics['aligned_error'])}.")
    # Heights that equal the truth were copied from the anchors, and say nothing of the run.
    if round(metrics.get("height_error", 0), 6):
        lines.append(f"The devices' heights are off by {metres(metrics['height_error'])} on average.")
    if "floor_accuracy" in metrics:
        lines.append(f"{100 * metrics['floor_accuracy']:.1f} % of the samples are on the right floor.")
    if metrics.get("placed", 1) < 1:
        lines.append(
            f"Errors are of the {math.floor(1000 * metrics['placed']) / 10:g} % of the samples that were placed."
        )
    if "trustworthiness" in metrics and summary.get("is_technical"):
        lines.append(f"Trustworthiness {metrics['trustworthiness']:.3f}, continuity {metrics['continuity']:.3f}.")
    elif "trustworthiness" in metrics and not validation:
        lines.append(
            f"Its neighbours are true neighbours with a score of {metrics['trustworthiness']:.3f}, of at most 1."
        )
    return lines + _of_changes(summary.get("changes")) + _of_arrays(summary["stations"]) + _of_fronthaul(summary)


def bad_spot(summary: dict[str, Any]) -> dict[str, Any] | None:
    """The summary's weak spot, if it stands out from the rest of the site."""
    spot = summary.get("weak_spot")
    return spot if spot and spot["inside"] > _WORSE * spot["elsewhere"] else None


def _how_good(summary: dict[str, Any]) -> str:
    metrics, validation = summary.get("metrics", {}), summary["validation"]
    if "mean_error" in metrics:
        mean, median, worst = (metres(metrics[f"{name}_error"]) for name in ("mean", "median", "p95"))
        return f"Mean error {mean}: half the samples are within {median} of the truth, and 95 % within {worst}."
    if validation:
        basis = "anchors that were hidden in turn" if validation["anchors"] else "how well the stations agree"
        return f"The mean error is expected to be {metres(validation['expected_error'])}, judged by {basis}."
    if has_scale(summary):
        return "This method gives no radii and no forecast of its error, which `semikhorn compare` can measure."
    if summary["chosen"].get("is_in_metres"):
        return "There are no anchors, so the chart has no origin or direction, but the delays put it in about metres."
    return "There are no anchors, so the chart has no scale, origin or direction."


def _where_bad(summary: dict[str, Any]) -> list[str]:
    if not (spot := summary.get("weak_spot")):
        return ["There are too few samples to say where the positions are worst."] * bool(summary["validation"])
    (worst, measure), inside, elsewhere = _SPOT_WORDS[spot["measure"]], spot["inside"], spot["elsewhere"]
    if not bad_spot(summary):
        return [f"No part of the site stands out: the {measure} is nowhere above {metres(inside)}."]
    decimals = max(0, 1 - math.floor(math.log10(spot["radius"] or 0.1)))
    radius, x, y = (f"{spot[name]:z.{decimals}f}" for name in ("radius", "x", "y"))
    floor = "" if spot["floor"] is None else f" on floor {spot['floor']}"
    figures = f"the {measure} is {metres(inside)}, against {metres(elsewhere)} elsewhere"
    return [f"Positions are {worst} within {radius} {unit()} of x = {x}, y = {y}{floor}, where {figures}."]


def _of_fronthaul(summary: dict[str, Any]) -> list[str]:
    """Return the sentence on the fronthaul's delay, for a run whose links were given a rate or a delay."""
    if not (slowest := summary.get("slowest_station")):
        return []
    return [
        f"The fronthaul would add {_seconds(summary['seconds']['fronthaul'])}. The slowest station is "
        f"{slowest['name']!r}, whose link alone would take {_seconds(slowest['seconds'])}."
    ]


def _seconds(value: float) -> str:
    return f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s"


def _of_changes(changes: list[dict[str, Any]] | None) -> list[str]:
    """Return the sentences on the stations that an update found changed. Empty for any other run."""
    if changes is None:
        return []
    names = {kind: [repr(each["name"]) for each in changes if each["change"] == kind] for kind in _CHANGES}
    return [f"{_CHANGES[kind]}: {listed(own)}." for kind, own in names.items() if own] or ["No station has changed."]


def _of_arrays(stations: list[dict[str, Any]]) -> list[str]:
    """A note for arrays that are not as was assumed."""
    tested = [each["calibration"] for each in stations if (each.get("calibration") or {}).get("uniformity") is not None]
    odd = [calibration.get("is_declared") for calibration in tested if not calibration["is_row"]]
    notes = {
        False: "are no even row, or hear no clear path. If they have another shape, declare antenna_positions_m",
        True: "do not fit antenna_positions_m, or hear no clear path. Check their order, their unit and the carrier",
    }
    return [
        f"The antennas of {odd.count(declared)} of the stations {note}: directions can make a chart far more accurate."
        for declared, note in notes.items()
        if declared in odd
    ]
