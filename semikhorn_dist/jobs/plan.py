"""The steps from CSI to positions, cut into tasks.

============= ======= ====================================================================
Step          Role    Block
============= ======= ====================================================================
forward       station a method that sends the CSI: that of a shard's samples, quantised
measure       station the power of every sample and, if the method finds them, its paths
open_measure  fusion  a user's codec: the same decoded, so that a stored run opens without it
compare       station learned weights: every family's features of the anchors
weigh         fusion  learned weights: that of each station and family
tell          fusion  learned weights: a station's own, which it is sent
features      station the features of every sample
open_features fusion  a user's codec: as open_measure
propose       fusion  sparse path: short sketches of a station's features; without learned weights, neighbours too
unite         fusion  sparse path: the pairs to score, from the neighbours among all sketches and those proposed
ask           fusion  sparse path: those of the pairs that a station heard, which it is sent
score         station local dissimilarities of some rows, to all samples or of those pairs
merge         fusion  the same rows fused; on the sparse path, only the nearest
widen         fusion  sparse path: further pairs, with the samples that those nearest list most
reask         fusion  sparse path: as ask, for the further pairs
rescore       station sparse path: as score, for the further pairs
remerge       fusion  sparse path: the nearest of all
solve         solver  the chart
observe       station long recording: the paths and descriptors of a shard's samples
place         shard   long recording: where each of those is by itself
join          solver  long recording: the chart of all samples
============= ======= ====================================================================

Of a long recording, the steps up to solve see the key samples alone. An embedding that reads no dissimilarity has
none of the steps from propose to remerge, and a whole method only measure and solve. Where the stations send their
CSI, fusion does all their other steps for them.
"""

import hashlib
import math

import numpy as np

from semikhorn_dist.digests import digest
from semikhorn_dist.jobs.budget import Budget
from semikhorn_dist.jobs.job import Job, Role, Task

NEAREST_ANCHORS = 32
"""How many nearest anchors are listed for each sample."""

_ROLES: dict[str, Role] = {
    "forward": "station",
    "measure": "station",
    "open_measure": "fusion",
    "compare": "station",
    "weigh": "fusion",
    "tell": "fusion",
    "features": "station",
    "open_features": "fusion",
    "propose": "fusion",
    "unite": "fusion",
    "ask": "fusion",
    "score": "station",
    "merge": "fusion",
    "widen": "fusion",
    "reask": "fusion",
    "rescore": "station",
    "remerge": "fusion",
    "observe": "station",
    "solve": "solver",
    "place": "shard",
    "join": "solver",
}
_STORED_AS = {"measure": "survey"}
"""The names of steps in stored runs, where they differ."""
_FOR_EACH_STATION = ("open_measure", "tell", "open_features", "propose", "ask", "reask")
"""The steps of fusion that have a block for each station."""
_BY_ROWS = ("unite", "ask", "score", "merge", "widen", "reask", "rescore", "remerge")
_BY_SHARDS = ("forward", "observe", "place")
_DENSE_CANDIDATES = 1.4
"""The number of samples per affordable candidate up to which scoring all pairs costs no more than the sparse path."""
_BLOCK_ROWS = 1024
_MOST_PARTS = 8
_SHARD_ROWS, _MOST_SHARDS = 4096, 64
_MOST_TASKS = 256
"""The most tasks of one step, unless there are more stations than that."""


def default_perplexity(job: Job) -> float:
    """Return the method's default perplexity, capped at a tenth of the samples."""
    return min(job.method.recipe.perplexity, max(2.0, job.samples / 10))


