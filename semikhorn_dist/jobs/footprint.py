"""About how much memory and storage a job takes, before it starts."""

from dataclasses import dataclass

from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.jobs.sampling import TRAINING_SIZE

_CHUNK_BYTES = 200e6
_FAMILIES = 11
_WIDEST_FEATURES = 450
"""The most features of a link under ``auto``, once its wide families are compressed."""
_PATH_BYTES = 1500
"""The bytes that the solver holds for a link with paths. It is also the unit for the beliefs about a sample."""
_SENT_BYTES, _JOINED_BYTES = 200, 1500
"""For a long recording: the bytes that a station sends for a link, and that smoothing the tracks holds for a sample."""


@dataclass(frozen=True)
class Footprint:
    """The peak working memory of one task of each role, and the size of all blocks."""

    station_bytes: int
    fusion_bytes: int
    solver_bytes: int
    disk_bytes: int


def footprint(job: Job) -> Footprint:
    plan = Plan(job)
    job, sharded = plan.job, plan.whole.samples * bool(plan.shards)
    samples, stations, method = job.samples, len(job.stations), job.method
    learns, finds_paths = method.learns_weights, method.recipe.finds_paths
    links = sum(station.coverage for station in job.stations)
    widths = [_feature_width(job, station) for station in job.stations]
    features = [4 * samples * width for width in widths]
    columns = method.scores_pairs * (3 * (plan.neighbours + NEAREST_ANCHORS) if plan.sparse else samples)
    block = 4 * plan.rows(0).stop * columns
    training = learns * sum(
        4 * min(_FAMILIES, width) * (station.coverage * min(len(job.anchors), TRAINING_SIZE)) ** 2
        for station, width in zip(job.stations, widths, strict=True)
    )
    lists = 0 if learns else plan.neighbours + NEAREST_ANCHORS
    proposals = [4 * samples * (lists + min(width, plan.sketch_width)) * plan.sparse for width in widths]
    uniting = (3 * sum(proposals) + 4 * (4 if learns else stations + 4) * block) * plan.sparse
    graph = 100 * samples * plan.neighbours if plan.sparse else 40 * samples * columns
    measured = sum(_PATH_BYTES if width > 1 and finds_paths else 50 for width in widths)
    bits = job.settings.bits or (8 if plan.budget.rounds_off else 32)
    scores = samples * columns * (links * bits / 8 + 8) * (1 + plan.sparse)
    solving = graph + max(features) + samples * (2 * measured / 3 + 4 * _PATH_BYTES * finds_paths)
    return Footprint(
        station_bytes=int(_CHUNK_BYTES + 2 * max(features) + 4 * block + 3 * max(proposals)),
        fusion_bytes=int(max(2 * training, 12 * block, uniting) + 32 * samples * stations),
        solver_bytes=int(max(solving, sharded * _JOINED_BYTES)),
        disk_bytes=int(
            sum(features)
            + training / 8
            + sum(proposals)
            + scores
            + 8 * samples * stations
            + sharded * (links + 1) * _SENT_BYTES
        ),
    )


def _feature_width(job: Job, station: StationShape) -> int:
    matrix = station.antennas * (station.antennas + 1)
    if job.method.names["features"] == "paper":
        return matrix
    tones = station.snapshots if station.frequencies_hz or station.antennas == 1 else 0
    return (
        1
        if station.antennas * station.snapshots == 1
        else min(_WIDEST_FEATURES, 3 * (matrix + tones * station.antennas))
    )
