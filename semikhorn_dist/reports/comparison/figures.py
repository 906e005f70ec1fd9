"""The figures of a comparison. Each is as wide as a journal's column, with type that can be read at that size."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from semikhorn_dist.experiments.cell import SHARES
from semikhorn_dist.experiments.results import Contest, Entry, Interval, shown
from semikhorn_dist.reports.comparison.tables import TITLES, if_not_all_placed, number
from semikhorn_dist.reports.figures import log_axis, site_colours
from semikhorn_dist.reports.page import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, house_style

_COLUMN_INCHES = 3.5
_COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, "#56b4e9", "#000000", GREY)
_MARKERS, _LINES = "osD^v<>PX*h", ("-", "--", ":")
_TYPE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "lines.linewidth": 1,
    "lines.markersize": 3.5,
    "savefig.dpi": 300,
}
_LONGEST_NAME = 24


@contextmanager
def journal_style() -> Iterator[None]:
    with house_style(), matplotlib.rc_context(_TYPE):
        yield


def errors(contests: list[Contest]) -> Figure:
    """Plot the errors: a row for each method of one contest, the best on top, or a row for each of several contests."""
    if len(contests) > 1:
        figure, axes = _panel(0.8 + 0.22 * len(contests), contests)
        for row, contest in enumerate(contests):
            for entry in contest.ran:
                axes.plot(entry.mean(contest.figure), row, **_look(contest, entry) | {"linestyle": ""})
        names = [_short(contest.title, 32) for contest in contests]
    else:
        (contest,) = contests
        figure, axes = _panel(0.6 + 0.17 * len(contest.ran))
        for row, entry in enumerate(contest.ranked):
            _bar(axes, contest, entry, row, is_level=True)
        names = [_short(entry.method, _LONGEST_NAME) + if_not_all_placed(entry) for entry in contest.ranked]
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=_error_label(contests))
    return _finished(figure, axes, "x")


def against(key: str, contests: list[Contest]) -> Figure:
    """Plot each method's error against one numeric key, across contests that differ only in that key."""
    contests = sorted(contests, key=lambda contest: contest.condition[key])
    figure, axes = _panel(2.2, contests)
    values, name = [contest.condition[key] for contest in contests], _common_figure(contests)
    for place, entry in enumerate(contests[0].entries):
        look = _look(contests[0], entry) | {"marker": ""}
        axes.plot(values, [contest.entries[place].mean(name) for contest in contests], **look)
        for value, contest in zip(values, contests, strict=True):
            _bar(axes, contest, contest.entries[place], value, figure=name)
    if values[0] > 0 and values[-1] >= 8 * values[0]:
        axes.set_xscale("log")
        axes.tick_params("x", which="minor", bottom=False, labelbottom=False)
    axes.set_xticks(values, [*map(shown, values)])
    axes.set(xlabel=key, ylabel=_error_label(contests, name))
    return _finished(figure, axes, "y")


def by_bytes(contests: list[Contest]) -> Figure:
    """Plot the error against the bytes sent. A line joins the conditions of one method."""
    (figure, axes), name = _panel(2.2, contests), _common_figure(contests)
    for place, entry in enumerate(contests[0].entries):
        own = [contest.entries[place] for contest in contests if contest.entries[place].completed]
        points = sorted((each.mean("bytes_sent") / 1e6, each.mean(name)) for each in own)
        axes.plot(*np.reshape(points, (-1, 2)).T, **_look(contests[0], entry))
    axes.set(xlabel="Sent over the fronthaul (MB)", ylabel=_error_label(contests, name))
    return _finished(figure, axes, "xy")


def distributions(contest: Contest) -> Figure:
    """Each method's quantiles of the error, as means over the seeds."""
    figure, axes = _panel(2.2, [contest])
    for entry in contest.ran:
        quantiles = np.mean([outcome.details["quantiles"] for outcome in entry.completed.values()], axis=0)
        axes.plot(quantiles.clip(1e-4 * quantiles.mean() + 1e-12), SHARES, markevery=12, **_look(contest, entry))
    aligned = ", aligned without a scale" * (contest.figure == "aligned_error")
    axes.set(xlabel=f"Error ({contest.unit}){aligned}", ylabel="Share of samples", ylim=(0, 1))
    return _finished(figure, axes, "x")


