"""``semikhorn update``."""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from semikhorn_dist.cli.inputs import (
    AddColumns,
    CodeOptions,
    DataArgument,
    FloorPlan,
    FloorPlanExtent,
    JobOptions,
    MarkUnfamiliar,
    SourceOptions,
    with_options,
)
from semikhorn_dist.cli.run import tell_run
from semikhorn_dist.errors import InputError


@with_options
def update(
    run: Annotated[Path, Argument(help="The folder of a finished run, which is only read.")],
    data: DataArgument,
    out: Annotated[Path, Option(help="The new run's folder.")],
    source: SourceOptions,
    code: CodeOptions,
    anchors: Annotated[Path | None, Option(help="Surveyed samples of DATA, if there are any.")] = None,
    stations: Annotated[Path | None, Option(help="The poses of stations that are new or have moved.")] = None,
    truth: Annotated[Path | None, Option(help="True positions of DATA. For scoring only.")] = None,
    one_based: Annotated[bool, Option("--one-based", help="The tables count from 1.")] = False,
    anchor_columns: Annotated[str | None, Option(help="The header of anchors and truth without one.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a run that is in the new folder.")] = False,
    mark_unfamiliar: MarkUnfamiliar = False,
    add_columns: AddColumns = None,
    floor_plan: FloorPlan = None,
    floor_plan_extent: FloorPlanExtent = None,
) -> None:
    """Bring the map of a run up to date with new samples, in the same frame and without Ray."""
    from semikhorn_dist.io.floor_plans import read_floor_plans, stored_plans
    from semikhorn_dist.io.inputs import read_inputs
    from semikhorn_dist.io.options import parts_named
    from semikhorn_dist.io.store.fit_record import FitRecord
    from semikhorn_dist.io.store.work_folder import WorkFolder
    from semikhorn_dist.io.tables.positions import column_names
    from semikhorn_dist.library.fitted import Fitted, is_cut_short
    from semikhorn_dist.library.updating.update import updated
    from semikhorn_dist.reports.results import write_results

    started, columns = time.monotonic(), column_names(add_columns)
    record, store = FitRecord.read(run, code.trust_code, parts_named(code))
    if out.resolve().is_relative_to(run.resolve()):
        raise InputError(f"{out} is the earlier run or lies in it, and that is never touched. Choose another --out.")
    with (folder := WorkFolder(out, "run")).locked():
        if folder.begun and not (overwrite or is_cut_short(folder)):
            raise InputError(f"{out} already holds a run. Give --overwrite to replace it, or choose another folder.")
        tables = JobOptions(anchors, None, truth, stations, one_based, anchor_columns=anchor_columns)
        inputs = read_inputs(data, record.options_for(data, source), tables, record)
        frame = record.job.floors.tolist(), record.job.unit_m or 1, record.projection
        plans = read_floor_plans(floor_plan, floor_plan_extent, *frame) or stored_plans(store)
        walls = [plan.evidence for plan in plans] if floor_plan else None
        fitted = updated(Fitted(record, store), inputs.dataset, inputs.repairs, inputs.anchors, inputs.poses, walls)
        fitted.write_store(folder)
        notes = fitted.notes | {"data": data, "updated_from": str(run), "seconds": {}}
        shown = mark_unfamiliar, columns, plans
        summary = write_results(folder, fitted.record.job, inputs, fitted.chart, notes, started, {}, *shown)
    tell_run(summary, out, columns)
