"""``semikhorn demo``."""

from pathlib import Path
from typing import Annotated

import typer

from semikhorn_dist.cli.inputs import ClusterOptions, JobOptions, SourceOptions
from semikhorn_dist.cli.run import run_and_tell


def demo(out: Annotated[Path, typer.Option(help="The run's folder.")] = Path("runs/demo")) -> None:
    """Simulate the paper's scene, and chart it from 14 % anchors."""
    from semikhorn_actors.session import Request
    from semikhorn_dist.simulation import Scenario, simulate

    run_and_tell(
        Request(simulate(Scenario()), out, SourceOptions(), JobOptions(anchor_fraction=0.14), ClusterOptions())
    )