def charts(contest: Contest, columns: int = 3, width: float = _COLUMN_INCHES) -> Figure:
    """The truth, and each method's chart in the colours of the truth, at the first seed that it completed."""
    places = [np.array(next(iter(entry.completed.values())).places) for entry in contest.ran]
    low, high = places[0][:, :2].min(axis=0), places[0][:, :2].max(axis=0)
    margin = 0.08 * (high - low).max() + 1e-9
    rows, (across, along) = -(-(len(places) + 1) // columns), high - low + 2 * margin
    height = rows * (width / columns * np.clip(along / across, 0.4, 1.5) + 0.22)
    figure = Figure(figsize=(width, height), layout="constrained")
    errors = (next(iter(entry.completed.values())).figures[contest.figure] for entry in contest.ran)
    names = [
        f"{_short(e.method, 13)}: {number(error)} {contest.unit}" for e, error in zip(contest.ran, errors, strict=True)
    ]
    panels = zip(["Truth", *names], [places[0][:, [0, 1, 0, 1]], *places], strict=True)
    for place, (title, points) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place, aspect="equal", xticks=[], yticks=[])
        size = 1.5 * (width / columns) ** 2
        axes.scatter(points[:, 2], points[:, 3], size, site_colours(points[:, :2]), linewidths=0, rasterized=True)
        axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin), frame_on=False)
        axes.set_title(title, size=7 * (width / columns / 1.17) ** 0.5, pad=2)
    return figure


def _panel(height: float, with_legend: list[Contest] | None = None) -> tuple[Figure, Axes]:
    """Return a figure and its axes, with a legend below of the methods that ran in the ``with_legend`` contests."""
    entries = {entry.method: (contest, entry) for contest in with_legend or () for entry in contest.ran}
    names = [_short(name, _LONGEST_NAME) for name in entries]
    columns = 3 if max(map(len, names), default=0) < 16 else 2
    figure = Figure(figsize=(_COLUMN_INCHES, height + 0.15 * -(-len(names) // columns)), layout="constrained")
    if entries:
        handles = [Line2D([], [], **_look(*each)) for each in entries.values()]
        figure.legend(handles, names, loc="outside lower center", ncols=columns, columnspacing=1)
    return figure, figure.add_subplot()


def _finished(figure: Figure, axes: Axes, logarithmic: str) -> Figure:
    for which in logarithmic:
        log_axis(axes, which, ticks=5)
    axes.grid(alpha=0.25)
    return figure


def _look(contest: Contest, entry: Entry) -> dict[str, Any]:
    """Return a method's colour, marker and line style: the same in every figure, and distinct without colour too."""
    place = [each.method for each in contest.entries].index(entry.method)
    line = _LINES[place // len(_COLOURS) % len(_LINES)]
    return {"color": _COLOURS[place % len(_COLOURS)], "marker": _MARKERS[place % len(_MARKERS)], "linestyle": line}


def _bar(axes: Axes, contest: Contest, entry: Entry, at: float, is_level: bool = False, figure: str = "") -> None:
    """The mean with its confidence interval, which is taken on the log scale of the axis."""
    if len(values := entry.values(figure or contest.figure)):
        spread, look, order = (
            Interval.of_ratios(values),
            _look(contest, entry),
            slice(None, None, -1 if is_level else 1),
        )
        ends = values.mean() * (np.array([spread.low, spread.high]) / spread.mean).clip(0.1, 10)
        axes.plot(*([at, at], ends)[order], color=look["color"])
        axes.plot(*([at], [values.mean()])[order], **look)


def _common_figure(contests: list[Contest]) -> str:
    return "aligned_error" if any(contest.figure == "aligned_error" for contest in contests) else contests[0].metric


def _error_label(contests: list[Contest], figure: str = "") -> str:
    kinds = {figure} if figure else {contest.figure for contest in contests}
    name = " or ".join(title for kind, title in TITLES.items() if kind in kinds).capitalize()
    return f"{name} ({' or '.join(sorted({contest.unit for contest in contests}))})"


def _short(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"
