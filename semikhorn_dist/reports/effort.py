"""The report's section on where a run's time went."""

from typing import Any

from semikhorn_dist.reports.page import Section

_WORK = {
    "Stations: calibrating, and finding paths": ("forward", "measure", "observe"),
    "Stations: comparing samples": ("compare", "features", "score", "rescore"),
    "Fusion": (
        *("open_measure", "weigh", "tell", "open_features"),
        *("propose", "unite", "ask", "merge", "widen", "reask", "remerge"),
    ),
    "Learning the map": ("solve",),
    "Placing a long recording's samples on it": ("place", "join"),
}


def effort_section(spent: dict[str, Any]) -> Section:
    total, table = spent["total"] or 1, [["Work", "CPU time", "Share"]]
    for name, steps in _WORK.items():
        if seconds := sum(spent["steps"].get(step, 0) for step in steps):
            table.append([name, f"{seconds:,.1f} s", f"{100 * seconds / total:.0f} %"])
    text = (
        f"Of {spent['total']:,.1f} s of work, {spent['longest_chain']:,.1f} s form one chain, each part of which waits "
        "for the last. Faster nodes shorten that, but more nodes do not. Work kept from an earlier start is left out."
    )
    return Section("Where the time went", text, table=table)
