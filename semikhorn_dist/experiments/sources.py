"""Where a cell's data comes from: a simulated site, or measured files."""

import glob
import hashlib
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from semikhorn_dist.data import Anchors, Poses
from semikhorn_dist.digests import digest
from semikhorn_dist.errors import Inapplicable, InputError
from semikhorn_dist.io.inputs import Inputs, read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions
from semikhorn_dist.io.store.dataset import is_url
from semikhorn_dist.parts.method import Method
from semikhorn_dist.planning.case import OWNER, Case, Survey, parse_key
from semikhorn_dist.simulation.radio import Radio

SEED = "{seed}"
"""The placeholder for the seed in a path."""
PATHS = ("file", "anchors", "truth", "stations", "spec", "calibration", "odometry")
"""The keys of measured data that name files."""


@dataclass(frozen=True)
class Simulated:
    """Data from a simulated site. Each seed gives other users, faults, noise and anchors."""

    case: Case

    def under(self, values: dict[str, Any]) -> Self:
        """Return this source with other values for keys of the site and the survey."""
        case = self.case.with_values(values)
        case.survey.count(case.site)
        return replace(self, case=case)

    def key(self, seed: int) -> str:
        return self.case.reseeded(seed).key

    def read(self, seed: int, method: Method) -> Inputs:
        case = self.case.reseeded(seed)
        dataset = Radio(case.site).dataset()
        (anchors, poses), truth = case.survey.taken(case.site, dataset), np.asarray(dataset.positions)
        z = truth[:, 2] if truth.shape[1] > 2 else None
        return Inputs(dataset, anchors, truth[:, :2], method, None, poses, unit_m=1.0, true_z=z)


