"""The solver's block of an earlier format version, in today's form. It places new samples as it did."""

import numpy as np

from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.solver.frame import Frame


def upgraded(job: Job, solved: Block) -> Block:
    if job.version > 1:
        return solved
    arrays = dict(solved.arrays)
    usable = np.isfinite(arrays["positions"][:, 0]) & arrays["heard"].any(axis=1)
    arrays["unfamiliar"] = ~usable & ~arrays["is_anchor"]
    arrays["model-frame"] = Frame.of(job.anchors.positions[usable[job.anchors.samples]]).store()
    arrays["model-usual"], arrays["model-moves"] = np.full(usable.sum(), np.inf), np.array([False])
    if "model-calibration" in arrays:
        arrays["model-calibration"] = np.append(arrays["model-calibration"], np.inf)
    if "model-bearings-views" in arrays:
        arrays |= {f"model-bearings-{name}": v for name, v in _geometry(arrays, len(job.stations)).items()}
    return Block(arrays, solved.notes)


def _geometry(arrays: dict[str, np.ndarray], stations: int) -> dict[str, np.ndarray]:
    """Version 1 kept its sources in numbered columns, and knew neither lengths nor shifts."""
    views, nodes = arrays.pop("model-bearings-views"), len(arrays["model-bearings-sight"])
    names = ("station", "x", "y", "height", "axis_x", "axis_y", "direction_noise", "length_noise", "shift", "delay")
    columns = [*views.T, np.ones(len(views)), *np.zeros((2, len(views)))]
    return {f"source-{name}": column for name, column in zip(names, columns, strict=True)} | {
        "groups": np.arange(stations),
        "chance": np.array([-np.inf]),
        "span": np.ones(1),
        "clutter": np.full((stations, 2), (4.0, 8.0)),
        "periods": np.full(stations, np.nan),
        "offsets": np.zeros(stations),
        "scale": np.ones(1),
        "signs": np.ones(stations),
        "slack": np.zeros(nodes),
    }
