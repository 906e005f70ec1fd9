"""`update` after a site has changed, and month after month, beside `locate` on the map as it was."""

import warnings
from copy import copy
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from benchmarks.common import print_header, print_row, read_case
from semikhorn_dist.io.inputs import Inputs
from semikhorn_dist.library.estimator import SemiKhorn


def _scores(inputs: Inputs, positions: np.ndarray, radii: np.ndarray) -> tuple[float, str]:
    """Of the samples that a new survey would not have for anchors."""
    free = np.setdiff1d(np.flatnonzero(np.isfinite(radii)), inputs.anchors.samples)
    errors = np.linalg.norm(positions - inputs.truth, axis=1)[free]
    return errors.mean(), f"{100 * (errors <= radii[free]).mean():.0f} %"


def main(
    folder: Annotated[Path, typer.Argument(help="Holds NAME.npz with its anchors and its truth.")],
    cases: Annotated[list[str], typer.Argument(help="The first is fitted. The others follow, without their anchors.")],
    resurvey: Annotated[bool, typer.Option(help="Also fit each anew, with its anchors.")] = False,
) -> None:
    warnings.simplefilter("ignore")
    inputs = read_case(folder, cases[0])
    first = SemiKhorn().fit(inputs.dataset, inputs.anchors, poses=inputs.poses)
    print_header("Case", "Updated", "Within `radius90`", "Not updated", "Within", "Surveyed anew", "Changes")
    print_row(cases[0], *_scores(inputs, first.positions_, first.radius90_), "", "", "", "")
    latest = copy(first)
    for name in cases[1:]:
        inputs = read_case(folder, name)
        latest.partial_fit(inputs.dataset)
        anew = SemiKhorn().fit(inputs.dataset, inputs.anchors) if resurvey else None
        changes = [(each["change"], each["number"]) for each in latest.summary_["changes"]]
        print_row(
            name,
            *_scores(inputs, latest.positions_, latest.radius90_),
            *_scores(inputs, *first.locate(inputs.dataset)),
            _scores(inputs, anew.positions_, anew.radius90_)[0] if anew else "",
            "; ".join(f"{kind} {[b for own, b in changes if own == kind]}" for kind in dict(changes))[:120],
        )


if __name__ == "__main__":
    typer.run(main)