class Plan:
    """The tasks of one job, and the keys of their blocks."""

    def __init__(self, job: Job) -> None:
        self.whole = job
        self.job = job = job.keyed
        self._shard_rows = max(_SHARD_ROWS, math.ceil(self.whole.samples / _MOST_SHARDS))
        self.shards = 0 if job is self.whole else math.ceil(self.whole.samples / self._shard_rows)
        self.budget = Budget(job)
        path = job.settings.path
        limit = job.method.recipe.dense_limit if job.version > 1 else 4096
        self.approximates = path == "sparse" or (path == "auto" and job.samples > limit)
        """Whether the solver, too, leaves out the sums over all pairs."""
        usual = 4 * (self.neighbours + NEAREST_ANCHORS)
        affordable = self.budget.candidates(usual)
        self.sparse = self.approximates or (path == "auto" and job.samples > _DENSE_CANDIDATES * affordable)
        self._depth = min(1.0, affordable / usual)
        parts = min(_MOST_PARTS, math.ceil(_MOST_TASKS / max(1, job.dataset_stations)))
        self._block_rows = max(_BLOCK_ROWS * (4 if self.sparse else 2), math.ceil(job.samples / parts))
        self.parts = math.ceil(job.samples / self._block_rows)
        self._digests = self._digest_steps()

    @property
    def neighbours(self) -> int:
        """How many neighbours each sample keeps. It is rounded up to a multiple of 64, so that trials share blocks."""
        perplexity = self.job.settings.perplexity or default_perplexity(self.job)
        return min(self.job.samples - 1, 64 * math.ceil(3 * perplexity / 64))

    @property
    def sketch_width(self) -> int:
        """The length of a station's sketches. The fewer the stations, the more each sketch must hold."""
        return max(32, 256 // self.job.dataset_stations)

    @property
    def mirrors(self) -> bool:
        """Whether a pair's value also holds for the reversed pair. A user's distance or fusion may be asymmetric."""
        return not {"distance", "fuse"} & self.job.method.parts.keys()

    def candidates(self, kept: int) -> int:
        """How many samples each round of the sparse path scores for a list that keeps so many."""
        return math.ceil(2 * kept * self._depth)

    def role(self, step: str) -> Role:
        is_for_a_station = self.job.method.recipe.sends_csi and _ROLES[step] == "station" and step != "forward"
        return "fusion" if is_for_a_station else _ROLES[step]

    def blocks_of(self, step: str) -> int:
        """Return the number of blocks of a step: per station, if the step is done for each station."""
        shards = math.ceil(self.whole.samples / self._shard_rows)
        return self.parts if step in _BY_ROWS else shards if step in _BY_SHARDS else 1

    @property
    def share_of_keys(self) -> float:
        """The fraction of a station's budget for the key samples, which is their fraction of all samples."""
        return self.job.samples / self.whole.samples

    def share(self, step: str) -> float:
        """Return the step's fraction of a station's budget."""
        of_keys, shares = self.share_of_keys, self.budget.shares
        if step in _BY_SHARDS:
            return 1 - of_keys if step == "observe" else 1.0
        return of_keys * (shares["pairs"] / (1 + self.sparse) if step in _BY_ROWS else shares[step])

    def steps_before(self, step: str) -> list[str]:
        """Return the station's earlier steps that pass their unused budget on to this one."""
        return [] if step in _BY_SHARDS else self.station_steps[: self.station_steps.index(step)]

    @property
    def station_steps(self) -> list[str]:
        return [step for step in _ROLES if step in self._digests and self.role(step) == "station"]

    def rows(self, part: int) -> slice:
        return slice(part * self._block_rows, min((part + 1) * self._block_rows, self.job.samples))

    def shard(self, part: int) -> slice:
        """Return the rows of this shard in the whole job."""
        return slice(part * self._shard_rows, min((part + 1) * self._shard_rows, self.whole.samples))

    @property
    def chart_key(self) -> str:
        """The key of the block that holds the whole job's chart."""
        return self.key("join" if self.shards else "solve")

    def key(self, step: str, station: int | None = None, part: int = 0) -> str:
        owner = self.role(step) if station is None else f"{self.role(step)}-{station}"
        return f"{_STORED_AS.get(step, step)}-{self._digests[step]}/{owner}/{part}"

    def received_key(self, step: str, station: int) -> str:
        """Return the key under which other actors read a station's block of the step ``measure`` or ``features``."""
        return self.key(f"open_{step}" if self.budget.has_own_codec else step, station)

    def rounds(self) -> list[list[Task]]:
        rounds = {step: self._tasks(step) for step in _ROLES if step in self._digests}
        # The stations have no need to wait for the map.
        rounds["solve"] += rounds.pop("observe", [])
        return list(rounds.values())

    def _tasks(self, step: str) -> list[Task]:
        is_for_each = _ROLES[step] == "station" or step in _FOR_EACH_STATION
        stations = [station.number for station in self.job.stations] if is_for_each else [None]
        parts = range(self.blocks_of(step))
        return [Task(self.key(step, b, part), self.role(step), step, b, part) for part in parts for b in stations]

    def _digest_steps(self) -> dict[str, str]:
        """Return each step's digest of all that its blocks depend on. Stored runs depend on these digests."""
        job, method = self.job, self.job.method
        anchors = _fingerprint(job.anchors.samples.astype("<i8"), job.anchors.places.astype("<f8"))
        steps, fused = self._digest_features(anchors)
        if method.recipe.sends_csi:
            steps["forward"] = digest(*self.budget.keys)
        if self.budget.has_own_codec:
            steps |= {f"open_{step}": steps[step] for step in ("measure", "features")}
        if method.scores_pairs:
            steps |= self._digest_pairs(anchors, steps["features"], fused)
        given = [_fingerprint(*vars(each).values()) for each in (job.timeline, job.poses) if each]
        given += [f"3 {job.unit_m}"] if job.version > 2 else [str(job.unit_m)] * (job.unit_m != 1)
        given += job.floor_plans
        given += ["4"] * (job.version > 3 and method.traits.models_site)
        given += [] if job.anchors.z is None else [_fingerprint(job.anchors.z)]
        given += [] if job.anchors.floors is None else [digest(job.anchors.floors.tolist())]
        given += method.keys("embed", "method") + ["validated"] * (job.validates and not method.traits.maps)
        steps["solve"] = digest(steps.get("merge", fused), anchors, method.identity, *given)
        return steps | self._digest_shards(fused, steps["solve"]) if self.shards else steps

    def _named(self, *values: object) -> str:
        """Hash values with the last format version in which their step changed, so that other keys stay valid."""
        return digest(*values) if self.job.version == 1 else digest(2, *values)

    def _digest_features(self, anchors: str) -> tuple[dict[str, str], str]:
        """Return the digests of the steps up to the features, and a digest of all that their fusion depends on."""
        job, method, settings = self.job, self.job.method, self.job.settings
        stations = [station.number for station in job.stations]
        third = [3] * (job.version > 2) + ([] if job.rows is None else [_fingerprint(job.rows)])
        # From version 4 on, the solver gets the readings as they are. Their lags follow from the times.
        reports = job.version > 3 and any(station.readings for station in job.stations)
        fourth = [4, job.timeline and _fingerprint(job.timeline.seconds)] * reports
        coded = self.budget.keys
        measure = self._named("auto", *third, *fourth, *coded) if method.recipe.finds_paths else digest("paper", *coded)
        steps = {"measure": measure}
        if method.is_whole:
            return steps, digest(stations)
        if method.learns_weights:
            unusual = [] if method.recipe.finds_paths else [settings.norm, settings.path_loss_exponent]
            own = method.keys("features", "distance") + ["rows", *coded] * (job.version > 3)
            steps["compare"] = self._named(anchors, *third, *unusual, *own)
            steps["weigh"] = steps["tell"] = steps["features"] = digest(steps["compare"], stations)
            rule = method.keys("fuse")
            return steps, digest(steps["weigh"], *rule, settings.snr_exponent) if rule else steps["weigh"]
        steps["features"] = digest(settings.norm, settings.path_loss_exponent, *method.keys("features"), *coded)
        return steps, digest(steps["features"], stations, settings.snr_exponent, *method.keys("distance", "fuse"))

    def _digest_pairs(self, anchors: str, features: str, fused: str) -> dict[str, str]:
        job, method, steps = self.job, self.job.method, {}
        if self.sparse:
            steps["propose"] = self._named(features, anchors, self.neighbours, *method.keys("distance"))
            repeats = [_fingerprint(job.representatives)] if job.version > 2 and job.has_repeats else []
            steps["unite"] = steps["ask"] = digest(
                steps["propose"], fused, *repeats, *[self._depth, self.mirrors] * (job.version > 3)
            )
        steps["score"] = steps.get("unite", features)
        if job.version > 1:
            own = method.keys("distance", "codec") + ["once", self.mirrors] * (job.version > 3)
            steps["score"] = self._named(steps["score"], job.settings.bits, *own)
        steps["merge"] = digest(steps["score"], fused)
        if self.sparse:
            steps |= dict.fromkeys(("widen", "reask", "rescore", "remerge"), steps["merge"])
        return steps

    def _digest_shards(self, fused: str, solved: str) -> dict[str, str]:
        anchors, timeline, samples = self.whole.anchors, self.whole.timeline, self.whole.samples
        given = [anchors.samples, anchors.places, anchors.z, *(vars(timeline).values() if timeline else ())]
        joined = digest(solved, _fingerprint(*given))
        lags = [_fingerprint(timeline.seconds)] if timeline and self.job.version > 3 else []
        return {
            "observe": digest(fused, samples, *lags),
            "place": digest(solved, samples),
            "join": digest(joined, samples),
        }


def _fingerprint(*arrays: np.ndarray | None) -> str:
    # NaN has many bit patterns, and JSON keeps only one.
    given = (np.nan_to_num(values, nan=-1e300).tobytes() for values in arrays if values is not None)
    return hashlib.sha256(b"".join(given)).hexdigest()


def plan(job: Job) -> list[list[Task]]:
    """The job's tasks in rounds. A task reads only blocks of earlier rounds; the last makes the chart."""
    return Plan(job).rounds()
