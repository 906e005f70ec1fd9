"""One run, from the command line's request to the files in its folder."""

import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import numpy as np

from semikhorn_actors.machine.memory import loading_libraries
from semikhorn_actors.pipeline import Pipeline, StationLost
from semikhorn_actors.session import Request, Session, open_session
from semikhorn_actors.team.actors import Report
from semikhorn_actors.trials.engine import Engine, Progress
from semikhorn_actors.trials.on_actors import OnActors
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.effort import effort
from semikhorn_dist.jobs.job import Role, Task
from semikhorn_dist.jobs.plan import plan
from semikhorn_dist.jobs.traffic import Fronthaul

_BARS: dict[Role, str] = {"station": "stations", "fusion": "fusion", "solver": "solver", "shard": "solver"}


def run(request: Request, progress: Progress, baselines: bool = False) -> dict[str, Any]:
    """Chart, write the results and return the summary."""
    started = time.monotonic()
    with open_session(request, "run") as session, ThreadPoolExecutor(1) as aside:
        pipeline, store = session.begin(), session.folder.store
        if not request.cluster.no_ray:
            # Matplotlib takes a second to import, and this process has nothing else to do while it waits.
            aside.submit(_load_report)
        chart = Chart.from_block(store[_complete(session, pipeline, progress)])
        inputs = session.inputs
        FitRecord.of(session.job, inputs.dataset, inputs.repairs, inputs.projection, request.source.marks).write(store)
        lines, fronthaul = chart.notes["stations"], session.fronthaul
        busy = {name: _busy([r for t, r in pipeline.reports if _BARS[t.role] == name]) for name in _BARS.values()}
        compiling = sum(report.compiling for _, report in pipeline.reports)
        notes = chart.notes | {
            "data": request.data if isinstance(request.data, str) else "a simulated scene",
            "stations": [line | _effort(line, pipeline.reports, fronthaul) for line in lines],
            "slowest_station": fronthaul.slowest(lines) if fronthaul else None,
            "warnings": session.warnings + chart.notes["warnings"],
            "input_warnings": [*dict.fromkeys(session.input_warnings)],
            "blocks": {
                "computed": sum(not report.is_reused for _, report in pipeline.reports),
                "reused": sum(report.is_reused for _, report in pipeline.reports),
            },
            "seconds": busy | {"compiling": compiling, "fronthaul": fronthaul.added(lines) if fronthaul else 0.0},
            "cpu_seconds": effort(plan(session.job), {task.key: r.spent for task, r in pipeline.reports}),
        }
        others = _baselines(session, pipeline, progress) if baselines else {}
        from semikhorn_dist.reports.results import write_results

        summary = aside.submit(
            write_results,
            session.folder,
            session.job,
            session.inputs,
            chart,
            notes,
            started,
            others,
            request.mark_unfamiliar,
            request.added_columns,
            session.floor_plans,
        )
        session.finish()
        return summary.result()


def _load_report() -> None:
    with loading_libraries():
        for name in ("semikhorn_dist.reports.results", "matplotlib.backends.backend_pdf", "fontTools.subset"):
            import_module(name)


def _complete(session: Session, pipeline: Pipeline, progress: Progress) -> str:
    """Run the session's job, restarting it if a station has to be left out, and return the key of its chart."""
    while True:
        work, ended = pipeline.start(session.job), False
        keys = {name: {task.key for task in work.tasks if _BARS[task.role] == name} for name in _BARS.values()}
        while not ended:
            ended = bool(pipeline.advance())
            for name, own in keys.items():
                progress(name, len(own & pipeline.done), len(own))
        if isinstance(work.error, StationLost):
            session.leave_out(work.error.number, work.error)
        elif work.error:
            raise work.error
        else:
            return work.tasks[-1].key


def _baselines(session: Session, pipeline: Pipeline, progress: Progress) -> dict[str, np.ndarray]:
    """Run the baselines and return their positions by name. Empty without anchors to learn from or true positions."""
    if session.inputs.truth is None or not len(session.job.anchors):
        return {}
    from semikhorn_dist.evaluation.comparison import baseline_cells

    cells = baseline_cells(session.job)
    outcomes = Engine(OnActors(session, pipeline, 1), progress).finish(cells, "baselines")
    return {cell.key: each.details["positions"] for cell, each in zip(cells, outcomes, strict=True) if each.figures}


def _effort(line: dict[str, Any], reports: list[tuple[Task, Report]], fronthaul: Fronthaul | None) -> dict[str, Any]:
    own = [report for task, report in reports if (task.role, task.station) == ("station", line["number"])]
    return {
        "node": own[-1].node,
        "node_id": own[-1].node_id,
        "threads": max(report.threads for report in own),
        "seconds": _busy(own),
        "fronthaul_seconds": sum(fronthaul.seconds(line).values()) if fronthaul else 0.0,
    }


def _busy(reports: list[Report]) -> float:
    """Return the seconds during which at least one of these tasks was running, not counting compilation."""
    total, reached = 0.0, 0.0
    for started, ended in sorted((report.started + report.compiling, report.ended) for report in reports):
        total += max(0.0, ended - max(reached, started))
        reached = max(reached, ended)
    return total
