"""Plotting helpers that several reports share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter


def panels(count: int, height: float = 3.6, width: float = 10.0) -> tuple[Figure, list[Axes]]:
    """A row of panels with fixed margins, which draw faster than a computed layout."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(0.8 / width, 0.6 / height, 1 - 0.3 / width, 1 - 0.4 / height, wspace=0.28)
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def log_axis(axes: Axes, which: str, ticks: int = 7) -> None:
    """A log scale labelled with plain numbers."""
    getattr(axes, f"set_{which}scale")("log")
    plain_numbers(getattr(axes, f"{which}axis"), ticks)


def plain_numbers(axis: Axis, ticks: int = 7) -> None:
    """Label a log scale, the more densely the shorter it is."""
    low, high = axis.get_view_interval()
    steps = (1, 2, 3, 5) if high < 30 * low else (1, 3) if high < 1000 * low else (1,)
    axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]) if high < 5 * low else LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def site_colours(positions: np.ndarray) -> np.ndarray:
    """A colour for each position that changes smoothly over the site; grey where it is unknown."""
    low, high = np.nanmin(positions, axis=0), np.nanmax(positions, axis=0)
    x, y = ((positions - low) / np.where(high > low, high - low, 1)).T
    return np.nan_to_num(np.column_stack([0.1 + 0.85 * x, 0.15 + 0.65 * y, 0.85 - 0.7 * x]), nan=0.7)


def draw_points(axes: Axes, points: np.ndarray, colours: np.ndarray, title: str, unit: str = " (m)") -> None:
    size = float(np.clip(16000 / len(points), 2, 30))
    axes.scatter(points[:, 0], points[:, 1], c=colours, s=size, linewidths=0, rasterized=True)
    axes.set(title=title, xlabel=f"x{unit}", ylabel=f"y{unit}")
    axes.set_aspect("equal", "datalim")


def draw_cdfs(axes: Axes, lengths: dict[str, np.ndarray], label: str = "Error (m)") -> None:
    shares = np.linspace(0.005, 0.995, 200)
    for name, values in lengths.items():
        if len(known := values[np.isfinite(values)]):
            axes.plot(np.quantile(known, shares).clip(1e-4 * known.mean() + 1e-12), shares, label=name)
    axes.set(xlabel=label, ylabel="Share of samples", ylim=(0, 1))
    log_axis(axes, "x")
    axes.grid(alpha=0.25)
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
