"""Self-contained HTML pages, and the figures in them. All text is escaped."""

import base64
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from semikhorn_dist.io.atomic import write_atomically

BLUE, ORANGE, GREEN, RED, PURPLE, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#777777"
_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={[BLUE, ORANGE, GREEN, RED, PURPLE, GREY]})",
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "pdf.fonttype": 42,
    "savefig.dpi": 130,
    "text.parse_math": False,
}


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figure: Figure | None = None
    name: str = ""
    """The name of the figure's files."""
    table: Sequence[Sequence[object]] = ()
    """The rows of the section's table, of which the first is the header."""


@contextmanager
def house_style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE):
        yield


def write_page(folder: Path, title: str, verdict: list[str], warnings: list[str], sections: list[Section]) -> None:
    """Write report.html, and each figure also as PNG and PDF under figures/."""
    images = {
        section.name: _save(section.figure, folder / "figures", section.name) for section in sections if section.figure
    }
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    text = pages.get_template("page.html").render(
        title=title, verdict=verdict, warnings=warnings, sections=sections, images=images
    )
    write_atomically(folder / "report.html", text)


def _save(figure: Figure, folder: Path, name: str) -> str:
    """Save a figure as PNG and PDF, and return the PNG in base 64."""
    saved = {}
    for kind in ("png", "pdf"):
        saved[kind] = io.BytesIO()
        figure.savefig(saved[kind], format=kind)
        write_atomically(folder / f"{name}.{kind}", saved[kind].getvalue())
    return base64.b64encode(saved["png"].getvalue()).decode()