@dataclass(frozen=True)
class Measured:
    """Data from measured files. The seed draws the anchors, unless a table gives them, and fills {seed} in paths."""

    paths: dict[str, str]
    options: SourceOptions
    tables: JobOptions
    survey: dict[str, Any]
    """The keys of a survey that were given."""
    stations: int | None = None
    """If given, only this many of the data's first stations are kept."""
    seed_of_files: int | None = None
    """If given, the seed that fills {seed} in the paths, in place of the cell's."""

    def under(self, values: dict[str, Any]) -> Self:
        named = {parse_key(key)[0]: value for key, value in values.items()}
        if others := [name for name in named if OWNER[name] != "survey" and name != "stations"]:
            raise Inapplicable(f"{others[0]} is a key of a simulated site, and this data is measured.")
        count = named.pop("stations", self.stations)
        if count is not None and (type(count) is not int or count < 1):
            raise InputError(f"stations is {count!r}, but must be a count of at least 1.")
        Survey.checked(**(survey := self.survey | named))
        return replace(self, survey=survey, stations=count)

    def located(self, seed: int) -> dict[str, str]:
        seed = seed if self.seed_of_files is None else self.seed_of_files
        return {key: path.replace(SEED, str(seed)) for key, path in self.paths.items()}

    def key(self, seed: int) -> str:
        """Return a digest of the options and of the files' contents, whatever their paths."""
        contents = {key: content_digest(path) for key, path in self.located(seed).items()}
        options = [{f.name: getattr(each, f.name) for f in fields(each)} for each in (self.options, self.tables)]
        changed = {k: v for each in options for k, v in each.items() if v is not None and v is not False}
        return digest(contents, changed, self.survey, self.stations)

    def read(self, seed: int, method: Method) -> Inputs:
        paths, survey = self.located(seed), Survey.checked(**self.survey)
        if unseen := [path for path in paths.values() if not is_url(path) and not files_at(path)]:
            raise InputError(f"This node cannot see {unseen[0]}. Measured data must lie where every node can read it.")
        companions: dict[str, Any] = {key: paths[key] for key in ("spec", "calibration", "odometry") if key in paths}
        tables: dict[str, Any] = {key: Path(paths[key]) for key in ("anchors", "truth", "stations") if key in paths}
        if survey.anchors is None and "anchors" not in paths and self.survey.keys() & {"anchor_fraction"}:
            tables["anchor_fraction"] = survey.anchor_fraction
        options = replace(self.options, **companions)
        inputs = read_inputs(paths["file"], options, replace(self.tables, **tables), method=method)
        if inputs.truth is None:
            raise InputError(f"{paths['file']} has no true positions to score on. Give truth, or positions.")
        if self.stations and self.stations > len(inputs.dataset.stations):
            raise Inapplicable(f"The data has only {len(inputs.dataset.stations)} stations.")
        return replace(inputs, anchors=self._anchors(inputs, survey, seed), poses=self._poses(inputs))

    def _poses(self, inputs: Inputs) -> Poses | None:
        if self.survey.get("known_poses") and not inputs.poses:
            raise Inapplicable("known_poses needs the data's table of stations.")
        return inputs.poses if self.survey.get("known_poses", True) else None

    def _anchors(self, inputs: Inputs, survey: Survey, seed: int) -> Anchors:
        """Draw the anchors by place, from their table or else from the truth. A place comes with all its repeats."""
        pool, has_table = inputs.anchors, "anchors" in self.paths
        is_drawn = survey.anchors is not None or self.survey.keys() & {"anchor_fraction", "survey"}
        if not has_table and (survey.anchors is not None or "survey" in self.survey):
            pool = _all_known(inputs)
        elif not (has_table and is_drawn):
            survey = survey.but(anchors=len(np.unique(pool.places, axis=0)), survey="random")
        firsts, place = np.unique(pool.places, axis=0, return_index=True, return_inverse=True)[1:]
        # A walk takes the places in the order in which they were reached.
        order = np.argsort(pool.samples[firsts])
        count = max(1, round(survey.anchor_fraction * len(order))) if survey.anchors is None else survey.anchors
        if count > len(order):
            raise Inapplicable(f"The data has only {len(order)} places that could be anchors.")
        chosen, surveyed = survey.among(pool.places[firsts[order]], count, seed)
        slips = np.full((len(order), 2), np.nan)
        slips[order[chosen]] = surveyed - pool.places[firsts[order[chosen]]]
        moved = replace(pool, positions=pool.positions + slips[place.ravel()])
        return moved[np.isfinite(moved.positions[:, 0])] if count else Anchors.none()


Source = Simulated | Measured


def _all_known(inputs: Inputs) -> Anchors:
    truth = np.asarray(inputs.truth)
    samples = np.flatnonzero(np.isfinite(truth[:, 0]))
    z, floors = (None if values is None else values[samples] for values in (inputs.true_z, inputs.true_floors))
    return Anchors(samples, truth[samples], z=z, floors=floors)


def files_at(path: str) -> dict[str, Path]:
    """Return the file at a path, those in a folder, or a pattern's matches, by their paths from ``root_of``."""
    named = [Path(path)] if Path(path).exists() else [Path(match) for match in glob.glob(path)]  # noqa: PTH207
    files = (file for each in named for file in (each.rglob("*") if each.is_dir() else [each]) if file.is_file())
    return {file.relative_to(root_of(path)).as_posix(): file for file in sorted(files)}


def root_of(path: str) -> Path:
    """Return the nearest existing folder that holds the path, or all matches of a pattern."""
    return next(folder for folder in Path(path).parents if folder.is_dir())


def content_digest(path: str) -> str:
    """Return a digest of the files at a path. A URL is not read, and stands for its own content."""
    if is_url(path):
        return path
    if not (files := files_at(path)):
        raise InputError(f"There is no file {path}.")
    stamps = ((file, file.stat()) for file in files.values())
    return digest([_file_digest(file, status.st_size, status.st_mtime_ns) for file, status in stamps])


@cache
def _file_digest(file: Path, size: int, time: int) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
