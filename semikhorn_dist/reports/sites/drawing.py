"""Drawings of a site's floor."""

import io
import math
from pathlib import Path

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from shapely.plotting import patch_from_polygon

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.reports.page import RED, house_style
from semikhorn_dist.simulation.channel import BATCH
from semikhorn_dist.simulation.floor import Floor
from semikhorn_dist.simulation.radio import Array, Radio
from semikhorn_dist.simulation.site import Site

_KINDS = (".png", ".pdf", ".svg")
_CELLS, _TRACED_CELLS = 16_000, 3000
_MOST_PANELS = 16
_MOST_DOTS = 5000
_INK = "#1c2530"


class Grid:
    """Square cells over a floor. ``points`` are the middles of those that are drawn."""

    def __init__(self, floor: Floor, cells: int = _CELLS) -> None:
        step = math.sqrt(floor.area.envelope.area / cells)
        left, bottom, right, top = floor.area.bounds
        x, y = np.meshgrid(np.arange(left, right, step) + step / 2, np.arange(bottom, top, step) + step / 2)
        self._extent = left, left + step * x.shape[1], bottom, bottom + step * x.shape[0]
        self._drawn = shapely.contains_xy(floor.area - floor.solid, x, y)
        self.points = np.column_stack([x[self._drawn], y[self._drawn]])

    def paint(self, axes: Axes, values: np.ndarray, colours: str | Colormap, norm: Normalize) -> AxesImage:
        image = np.full(self._drawn.shape, np.nan)
        image[self._drawn] = values
        return axes.imshow(image, colours, norm, origin="lower", extent=self._extent, interpolation="nearest")


def floor_panels(floor: Floor, count: int) -> tuple[Figure, list[Axes]]:
    """Panels in the shape of the floor, in as many rows as keep them large."""
    left, bottom, right, top = floor.area.bounds
    shape = float(np.clip((top - bottom) / (right - left), 0.15, 1.6))
    columns = min(count, 1 if shape < 0.3 else 2 if count <= 6 else 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(10, rows * (8 / columns * shape + 0.8)), layout="compressed")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def draw_floor(axes: Axes, floor: Floor, arrays: dict[int, Array], title: str) -> None:
    """The walls, and the stations with their names, or else their numbers, and an arrow for each one's front."""
    axes.plot(*floor.area.exterior.xy, color=_INK, linewidth=0.6, linestyle=":")
    if not floor.solid.is_empty:
        axes.add_patch(patch_from_polygon(floor.solid & floor.area, facecolor="#c9ced6", linewidth=0))
    axes.add_collection(LineCollection(list(floor.walls), colors=_INK, linewidths=1.5), autolim=False)
    places = np.array([array.place[:2] for array in arrays.values()])
    seen = np.vstack([places, np.reshape(floor.area.bounds, (2, 2))])
    margin = 0.04 * np.ptp(seen, axis=0).max()
    for (number, array), place in zip(arrays.items(), places, strict=True):
        tip = 22 * np.array([np.cos(np.radians(array.facing_deg)), np.sin(np.radians(array.facing_deg))])
        arrow = {"arrowstyle": "<|-", "facecolor": RED, "edgecolor": RED, "linewidth": 2, "shrinkA": 0}
        axes.annotate("", tuple(place), tuple(tip), textcoords="offset points", arrowprops=arrow)
        disc = {
            "boxstyle": "round,pad=0.25" if array.mount.name else "circle,pad=0.25",
            "facecolor": RED,
            "edgecolor": "white",
        }
        axes.text(
            place[0],
            place[1],
            array.mount.name or str(number),
            color="white",
            size=8,
            weight="bold",
            ha="center",
            va="center",
            bbox=disc,
            zorder=5,
        )
    xlim, ylim = np.column_stack([seen.min(axis=0) - margin, seen.max(axis=0) + margin])
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", xlim=xlim, ylim=ylim, aspect="equal")


def write_drawing(site: Site, path: Path) -> None:
    """The floor with its users, how many stations hear each place, and each station's SNR."""
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"--draw is {path}, but must end in {', '.join(_KINDS)}.")
    radio, content = Radio(site), io.BytesIO()
    floor, arrays, weakest = radio.floor, dict(enumerate(radio.arrays)), site.hardware.sensitivity_db
    grid = Grid(floor, _TRACED_CELLS if site.scene else _CELLS)
    snr_db = np.array([_snr_db(radio, array, grid.points) for array in radio.arrays])
    heard = snr_db >= weakest
    with house_style():
        figure, (users, counts, *each) = floor_panels(floor, 2 + min(len(arrays), _MOST_PANELS))
        some = slice(None, None, math.ceil(site.users / _MOST_DOTS))
        tracks = np.zeros(site.users) if radio.users.tracks is None else radio.users.tracks % 10
        x, y = radio.users.positions[some].T
        users.scatter(x, y, 4, tracks[some], cmap="tab10", vmin=0, vmax=10, linewidths=0)
        draw_floor(users, floor, arrays, f"{site.users:,} samples" + f" on {site.tracks} walks" * (site.tracks > 1))
        blues = ListedColormap(colormaps["Blues"](np.linspace(0, 0.65, len(arrays) + 1)))
        ticks = range(0, len(arrays) + 1, math.ceil(len(arrays) / 8))
        figure.colorbar(grid.paint(counts, heard.sum(axis=0), blues, Normalize(-0.5, len(arrays) + 0.5)), ticks=ticks)
        draw_floor(counts, floor, arrays, "Stations that hear a place")
        scale = Normalize(max(weakest, snr_db.min()), max(weakest + 1, np.percentile(snr_db, 99.5)))
        for number, axes in enumerate(each):
            image = grid.paint(axes, np.where(heard[number], snr_db[number], np.nan), "viridis", scale)
            figure.colorbar(image, label="SNR (dB)")
            draw_floor(
                axes,
                floor,
                {number: arrays[number]},
                f"Station {arrays[number].mount.name or number} hears {100 * heard[number].mean():.0f} % of the floor",
            )
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=130, bbox_inches="tight")
    write_atomically(path, content.getvalue())


def _snr_db(radio: Radio, array: Array, points: np.ndarray) -> np.ndarray:
    """Return the SNR at each point from the paths' summed powers, which is the mean over fading."""
    parts = np.split(points, range(BATCH, len(points), BATCH))
    batches = (radio.tracer.paths(array.place, part, np.zeros(len(part))) for part in parts)
    power = np.concatenate([(np.abs(radio.gains(array, paths)) ** 2).sum(axis=1) for paths in batches])
    return 10 * np.log10(power.clip(1e-300))
