"""What a thin fronthaul costs in accuracy: by default, under a budget, and against the quantised CSI."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.common import print_row, read_set
from semikhorn_dist.evaluation.metrics import score
from semikhorn_dist.io.inputs import Inputs
from semikhorn_dist.jobs.traffic import totals
from semikhorn_dist.library.local import chart_locally, in_memory
from semikhorn_dist.settings import Settings

_CASES = ("hall-raw+real-points20", "dense-random")
_BUDGET = 100
_NO_LIMIT = 1e6
"""Bytes a link: far more than the finest rounding takes."""


@dataclass(frozen=True)
class Fit:
    bytes_a_link: float
    error: float
    held: float

    def __str__(self) -> str:
        return f"{self.bytes_a_link:,.0f} bytes a link, {self.error:.3g} m, radii {100 * self.held:.0f} %"


def against_no_limit(cases: Path) -> None:
    for name in _CASES:
        inputs = read_set(cases, name)
        free, usual, tight = (_fit(inputs, Settings(bytes_per_link=limit)) for limit in (_NO_LIMIT, None, _BUDGET))
        central = _fit(inputs, Settings(method="central", bytes_per_link=_BUDGET))
        for work, ours, other in (
            (f"{name} by default, against no limit", usual, free),
            (f"{name} with `--bytes-per-link {_BUDGET}`, against no limit", tight, free),
            ("That against the quantised CSI in as many bytes", tight, central),
        ):
            print_row(work, ours, other, f"{ours.error / other.error:.2f}× the error")


def _fit(inputs: Inputs, settings: Settings) -> Fit:
    assert inputs.truth is not None
    chart = chart_locally(in_memory(inputs.dataset), inputs.anchors, settings)
    figures = score(chart.positions, inputs.truth, chart.is_anchor, chart.radius90)
    return Fit(totals(chart.notes["stations"])["sent_per_link"], figures["mean_error"], figures["radius90_coverage"])
