"""The report of a sweep."""

import re
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.planning.outcome import FIGURES
from semikhorn_dist.planning.sweep import Sweep, spelled
from semikhorn_dist.reports.figures import log_axis, panels
from semikhorn_dist.reports.page import GREY, Section, house_style, write_page
from semikhorn_dist.reports.verdict import metres
from semikhorn_dist.simulation.realism import FLATTERS, is_ideal

_MOST_LINES = 6
_MOST_LABELS = 12
_BOUND = (
    "The Cramér-Rao bound is for one sample, and a receiver that knows every pose and wall and tells all paths apart."
)


def write_sweep_report(
    folder: Path, site: str, sweep: Sweep, outcomes: dict[str, Outcome]
) -> tuple[list[str], list[str]]:
    """Write the page, and return its verdict and its warnings."""
    ended = [outcomes[run.case.key] for run in sweep.runs]
    shape = (*map(len, sweep.varied.values()), sweep.seeds)
    # Each figure has an axis for each key and one for the seed, and is NaN where a run failed.
    figures = {name: np.reshape([o.figures.get(name, np.nan) for o in ended], shape) for name in FIGURES}
    cells = [run.values for run in sweep.runs[:: sweep.seeds]]
    failed = [outcome for outcome in ended if not outcome.figures]
    faults = [
        f"{len(failed)} of {len(ended)} runs failed; results.csv says why. The first: {o.reason}" for o in failed[:1]
    ]
    with house_style(), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        means = {name: np.nanmean(values, axis=-1).ravel() for name, values in figures.items()}
        best, worst = np.nanargmin(means["mean_error"]), np.nanargmax(means["mean_error"])
        least, most = (metres(means["mean_error"][cell]) for cell in (best, worst))
        verdict = [f"The mean error is {least}."]
        if best != worst:
            verdict = [
                f"The least mean error is {least}, with {_named(sweep, cells[best])}.",
                f"The most is {most}, with {_named(sweep, cells[worst])}.",
            ]
        verdict += [FLATTERS] * all(is_ideal(run.case.site) for run in sweep.runs)
        sections = [_by_key(sweep, place, figures) for place in range(len(sweep.varied))]
        if np.nanmax(means["bytes_sent"]) > 1.1 * np.nanmin(means["bytes_sent"]):
            sections.append(_by_bytes(sweep, cells, means))
        sections.append(_table(sweep, cells, means, figures["mean_error"].reshape(-1, sweep.seeds)))
        write_page(folder, f"Semikhorn sweep of {site}: {len(ended)} runs", verdict, faults, sections)
    return verdict, faults


def _by_key(sweep: Sweep, place: int, figures: dict[str, np.ndarray]) -> Section:
    """Plot the error against one key, with a line for each value of a second key and averaged over the rest."""
    keys, (key, values) = list(sweep.varied), list(sweep.varied.items())[place]
    others = [other for other in keys if other != key and len(sweep.varied[other]) > 1]
    split = next((other for other in others if len(sweep.varied[other]) <= _MOST_LINES), None)
    front = [place] if split is None else [keys.index(split), place]
    lines = [""] if split is None else [f"{split} = {_short(value)}" for value in sweep.varied[split]]
    errors, bounds = (
        np.moveaxis(figures[name], front, range(len(front)))
        .reshape(len(lines), len(values), -1, sweep.seeds)
        .mean(axis=2)
        for name in ("mean_error", "bound")
    )
    figure, (axes,) = panels(1)
    figure.subplots_adjust(right=0.72)
    x, style = _x_axis(axes, key, values)
    order = np.argsort(x)
    for number, label in enumerate(lines):
        at = x[order] + (0 if style else 0.06 * (number - (len(lines) - 1) / 2))
        each, colour = errors[number, order], f"C{number}"
        mean, low, high = (summary(each, axis=1) for summary in (np.nanmean, np.nanmin, np.nanmax))
        axes.vlines(at, low, high, colour)
        axes.plot(at, mean, f"o{style}", color=colour, label=label or "mean error")
        axes.plot(at, np.nanmean(bounds[number, order], axis=1), "x--" if style else "x", color=colour, linewidth=1)
    bound = Line2D([], [], color=GREY, marker="x", linestyle="--" if style else "", label="Cramér-Rao bound")
    axes.legend(handles=[*axes.get_legend_handles_labels()[0], bound], loc="center left", bbox_to_anchor=(1.02, 0.5))
    _error_axis(axes)
    text = f"Dots are means over {sweep.seeds} seeds, and bars span them. " * (sweep.seeds > 1)
    if averaged := [other for other in others if other != split]:
        text += f"Each is averaged over {' and '.join(averaged)}. "
    return Section(f"Error against {key}", text + _BOUND * (place == 0), figure, "by-" + re.sub(r"\W+", "-", key))


