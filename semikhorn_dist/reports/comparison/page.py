"""The page of a comparison, and the files beside it."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from semikhorn_dist.experiments.results import Contest, Results, shown
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.io.text import as_file_name
from semikhorn_dist.reports.comparison import figures
from semikhorn_dist.reports.comparison.tables import (
    EXPLAINED,
    latex_table,
    markdown_table,
    number,
    page_table,
    percent,
    ratio_text,
)
from semikhorn_dist.reports.page import Section, write_page

_MOST_DRAWN = 6
"""The most contests that get their own figures and lines in the verdict. With more, only the overview is drawn."""
_MOST_LISTED = 60


def write_comparison(
    folder: Path, title: str, results: Results, searches: list[dict[str, Any]], warnings: list[str]
) -> tuple[list[str], list[str]]:
    """Write report.html, the tables and the figures. Returns the verdict, and the names of the figures."""
    contests = [contest for contest in results.contests if contest.ran]
    write_atomically(folder / "table.tex", latex_table(contests))
    write_atomically(folder / "table.md", markdown_table(contests))
    verdict = [*_verdict(contests)]
    with figures.journal_style():
        sections = [*_overview(contests)]
        for place, contest in enumerate(contests):
            text = f"Errors are in {contest.unit}. " + EXPLAINED * (place == 0)
            sections.append(Section(contest.title, text, table=page_table(contest)))
            sections += _drawn(contest, len(contests)) if len(contests) <= _MOST_DRAWN else []
        sections += [*_searches(searches), *_remarks(results)]
        write_page(folder, title, verdict, warnings, sections)
    return verdict, [section.name for section in sections if section.figure]


def _verdict(contests: list[Contest]) -> Iterator[str]:
    if len(contests) > _MOST_DRAWN:
        winners = [contest.ranked[0].method for contest in contests]
        counts = (f"{name} in {winners.count(name)}" for name in sorted({*winners}, key=winners.count, reverse=True))
        yield f"Of {len(contests)} cases, the least error is that of {', '.join(counts)}."
        contests = [contest for contest in contests if contest.ranked[0] is not contest.ran[0]][:_MOST_DRAWN]
    for contest in contests:
        best, *others = contest.ranked
        kind = contest.figure.replace("_", " ")
        line = (
            f"{contest.title}: {best.method} has the least {kind}, {number(best.mean(contest.figure))} {contest.unit}"
        )
        line += f", with {percent(best.mean('placed'))} placed."
        for rival in others[:1] if best is contest.ran[0] else contest.ran[:1]:
            if ratio := rival.against(best, contest.figure):
                doubt = "" if ratio.low > 1 else ", which so few seeds cannot tell from chance"
                placed = percent(rival.mean("placed"))
                line += f" With {placed} placed, {rival.method} has {ratio_text(ratio)} times that{doubt}."
        yield line


def _overview(contests: list[Contest]) -> Iterator[Section]:
    by_data = defaultdict[str, list[Contest]](list)
    for contest in contests:
        by_data[contest.data].append(contest)
    if len(contests) > 1:
        yield Section("Errors", "Each method's mean over the seeds.", figures.errors(contests[:_MOST_LISTED]), "errors")
    for data, own in by_data.items() if len(by_data) <= _MOST_DRAWN else ():
        for key in own[0].condition:
            # The other keys keep their first values.
            rest = {name: value for name, value in own[0].condition.items() if name != key}
            along = [each for each in own if all(each.condition[name] == value for name, value in rest.items())]
            if len(along) > 1 and all(type(each.condition[key]) in (int, float) for each in along):
                text = "Bars are confidence intervals." + "".join(f" {k} is {shown(v)}." for k, v in rest.items())
                name = f"by-{as_file_name(key)}-{as_file_name(data)}"
                yield Section(f"{data}: error against {key}", text, figures.against(key, along), name)
        text = (
            "All that the stations write, and a whole method's messages both ways. A line joins a method's conditions."
        )
        yield Section(f"{data}: error against bytes", text, figures.by_bytes(own), f"bytes-{as_file_name(data)}")


def _drawn(contest: Contest, count: int) -> list[Section]:
    name = as_file_name(contest.title)
    ranking = "The bars are confidence intervals over the seeds."
    colours = "A sample has the colour of its true position. A chart without a scale is aligned."
    return [
        Section("", ranking, figures.errors([contest]), "errors" if count == 1 else f"errors-{name}"),
        Section("", "The distribution of the error.", figures.distributions(contest), f"cdf-{name}"),
        Section("", colours, figures.charts(contest), f"charts-{name}"),
    ]


def _searches(searches: list[dict[str, Any]]) -> Iterator[Section]:
    table = [["Data", "Method", "Search", "Scored by", "Defaults", "Best", "Its values"]]
    for each in searches:
        values = (f"{name} = {number(v) if isinstance(v, float) else v}" for name, v in each["values"].items())
        errors = ("" if error is None else number(error) for error in (each["defaults"], each["best"]))
        search = f"{each['search']}, {each['trials']} trials"
        table.append(
            [each["data"], each["method"], search, each["objective"], *errors, ", ".join(values) or "defaults"]
        )
    if searches:
        yield Section("Tuning", "These errors are of the searches' own seeds, and flatter the winners.", table=table)


def _remarks(results: Results) -> Iterator[Section]:
    """Yield the table of why cells failed or were skipped, and of the warnings of the others."""
    table = [["Data", "Method", "Status", "Remark"]]
    for contest in results.contests:
        for entry in contest.entries:
            said = {each.status: [each.reason, *each.details.get("warnings", ())] for each in entry.by_seed.values()}
            table += [[contest.title, entry.method, status, text] for status in said for text in said[status] if text]
    if len(table) > 1:
        yield Section("Remarks", "Of one seed each. results.csv has the reason for every cell.", table=table)
