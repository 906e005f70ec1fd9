"""The results of a plan: the site file, the summary and the report."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from scipy.spatial import KDTree

from semikhorn_dist.errors import RunError
from semikhorn_dist.io.atomic import write_atomically, write_json
from semikhorn_dist.io.tables.sites import format_site
from semikhorn_dist.planning.outcome import FIGURES
from semikhorn_dist.planning.placement import Confirmed
from semikhorn_dist.reports.figures import plain_numbers
from semikhorn_dist.reports.page import Section, house_style, write_page
from semikhorn_dist.reports.sites.drawing import Grid, draw_floor, floor_panels
from semikhorn_dist.reports.study import course
from semikhorn_dist.reports.verdict import metres
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.realism import FLATTERS, is_ideal
from semikhorn_dist.tuning.ledger import Ledger

_SMOOTHED_OVER = 12
_TRIALS = "Each trial's error, and when it ran. Trial 0 is the given layout. All have the same users and anchors."


def write_plan(
    folder: Path, site: str, ledger: Ledger, given: Confirmed, winner: Confirmed, warnings: list[str]
) -> list[str]:
    """Write the files, add to the warnings, and return the verdict. A winner that is not confirmed is not advised."""
    layouts = {"Given": given, "Winner": winner}
    if failed := [outcome.reason for each in layouts.values() for outcome in each.outcomes if not outcome.figures]:
        if not np.isfinite(winner.mean()):
            raise RunError(f"The best layout failed on every fresh seed: {failed[0]}")
        warnings.append(f"{len(failed)} runs on fresh seeds failed, and are left out of the means: {failed[0]}")
    if lost := ledger.having("failed"):
        warnings.append(f"{len(lost)} of {len(ledger.trials)} trials failed; trials.csv says why.")
    better, verdict = winner.mean() < given.mean(), _verdict(given, winner) + [FLATTERS] * is_ideal(given.site)
    write_atomically(folder / "best.toml", format_site((winner if better else given).site, verdict[0]))
    summary = {
        name.lower(): {figure: each.mean(figure) for figure in FIGURES} | {"errors": each.errors.tolist()}
        for name, each in layouts.items()
    }
    write_json(folder / "summary.json", summary | {"trial": winner.trial, "confirmed": better})
    with house_style():
        shown = {name: each for name, each in layouts.items() if np.isfinite(each.mean())}
        sections = [_maps(shown), _poses(given, winner), Section("The search", _TRIALS, course(ledger), "course")]
        write_page(folder, f"Semikhorn plan of {site}: {len(ledger.trials)} trials", verdict, warnings, sections)
    return verdict


def _verdict(given: Confirmed, winner: Confirmed) -> list[str]:
    before, after, number, seeds = given.mean(), winner.mean(), winner.trial, len(given.outcomes)
    fresh = f"{seeds} fresh seed" + "s" * (seeds > 1)
    if number == 0:
        return [f"No layout beat the given one, whose mean error is {metres(before)} on {fresh}."]
    if not np.isfinite(before):
        return [f"The planned layout has a mean error of {metres(after)} on {fresh}. The given one failed."]
    if after >= before:
        return [
            f"Keep the given layout: its mean error is {metres(before)}.",
            f"Trial {number} won the search, but gave {metres(after)} on the same {fresh}.",
        ]
    return [
        f"Moving the stations takes the mean error from {metres(before)} to {metres(after)}.",
        f"The layout is trial {number}'s. The figures are from {fresh}, "
        f"and it won on {(winner.errors < given.errors).sum()} of them.",
    ]


def _maps(layouts: dict[str, Confirmed]) -> Section:
    radios = [Radio(each.site) for each in layouts.values()]
    grid, maps = Grid(radios[0].floor), []
    for each in layouts.values():
        places = np.array([place for outcome in each.outcomes for place in outcome.places])
        away, nearest = KDTree(places[:, :2]).query(grid.points, range(1, min(_SMOOTHED_OVER, len(places)) + 1))
        sampled = away[:, 0] < radios[0].floor.typical_range_m / 3
        maps.append(np.where(sampled, places[nearest, 2].mean(axis=1).clip(1e-4), np.nan))
    low, high = np.nanpercentile(maps, [1, 99])
    figure, row = floor_panels(radios[0].floor, len(layouts))
    for axes, radio, errors, (name, each) in zip(row, radios, maps, layouts.items(), strict=True):
        image = grid.paint(axes, errors, "viridis_r", LogNorm(low, max(high, 2 * low)))
        draw_floor(axes, radio.floor, dict(enumerate(radio.arrays)), f"{name}: {metres(each.mean())}")
    plain_numbers(figure.colorbar(image, ax=row, label="Mean error (m)").ax.yaxis)
    table = [["Layout", "Mean error", "Over the seeds", "95 % within", "Cramér-Rao bound", "Placed"]] + [
        [
            name,
            metres(each.mean()),
            f"{np.nanmin(each.errors):.3g} to {metres(np.nanmax(each.errors))}",
            metres(each.mean("p95_error")),
            metres(each.mean("bound")),
            f"{100 * each.mean('placed'):.3g} %",
        ]
        for name, each in layouts.items()
    ]
    text = f"The mean error of the {_SMOOTHED_OVER} nearest samples, on the fresh seeds; blank where none is near."
    return Section("The error over the floor", text, figure, "floor", table)


def _poses(given: Confirmed, winner: Confirmed) -> Section:
    table = [["Station", "Antennas", "Given place (m)", "Facing", "Winner's place (m)", "Facing"]]
    for number, arrays in enumerate(zip(Radio(given.site).arrays, Radio(winner.site).arrays, strict=True)):
        table.append([arrays[0].mount.name or str(number), arrays[0].mount.antennas])
        for array in arrays:
            table[-1] += [f"{array.mount.x:.1f}, {array.mount.y:.1f}", f"{array.facing_deg % 360:.0f}°"]
    return Section("Where the stations hang", "Facings are the maps' arrows, anticlockwise from x.", table=table)
