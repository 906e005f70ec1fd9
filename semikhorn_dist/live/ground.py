"""The background of the live map: floor plans, stations and the positions of fitted samples."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from semikhorn_dist.io.floor_plans import FloorPlan
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.solver.placing.from_poses import PosedMap

_MOST_SAMPLES = 2000
"""The most fitted samples that are drawn on a floor. They show which area the map covers."""


def ground_of(venue: Venue, plans: Sequence[FloorPlan]) -> dict[str, Any]:
    """Return the background of each floor, ready for JSON. ``plans`` has a plan for each floor, or one for all."""
    unit, known = venue.record.unit or "m", venue.known
    if isinstance(known, PosedMap):
        places = enumerate(known.frame.outward(known.poses[:, :2]).round(4).tolist())
        floor = {"name": None, "ground": [], "stations": [{"number": b, "x": x, "y": y} for b, (x, y) in places]}
        return {"unit": unit, "floors": [floor | _drawn(plans[0] if plans else FloorPlan())]}
    chart, floors = known.chart, []
    for number, name in enumerate(venue.record.job.floors.tolist() or [None]):
        here = np.isfinite(chart.positions[:, 0]) & ((chart.floors == number) | (name is None))
        points = chart.positions[spread_evenly(np.flatnonzero(here), _MOST_SAMPLES)]
        poses = (
            (line["number"], line.get("pose") or line.get("given_pose"))
            for line in chart.notes["stations"]
            if name in (None, line.get("floor", name))
        )
        stations = [{"number": b, "x": pose["x"], "y": pose["y"]} for b, pose in poses if pose]
        plan = plans[number % len(plans)] if plans else FloorPlan()
        floors.append({"name": name, "ground": points.tolist(), "stations": stations} | _drawn(plan))
    return {"unit": unit, "floors": floors}


def _drawn(plan: FloorPlan) -> dict[str, Any]:
    drawn: dict[str, Any] = {"walls": [] if plan.walls is None else plan.walls.tolist()}
    if plan.picture is not None:
        from PIL import Image

        Image.fromarray(plan.picture).save(file := io.BytesIO(), "PNG")
        drawn |= {
            "picture": f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}",
            "extent": plan.extent,
        }
    return drawn
