"""The sections of a run's report on its stations."""

from typing import Any

import numpy as np

from semikhorn_dist.reports.page import Section
from semikhorn_dist.reports.units import unit

_MOST_LISTED = 60
_MOST_PHASES = 8
_FAMILIES = {
    "power_squared": "power",
    "antenna_gains": "each antenna's power",
    "tone_gains": "each tone's power",
    "delay_profile": "the echoes' delays",
    "angle_delay": "the echoes' directions and delays",
    **dict.fromkeys(("paper", "transport", "log_spectrum", "root_spectrum"), "directions"),
    **dict.fromkeys(("covariance", "log_euclidean"), "the antennas' phases"),
}
"""Plain words for the families of dissimilarities."""
_NOTES = {
    "Found at": "All but what was given is learned from the signal. A station found in another's place has its cable.",
    "Echoes": "Echoes are the walls and edges that reflect to a station. One out of sight may be found behind a wall.",
    "Antenna phases": "An array that is no even row may have two antennas swapped.",
    "Clock": "Cable delays count from the first station on the same clock.",
    "Height": "Heights count from the users' level. Where they are unsure, so are the errors of the ranges.",
}


def station_sections(summary: dict[str, Any]) -> list[Section]:
    stations = summary["stations"]
    if len(stations) > _MOST_LISTED:
        stations = sorted(stations, key=lambda station: -station["weight"])[:_MOST_LISTED]
    sections = [_contributions(stations, len(summary["stations"]))]
    if any(station["pose"] or (station.get("calibration") or {}).get("uniformity") for station in stations):
        sections.append(_hardware(stations, summary["suspect_stations"]))
    return sections


def _contributions(stations: list[dict[str, Any]], count: int) -> Section:
    table = [["Station", "Samples heard", "Weight", "Tells places apart by"]]
    table[0] += ["Computer", "Time", "Sent"] * (are_actors := "node" in stations[0])
    for station in stations:
        families = sorted(station["families"], key=station["families"].get, reverse=True)
        # With one antenna, the paper's features are the power.
        has_array = "calibration" not in station or len(station["calibration"]["phases_deg"]) > 1
        families = [name if has_array or name != "paper" else "power" for name in families]
        leading = [*dict.fromkeys(_FAMILIES.get(name, name.replace("_", " ")) for name in families[:3])]
        shares = (f"{100 * station[name]:.0f} %" for name in ("coverage", "weight"))
        table.append([station["name"], *shares, ", ".join(leading)])
        if are_actors:
            table[-1] += station["node"], f"{station['seconds']:.1f} s", f"{station['bytes_sent'] / 1e6:.1f} MB"
    text = "A station's weight is its share in judging which samples resemble each other."
    if count > len(stations):
        text += f" These are the {len(stations)} with the most weight; summary.json has all {count}."
    return Section("Stations", text, table=table)


def _hardware(stations: list[dict[str, Any]], suspects: list[int]) -> Section:
    table = [["Station", "Found at", "Given as", "Echoes", "Antenna phases", "Antennas", "Clock", "Ranges", "Height"]]
    for station in stations:
        pose, given = station["pose"], _pose(station["given_pose"])
        table.append(
            [
                station["name"],
                _pose(pose) or "not found",
                given + " (contradicted)" * (station["number"] in suspects),
                str(pose["virtual_anchors"] or "") if pose else "",
                _phases(station["calibration"]),
                _antennas(station),
                _clock(station["clock"]),
                _ranges(pose or {}),
                _height(pose or {}),
            ]
        )
    filled = [column for column in zip(*table, strict=True) if any(column[1:])]
    text = " ".join(_NOTES[column[0]] for column in filled if column[0] in _NOTES)
    return Section("What was learned of the hardware", text, table=[*zip(*filled, strict=True)])


def _pose(pose: dict[str, Any] | None) -> str:
    if not pose:
        return ""
    facing = "" if pose["facing_deg"] is None else f", facing {pose['facing_deg']:.0f}°"
    return f"({pose['x']:.2f}, {pose['y']:.2f}) {unit()}{facing}"


def _phases(calibration: dict[str, Any]) -> str:
    phases = calibration["phases_deg"]
    if calibration["uniformity"] is None:
        return ""
    if not calibration["is_row"]:
        return "not as declared" if calibration.get("is_declared") else "no uniform row"
    if not np.any(phases):
        return "calibrated"
    return " ".join(f"{phase:.0f}°" for phase in phases[:_MOST_PHASES]) + " …" * (len(phases) > _MOST_PHASES)


def _antennas(station: dict[str, Any]) -> str:
    learned = (station["pose"] or {}) | station["calibration"]
    texts = {
        "spacing_wavelengths": "{:.2f} λ apart",
        "ripple_db": "ripple {:.1f} dB",
        "coupling_db": "coupling {:.0f} dB",
    }
    return ", ".join(text.format(learned[name]) for name, text in texts.items() if learned.get(name) is not None)


def _ranges(pose: dict[str, Any]) -> str:
    """Describe a station's range offset and scale, each only if it exceeds two of its standard deviations."""
    if pose.get("range_offset") is None:
        return ""
    texts = []
    for name, factor, own_unit in (("range_offset", 1, unit()), ("range_scale", 100, "%")):
        value, deviation = (factor * pose.get(key, 0) for key in (name, f"{name}_deviation"))
        if abs(value) > 2 * deviation:
            size = f"{abs(value):.2f}" + f" ± {deviation:.2f}" * (deviation > 0)
            texts.append(f"{size} {own_unit} too {'long' if value > 0 else 'short'}")
    return ", ".join(texts) or "no clear error"


def _height(pose: dict[str, Any]) -> str:
    deviation = pose.get("height_deviation")
    return "" if deviation is None else f"{pose['height']:.1f} ± {deviation:.1f} {unit()}"


def _clock(clock: dict[str, Any] | None) -> str:
    if not clock:
        return ""
    drift = f", drifts by {clock['drift_ns']:.1f} ns" if clock.get("drift_ns") else ""
    return (
        f"shared ({clock['group']}), cable {clock['cable_delay_ns']:+.1f} ns{drift}" if clock["shared"] else "its own"
    )
