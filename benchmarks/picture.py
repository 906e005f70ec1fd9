"""Draw the README's picture: the example factory, with its typical flaws, charted from twenty points."""

from pathlib import Path

import numpy as np

import semikhorn_dist as sk
from benchmarks.common import mean_error
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.reports.page import house_style
from semikhorn_dist.reports.sites.drawing import draw_floor, floor_panels
from semikhorn_dist.simulation.radio import Radio

_ROOT = Path(__file__).parents[1]
_KEYS = {"stations": 6, "antennas": 8, "tones": 64, "tracks": 6, "users": 1500}


def main() -> None:
    survey = Survey(anchors=20, survey="spread")
    case = Case(sk.read_site(_ROOT / "examples/factory.toml"), sk.Settings(), survey).with_values(_KEYS)
    dataset, radio = sk.simulate(case.site), Radio(case.site)
    anchors, truth = survey.taken(case.site, dataset)[0], np.asarray(dataset.positions)[:, :2]
    found = sk.SemiKhorn().fit_predict(dataset, anchors)
    error = mean_error(found, truth, anchors.samples)
    titles = "Six walks among scatterers, heard by flawed radios", f"Found from 20 points (+): mean error {error:.2f} m"
    with house_style():
        figure, panels = floor_panels(radio.floor, 2)
        for axes, points, title in zip(panels, (truth, found), titles, strict=True):
            axes.scatter(points[:, 0], points[:, 1], 4, dataset.tracks, cmap="tab10", vmin=0, vmax=10, linewidths=0)
            draw_floor(axes, radio.floor, dict(enumerate(radio.arrays)), title)
        panels[1].plot(*anchors.positions.T, "k+", markersize=8)
        figure.savefig(_ROOT / "docs/factory.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
