"""Everything that a run reads, checked against each other."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import JobOptions, SourceOptions, parts_named
from semikhorn_dist.io.preparing.repairs import Repairs, repaired
from semikhorn_dist.io.sources import open_dataset
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.io.tables.config import Config, Space, located, read_config
from semikhorn_dist.io.tables.keys import parse_value
from semikhorn_dist.io.tables.points import (
    Points,
    floor_names,
    looks_like_degrees,
    read_points,
    read_poses,
    unit_in_metres,
)
from semikhorn_dist.io.tables.projection import Projection
from semikhorn_dist.io.text import plain
from semikhorn_dist.jobs.sampling import spans_floors
from semikhorn_dist.parts.method import Method
from semikhorn_dist.readings import doubts_of_powers
from semikhorn_dist.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    dataset: Dataset
    anchors: Anchors
    """The surveyed samples. Empty for a chart without anchors."""
    truth: np.ndarray | None
    """(sample, 2): the true positions in the anchors' frame, NaN where unknown. They are used only for scoring."""
    method: Method
    projection: Projection | None
    """The projection from latitude and longitude to metres, if the tables gave degrees."""
    poses: Poses | None = None
    repairs: Repairs = field(default_factory=dict)
    """What was done to the file's values to make ``dataset``."""
    unit: str = "m"
    """The unit of all lengths, as far as the tables state it."""
    unit_m: float | None = None
    """The length of that unit in metres, or None if the tables state no unit."""
    true_z: np.ndarray | None = None
    """(sample,): the true heights, NaN where unknown. They are used only for scoring."""
    true_floors: np.ndarray | None = None
    """(sample,): the names of the true floors, empty where unknown."""

    @property
    def settings(self) -> Settings:
        return self.method.settings


def read_inputs(
    data: str | Path | Dataset,
    source: SourceOptions,
    job: JobOptions,
    fit: FitRecord | None = None,
    method: Method | None = None,
) -> Inputs:
    """Read the data and the tables. For an update, they are brought to the stations and the frame of ``fit``."""
    if job.anchors is not None and job.anchor_fraction is not None:
        raise InputError("Both --anchors and --anchor-fraction are given. Choose one.")
    method = method or read_method(job)[0]

    prepared = fit.widened if fit else repaired
    dataset, repairs = (data, {}) if isinstance(data, Dataset) else prepared(open_dataset(data, source))
    for doubt in doubts_of_powers(dataset.rssi_dbm):
        log.warning(doubt)
    surveyed, hung, known = _read_tables(job, dataset, fit)
    projection = next((table.projection for table in (surveyed, hung, known) if table), fit.projection if fit else None)
    poses = hung.as_poses() if hung else None
    if projection:
        dataset = _without_geometry(dataset)
    truth, true_z = _truth(known, dataset)
    floors = _true_floors(known, dataset)
    if surveyed:
        anchors = surveyed.as_anchors(job.anchors)
        _check_against_truth(anchors, truth, job)
    elif job.anchor_fraction is None:
        anchors, projection = Anchors.none(), projection if poses or fit else None
    elif truth is None:
        raise InputError(
            "--anchor-fraction draws anchors from true positions, but the data holds none. "
            "Give --truth or --positions, or list the anchors with --anchors."
        )
    else:
        drawn = Anchors.draw(truth, job.anchor_fraction, method.settings.seed).samples
        z, own = (None if values is None else values[drawn] for values in (true_z, floors))
        anchors = Points(drawn, truth[drawn], None, z=z, floors=None if own is None else floor_names(own)).as_anchors(
            job.truth
        )
    unit = next((table.unit for table in (surveyed, hung, known) if table and table.unit), None)
    unit = fit.unit if fit else unit
    unit_m = unit_in_metres(unit, projection)
    if anchors.floors is None and spans_floors(anchors, unit_m or 1):
        log.warning("The anchors' z spans several floors, which count as one unless a column called floor names them.")
    return Inputs(
        dataset,
        anchors,
        truth,
        method,
        projection,
        poses,
        repairs,
        unit or "m",
        unit_m,
        true_z,
        floors,
    )


