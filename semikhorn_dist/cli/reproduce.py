"""``semikhorn reproduce``."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from semikhorn_dist.cli.progress import printable, progress_bars
from semikhorn_dist.errors import InputError, RunError


def reproduce(
    out: Annotated[Path, Option(help="The folder for the report, the claims and the figures.")],
    seeds: Annotated[int, Option(min=1, help="How many scenes to simulate.")] = 3,
    users: Annotated[int, Option(min=100, max=4096, help="Users in each scene.")] = 2048,
    parallel: Annotated[int | None, Option(help="Measure so many scenes at once, on Ray.")] = None,
    address: Annotated[str | None, Option(help="A Ray cluster's HOST:PORT on which to measure them.")] = None,
) -> None:
    """Repeat the paper's experiment, draw its figures, and say which of its claims hold."""
    from semikhorn_actors.trials.engine import Engine
    from semikhorn_actors.trials.pool import Pool, Workers
    from semikhorn_dist.evaluation.folder import Outcomes
    from semikhorn_dist.reproduction.experiment import Measurements, Scene
    from semikhorn_dist.reproduction.report import write_reproduction
    from semikhorn_dist.simulation import Scenario

    held = {entry.name for entry in out.iterdir()} if out.is_dir() else set()
    is_begun = held == {"runs"} and all(entry.suffix == ".json" for entry in (out / "runs").iterdir())
    if out.is_file() or (held and "claims.csv" not in held and not is_begun):
        raise InputError(f"{out} holds something other than a reproduction, so it is left alone. Choose another.")
    scenes = [Scene(Scenario(users=users, seed=seed)) for seed in range(seeds)]
    with progress_bars() as progress, ExitStack() as stack:
        pool = Pool(Workers(parallel, address, no_ray=parallel is None and address is None), stack)
        outcomes = Engine(pool, progress, Outcomes(out / "runs")).finish(scenes, "seeds")
    for failed in (outcome for outcome in outcomes if not outcome.figures):
        raise RunError(f"A scene could not be measured: {failed.reason}")
    measured = [*map(Measurements.of, outcomes)]
    print(*write_reproduction(out, measured), sep="\n")
    print(printable(f"Report: {out / 'report.html'}"))
