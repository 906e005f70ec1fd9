"""The report of one run."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.reports.advice import next_anchors
from semikhorn_dist.reports.figures import draw_cdfs, draw_points, panels, site_colours
from semikhorn_dist.reports.page import GREY, RED, Section, house_style, write_page
from semikhorn_dist.reports.stations import station_sections
from semikhorn_dist.reports.units import unit
from semikhorn_dist.reports.verdict import metres, verdict

_MOST_DRAWN, _MOST_STEPS = 6000, 30_000


def write_run_report(
    folder: Path,
    chart: Chart,
    summary: dict[str, Any],
    truth: np.ndarray | None,
    masts: np.ndarray | None,
    baselines: dict[str, np.ndarray],
    timeline: Timeline | None = None,
) -> None:
    truth = truth if truth is not None and np.isfinite(truth).any() else None
    with house_style():
        sections = [_maps(chart, summary, truth, masts)]
        if summary["validation"]:
            sections += [_tracks(chart, timeline)] if timeline else []
            sections += [_suspects(chart, summary)] if summary["suspect_anchors"] else []
            sections += [_errors(chart, summary, truth, baselines), _advice(chart), _stages(summary)]
        sections += [*station_sections(summary), _convergence(summary), _settings(summary)]
        counts = f"{summary['samples']:,} samples, {summary['anchors']:,} anchors, {len(summary['stations'])} stations"
        title = f"Semikhorn run on {summary['data']}: {counts}, method {summary['settings']['method']}"
        write_page(folder, title, verdict(summary), summary["warnings"], sections)


def _drawn(chart: Chart) -> np.ndarray:
    return random_subset(len(chart.positions), _MOST_DRAWN, "drawn")


def _maps(chart: Chart, summary: dict[str, Any], truth: np.ndarray | None, masts: np.ndarray | None) -> Section:
    some, anchored = _drawn(chart), bool(summary["validation"])
    positions, anchors = chart.positions[some], some[chart.is_anchor[some]]
    figure, axes = panels(1, 5.4, 6.4) if truth is None else panels(2, 5.2)
    figure.subplots_adjust(bottom=0.17)
    colours = site_colours(positions if truth is None else truth[some])
    draw_points(axes[-1], positions, colours, "Estimated positions", f" ({unit()})" if anchored else "")
    text = "Colour follows the estimated position."
    if truth is not None:
        draw_points(axes[0], truth[some], colours, "True positions", f" ({unit()})")
        text = "A sample has the same colour in both maps."
    if anchored:
        ends = chart.held_out[anchors] if truth is None else truth[some]
        starts = chart.positions[anchors] if truth is None else positions
        lines = np.stack([starts, ends, np.full_like(ends, np.nan)], axis=1).reshape(-1, 2)
        label = "error of a held-out anchor" if truth is None else "error, to the true position"
        axes[-1].plot(*lines.T, color="black", linewidth=0.4, alpha=0.5, label=label)
        axes[-1].plot(*chart.positions[anchors].T, "k+", markersize=4, markeredgewidth=0.7, label="anchor")
        if masts is not None:
            for panel in axes:
                _mark(panel, masts[:, :2], range(len(masts)), "^", "station")
        elif found := _near_stations(summary, positions):
            _mark(axes[-1], np.array(list(found.values())), found, "^", "station, as learned")
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="lower center", ncols=3)
    if anchored and truth is not None:
        axes[0].update_datalim(axes[1].dataLim.get_points())
        axes[1].update_datalim(axes[0].dataLim.get_points())
    if len(some) < len(chart.positions):
        text += f" A random {len(some):,} samples are drawn."
    return Section("The map", text, figure, "map")


def _near_stations(summary: dict[str, Any], positions: np.ndarray) -> dict[int, tuple[float, float]]:
    """The learned places of the stations, but for those that would shrink the map to a dot."""
    middle, size = np.nanmean(positions, axis=0), np.nanstd(positions, axis=0).max()
    found = {each["number"]: (each["pose"]["x"], each["pose"]["y"]) for each in summary["stations"] if each["pose"]}
    return {number: place for number, place in found.items() if np.linalg.norm(place - middle) < 6 * size}


def _tracks(chart: Chart, timeline: Timeline) -> Section:
    order = np.lexsort([timeline.seconds, timeline.tracks])[:_MOST_STEPS]
    gaps, tracks = np.diff(timeline.seconds[order]), timeline.tracks[order]
    joined = (np.diff(tracks) == 0) & (gaps <= 10 * np.nanmedian(np.append(gaps[gaps > 0], np.inf)))
    steps = np.stack([chart.positions[order[:-1]], chart.positions[order[1:]]], axis=1)[joined]
    figure, (axes,) = panels(1, 5.4, 7)
    colours = colormaps["tab10"](tracks[1:][joined] % 10)
    axes.add_collection(LineCollection(list(steps), colors=colours, linewidths=0.8, rasterized=True))
    axes.plot(*chart.positions[chart.is_anchor].T, "k+", markersize=4, markeredgewidth=0.7)
    axes.set(xlabel=f"x ({unit()})", ylabel=f"y ({unit()})")
    axes.set_aspect("equal", "datalim")
    text = "Each device's samples, joined in the order of time. A line that jumps to and fro is not to be trusted."
    if len(order) < len(chart.positions):
        text += f" The first {len(order):,} are drawn."
    return Section("Tracks", text, figure, "tracks")


def _suspects(chart: Chart, summary: dict[str, Any]) -> Section:
    table: list[list[object]] = [["Sample, from 0", "The signal puts it near x", "y", "radius90"]]
    for sample in summary["suspect_anchors"]:
        place = (f"{value:,.2f} {unit()}" for value in chart.positions[sample])
        table.append([sample, *place, metres(chart.radius90[sample])])
    return Section("Suspect anchors", "These were set aside. Check their rows, or survey them again.", table=table)


def _mark(axes: Axes, points: np.ndarray, names: Iterable[int], marker: str, label: str) -> None:
    axes.plot(*points.T, marker, color=RED, markeredgecolor="white", markersize=11, label=label)
    for name, point in zip(names, points, strict=True):
        axes.annotate(str(name), point, (6, 5), textcoords="offset points", weight="bold")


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
        text = f"{100 * summary['metrics']['radius90_coverage']:.0f} % of the samples lie within their radius90."
    else:
        lengths["radius90 of the samples"] = chart.radius90[~chart.is_anchor]
    if summary["validation"]["anchors"]:
        lengths["this run, held-out anchors"] = np.linalg.norm(chart.held_out - chart.positions, axis=1)
    figure, (axes,) = panels(1, width=9)
    figure.subplots_adjust(right=0.72)
    draw_cdfs(axes, lengths, f"Error ({unit()})" if truth is not None else f"Distance ({unit()})")
    table = [["", "Mean", "Median", "95th percentile"]]
    for name, values in lengths.items():
        if np.isfinite(values).any():
            table.append([name, *map(metres, (np.nanmean(values), *np.nanpercentile(values, [50, 95])))])
    return Section("Errors", text, figure, "errors", table)


def _advice(chart: Chart) -> Section:
    title = "What the survey vouches for, and where to extend it"
    best, some = next_anchors(chart), _drawn(chart)
    some = some[~chart.is_anchor[some] & np.isfinite(chart.radius90[some])]
    if not len(some):
        return Section(title, "Every sample is an anchor.")
    figure, (axes,) = panels(1, 5, 7)
    draw_points(axes, chart.positions[some], chart.radius90[some], "", f" ({unit()})")
    axes.collections[0].set(cmap="viridis", clim=np.percentile(chart.radius90[some], [2, 98]))
    figure.colorbar(axes.collections[0], label=f"radius90 ({unit()})", extend="max")
    if (beyond := some[chart.unfamiliar[some]]).size:
        axes.plot(
            *chart.positions[beyond].T, "x", color=GREY, markersize=3, markeredgewidth=0.5, label="not vouched for"
        )
    axes.plot(*chart.positions[chart.is_anchor].T, "k+", markersize=4, markeredgewidth=0.7, label="anchor")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    _mark(axes, chart.positions[best], range(1, len(best) + 1), "o", "")
    table: list[list[object]] = [["", "Sample", "Near x", "Near y", "Its radius90"]]
    for rank, sample in enumerate(best, 1):
        table.append(
            [
                rank,
                sample,
                *(f"{value:,.2f} {unit()}" for value in chart.positions[sample]),
                metres(chart.radius90[sample]),
            ]
        )
    share = 1 - chart.unfamiliar[~chart.is_anchor].mean()
    text = (
        f"The run vouches for {100 * share:.0f} % of the samples: anchors as remote as they were tested, or their own "
        "paths fix them. The numbered samples stand where the radii of many add up to the most. Survey them first."
    )
    return Section(title, text, figure, "radii", table)


def _stages(summary: dict[str, Any]) -> Section:
    table = [["Stage", "Held-out error before", "After", "Kept"]]
    for line in summary["stages"]:
        errors = ("" if line.get(name) is None else metres(line[name]) for name in ("error_before", "held_out_error"))
        table.append([line["name"], *errors, "yes" if line["used"] else "no"])
    return Section("What each stage contributed", table=table)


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
    values = {"method": summary["settings"]["method"], "seed": summary["settings"]["seed"]} | summary["chosen"]
    rows = [[name.replace("_", " "), f"{v:.3g}" if isinstance(v, float) else v] for name, v in values.items()]
    return Section("Settings", "summary.json has the rest.", table=[["Setting", "Value"], *rows])
