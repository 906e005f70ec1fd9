"""What each station sent and received, and the time that this would take on a fronthaul with a rate and a delay."""

import json
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.jobs.job import Block, Blocks
from semikhorn_dist.jobs.plan import Plan

Line = dict[str, Any]
"""A station's entry in summary.json."""

_ASKED_BY = {"features": "tell", "score": "ask", "rescore": "reask"}
"""For each step of a station, the step of fusion whose block it reads, if the job has that step."""


def size_of(block: Block) -> int:
    """Return the bytes of a block's arrays and notes."""
    notes = len(json.dumps(block.notes, separators=(",", ":"))) if block.notes else 0
    return notes + sum(values.nbytes for values in block.arrays.values())


def counted(plan: Plan, blocks: Blocks, lines: list[Line], links: np.ndarray, is_done: bool) -> list[Line]:
    """Return the stations' summary ``lines`` with their traffic added. ``links`` counts the samples that each heard.

    Every block that a station writes counts in full, and so does every block of fusion that it reads. Unless the job
    ``is_done``, the shards of a long recording are still to come. A budget that is too small is refused here.
    """
    tasks = [task for tasks in plan.rounds() for task in tasks]
    keys = {(task.step, task.station, task.part): task.key for task in tasks}
    steps = {line["number"]: dict[str, Counter[str]]() for line in lines}
    least = dict.fromkeys(steps, 0)
    for task in tasks:
        if task.role == "station" and (is_done or task.step != "observe"):
            block, question = blocks[task.key], keys.get((_ASKED_BY.get(task.step, ""), task.station, task.part))
            received = size_of(blocks[question]) if question else 0
            steps[task.station].setdefault(task.step, Counter(trips=1)).update(sent=size_of(block), received=received)
            least[task.station] = max(least[task.station], block.notes.get("least", 0))
    found = []
    for line, count in zip(lines, links.tolist(), strict=True):
        traffic = {step: dict(own) for step, own in steps[line["number"]].items()} | _of_rounds(line)
        sent, received = (sum(own[way] for own in traffic.values()) for way in ("sent", "received"))
        totals = {"bytes_sent": sent, "bytes_received": received, "links": count}
        found.append(line | totals | {"bytes_per_link": sent / count if count else None, "traffic": traffic})
        if count and is_done and sent > (plan.budget.limit or math.inf) * count:
            least[line["number"]] = max(least[line["number"]], math.ceil(sent / count))
    _check(plan, found, least)
    return found


def _of_rounds(line: Line) -> dict[str, dict[str, int]]:
    """The traffic of a whole method's calls of ``stations.map``."""
    if "rounds" not in line:
        return {}
    return {"rounds": {"trips": line["rounds"], "sent": line["bytes_answered"], "received": line["bytes_received"]}}


def _check(plan: Plan, lines: list[Line], least: dict[int, int]) -> None:
    neediest = max(lines, key=lambda line: least[line["number"]])
    if plan.budget.limit and (needed := least[neediest["number"]]) > plan.budget.limit:
        cause = "" if plan.budget.steers else " A codec of your own, or a whole method, decides what it sends."
        raise Inapplicable(
            f"bytes_per_link is {plan.budget.limit:g}, which is too small: {neediest['name']!r} needs at least "
            f"{needed} for each of the {neediest['links']:,} samples that it heard. Give {needed} or more.{cause}"
        )


def totals(lines: list[Line]) -> dict[str, float]:
    """Return the bytes sent and received by all stations, and the mean bytes sent a link."""
    sent, received, links = (sum(line[name] for line in lines) for name in ("bytes_sent", "bytes_received", "links"))
    return {"bytes_sent": sent, "bytes_received": received, "sent_per_link": sent / max(1, links)}


@dataclass(frozen=True)
class Fronthaul:
    """Each station's emulated link to fusion, by the station's number. Time is added up, and nothing waits."""

    mbit: tuple[float, ...]
    """Each link's rate in megabits a second, in each direction."""
    delay_ms: tuple[float, ...]
    """Each link's one-way delay."""

    def seconds(self, line: Line) -> dict[str, float]:
        """Return a station's transfer time by step. A request precedes each answer, so a trip takes the delay twice."""
        rate, delay = 1e6 / 8 * self.mbit[line["number"]], self.delay_ms[line["number"]] / 1e3
        steps = line["traffic"].items()
        return {step: 2 * delay * own["trips"] + (own["sent"] + own["received"]) / rate for step, own in steps}

    def added(self, lines: list[Line]) -> float:
        """Return the seconds that the fronthaul would add to the job, each step of which waits for all stations."""
        times = [self.seconds(line) for line in lines]
        return sum(max(own[step] for own in times) for step in times[0])

    def slowest(self, lines: list[Line]) -> dict[str, Any]:
        """The ``number`` and the ``name`` of the station whose link takes longest, and its ``seconds``."""
        line = max(lines, key=lambda line: sum(self.seconds(line).values()))
        return {"number": line["number"], "name": line["name"], "seconds": sum(self.seconds(line).values())}
