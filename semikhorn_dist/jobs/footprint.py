"""How much memory and storage a job takes, before it starts."""

from dataclasses import dataclass

from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.jobs.plan import DENSE_LIMIT, NEAREST_ANCHORS, Plan
from semikhorn_dist.jobs.sampling import TRAINING_SIZE

_CHUNK_BYTES = 200e6
_FAMILIES = 9


@dataclass(frozen=True)
class Footprint:
    """The peak working memory of one task of each role, and the size of all blocks."""

    station_bytes: int
    fusion_bytes: int
    solver_bytes: int
    disk_bytes: int


def footprint(job: Job) -> Footprint:
    plan, samples, stations = Plan(job), job.samples, len(job.stations)
    features = [4 * samples * _feature_width(job, station) for station in job.stations]
    columns = 3 * (plan.neighbours + NEAREST_ANCHORS) if plan.sparse else samples
    block = 4 * plan.rows(0).stop * columns
    scores = 4 * samples * columns
    training = 4 * _FAMILIES * min(len(job.anchors), TRAINING_SIZE) ** 2 * (job.settings.method == "auto")
    proposals = 4 * samples * (plan.neighbours + NEAREST_ANCHORS + plan.sketch_width) * plan.sparse
    uniting = (
        2 * proposals + 8 * (stations + 4) * block / 2 + 8 * samples * plan.sketch_width * stations
    ) * plan.sparse
    graph = 100 * samples * plan.neighbours if plan.sparse else 40 * samples**2
    return Footprint(
        station_bytes=int(_CHUNK_BYTES + 2 * max(features) + 4 * block + 3 * proposals),
        fusion_bytes=int(max(4 * stations * training, 12 * block, uniting)),
        solver_bytes=int(graph + max(features) + 400 * samples * stations),
        disk_bytes=int(sum(features) + stations * (training + proposals) + (stations + 2) * scores * (1 + plan.sparse)),
    )


def _feature_width(job: Job, station: StationShape) -> int:
    matrix = station.antennas * (station.antennas + 1)
    if job.settings.method == "paper":
        return matrix
    return 7 * station.antennas + (3 * matrix if job.samples <= DENSE_LIMIT else 2 * min(matrix, 128))
