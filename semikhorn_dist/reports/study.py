"""The report of a study."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from semikhorn_dist.io.tables.config import Range
from semikhorn_dist.reports.figures import log_axis, panels
from semikhorn_dist.reports.page import BLUE, RED, Section, house_style, write_page
from semikhorn_dist.reports.units import unit
from semikhorn_dist.reports.verdict import metres
from semikhorn_dist.tuning.confirmation import Confirmation
from semikhorn_dist.tuning.ledger import Ledger, Trial
from semikhorn_dist.tuning.study import ANCHORS, Study


def write_study_report(
    folder: Path, data: str, study: Study, ledger: Ledger, warnings: list[str], confirmation: Confirmation | None = None
) -> list[str]:
    """Write the page, and return its verdict."""
    best, default = ledger.best, ledger.trials[0]
    verdict = [f"The best {study.objective} is {metres(best.error)}, in trial {best.number}."]
    if default.status == "completed":
        verdict.append(f"The default settings gave {metres(default.error)}.")
    if confirmation:
        verdict.append(_confirmed(confirmation, best.number))
    if study.options.score_on_truth:
        verdict.append("Trials were scored on the true positions, which a real site does not have.")
    if study.options.target_error:
        verdict.append(anchors_needed(ledger.front, study.options.target_error))
    if failed := ledger.having("failed"):
        verdict.append(f"{len(failed)} of {len(ledger.trials)} trials failed; trials.csv says why.")
    with house_style():
        sections = [_trade_off(study, ledger)] if ANCHORS in study.space else []
        text, figure = "Each trial's error, and when it ran.", course(ledger, _label(study))
        sections += [Section("The course of the study", text, figure, "course")]
        sections += [_by_setting(study, ledger), _table(study, ledger)]
        title = f"Semikhorn study on {data}: {len(ledger.trials)} trials, method {study.job.settings.method}"
        write_page(folder, title, verdict, warnings, sections)
    return verdict


def _confirmed(check: Confirmation, number: int) -> str:
    winner, defaults = (
        metres(error) if np.isfinite(error) else "no result" for error in (check.winner, check.defaults)
    )
    figures = f"On fresh folds, trial {number}'s settings gave {winner} and the defaults {defaults}."
    if check.is_confirmed:
        return f"{figures} That confirms them, and best.toml has them."
    return f"{figures} That is no clear gain, so best.toml keeps the defaults."


def anchors_needed(front: list[Trial], target: float) -> str:
    for trial in front:
        if trial.error <= target:
            return (
                f"For a mean error of {metres(target)}, survey {trial.values[ANCHORS]} points: "
                f"trial {trial.number} reached {metres(trial.error)} with them."
            )
    answer = f"No trial reached {metres(target)}."
    if len(front) < 3:
        return answer
    counts, errors = np.log([[trial.values[ANCHORS], trial.error] for trial in front]).T
    needed = counts[-1] + (np.log(target) - errors[-1]) / np.polyfit(counts, errors, 1)[0]
    if needed > counts[-1] + np.log(10):
        return f"{answer} On the trend so far, ten times the anchors would not reach it."
    return f"{answer} Extrapolating a power law suggests about {np.exp(needed):.0f} points."


def _trade_off(study: Study, ledger: Ledger) -> Section:
    figure, (axes,) = panels(1, width=7)
    every, front = (
        np.array([[t.values[ANCHORS], t.error] for t in some]).T for some in (ledger.having("completed"), ledger.front)
    )
    axes.plot(*every, "o", color=BLUE, alpha=0.5, label="trial")
    axes.plot(*front, "o-", color=RED, drawstyle="steps-post", label="best with so few anchors")
    axes.set(xlabel="Anchors", ylabel=_label(study))
    log_axis(axes, "x")
    log_axis(axes, "y")
    axes.legend()
    rows = [[trial.values[ANCHORS], metres(trial.error), trial.number] for trial in ledger.front]
    return Section("Error against anchors", "", figure, "anchors", [["Anchors", "Error", "Trial"], *rows])


def course(ledger: Ledger, label: str = "Mean error (m)") -> Figure:
    figure, (errors, times) = panels(2)
    numbers, scores = np.array([[trial.number, trial.error] for trial in ledger.having("completed")]).T
    errors.plot(numbers, scores, "o", alpha=0.6, label="trial")
    errors.plot(numbers, np.minimum.accumulate(scores), color=RED, drawstyle="steps-post", label="best so far")
    errors.set(xlabel="Trial", ylabel=label)
    log_axis(errors, "y")
    errors.legend()
    starts, ends = np.array([[trial.started, trial.ended] for trial in ledger.trials]).T
    times.barh(range(len(starts)), ends - starts, left=starts - starts.min())
    times.set(xlabel="Seconds", ylabel="Trial")
    for axis in (errors.xaxis, times.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _by_setting(study: Study, ledger: Ledger) -> Section:
    figure, row = panels(len(study.space), 3, min(max(11, 2.2 * len(study.space)), 4.5 * len(study.space)))
    for axes, (name, values) in zip(row, study.space.items(), strict=True):
        for trials, colour in ((ledger.having("completed"), BLUE), ([ledger.best], RED)):
            shown = [trial for trial in trials if trial.values[name] is not None]
            axes.plot(
                [trial.values[name] for trial in shown],
                [trial.error for trial in shown],
                "o",
                color=colour,
                alpha=0.7,
            )
        axes.set_xlabel(name.replace("_", " "))
        axes.margins(x=0.1)
        log_axis(axes, "y")
        if isinstance(values, Range) and values.logarithmic:
            log_axis(axes, "x")
    row[0].set_ylabel(_label(study))
    return Section("Error against each setting", "The best trial is red.", figure, "settings")


def _table(study: Study, ledger: Ledger) -> Section:
    table: list[list[object]] = [["Trial", "Error", *(name.replace("_", " ").capitalize() for name in study.space)]]
    for trial in ledger.trials:
        values = (f"{v:.3g}" if isinstance(v := trial.values.get(name), float) else v for name in study.space)
        table.append([trial.number, metres(trial.error) if trial.status == "completed" else trial.status, *values])
    return Section("All trials", "Trial 0 has the default settings.", table=table)


def _label(study: Study) -> str:
    return f"Mean {study.objective} ({unit()})"
