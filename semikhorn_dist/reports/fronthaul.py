"""The report's section on what the stations sent and received."""

from typing import Any

from semikhorn_dist.jobs.traffic import totals
from semikhorn_dist.reports.page import Section

_STEPS = {
    "forward": "The quantised CSI",
    "measure": "Powers, readings and paths",
    "compare": "The anchors' features, from which weights are learned",
    "features": "Features",
    "score": "How alike pairs of samples are",
    "rescore": "The same of further pairs",
    "observe": "Paths and descriptors of a long recording",
    "rounds": "The method's own messages",
}


def fronthaul_section(summary: dict[str, Any]) -> Section:
    lines = summary["stations"]
    links, table = max(1, sum(line["links"] for line in lines)), [["Step", "Sent", "For a link", "Received"]]
    for step in lines[0]["traffic"]:
        sent, received = (sum(line["traffic"][step][way] for line in lines) for way in ("sent", "received"))
        table.append([_STEPS[step], f"{sent / 1e6:,.2f} MB", f"{sent / links:,.1f} bytes", f"{received / 1e6:,.2f} MB"])
    text = f"The stations sent {totals(lines)['sent_per_link']:,.0f} bytes for each sample that one of them heard."
    if limit := summary["settings"].get("bytes_per_link"):
        text += f" Their budget was {limit:,g}."
    return Section("Fronthaul", text, table=table)