def _x_axis(axes: Axes, key: str, values: list[Any]) -> tuple[np.ndarray, str]:
    """Set up the x axis. Return the values' places on it, and a line style, which is empty unless they are numbers."""
    numeric = _are_numbers(values)
    x = np.array(values, float) if numeric else np.arange(len(values), dtype=float)
    if numeric and x.min() > 0 and x.max() >= 8 * x.min():
        axes.set_xscale("log")
        axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
    if not numeric:
        axes.set_xlim(-0.5, len(values) - 0.5)
    if len(values) <= _MOST_LABELS or not numeric:
        axes.set_xticks(x, list(map(_short, values)))
    axes.set_xlabel(key)
    return x, "-" * numeric


def _by_bytes(sweep: Sweep, cells: list[tuple[Any, ...]], means: dict[str, np.ndarray]) -> Section:
    """Plot the error against the bytes sent, with lines along the key that changes them most, numeric if possible."""
    shape = list(map(len, sweep.varied.values()))
    megabytes, errors = (means[name].reshape(shape) for name in ("bytes_sent", "mean_error"))
    moves = [np.nan_to_num(np.nanstd(megabytes, axis=axis)).mean() for axis in range(len(shape))]
    place = max(range(len(shape)), key=lambda axis: (_are_numbers(list(sweep.varied.values())[axis]), moves[axis]))
    key, values = list(sweep.varied.items())[place]
    figure, (axes,) = panels(1)
    figure.subplots_adjust(right=0.72)
    for line in np.moveaxis(np.arange(len(cells)).reshape(shape), place, -1).reshape(-1, len(values)):
        x, y = megabytes.flat[line] / 1e6, errors.flat[line]
        label = textwrap.fill(_named(sweep, cells[line[0]], without=key), 32)
        axes.plot(np.sort(x), y[np.argsort(x)], "o" + "-" * _are_numbers(values), label=label)
        if line[0] == 0:
            for value, *point in zip(values, x, y, strict=True):
                axes.annotate(
                    _short(value), (point[0], point[1]), (0, 7), textcoords="offset points", ha="center", size=9
                )
    if 1 < len(axes.lines) <= _MOST_LINES:
        axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
    axes.set_xlabel("Sent by all stations (MB)")
    log_axis(axes, "x")
    _error_axis(axes)
    return Section("Error against bytes sent", f"The points of one colour are the values of {key}.", figure, "bytes")


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _error_axis(axes: Axes) -> None:
    axes.set_ylabel("Mean error (m)")
    axes.margins(y=0.1)
    log_axis(axes, "y")
    axes.grid(alpha=0.25)


def _table(sweep: Sweep, cells: list[tuple[Any, ...]], means: dict[str, np.ndarray], errors: np.ndarray) -> Section:
    rows = [[*sweep.varied, "Mean error", "Over the seeds", "95 % within", "Bound", "Placed", "Sent"]]
    for cell, values in enumerate(cells):
        mean, cells_of_row = {name: means[name][cell] for name in FIGURES}, ["failed", *[""] * 5]
        if np.isfinite(mean["mean_error"]):
            cells_of_row = [
                metres(mean["mean_error"]),
                f"{np.nanmin(errors[cell]):.3g} to {metres(np.nanmax(errors[cell]))}",
                metres(mean["p95_error"]),
                metres(mean["bound"]),
                f"{100 * mean['placed']:.3g} %",
                f"{mean['bytes_sent'] / 1e6:.3g} MB",
            ]
        rows.append([*map(_short, values), *cells_of_row])
    text = "A sample that could not be placed counts as if it had been put in the middle of the floor."
    return Section("All combinations", text, table=rows)


def _named(sweep: Sweep, values: tuple[Any, ...], without: str = "") -> str:
    pairs = zip(sweep.varied, values, strict=True)
    return ", ".join(f"{key} = {_short(value)}" for key, value in pairs if key != without)


def _short(value: Any) -> str:
    return text if len(text := spelled(value)) <= 24 else f"{text[:11]}…{text[-12:]}"
