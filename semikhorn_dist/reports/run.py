"""The report of one run."""

from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np

from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.recipes import KINDS
from semikhorn_dist.reports.advice import next_anchors
from semikhorn_dist.reports.effort import effort_section
from semikhorn_dist.reports.figures import draw_cdfs, panels
from semikhorn_dist.reports.fronthaul import fronthaul_section
from semikhorn_dist.reports.maps import Ground
from semikhorn_dist.reports.page import Section, house_style, write_page
from semikhorn_dist.reports.stations import station_sections
from semikhorn_dist.reports.units import unit
from semikhorn_dist.reports.verdict import metres, verdict

_WORDS = (
    "A sample is what the stations heard of one device at one time, and an anchor is a sample whose position was "
    "surveyed."
)
_RADII = " Each other sample gets a radius90: the distance within which it truly lies, nine times in ten."
_STAGES = {
    "nearest anchors": "Placing each sample among the anchors that it resembles",
    "geodesic chart": "Unfolding the site from which samples resemble each other",
    "random walks": "Following chains of similar samples to the anchors",
    "station poses": "Starting from where the stations hang",
    "bearings": "Finding the stations and their echoes, and crossing their paths",
    "readings": "Joining the stations' readings and any odometry along each device's track",
    "t-SNEkhorn": "Drawing similar samples together",
    "radio map": "Learning how the signal changes from place to place",
    "power map": "Learning how strongly each station hears each place",
    "motion": "Smoothing each device's track",
}


def write_run_report(
    folder: Path, ground: Ground, baselines: dict[str, np.ndarray], timeline: Timeline | None = None
) -> None:
    chart, summary, floors = ground.chart, ground.summary, [floor for floor in ground.floors if floor.is_placed]
    truth = ground.truth if ground.truth is not None and np.isfinite(ground.truth).any() else None
    with house_style():
        sections, is_technical = [floor.positions() for floor in floors], summary.get("is_technical")
        if summary["validation"]:
            advised = next_anchors(chart, allowed=ground.is_on_the_plan)
            sections += [floor.tracks(timeline) for floor in floors if timeline]
            sections += [_suspects(chart, summary)] if summary["suspect_anchors"] else []
            sections += [_errors(chart, summary, truth, baselines), *(floor.radii(advised) for floor in floors)]
            sections += [_advice(chart, advised), _stages(summary)]
        elif "mean_error" in summary.get("metrics", ()):
            sections.append(_errors(chart, summary, truth, baselines))
        sections += station_sections(summary)
        sections += [fronthaul_section(summary)] if "traffic" in summary["stations"][0] else []
        sections += [_convergence(summary)] if is_technical and summary["convergence"] else []
        sections += [_settings(summary)] if is_technical else []
        sections += [effort_section(summary["cpu_seconds"])] if "cpu_seconds" in summary else []
        counts = f"{summary['samples']:,} samples, {summary['anchors']:,} anchors, {len(summary['stations'])} stations"
        title = f"Semikhorn run on {summary['data']}: {counts}, method {summary['settings']['method']}"
        write_page(
            folder,
            title,
            [*verdict(summary), _WORDS + _RADII * bool(summary["validation"])],
            [*summary.get("input_warnings", ()), *summary["warnings"]],
            sections,
        )


def _suspects(chart: Chart, summary: dict[str, Any]) -> Section:
    table: list[list[object]] = [["Sample, from 0", "The signal puts it near x", "y", "radius90"]]
    for sample in summary["suspect_anchors"]:
        place = (f"{value:,.2f} {unit()}" for value in chart.positions[sample])
        table.append([sample, *place, metres(chart.radius90[sample])])
    return Section("Suspect anchors", "These were set aside. Check their rows, or survey them again.", table=table)


