"""A comparison, from the command line's request to the files in its folder."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from semikhorn_actors.trials.budget import Budget
from semikhorn_actors.trials.engine import Engine, Progress
from semikhorn_actors.trials.pool import Request, pooled
from semikhorn_dist.digests import digest, source_digest
from semikhorn_dist.errors import Inapplicable, InputError, RunError
from semikhorn_dist.experiments.archive import archive
from semikhorn_dist.experiments.cell import Cell
from semikhorn_dist.experiments.experiment import Experiment
from semikhorn_dist.experiments.results import Results
from semikhorn_dist.experiments.sources import Measured
from semikhorn_dist.experiments.tuning import Tuning
from semikhorn_dist.io.atomic import write_atomically, write_json

_REPORT = "semikhorn_dist.reports.comparison.page"


def compare(experiment: Experiment, request: Request, progress: Progress) -> tuple[list[str], list[str]]:
    """Carry out the cells that the folder lacks, and write its files. Returns the verdict and the warnings."""
    tuned = [(data, contender) for data in experiment.data for contender in experiment.contenders if contender.space]
    with pooled(request, "comparison", {}, progress, with_ax=bool(tuned)) as engine:
        _check_data(experiment, engine)
        notes, warnings = archive(experiment, request.file, request.out), list[str]()
        parallel = 1 if request.workers.no_ray else request.workers.parallel or 2
        searches = [_search(engine, Tuning(experiment, *each, parallel), request.out, warnings) for each in tuned]
        rows = experiment.rows({(each["data"], each["method"]): each["values"] for each in searches})
        results = Results(experiment, rows, engine.outcomes)
        try:
            outcomes = engine.finish([row.cell for row in rows if isinstance(row.cell, Cell)], "cells")
        finally:
            write_atomically(request.out / "results.csv", results.table())
        failed = [(row, o) for row in rows if (o := results.outcome(row)) and o.status == "failed"]
        first = "".join(f"{row.method} on {row.data}: {outcome.reason}" for row, outcome in failed[:1])
        if not any(outcome.figures for outcome in outcomes):
            raise RunError(f"None of the {len(rows)} cells was completed. The first: {first or outcomes[0].reason}")
        if failed:
            warnings.append(
                f"{len(failed)} of {len(rows)} cells failed, and are left out of the means. results.csv says why, and "
                f"the same command tries them again. The first: {first}"
            )
        return _written(request, results, searches, warnings) + notes, warnings


def _check_data(experiment: Experiment, engine: Engine) -> None:
    """Read measured data once here, so that a fault in it stops the command before any work."""
    waiting = {
        row.data: row.cell for row in experiment.rows() if isinstance(row.cell, Cell) and not engine.knows(row.cell)
    }
    for name, cell in waiting.items():
        try:
            if isinstance(cell.source, Measured):
                with suppress(Inapplicable):
                    cell.source.read(cell.method.settings.seed, cell.method)
        except InputError as error:
            raise InputError(f"The data {name}: {error}") from None


def _search(engine: Engine, tuning: Tuning, out: Path, warnings: list[str]) -> dict[str, Any]:
    """Tune one method on one dataset and return a summary. The method keeps its defaults if no trial can be scored."""
    data, method, folder = tuning.data.name, tuning.contender.name, Path("searches", tuning.key)
    bar, values, errors = f"tuning {method} on {data}", {}, (math.nan, math.nan)
    defaults = engine.finish(tuning.cells({}), bar)
    if any(outcome.status != "skipped" for outcome in defaults):
        budget = Budget(engine, out / folder, tuning, warnings)
        budget.spend(bar)
        if budget.ledger.having("completed"):
            values, errors = budget.ledger.best.point, (budget.ledger.trials[0].error, budget.ledger.best.error)
        reason = "" if budget.ledger.having("completed") else f"Every trial failed. {budget.ledger.trials[0].reason}"
    else:
        reason = "".join(outcome.reason for outcome in defaults[:1])
    if reason:
        warnings.append(f"{method} was not tuned on {data}, and runs with its defaults. {reason}")
    return {
        "data": data,
        "method": method,
        "search": "Sobol" if tuning.options.sobol else "Ax",
        "trials": tuning.options.trials,
        "seeds": tuning.seeds,
        "objective": tuning.objective,
        "defaults": errors[0] if math.isfinite(errors[0]) else None,
        "best": errors[1] if math.isfinite(errors[1]) else None,
        "values": values,
        "folder": folder.as_posix(),
    }


def _written(request: Request, results: Results, searches: list[dict[str, Any]], warnings: list[str]) -> list[str]:
    """Write the summary and the report, and return the verdict. Drawing takes seconds, so an unchanged report stays."""
    out, title = request.out, f"Semikhorn comparison of {request.file.name}: {len(results.rows)} cells"
    write_atomically(out / "summary.csv", results.summary())
    state, before = digest(title, results.table(), searches, warnings, source_digest(_REPORT)), dict[str, Any]()
    with suppress(OSError, ValueError):
        before = dict(json.loads((out / "summary.json").read_bytes()))
    drawn = [file for file in out.glob("figures/*.p[nd][gf]") if file.stem in before.get("figures", ())]
    is_whole = len(drawn) == 2 * len(before.get("figures", ())) and (out / "report.html").exists()
    if before.get("state") == state and is_whole and (out / "table.tex").exists():
        return before["verdict"]
    from semikhorn_dist.reports.comparison.page import write_comparison

    verdict, figures = write_comparison(out, title, results, searches, warnings)
    for stale in (file for file in drawn if file.stem not in figures):
        stale.unlink()
    summary = {"verdict": verdict, "warnings": warnings, "searches": searches, "figures": figures, "state": state}
    write_json(out / "summary.json", summary)
    return verdict
