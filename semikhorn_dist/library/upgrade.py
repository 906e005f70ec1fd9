"""Read the blocks of a run in any stored format version, and convert them to the current one."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import ASSESS
from semikhorn_dist.data import Anchors
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Blocks, Job, StationShape
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.readings import ARRIVAL_TIME, AZIMUTH, COLUMNS, ELEVATION, RANGE
from semikhorn_dist.solver.assess.radius import KNOTS, Ratios
from semikhorn_dist.solver.assess.solution import Fit
from semikhorn_dist.solver.auto.smoothing import Recorded, smoothed
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.maps import Landmarks, Map, PathMap, RadioMap
from semikhorn_dist.solver.model.sources import SourceKind, Sources
from semikhorn_dist.solver.placing.stored import Stored, model_prefix, models_of
from semikhorn_dist.solver.task import hardware_of, read_observations
from semikhorn_dist.station.fronthaul.receiving import received


def read_solved(plan: Plan, blocks: Blocks) -> tuple[Chart, list[Stored]]:
    job, solved = plan.job, blocks[plan.key("solve")]
    if job.version > 2:
        chart = Chart.from_block(solved)
        return chart, [
            _relearned(plan, blocks, chart, model) if solved.under(f"{model_prefix(n)}fit-map-biases-") else model
            for n, model in enumerate(models_of(solved))
        ]
    solved = solved if job.version == 2 else _as_version_2(job, solved)
    chart, model = Chart.from_block(solved), Block(solved.under("model-"))
    arrays, numbers = model.arrays, (_usable(solved).cumsum() - 1).clip(0)
    fit = Fit(_calibration(arrays["calibration"], "widths" in arrays) if "calibration" in arrays else None)
    if "widths" in arrays:
        landmarks = Landmarks(arrays["positions"], arrays["widths"], float(arrays["sharpness"][0]))
        paths, radio = model.under("bearings-"), model.under("radio_map-")
        known = Map(landmarks, _path_map(paths) if paths else None, RadioMap(**radio) if radio else None)
        fit = replace(fit, map=known, follows_tracks=bool(arrays["moves"][0]))
    return chart, [Stored(Frame(arrays["frame"][:2], float(arrays["frame"][2])), numbers, arrays["usual"], fit)]


def read_measured(plan: Plan, blocks: Blocks, shape: StationShape) -> Block:
    """A station's block of paths. Version 3 kept its readings only as first arrivals, with the sine of an azimuth."""
    block = received(plan, blocks, "measure", shape.number)
    if "readings" in block.arrays or not shape.readings:
        return block
    arrays, readings = block.arrays, np.full((len(block.arrays["power"]), len(COLUMNS)), np.nan, np.float32)
    if "ranges_m" in shape.readings:
        readings[:, RANGE] = np.fmin.reduce(arrays["lengths"], axis=1)
    elif "arrival_times_s" in shape.readings:
        readings[:, ARRIVAL_TIME] = np.fmin.reduce(arrays["lengths"], axis=1) / LIGHT_M_PER_S
    if "is_calibrated" in block.notes:
        sines = (np.fmin.reduce(arrays[name], axis=1).clip(-1, 1) for name in ("directions", "elevations"))
        readings[:, [AZIMUTH, ELEVATION]] = np.degrees(np.arcsin([*sines])).T
    return replace(block, arrays=arrays | {"readings": readings})


def _relearned(plan: Plan, blocks: Blocks, chart: Chart, model: Stored) -> Stored:
    """Learn a map of readings for a model of version 3, which had a map of biases in its place.

    The stored positions count as surveyed, so that new samples agree with them. No hidden anchor has tested the radii.
    """
    job, frame, known = plan.job, model.frame, model.fit.map
    assert known
    measured = [read_measured(plan, blocks, shape) for shape in job.stations]
    observations, _, levels = read_observations(plan, blocks, measured)
    rows = np.flatnonzero(np.isfinite(chart.radius90) & chart.heard.any(axis=1) & model.samples)
    stations = model.stations if len(model.stations) else np.arange(len(job.stations))
    positions, hardware = frame.inward(chart.positions[rows]), hardware_of(job, measured, levels).within(frame)
    anchors, timeline = Anchors(np.arange(len(rows)), positions), job.timeline and job.timeline[rows]
    given = Recorded(observations[rows].at(stations), hardware.at(stations), anchors, np.nan, timeline)
    start = Belief.around(positions, known.landmarks.widths[model.numbers[rows]])
    found = smoothed(given, start if len(job.anchors) else None, start).known
    ratios = Ratios.of(np.empty(0), np.empty(0), 0, ASSESS.usual_ratio)
    return replace(model, fit=Fit(ratios, replace(known, readings=found), follows_tracks=True, smooths_readings=False))


