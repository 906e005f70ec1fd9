"""``semikhorn reproduce``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from semikhorn_dist.cli.progress import printable, progress_bars
from semikhorn_dist.errors import InputError


def reproduce(
    out: Annotated[Path, Option(help="The folder for the report, the claims and the figures.")],
    seeds: Annotated[int, Option(min=1, help="How many scenes to simulate.")] = 3,
    users: Annotated[int, Option(min=100, max=4096, help="Users in each scene.")] = 2048,
) -> None:
    """Repeat the paper's experiment, draw its figures, and say which of its claims hold."""
    from semikhorn_dist.reproduction.experiment import measure
    from semikhorn_dist.reproduction.report import write_reproduction
    from semikhorn_dist.simulation import Scenario

    if out.is_file() or (out.is_dir() and any(out.iterdir()) and not (out / "claims.csv").exists()):
        raise InputError(f"{out} holds something other than a reproduction, so it is left alone. Choose another.")
    measured = []
    with progress_bars() as progress:
        for seed in range(seeds):
            progress("seeds", seed, seeds)
            measured.append(measure(Scenario(users=users, seed=seed)))
        progress("seeds", seeds, seeds)
    print(*write_reproduction(out, measured), sep="\n")
    print(printable(f"Report: {out / 'report.html'}"))
