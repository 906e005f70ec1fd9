"""The maps of a run's report: one of each kind for each floor, over its plan."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from semikhorn_dist.data import Timeline
from semikhorn_dist.io.floor_plans import FloorPlan
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.reports.figures import draw_points, panels, site_colours
from semikhorn_dist.reports.page import GREY, ORANGE, RED, Section
from semikhorn_dist.reports.units import unit
from semikhorn_dist.reports.verdict import bad_spot

_MOST_DRAWN, _MOST_STEPS, _MOST_NAMED = 6000, 30_000, 40
_INK = "#1c2530"


@dataclass(frozen=True)
class Ground:
    """All that the maps show."""

    chart: Chart
    summary: dict[str, Any]
    truth: np.ndarray | None
    masts: np.ndarray | None
    plans: Sequence[FloorPlan]
    """The floor plans: one for each floor, or one for all."""

    @property
    def floors(self) -> list["FloorMaps"]:
        count = len(self.summary.get("floors", ()))
        return [FloorMaps(self, number) for number in range(count)] if count > 1 else [FloorMaps(self, None)]

    @property
    def is_on_the_plan(self) -> np.ndarray:
        """(sample,): whether each sample's position lies on its floor's plan."""
        return np.any([floor.holds & floor.on_the_plan() for floor in self.floors], axis=0)


class FloorMaps:
    """Draws the maps of one floor, or of all samples if there are no floors."""

    def __init__(self, ground: Ground, number: int | None) -> None:
        self._ground, self._chart, self._plan = ground, ground.chart, ground.plans[(number or 0) % len(ground.plans)]
        self.holds = np.ones(len(ground.chart.floors), bool) if number is None else ground.chart.floors == number
        self.is_placed = bool(np.isfinite(ground.chart.positions[self.holds]).any())
        self._name = None if number is None else ground.summary["floors"][number]["name"]
        self._of, self._file = ("", "") if number is None else (f" of floor {self._name}", f"-{number}")
        self._some = np.flatnonzero(self.holds)[random_subset(int(self.holds.sum()), _MOST_DRAWN, "drawn")]

    def on_the_plan(self) -> np.ndarray:
        """Return the mask of samples on this plan. One that misses most has another frame, and excludes none."""
        covered = self._plan.covers(self._chart.positions)
        is_placed = self.holds & np.isfinite(self._chart.positions[:, 0])
        return covered | (2 * covered[is_placed].sum() < is_placed.sum())

    def positions(self) -> Section:
        chart, some, is_fixed = self._chart, self._some, self._chart.has_scale
        truth = self._ground.truth
        truth = truth[some] if truth is not None and np.isfinite(truth[some]).any() else None
        figure, axes = panels(1, 5.4, 7) if truth is None else panels(2, 5.2)
        figure.subplots_adjust(bottom=0.17)
        colours = site_colours(chart.positions[some] if truth is None else truth)
        draw_points(axes[-1], chart.positions[some], colours, "Estimated positions", f" ({unit()})" if is_fixed else "")
        text = "Colour follows the estimated position."
        if truth is not None:
            draw_points(axes[0], truth, colours, "True positions", f" ({unit()})")
            text = "A sample has the same colour in both maps."
        if is_fixed:
            ends = chart.held_out[some] if truth is None else truth
            lines = np.stack([chart.positions[some], ends, np.full_like(ends, np.nan)], axis=1).reshape(-1, 2)
            label = "error of an anchor while it was hidden" if truth is None else "error, to the true position"
            axes[-1].plot(*lines.T, color="black", linewidth=0.4, alpha=0.5, label=label)
            for panel in axes:
                self._frame(panel)
            if (spot := bad_spot(self._ground.summary)) and spot["floor"] == self._name:
                ring = {"fill": False, "edgecolor": RED, "linestyle": "--", "linewidth": 1.5, "zorder": 4.5}
                axes[-1].add_patch(Circle((spot["x"], spot["y"]), spot["radius"], label="worst part", **ring))
            figure.legend(*axes[-1].get_legend_handles_labels(), loc="lower center", ncols=3 if truth is None else 4)
            for panel, other in zip(axes, axes[::-1], strict=True):
                panel.update_datalim(other.dataLim.get_points())
        if len(some) < self.holds.sum():
            text += f" A random {len(some):,} samples are drawn."
        return Section(f"The map{self._of}", text, figure, f"map{self._file}")

    def tracks(self, timeline: Timeline) -> Section:
        order = timeline.order[self.holds[timeline.order]][:_MOST_STEPS]
        gaps, tracks, positions = np.diff(timeline.seconds[order]), timeline.tracks[order], self._chart.positions[order]
        joined = (np.diff(tracks) == 0) & (gaps <= 10 * np.nanmedian(np.append(gaps[gaps > 0], np.inf)))
        steps, (figure, (axes,)) = np.stack([positions[:-1], positions[1:]], axis=1)[joined], panels(1, 5.4, 7)
        colours = colormaps["tab10"](tracks[1:][joined] % 10)
        axes.add_collection(LineCollection(list(steps), colors=colours, linewidths=0.8, rasterized=True))
        axes.set(xlabel=f"x ({unit()})", ylabel=f"y ({unit()})")
        axes.set_aspect("equal", "datalim")
        self._frame(axes)
        text = "Each device's samples, joined in the order of time. A line that jumps to and fro is not to be trusted."
        if len(order) < self.holds.sum():
            text += f" The first {len(order):,} are drawn."
        return Section(f"Tracks{self._of}", text, figure, f"tracks{self._file}")

    def radii(self, advised: np.ndarray) -> Section:
        chart, title = self._chart, f"How sure the positions{self._of} are"
        if not len(some := self._some[~chart.is_anchor[self._some] & np.isfinite(chart.radius90[self._some])]):
            return Section(title, "Every sample is an anchor.")
        figure, (axes,) = panels(1, 5, 7)
        draw_points(axes, chart.positions[some], chart.radius90[some], "", f" ({unit()})")
        axes.collections[0].set(cmap="viridis", clim=np.percentile(chart.radius90[some], [2, 98]))
        figure.colorbar(axes.collections[0], label=f"radius90 ({unit()})", extend="max")
        if (beyond := some[chart.unfamiliar[some]]).size:
            axes.plot(*chart.positions[beyond].T, "x", color=GREY, markersize=3, mew=0.5, label="not vouched for")
        self._frame(axes)
        if (here := np.flatnonzero(self.holds[advised])).size:
            places = chart.positions[advised[here]]
            axes.plot(*places.T, "o", color=ORANGE, mec="white", markersize=13, zorder=5, label="survey here")
            # The letters stand inside their discs, where nobody takes them for the names of stations.
            for rank, (x, y) in zip(here, places, strict=True):
                axes.text(x, y, ascii_uppercase[rank], size=8, ha="center", va="center_baseline", zorder=6)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
        text = (
            f"The run vouches for {100 * (1 - chart.unfamiliar[some].mean()):.0f} % of the samples: the stations "
            "agree on them, or it was tested on anchors that were as far from the others."
        )
        return Section(title, text, figure, f"radii{self._file}")

    def _frame(self, axes: Axes) -> None:
        """The plan underneath, and the anchors and the stations on top."""
        plan, chart = self._plan, self._chart
        if plan.picture is not None:
            left, right, bottom, top = plan.extent
            axes.imshow(plan.picture, extent=(left, right, bottom, top), alpha=0.6, zorder=0, aspect=axes.get_aspect())
        if plan.walls is not None and len(plan.walls):
            axes.add_collection(LineCollection(list(plan.walls), colors=_INK, linewidths=1.2, alpha=0.7, zorder=0.5))
        if len(anchors := np.unique(chart.positions[self.holds & chart.is_anchor], axis=0)):
            size = float(np.clip(50 / np.sqrt(len(anchors)), 3, 7))
            axes.plot(
                *anchors.T, "s", color="white", mec="black", mew=size / 5, markersize=size, zorder=4, label="anchor"
            )
        places, label = self._stations()
        if places:
            names = {line["number"]: line["name"] for line in self._ground.summary["stations"]}
            shown = [names[number] for number in places] if len(places) <= _MOST_NAMED else []
            _mark_stations(axes, np.array([*places.values()]), shown, label)
        axes.autoscale_view()

    def _stations(self) -> tuple[dict[int, Any], str]:
        """Return the places of this floor's stations and their label, less far outliers that would shrink the map."""
        lines = [
            line for line in self._ground.summary["stations"] if self._name in (None, line.get("floor", self._name))
        ]
        if (masts := self._ground.masts) is not None:
            return {line["number"]: masts[line["number"], :2] for line in lines}, "station"
        positions = self._chart.positions[self._some]
        middle, size = np.nanmean(positions, axis=0), np.nanstd(positions, axis=0).max()
        poses = {line["number"]: line["pose"] or line["given_pose"] for line in lines}
        found = {number: (pose["x"], pose["y"]) for number, pose in poses.items() if pose}
        label = "station, as learned" if any(line["pose"] for line in lines) else "station"
        return {number: place for number, place in found.items() if np.linalg.norm(place - middle) < 6 * size}, label


def _mark_stations(axes: Axes, points: np.ndarray, names: Iterable[str], label: str) -> None:
    axes.plot(*points.T, "^", color=RED, markeredgecolor="white", markersize=11, zorder=5, label=label)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    middle = axes.dataLim.intervalx.mean()
    for name, point in zip(names, points, strict=False):
        # A name runs towards the middle, so that the figure's edge does not cut it off.
        side, shift = ("left", 6) if point[0] <= middle else ("right", -6)
        style: dict[str, Any] = {"ha": side, "size": 9, "weight": "bold", "zorder": 6, "path_effects": halo}
        axes.annotate(name, point, (shift, 6), textcoords="offset points", **style)