def _usable(solved: Block) -> np.ndarray:
    return np.isfinite(solved.arrays["positions"][:, 0]) & solved.arrays["heard"].any(axis=1)


def _calibration(coefficients: np.ndarray, is_auto: bool) -> Ratios:
    """Convert version 2's calibration of the radii to ``Ratios``.

    Its radius was a product of powers of two lengths, with a lower bound where it was untested. The first length was
    the expected error, or twice that for ``paper``. The second is taken at its usual share of the first.
    """
    first, second, intercept, tested = coefficients
    lengths = np.exp(KNOTS) * (1 if is_auto else 2)
    radii = np.minimum(lengths**first * (0.7 * lengths) ** second * np.exp(intercept), 2.2 * lengths.clip(1))
    feared = 2.2 * np.maximum(lengths, np.minimum(lengths**2 / tested, 0.25))
    return Ratios(np.log(np.where(lengths > tested, np.maximum(radii, feared), radii)) - KNOTS, 0 * KNOTS)


def _path_map(arrays: dict[str, np.ndarray]) -> PathMap:
    """Convert version 2's map of paths. It kept an array's axis as a vector, which was close to 0 for an edge."""
    field = Block(arrays).under("source-")
    stations, axes = field["station"].astype(np.int64), field["axis_x"] + 1j * field["axis_y"]
    is_first, is_aimed = np.diff(stations, prepend=-1) > 0, np.abs(axes) > 0.05
    poses = [field["x"], field["y"], field["height"], np.angle(axes), np.abs(axes), field["shift"], field["delay"]]
    sources = Sources(
        stations,
        np.where(is_first, SourceKind.STATION, np.where(is_aimed, SourceKind.IMAGE, SourceKind.EDGE)),
        np.column_stack(poses),
        np.column_stack([field["direction_noise"], field["length_noise"]]),
        np.zeros(len(stations), bool),
    )
    groups, metre = arrays["groups"].astype(np.int64), float(arrays["scale"][0])
    clocks = Clocks(groups, arrays["periods"], arrays["offsets"], arrays["signs"], metre)
    span, null, uncertainty = float(arrays["span"][0]), float(arrays["chance"][0]), isotropic(arrays["slack"])
    # Version 2 took the peak of Student's density as 0.354, whereas it is 1 / √8.
    clutter = arrays["clutter"] / (0.354 * np.sqrt(8))
    sight = {"grid": arrays["grid"], "detection": arrays["sight"], "clutter": clutter, "uncertainty": uncertainty}
    return replace(PathMap.unmapped(sources, clocks, span), null=null, by_arrival=False, **sight)


def _as_version_2(job: Job, solved: Block) -> Block:
    arrays, usable = dict(solved.arrays), _usable(solved)
    frame = Frame.of(job.anchors.positions[usable[job.anchors.samples]])
    arrays["unfamiliar"], arrays["model-frame"] = ~usable & ~arrays["is_anchor"], np.append(frame.origin, frame.unit)
    arrays["model-usual"], arrays["model-moves"] = np.full(usable.sum(), np.inf), np.array([False])
    if "model-calibration" in arrays:
        arrays["model-calibration"] = np.append(arrays["model-calibration"], np.inf)
    if "model-bearings-views" in arrays:
        arrays |= {f"model-bearings-{name}": v for name, v in _geometry(arrays, len(job.stations)).items()}
    return Block(arrays, solved.notes)


def _geometry(arrays: dict[str, np.ndarray], stations: int) -> dict[str, np.ndarray]:
    """Convert version 1's sources, which were numbered columns without lengths or shifts, to version 2's arrays."""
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