def read_method(job: JobOptions) -> tuple[Method, Space]:
    """Build the method from the config file and the flags. Return it with the file's search space."""
    parts = {str(kind): located(name, Path()) for kind, name in parts_named(job).items()}
    config = read_config(job.config, parts) if job.config else Config()
    flags = {
        name: value for name in ("perplexity", "seed", "bytes_per_link") if (value := getattr(job, name)) is not None
    }
    params = {}
    for name, is_given, value in (map(str.strip, plain(text).partition("=")) for text in job.param or ()):
        if not (name and is_given and value) or name in params:
            raise InputError(f"--param is {name + is_given + value!r}, but needs NAME=VALUE, and each name once.")
        params[name] = parse_value(value)
    method = Method(Settings.checked(**{**config.values, **flags, **parts})).but(**params)
    method.check()
    return method, config.search


def _read_tables(job: JobOptions, dataset: Dataset, fit: FitRecord | None) -> list[Points | None]:
    """The anchors, the poses and the truth, all in the frame of the first that is given."""
    of_samples = partial(read_points, samples=dataset, header=job.anchor_columns)
    readers = (
        (job.anchors, partial(of_samples, may_be_empty=bool(job.stations or fit))),
        (job.stations, partial(read_poses, names=[s.name for s in dataset.stations], header=job.station_columns)),
        (job.truth, partial(of_samples, is_truth=True)),
    )
    tables: list[Points | None] = []
    first: str | Path | None = "The run" if fit else None
    projection, unit = (fit.projection, fit.unit) if fit else (None, None)
    for path, read in readers:
        table = read(path, one_based=job.one_based, projection=projection, unit=unit) if path else None
        tables.append(table if table and len(table.samples) else None)
        if not (table and len(table.samples)):
            continue
        if first and table.projection != projection:
            degrees, lengths = (first, path) if projection else (path, first)
            raise InputError(f"{degrees} gives latitude and longitude, but {lengths} x and y. Use the same in both.")
        first, projection, unit = first or path, table.projection, unit or table.unit
    return tables


def _without_geometry(dataset: Dataset) -> Dataset:
    if dataset.positions is not None or dataset.station_positions is not None:
        log.warning("The data's own positions are not used: their place in latitude and longitude is unknown.")
    return replace(dataset, positions=None, station_positions=None, station_azimuths_deg=None, walls=None)


def _truth(table: Points | None, dataset: Dataset) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The true x and y, and the true z."""
    truth = np.full((dataset.samples, 3), np.nan)
    if table is not None:
        truth[table.samples, :2], truth[table.samples, 2] = table.positions, np.nan if table.z is None else table.z
    elif dataset.positions is not None:
        known = np.isfinite(dataset.positions[:, :2]).all(axis=1)
        truth[known, : dataset.positions.shape[1]] = dataset.positions[known]
        if looks_like_degrees(truth[known, :2]):
            log.warning(
                "The data's true positions look like degrees, but are taken as lengths, so errors are not in metres "
                "and anchors that are drawn from them distort the chart. Give --truth with latitude and longitude."
            )
    plane, z = (None if np.isnan(part).all() else part.copy() for part in (truth[:, :2], truth[:, 2]))
    return plane, z


def _true_floors(table: Points | None, dataset: Dataset) -> np.ndarray | None:
    if table is None or table.floors is None:
        return None if table or dataset.floors is None else dataset.floors.astype(str)
    floors = np.zeros(dataset.samples, table.floors.astype(str).dtype)
    floors[table.samples] = table.floors
    return floors


def _check_against_truth(anchors: Anchors, truth: np.ndarray | None, job: JobOptions) -> None:
    """Refuse anchors numbered off by one, which lie on their neighbours' true positions. Warn of other offsets."""
    if truth is None or len(anchors) < 3:
        return
    padded = np.pad(truth, ((1, 1), (0, 0)), constant_values=np.nan)

    def gap(shift: int) -> float:
        gaps = np.linalg.norm(padded[anchors.samples + 1 + shift] - anchors.positions, axis=1)
        return float(np.median(gaps[~np.isnan(gaps)])) if np.isfinite(gaps).sum() >= 3 else np.nan

    if gap(1 if job.one_based else -1) < 0.05 * gap(0):
        first, remedy = (0, "drop") if job.one_based else (1, "give")
        raise InputError(
            f"{job.anchors} seems to count samples from {first}: each anchor lies at the true position of "
            f"the sample next to it. Number all tables from {first} and {remedy} --one-based."
        )
    if gap(0) > 0.25 * np.linalg.norm(np.ptp(anchors.positions, axis=0)):
        log.warning(
            f"The anchors lie {gap(0):.3g} from their true positions (median). Errors against the truth "
            "mean little unless both have the same unit, origin and numbering."
        )
