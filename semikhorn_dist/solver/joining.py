"""Join the charts of a site's parts (floors or regions, each solved by itself) into one chart."""

from typing import Any

import numpy as np

from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.solver.assess.stations import NOT_FOUND
from semikhorn_dist.solver.parts import Part
from semikhorn_dist.solver.posing import Given


def joined(given: Given, parts: list[Part], charts: list[Chart]) -> Chart:
    """Return one chart with each sample taken from its own part. The stages listed are those of the largest part."""
    owners = np.argmax([part.samples for part in parts], axis=0)
    sizes = np.array([(np.isfinite(chart.radius90) & ~chart.is_anchor).sum() + 1e-9 for chart in charts])
    fields, rows = (name for name in Chart.__annotations__ if name not in ("notes", "heard")), np.arange(len(owners))
    arrays = {name: np.array([vars(chart)[name] for chart in charts])[owners, rows] for name in fields}
    notes, own = dict(charts[sizes.argmax()].notes), [chart.notes for chart in charts]
    missed = np.linalg.norm(arrays["held_out"] - arrays["positions"], axis=1)[arrays["is_anchor"]]
    tests: list[dict[str, Any]] = [each["validation"] for each in own]
    notes["validation"] = {
        "mean_error": float(np.nanmean(missed)),
        "median_error": float(np.nanmedian(missed)),
        "expected_error": float(np.average([test["expected_error"] for test in tests], weights=sizes)),
    } | {name: sum(test[name] for test in tests) for name in ("anchors", "blocks")}
    notes["convergence"] = min((each["convergence"] for each in (notes, *own)), key=lambda each: each["converged"])
    notes["suspect_anchors"] = sorted(sample for each in own for sample in each["suspect_anchors"])
    notes["warnings"] = [
        f"{part.title[0].upper()}{part.title[1:]}: {text}"
        for part, each in zip(parts, own, strict=True)
        for text in each["warnings"]
    ]
    return Chart(**arrays, heard=given.heard, notes=notes | _stations(given, parts, own, owners))


def _stations(given: Given, parts: list[Part], notes: list[dict[str, Any]], owners: np.ndarray) -> dict[str, Any]:
    """Return the notes on the stations, each taken from the part that has most of the samples it hears loudest.

    If a station is the loudest for no sample, the sample that it hears best decides.
    """
    job, levels, stations = given.job, given.levels, np.arange(len(given.job.stations))
    votes = np.zeros((len(stations), len(parts)))
    np.add.at(votes, (levels.argmax(axis=1), owners), given.heard.any(axis=1))
    votes[stations, owners[levels.argmax(axis=0)]] += 0.5
    homes = votes.argmax(axis=1)
    lines = [dict(zip(part.stations, own["stations"], strict=True)) for part, own in zip(parts, notes, strict=True)]
    floors = [{"floor": job.floors[part.floors[0]].item()} if len(job.floors) > 1 else {} for part in parts]
    at_home = zip(job.stations, homes, strict=True)
    return {
        "stations": [lines[home].get(b, NOT_FOUND) | floors[home] for b, home in enumerate(homes)],
        "suspect_stations": [s.number for s, home in at_home if s.number in notes[home]["suspect_stations"]],
    }
