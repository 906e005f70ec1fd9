"""``semikhorn inspect``: what a dataset holds, or how a run went."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from semikhorn_dist.cli.inputs import JobOptions, SourceOptions, load_inputs, with_options
from semikhorn_dist.cli.progress import printable
from semikhorn_dist.errors import InputError

if TYPE_CHECKING:
    from semikhorn_dist.data import Dataset
    from semikhorn_dist.io.inspection import StationInspection
    from semikhorn_dist.io.tables.sheets import Sheet


@with_options
def inspect(
    data: Annotated[str, typer.Argument(help="Any data that `run` takes, or the folder of a run.")],
    source: SourceOptions,
    job: JobOptions,
) -> None:
    """Show how each column was read, what each station heard and what would spoil a chart; or the gist of a run."""
    is_run = any(Path(data, name).exists() for name in ("summary.json", "store.zarr"))
    for line in _run_lines(Path(data)) if is_run else _data_lines(data, source, job):
        print(printable(line.replace("\n", "\\n")))


def describe_dataset(dataset: "Dataset") -> str:
    from semikhorn_dist.evidence import KINDS

    antennas = sorted({station.antennas for station in dataset.stations})
    arrays = _count(antennas[0], "antenna") if len(antennas) == 1 else f"{antennas[0]} to {antennas[-1]} antennas"
    tables = ["powers alone"] if [*dataset.tables] == ["rssi_dbm"] else [KINDS[name].plural for name in dataset.tables]
    counts = [_count(dataset.samples, "sample"), _count(len(dataset.stations), "station")]
    counts += [arrays] * dataset.has_channels + tables + ["odometry"] * (dataset.odometry is not None)
    return f"{', '.join(counts)}, {'without' if dataset.positions is None else 'with'} true positions"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _data_lines(data: str, source: SourceOptions, job: JobOptions) -> Iterator[str]:
    from semikhorn_dist.io.inspection import inspect_dataset
    from semikhorn_dist.io.preparing.repairs import repair_notes
    from semikhorn_dist.io.tables.sheets import sheets_read

    with sheets_read() as sheets:
        inputs = load_inputs(data, source, job)
    found = inspect_dataset(inputs.dataset, inputs.anchors, inputs.settings, inputs.poses)
    yield f"{data}: {describe_dataset(inputs.dataset)}"
    if len(inputs.anchors):
        spans = (f"{column.min():.8g} to {column.max():.8g}" for column in inputs.anchors.positions.T)
        yield f"{_count(len(inputs.anchors), 'anchor')}, x from {', y from '.join(spans)}" + f" {inputs.unit}" * (
            inputs.unit != "m"
        )
    if (floors := inputs.anchors.floors) is not None:
        yield f"The anchors' floors: {', '.join(map(str, sorted({*floors.tolist()})))}"
    if inputs.poses:
        yield f"The poses of {_count(len(inputs.poses.stations), 'station')}"
    yield from _companion_lines(inputs.dataset)
    for sheet in sheets:
        yield ""
        yield from _aligned([(f"Column of {sheet.source}", "First value", "Read as"), *_column_rows(sheet)])
    yield ""
    header = ("Station", "Axes", "Coverage", "Power, dB (5, 50, 95 %)", "Estimated SNR, dB")
    rows = [header, *map(_station_row, found.stations)] if inputs.dataset.has_channels else []
    if tables := inputs.dataset.tables:
        own = [("Station", "Coverage"), *((e.station.name, _station_row(e)[2]) for e in found.stations)]
        rows = [(*row, *more) for row, more in zip(rows or own, _reading_rows(tables), strict=True)]
    yield from _aligned(rows)
    if warnings := repair_notes(inputs.repairs) + found.warnings:
        yield ""
    yield from (f"Warning: {warning}" for warning in warnings)


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _column_rows(sheet: "Sheet") -> Iterator[tuple[str, str, str]]:
    """A row for each column. A long run of columns that were read alike, as in a wide table, shares one."""
    headings = [*map(str, sheet.header)]
    uses = [sheet.uses.get(name, "") if headings.index(name) == place else "" for place, name in enumerate(headings)]
    for use, run in groupby(range(len(headings)), uses.__getitem__):
        places = [*run]
        is_long = bool(use) and len(places) > 4
        for place in places[:1] if is_long else places:
            cells = (row[place] for _, row in sheet.rows if place < len(row) and row[place] != "")
            name = (
                f"{headings[place]} to {headings[places[-1]]} ({len(places)} columns)" if is_long else headings[place]
            )
            yield name or "(no heading)", sheet.label(next(cells, ""))[:40], use or "not used"


def _companion_lines(dataset: "Dataset") -> Iterator[str]:
    import numpy as np

    if (times := dataset.timestamps) is not None:
        tracks = _count(1 if dataset.tracks is None else len(np.unique(dataset.tracks)), "track")
        known = times[np.isfinite(times)]
        span = f"{np.ptp(known):.6g} s{_start(known.min())}"
        yield f"Timestamps for {_count(len(known), 'sample')} over {span}, in {tracks}"
    bands = (np.unique(s.frequencies_hz) for s in dataset.stations if s.frequencies_hz is not None)
    yield from dict.fromkeys(f"{_count(len(band), 'tone')}, spanning {np.ptp(band) / 1e6:.6g} MHz" for band in bands)


def _start(seconds: float) -> str:
    """The date of the first sample, if the times count from 1970."""
    return f" from {datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC" if 9e8 < seconds < 4e9 else ""


def _reading_rows(tables: dict[str, Any]) -> Iterator[list[str]]:
    """A header, and each station's percentiles."""
    import numpy as np

    yield [f"{name} (5, 50, 95 %)" for name in tables]
    for columns in zip(*(table.T for table in tables.values()), strict=True):
        known = (column[~np.isnan(column)] for column in columns)
        yield [", ".join(f"{v:.3g}" for v in np.percentile(own, (5, 50, 95))) if len(own) else "-" for own in known]