def _errors(
    chart: Chart, summary: dict[str, Any], truth: np.ndarray | None, baselines: dict[str, np.ndarray]
) -> Section:
    lengths, text = (
        {},
        "There is no truth to score on. Anchors, if any, were hidden in turn and placed like any other sample.",
    )
    if truth is not None and "mean_error" in summary["metrics"]:
        for name, positions in ({"this run": chart.positions} | baselines).items():
            lengths[name] = np.linalg.norm(positions - truth, axis=1)[~chart.is_anchor]
        held = summary["metrics"].get("radius90_coverage")
        text = "" if held is None else f"{100 * held:.0f} % of the samples lie within their radius90."
    else:
        lengths["radius90 of the samples"] = chart.radius90[~chart.is_anchor]
    if summary["validation"] and summary["validation"]["anchors"]:
        lengths["this run, hidden anchors"] = np.linalg.norm(chart.held_out - chart.positions, axis=1)
    if summary["validation"] and "mean_error" in summary.get("metrics", ()):
        text += (
            f" Without the truth, the run expected a mean error of {metres(summary['validation']['expected_error'])}."
        )
    figure, (axes,) = panels(1, width=9)
    figure.subplots_adjust(right=0.72)
    draw_cdfs(axes, lengths, f"Error ({unit()})" if truth is not None else f"Distance ({unit()})")
    table = [["", "Mean", "Median", "95 % within"]]
    for name, values in lengths.items():
        if np.isfinite(values).any():
            table.append([name, *map(metres, (np.nanmean(values), *np.nanpercentile(values, [50, 95])))])
    return Section("Errors", text, figure, "errors", table)


def _advice(chart: Chart, advised: np.ndarray) -> Section:
    title, floors = "Where to survey next", chart.floor_names()
    if not len(advised) and len(next_anchors(chart)):
        return Section(
            title,
            "The least sure samples were placed off the floor plan, so their positions do not say where to go. Survey "
            "the parts of the site that are farthest from the anchors.",
        )
    if not len(advised):
        return Section(
            title,
            "More anchors would hardly help: samples far from them are about as sure as those beside them. Better "
            "positions take more stations, or better places for them.",
        )
    has_floors = len(chart.notes.get("floors", ())) > 1
    table: list[list[object]] = [["", "Sample", *["Floor"] * has_floors, "Near x", "Near y", "Its radius90"]]
    for letter, sample in zip(ascii_uppercase, advised, strict=False):
        place = (f"{value:,.2f} {unit()}" for value in chart.positions[sample])
        table.append([letter, sample, *[floors[sample]] * has_floors, *place, metres(chart.radius90[sample])])
    text = "Around these samples, which the maps above mark, positions are the least sure for want of an anchor."
    if not chart.is_anchor.any():
        text = "Nothing has tested these positions. A few anchors would, best at these samples."
    return Section(title, text, table=table)


def _stages(summary: dict[str, Any]) -> Section:
    table = [["Step", "Error before", "After", "Kept"]]
    for line in summary["stages"]:
        errors = ("" if line.get(name) is None else metres(line[name]) for name in ("error_before", "held_out_error"))
        table.append([_STAGES.get(line["name"], line["name"]), *errors, "yes" if line["used"] else "no"])
    text = "Anchors, if there are any, were hidden in turn. A step is kept by how well it places them."
    return Section(
        "What each step contributed",
        text + " With floors, this is the busiest." * any("floor" in each for each in summary["stations"]),
        table=table,
    )


def _convergence(summary: dict[str, Any]) -> Section:
    affinity, embedding = summary["convergence"]["affinity"], summary["convergence"]["embedding"]
    text = (
        f"The affinity {_outcome(affinity)}: row sums are off by at most {affinity['row_sum_error']:.0e} and "
        f"perplexities by {affinity['perplexity_error']:.0e}."
    )
    if not embedding:
        return Section("Convergence", f"{text} The positions do not rest on the t-SNEkhorn stage.")
    figure, (axes,) = panels(1, 2.8, 6.4)
    axes.plot(range(1, len(embedding["history"]) + 1), embedding["history"])
    axes.set(xlabel="Step", ylabel="Objective per sample")
    return Section("Convergence", f"{text} The embedding {_outcome(embedding)}.", figure, "convergence")


def _outcome(solver: dict[str, Any]) -> str:
    return f"{'converged' if solver['converged'] else 'did not converge'} in {solver['iterations']} steps"


def _settings(summary: dict[str, Any]) -> Section:
    named = {name: summary["settings"].get(name) for name in ("method", *KINDS, "seed")}
    values = {name: value for name, value in named.items() if value is not None} | summary["chosen"]
    rows = [[name.replace("_", " "), f"{v:.3g}" if isinstance(v, float) else v] for name, v in values.items()]
    return Section("Settings", "summary.json has the rest.", table=[["Setting", "Value"], *rows])
