"""The mean error of every method on every set, in metres, as Markdown tables."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from benchmarks.common import mean_error, print_header, print_row, read_set
from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.evaluation.baselines import gaussian_process, nearest_anchors
from semikhorn_dist.evaluation.comparison import compare
from semikhorn_dist.evaluation.fingerprinting import feature_process
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.library.model import Model
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.settings import Settings
from semikhorn_dist.simulation import Scenario, simulate
from semikhorn_dist.solver.task import fused_matrix
from semikhorn_dist.station.checks import check_dataset

SCENES = {
    "blocked": Scenario(users=1500, stations=4, antennas=16, walls=12, scatterers=6, shadowing_db=4, seed=11),
    "noisy": Scenario(users=1500, stations=3, antennas=8, snr_db=-5, shadowing_db=6, seed=12),
    "two stations": Scenario(users=1500, stations=2, antennas=8, walls=5, scatterers=30, snapshots=32, seed=13),
    "ten stations": Scenario(users=1500, stations=10, antennas=8, walls=20, snr_db=10, missed_pilots=0.2, seed=14),
}
Results = Iterator[tuple[str, float]]


class Site:
    """One data set, whose runs share the blocks that do not depend on the anchors."""

    def __init__(self, dataset: Dataset, anchors: Anchors, truth: np.ndarray) -> None:
        self.dataset, self.anchors, self.truth = dataset, anchors, truth
        self.blocks: dict[str, Block] = {}

    def chart(self, anchors: Anchors, **settings: Any) -> tuple[Job, Chart]:
        job = Job.of(self.dataset, anchors, Settings(**settings))
        return job, chart_locally(self.dataset, anchors, job.settings, self.blocks)

    def error(self, positions: np.ndarray, anchors: Anchors) -> float:
        return mean_error(positions, self.truth, anchors.samples)

    def draws(self, fraction: float, count: int) -> Iterator[Anchors]:
        for seed in range(1, count + 1):
            yield Anchors.draw(self.truth, fraction, seed)
            self.blocks = {key: block for key, block in self.blocks.items() if key.startswith("survey")}


def given(site: Site, _: int) -> Results:
    """With the set's own anchors."""
    anchors = site.anchors
    _job, chart = site.chart(anchors)
    yield "`auto`", site.error(chart.positions, anchors)
    yield "`auto`, held-out anchors", chart.notes["validation"]["mean_error"]
    errors = np.linalg.norm(chart.positions - site.truth, axis=1)
    yield (
        "`auto`, share within `radius90`",
        float((errors <= chart.radius90)[~chart.is_anchor & (errors >= 0)].mean()),
    )
    yield "`auto`, sparse path", site.error(site.chart(anchors, path="sparse")[1].positions, anchors)
    for path, label in (("dense", "`paper`"), ("sparse", "`paper`, sparse path")):
        yield label, site.error(site.chart(anchors, method="paper", path=path)[1].positions, anchors)


def new_samples(site: Site, _: int) -> Results:
    """Each fifth of the non-anchors in turn is kept out of the fit, and then located."""
    free, everyone = np.delete(np.arange(len(site.truth)), site.anchors.samples), np.arange(len(site.truth))
    for new in (free[start::5] for start in range(5)):
        kept, blocks = np.setdiff1d(everyone, new), dict[str, Block]()
        old, fresh = (
            Dataset(tuple(replace(s, values=s.values[:][rows]) for s in site.dataset.stations)) for rows in (kept, new)
        )
        anchors = Anchors(np.searchsorted(kept, site.anchors.samples), site.anchors.positions)
        yield (
            "fitted",
            mean_error(chart_locally(old, anchors, Settings(), blocks).positions, site.truth[kept], anchors.samples),
        )
        located = Model(Job.of(old, anchors, Settings()), blocks).locate(fresh).positions
        yield "located", mean_error(located, site.truth[new], np.empty(0, int))


def methods(site: Site, draws: int) -> Results:
    """At 14 % anchors. The baselines get the dissimilarity that `auto` has learned."""
    for anchors in site.draws(0.14, draws):
        job, chart = site.chart(anchors)
        yield "`auto`", site.error(chart.positions, anchors)
        yield "`auto`, held-out anchors", chart.notes["validation"]["mean_error"]
        for name, positions in compare(job, site.blocks, chart, site.dataset, thorough=True).items():
            yield name, site.error(positions, anchors)
        yield "Gaussian process on features", _feature_error(site, anchors)
        yield "`paper`", site.error(site.chart(anchors, method="paper", restarts=1)[1].positions, anchors)


def _feature_error(site: Site, anchors: Anchors) -> float:
    """Like the other methods, it is not scored on samples that no station ties to an anchor."""
    placed = placeable(check_dataset(site.dataset), anchors.samples)
    return site.error(np.where(placed[:, None], feature_process(site.dataset, anchors), np.nan), anchors)


def few_anchors(site: Site, draws: int) -> Results:
    """By the share of anchors. "Supervised" is the better of nearest anchors and the Gaussian process."""
    for percent in (1, 2, 5, 14):
        for anchors in site.draws(percent / 100, draws):
            job, chart = site.chart(anchors)
            yield f"{percent} %, `auto`", site.error(chart.positions, anchors)
            yield (
                f"{percent} %, without t-SNEkhorn",
                site.error(site.chart(anchors, embedding=False)[1].positions, anchors),
            )
            matrix, placed = fused_matrix(Plan(job), site.blocks), np.isfinite(chart.positions[:, :1])
            rivals = (np.where(placed, rival(matrix, anchors), np.nan) for rival in (nearest_anchors, gaussian_process))
            yield f"{percent} %, supervised", min(site.error(positions, anchors) for positions in rivals)
            yield f"{percent} %, Gaussian process on features", _feature_error(site, anchors)


TABLES: dict[str, Callable[[Site, int], Results]] = {
    "methods": methods,
    "given": given,
    "new": new_samples,
    "few": few_anchors,
}


def main(
    folder: Annotated[
        Path | None, typer.Argument(help="Holds NAME.npz with anchors and truth. Default: simulated scenes.")
    ] = None,
    tables: Annotated[str, typer.Option(help=f"Any of {', '.join(TABLES)}.")] = "methods",
    sets: Annotated[str | None, typer.Option(help="Which of the folder's sets.")] = None,
    draws: int = 5,
) -> None:
    sites = {}
    if folder:
        for name in sets.split(",") if sets else sorted(path.stem for path in folder.glob("*.npz")):
            inputs = read_set(folder, name)
            sites[name] = Site(inputs.dataset, inputs.anchors, np.asarray(inputs.truth))
    else:
        for name, scenario in ({"line of sight": Scenario(users=1500, seed=10)} | SCENES).items():
            dataset = simulate(scenario)
            truth = np.asarray(dataset.positions)
            sites[name] = Site(dataset, Anchors.draw(truth, 0.14), truth)
    for table in tables.split(","):
        rows: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for name, site in sites.items():
            with using_threads():
                for label, value in TABLES[table](site, draws):
                    rows[label][name].append(value)
            site.blocks = {}
        print_header(table, *sites)
        for label, values in rows.items():
            print_row(label, *(float(np.mean(values[name])) if values[name] else "" for name in sites))


if __name__ == "__main__":
    typer.run(main)
