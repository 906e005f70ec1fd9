"""What `run` and `tune` both do first: check the inputs, claim the folder and place the actors."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from semikhorn_actors.machine import capacity
from semikhorn_actors.machine.limits import usable_cpus
from semikhorn_actors.machine.precompile import compiling_ahead, is_first_run
from semikhorn_actors.pipeline import Pipeline
from semikhorn_actors.runtime import ray_session
from semikhorn_actors.team.actors import MODULES
from semikhorn_actors.team.here import team_here
from semikhorn_actors.team.placement import seats
from semikhorn_actors.team.team import Team
from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.digests import digest
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.floor_plans import read_floor_plans
from semikhorn_dist.io.fronthaul import read_fronthaul
from semikhorn_dist.io.inputs import Inputs, read_inputs, read_method
from semikhorn_dist.io.logged import logged_warnings
from semikhorn_dist.io.options import ClusterOptions, JobOptions, SourceOptions
from semikhorn_dist.io.preparing.repairs import repair_notes
from semikhorn_dist.io.station_source import Outline, StationSource, lost_shares, outlined_dataset, without_lost
from semikhorn_dist.io.store.dataset import is_dataset, is_url, tidy, write_dataset
from semikhorn_dist.io.store.work_folder import WorkFolder
from semikhorn_dist.jobs.checks import check_job
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.station.signal.checks import check_sample_counts

log = logging.getLogger(__name__)

_COPY = "input"
_COMPILING = "Compiling the kernels, as this is the first run here. That takes about a minute, and only once."


@dataclass(frozen=True)
class Request:
    """The arguments of a `run` or `tune` command."""

    data: str | Dataset
    out: Path
    source: SourceOptions
    job: JobOptions
    cluster: ClusterOptions
    mark_unfamiliar: bool = False
    added_columns: tuple[str, ...] = ()
    floor_plan: str | None = None
    floor_plan_extent: str | None = None
    link_mbit: str | None = None
    link_delay_ms: str | None = None


class Session:
    """A command's checked inputs, the job made from them, and its actors. Ray starts only when it is first needed."""

    def __init__(self, request: Request, folder: WorkFolder, solvers: int, stack: ExitStack) -> None:
        self.request, self.folder, self._solvers, self._stack = request, folder, solvers, stack
        self.warnings: list[str] = []
        self._copied = False
        self._opened: dict[int, StationData] = {}
        if not request.cluster.station_timeout > 0:
            raise InputError(f"--station-timeout is {request.cluster.station_timeout}, but must be above 0.")
        if request.cluster.no_ray and request.cluster.address:
            raise InputError("Both --no-ray and --address are given. Choose one.")
        self._method, self.search = read_method(request.job)
        own_files = request.cluster.station_files is not None
        with logged_warnings() as self.input_warnings:
            self.inputs, outlines = self._outline_on_nodes() if own_files else self._outline_here()
        self.warnings += repair_notes(self.inputs.repairs)
        job = Job.of(self.inputs.dataset, self.inputs.anchors, self.inputs.method, self.inputs.poses)
        self.fronthaul = read_fronthaul(request.link_mbit, request.link_delay_ms, job.dataset_stations)
        present = (station for station in job.stations if station.number in outlines)
        stations = tuple(replace(s, coverage=float(outlines[s.number].heard.mean())) for s in present)
        self.job = replace(job, stations=stations, unit_m=self.inputs.unit_m)
        frame = self.job.floors.tolist(), self.inputs.unit_m or 1, self.inputs.projection
        self.floor_plans = read_floor_plans(request.floor_plan, request.floor_plan_extent, *frame)
        self.job = self.job.within(plan.evidence for plan in self.floor_plans)
        self._heard = {number: outline.heard for number, outline in outlines.items()}
        self._identity = {f"CSI at station {number}": each.fingerprint for number, each in outlines.items()}
        listed = self.job.to_json()
        self._identity["anchors"] = digest(listed["anchors"])
        # A stored run is compared only on the entries that it has, so one stored before these existed still resumes.
        self._identity["timestamps or tracks"] = digest(listed["timeline"])
        self._identity["heights of the anchors"] = digest(listed["anchor_z"])
        self._identity["floors of the anchors"] = digest(listed["anchor_floors"])
        self._identity["poses of the stations"] = digest(listed["poses"])
        self._identity |= {f"tones at station {s.number}": digest(s.frequencies_hz) for s in self.job.stations}
        self._identity |= {f"antennas at station {s.number}": digest(s.array) for s in self.job.stations}
        self._identity["origin"] = "a command"
        self._identity["settings"] = digest(job.method.identity)
        self._identity["stations"] = digest(job.dataset_stations, [source.number for source in self._sources])
        self.check(self.job)

    def check(self, job: Job) -> None:
        rows = slice(None) if job.rows is None else job.rows
        check_job(job, np.column_stack([self._heard[station.number][rows] for station in job.stations]))

    def begin(self, identity: dict[str, Any] | None = None) -> Pipeline:
        """Make the last checks, start the actors and return their pipeline.

        ``identity`` holds further values that a stored run must match in order to be resumed.
        """
        cluster, store = self.request.cluster, self.folder.store
        named = self._identity | {name: digest(value) for name, value in (identity or {}).items()}
        self.folder.check(named, cluster.overwrite)
        stations = self.inputs.dataset.stations
        capacity.check_disk(
            self.job, store.location, self._copied * 8 * sum(math.prod(s.values.shape) for s in stations)
        )
        self._check_memory()
        team = self._team
        self.folder.begin(named, cluster.overwrite)
        if cluster.address:
            from semikhorn_actors.team.nodes import check_sight

            source = self._sources[0]
            dataset = None if self._copied or source.own_file else source.location
            check_sight(team, store, dataset, self.job.keyed is not self.job)
        if self._copied:
            # From a Zarr copy each station reads only its own slice. The true positions are not copied.
            store.remove(_COPY)
            tables: dict[str, Any] = self.inputs.dataset.link_tables
            write_dataset(Dataset(stations, **tables), self._sources[0].location)
        if not cluster.address and is_first_run():
            log.warning(_COMPILING)
        return Pipeline(team)

    def finish(self) -> None:
        """Stop Ray, and remove the copy of the input."""
        self._stack.close()
        for name in self.folder.store.names():
            if name == _COPY or name.startswith(f".{_COPY}."):
                self.folder.store.remove(name)

    def leave_out(self, number: int, error: RunError) -> None:
        """Go on without a lost station if the user allows it and the rest make a job; else raise the error."""
        others = tuple(station for station in self.job.stations if station.number != number)
        if not self.request.cluster.skip_lost_stations or not others:
            raise error
        if len(others) < len(self.job.stations):
            self.job = replace(self.job, stations=others)
            self.warnings.append(f"Station {number} was lost and is left out.")
            self.check(self.job)

    def _check_memory(self) -> None:
        if self.request.cluster.no_ray:
            capacity.check_without_ray(self.job)
        elif not self.request.cluster.address:
            everywhere = replace(capacity.this_machine(), files=frozenset(self._heard))
            capacity.check_embedded(self.job, len(seats(self._sources, [everywhere])), self._solvers)
        else:
            hosts, solvers = (Counter(m.node for m in kind) for kind in (self._team.hosts, self._team.solvers))
            for node in hosts | solvers:
                capacity.check_memory(self.job, node, hosts[node], solvers[node])

    @cached_property
    def _team(self) -> Team:
        cluster, store, sources = self.request.cluster, self.folder.store.location, self._sources
        if cluster.no_ray:
            return team_here(store, sources, self._opened)
        self._stack.enter_context(ray_session(cluster.address, MODULES))
        from semikhorn_actors.team.nodes import await_nodes, live_nodes, tell_placement
        from semikhorn_actors.team.on_ray import team_on_ray

        if cluster.address:
            nodes = await_nodes(sources, cluster.station_timeout)
        else:
            nodes = live_nodes(frozenset(source.number for source in sources))
        team = team_on_ray(store, sources, self._solvers, nodes, cluster.station_timeout, self._method)
        if cluster.address:
            tell_placement(team)
        return team

    def _outline_here(self) -> tuple[Inputs, dict[int, Outline]]:
        request, data = self.request, self.request.data
        inputs = self._read(data)
        check_sample_counts(inputs.dataset)
        location = f"{self.folder.store.location}/{_COPY}"
        is_zarr = isinstance(data, str) and is_dataset(data)
        if is_zarr and not (request.source.alters_stations or inputs.repairs):
            location = tidy(str(data))
        else:
            self._copied = not request.cluster.no_ray
        self._sources = self._emulated([StationSource(location, b) for b in range(len(inputs.dataset.stations))])
        self._opened = {s.number: s.lossy(inputs.dataset.stations[s.number]) for s in self._sources}
        with ThreadPoolExecutor(usable_cpus()) as pool:
            # In other formats than Zarr, the stations may share one open file.
            outlines = (pool.map if is_zarr else map)(Outline.of, self._opened.values())
            return inputs, dict(zip(self._opened, outlines, strict=True))

    def _outline_on_nodes(self) -> tuple[Inputs, dict[int, Outline]]:
        request, count = self.request, self.request.cluster.station_files or 0
        if count < 1:
            raise InputError(f"--station-files is {count}, but must be at least 1.")
        if "{station}" not in str(request.data) and count > 1:
            raise InputError("With --station-files, DATA must hold {station}, as in '/data/csi-{station}.npz'.")
        pattern = str(request.data if is_url(str(request.data)) else Path(str(request.data)).absolute())
        paths = (pattern.replace("{station}", str(b)) for b in range(count))
        self._sources = self._emulated([StationSource(path, b, request.source) for b, path in enumerate(paths)])
        team = self._team
        for source in self._sources:
            if source.number not in team.stations:
                lacking = f"the resource station:{source.number} or the file {source.location}"
                self._lose(source.number, f"has no node: within {team.patience:g} s, none had {lacking}")
        outlines = team.outlines()
        for number in sorted(team.stations.keys() - outlines.keys()):
            self._lose(number, "does not answer")
        if not outlines:
            raise RunError(f"No station answers. Check that their nodes are up, and that they hold {pattern}.")
        dataset = outlined_dataset([outlines.get(b, next(iter(outlines.values()))) for b in range(count)])
        repairs = {number: outline.repair for number, outline in outlines.items() if outline.repair}
        return replace(self._read(dataset), repairs=repairs), outlines

    def _read(self, data: str | Path | Dataset) -> Inputs:
        return read_inputs(data, self.request.source, self.request.job, method=self._method)

    def _lose(self, number: int, why: str) -> None:
        if not self.request.cluster.skip_lost_stations:
            raise RunError(f"Station {number} {why}. Bring it back, or give --skip-lost-stations.")
        self.warnings.append(f"Station {number} was lost and is left out.")

    def _emulated(self, sources: list[StationSource]) -> list[StationSource]:
        """Apply the flags that emulate failures. Return the remaining stations, each with its share of lost samples."""
        cluster = self.request.cluster
        shares = lost_shares(cluster.drop_stations, cluster.drop_samples, len(sources))
        shares = without_lost(shares, cluster.lose_stations, self._method.settings.seed)
        self.warnings += [f"Station {s.number} is left out, as asked." for s in sources if s.number not in shares]
        if any(shares.values()):
            self.warnings.append(f"Stations missed samples on purpose (--drop-samples {cluster.drop_samples}).")
        seed = self._method.settings.seed
        return [replace(s, lost_share=shares[s.number], seed=seed) for s in sources if s.number in shares]


@contextmanager
def open_session(request: Request, kind: Literal["run", "study"], solvers: int = 1) -> Iterator[Session]:
    folder = WorkFolder(request.out, kind, request.cluster.store)
    with folder.locked(), ExitStack() as stack:
        if not request.cluster.address:
            stack.enter_context(compiling_ahead())
        yield Session(request, folder, solvers, stack)