def _station_row(entry: "StationInspection") -> tuple[str, ...]:
    station = entry.station
    rows = station.array_rows
    antennas = f"antenna {station.antennas}" + (f" ({rows}x{station.antennas // rows})" if rows > 1 else "")
    last = f"snapshot {station.values.shape[2]}" if station.kind == "csi" else antennas
    return (
        station.name,
        f"{station.kind}: sample {station.samples}, {antennas}, {last}",
        f"{100 * entry.heard / station.samples:.1f} %",
        ", ".join(f"{level:.0f}" for level in entry.power_db) if entry.power_db else "-",
        "-" if entry.snr_db is None else f"{entry.snr_db:.0f}" if entry.snr_db < 60 else "over 60",
    )


def _run_lines(folder: Path) -> Iterator[str]:
    import json

    from semikhorn_dist.io.limits import reading
    from semikhorn_dist.io.text import read_text

    path = folder / "summary.json"
    if not path.exists():
        raise InputError(f"{folder} holds a run that has not finished. Repeat its command to resume it.")
    with reading(path):
        summary = json.loads(read_text(path))
        yield f"{folder}: a run of the method {summary['settings']['method']}"
        if summary.get("unit", "m") != "m":
            yield f"Lengths are in {summary['unit']}"
        for section in ("metrics", "validation", "chosen", "unplaced", "seconds"):
            if entries := summary.get(section):
                yield f"{section.capitalize()}: {_figures(entries)}"
        if summary["convergence"]:
            yield f"Converged: {'yes' if summary['convergence'].get('converged') else 'no'}"
        for station in summary.get("stations", []):
            yield f"Station: {_figures(station)}"
        yield from (f"Warning: {warning}" for warning in summary.get("warnings", []))


def _figures(entries: dict[str, Any]) -> str:
    """A section's plain values, without its lists and tables."""
    return ", ".join(
        f"{name.replace('_', ' ')} {f'{value:.3g}' if isinstance(value, float) else value}"
        for name, value in entries.items()
        if isinstance(value, int | float | str) and name != "node_id"
    )
