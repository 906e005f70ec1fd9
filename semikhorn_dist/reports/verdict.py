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


def metres(value: float) -> str:
    return f"{value:,.0f} {unit()}" if value >= 1000 else f"{value:.3g} {unit()}"


def verdict(summary: dict[str, Any]) -> list[str]:
    metrics, validation, lines = summary.get("metrics", {}), summary["validation"], []
    if "mean_error" in metrics:
        mean, median, worst = (metres(metrics[f"{name}_error"]) for name in ("mean", "median", "p95"))
        lines.append(f"Mean error {mean}: half the samples are within {median}, and 95 % within {worst}.")
    if "height_error" in metrics:
        lines.append(f"The devices' heights are off by {metres(round(metrics['height_error'], 6))} on average.")
    if "floor_accuracy" in metrics:
        lines.append(f"{100 * metrics['floor_accuracy']:.1f} % of the samples are on the right floor.")
    if validation and validation["anchors"]:
        mean, median = metres(validation["mean_error"]), metres(validation["median_error"])
        lines.append(f"The mean error is expected to be {metres(validation['expected_error'])}.")
        lines.append(
            f"That rests on anchors that were hidden in turn, and placed with a mean error of {mean} (median {median})."
        )
    elif validation:
        expected = metres(validation["expected_error"])
        lines.append(f"By how well the stations agree, the mean error is expected to be {expected}.")
        lines.append(
            "Positions are in the coordinates that were given for the stations. No anchor was there to test them on."
        )
    elif has_scale(summary):
        lines.append("This method gives no radii and no forecast of its error. `semikhorn compare` measures it.")
    else:
        lines.append(
            "There are no anchors, so the chart has no origin or direction. The delays have put it in about metres."
            if summary["chosen"].get("is_in_metres")
            else "There are no anchors, so the chart has no scale, origin or direction."
        )
        if "aligned_error" in metrics:
            lines.append(
                f"After the best affine map onto the truth, its mean error is {metres(metrics['aligned_error'])}."
            )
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
    return _of_changes(summary.get("changes")) + lines + _of_arrays(summary["stations"]) + _of_fronthaul(summary)


def _of_fronthaul(summary: dict[str, Any]) -> list[str]:
    """Of a run whose links were given a rate or a delay."""
    if not (slowest := summary.get("slowest_station")):
        return []
    return [
        f"The fronthaul would add {_seconds(summary['seconds']['fronthaul'])}. The slowest station is "
        f"{slowest['name']!r}, whose link alone would take {_seconds(slowest['seconds'])}."
    ]


def _seconds(value: float) -> str:
    return f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s"


def _of_changes(changes: list[dict[str, Any]] | None) -> list[str]:
    """Of an update."""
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
