"""The table of a comparison, for the page, for LaTeX and in Markdown."""

import re
from collections.abc import Callable

import numpy as np

from semikhorn_dist.experiments.results import CONFIDENCE, Contest, Entry, Interval

_ESCAPED = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}
TITLES = {"mean_error": "Mean error", "p90_error": "90th percentile", "aligned_error": "Aligned error"}
"""The column titles of the metrics by which methods can be ranked."""
EXPLAINED = (
    f"Errors are means over the seeds, ± a {100 * CONFIDENCE:.0f} % confidence interval, of the samples that were "
    "placed. The aligned error follows the best affine map onto the truth. The ratio is to the first method's error, "
    "paired by seed, with its interval. TW is trustworthiness, CT continuity, KS Kruskal's stress and RD "
    "Rajski's distance."
)


def number(value: float) -> str:
    """Format a number with three significant digits and no exponent."""
    if not np.isfinite(value):
        return ""
    return f"{value:.0f}" if abs(value) >= 999.5 else np.format_float_positional(value, 3, False, False, "-")


def percent(share: float) -> str:
    """Format a share as a percentage, rounded down so that 100 % means all."""
    return f"{np.floor(1000 * share + 1e-6) / 10:g} %" if np.isfinite(share) else ""


def ratio_text(ratio: Interval | None) -> str:
    if ratio is None:
        return ""
    return number(ratio.mean) + f" ({number(ratio.low)} to {number(ratio.high)})" * bool(np.isfinite(ratio.low))


def _error(entry: Entry, figure: str) -> str:
    if not len(values := entry.values(figure)):
        return ""
    mean, _, high = vars(Interval.of(values)).values()
    decimals = len(number(mean).partition(".")[2]) if mean >= 100 else int(2 - np.floor(np.log10(max(mean, 1e-6))))
    return f"{mean:.{decimals}f}" + f" ± {high - mean:.{decimals}f}" * bool(np.isfinite(high))


def _of(figure: str, form: Callable[[float], str]) -> Callable[[Contest, Entry], str]:
    return lambda _, entry: form(mean) if np.isfinite(mean := entry.mean(figure)) else ""


_COLUMNS: dict[str, Callable[[Contest, Entry], str]] = {
    "Placed": _of("placed", percent),
    "Mean error": lambda _, entry: _error(entry, "mean_error"),
    "90th percentile": _of("p90_error", number),
    "Aligned error": lambda _, entry: _error(entry, "aligned_error"),
    "Ratio": lambda contest, entry: ratio_text(contest.ratio(entry)),
    "TW": _of("trustworthiness", "{:.3f}".format),
    "CT": _of("continuity", "{:.3f}".format),
    "KS": _of("kruskal_stress", "{:.3f}".format),
    "RD": _of("rajski_distance", "{:.3f}".format),
}
_FOR_THE_PAGE = {
    "Forecast": _of("expected_error", number),
    "Within radius90": _of("radius90_coverage", lambda share: f"{100 * share:.0f} %"),
    "Right floor": _of("floor_accuracy", percent),
    "Sent, MB": _of("bytes_sent", lambda count: number(count / 1e6)),
    "Bytes a link": _of("sent_per_link", number),
    "Time, s": _of("seconds", number),
    "Fronthaul, s": _of("fronthaul_seconds", number),
    "Slowest station": lambda _, entry: entry.slowest_station,
}


def page_table(contest: Contest) -> list[list[str]]:
    """Return the page's table of the methods that ran, without the columns that are empty for all."""
    columns = _COLUMNS | _FOR_THE_PAGE
    rows = [["Method", *columns], *([_named(e), *(f(contest, e) for f in columns.values())] for e in contest.ran)]
    return _without_empty_columns(rows)


def latex_table(contests: list[Contest]) -> str:
    """A tabular that needs the package booktabs. The least error of each data and condition is bold."""
    contests = [contest for contest in contests if contest.ran]
    columns = {name: f for name, f in _COLUMNS.items() if any(f(c, entry) for c in contests for entry in c.ran)}
    lines = [f"% {EXPLAINED.replace('±', '+-')}", r"% It needs \usepackage{booktabs}."]
    lines += [rf"\begin{{tabular}}{{l{'r' * len(columns)}}}", r"\toprule", " & ".join(["Method", *columns]) + r" \\"]
    for contest in contests:
        title = escaped(f"{contest.title} (errors in {contest.unit})")
        lines += [r"\midrule", rf"\multicolumn{{{len(columns) + 1}}}{{l}}{{\emph{{{title}}}}} \\"]
        ranked_by = TITLES[contest.figure]
        for entry in contest.ran:
            cells = {name: escaped(text(contest, entry)) or "--" for name, text in columns.items()}
            if entry is contest.ranked[0]:
                cells[ranked_by] = rf"\textbf{{{cells[ranked_by]}}}"
            lines.append(" & ".join([escaped(_named(entry)), *cells.values()]) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def markdown_table(contests: list[Contest]) -> str:
    """A row for each data and condition: every method's error, and more of the first method."""
    names = [entry.method for entry in contests[0].entries]
    more = ("Forecast", "Within radius90", "Right floor")
    rows = [["Case", *names, *(f"{name} of {names[0]}" for name in more), f"{names[0]} by seed"]]
    for contest in contests:
        first, figure = contest.entries[0], contest.figure
        errors = [number(entry.mean(figure)) + if_not_all_placed(entry) for entry in contest.entries]
        title, by_seed = contest.title + ", aligned" * (figure == "aligned_error"), map(number, first.values(figure))
        rows.append([title, *errors, *(_FOR_THE_PAGE[name](contest, first) for name in more), ", ".join(by_seed)])
    rows = _without_empty_columns(
        [[re.sub(r"([\\`*_<>|&\[\]])", r"\\\1", " ".join(c.split())) for c in row] for row in rows]
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def if_not_all_placed(entry: Entry) -> str:
    return f" ({percent(placed)} placed)" if (placed := entry.mean("placed")) < 1 else ""


def _without_empty_columns(rows: list[list[str]]) -> list[list[str]]:
    return [list(row) for row in zip(*(column for column in zip(*rows, strict=True) if any(column[1:])), strict=True)]


def escaped(text: str) -> str:
    return "".join(_ESCAPED.get(char, char) for char in re.sub(r"[\s\x00-\x1f]+", " ", text))


def _named(entry: Entry) -> str:
    """Return the method's name, with its number of seeds if not all were completed."""
    done, asked = len(entry.completed), len(entry.by_seed)
    return entry.method + f" ({done} of {asked} seeds)" * (done < asked)
