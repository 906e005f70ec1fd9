"""The nodes of a cluster: which are there, and what each can use and see."""

import logging
import re
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from semikhorn_actors.machine.limits import free_memory, usable_cpus
from semikhorn_actors.team.placement import Node, seats, spans
from semikhorn_actors.team.team import START_SECONDS, Team
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.station_source import StationSource
from semikhorn_dist.io.store.blocks import BlockStore
from semikhorn_dist.io.store.dataset import is_dataset, is_url

log = logging.getLogger(__name__)


def live_nodes(files: frozenset[int] = frozenset()) -> list[Node]:
    """Return the live nodes as Ray lists them. The driver's is first, so among equals it gets fusion and the solver."""
    nodes, own = [], ray.get_runtime_context().get_node_id()
    for node in filter(lambda node: node["Alive"], ray.nodes()):
        has, name = node["Resources"], f"{node['NodeManagerHostname']} ({node['NodeID'][:8]})"
        stations = frozenset(int(found[1]) for key in has if (found := re.fullmatch("station:(0|[1-9][0-9]*)", key)))
        cpus, gpus = int(has.get("CPU", 0)), int(has.get("GPU", 0))
        nodes.append(Node(node["NodeID"], name, cpus, has.get("memory", 0), stations, files, gpus))
    return sorted(nodes, key=lambda node: (node.id != own, node.id))


def await_nodes(sources: list[StationSource], patience: float) -> list[Node]:
    """Wait until every station has a node, or for ``patience`` seconds. Return the nodes as they report themselves."""
    files = {source.number: source.location for source in sources if source.own_file}
    started, asked, told = time.monotonic(), dict[str, Any](), False
    while True:
        listed = live_nodes()
        asked |= {node.id: _ask(node, _look_around, files) for node in listed if node.id not in asked}
        answers = [_answer(node, asked[node.id], 0.2) for node in listed]
        nodes = [_corrected(node, *answer) if answer else node for node, answer in zip(listed, answers, strict=True)]
        seated = {source.number for seat in seats(sources, nodes) for source in seat.sources}
        missing = sorted(files.keys() - seated)
        # A node that has yet to answer may well hold a missing file.
        limit = patience if all(answers) else patience + START_SECONDS
        if time.monotonic() - started > limit or (all(answers) and not missing):
            return nodes
        if all(answers) and not told:
            log.warning(f"Waiting up to {patience:g} s for a node with the resource or the file of {spans(missing)}.")
            told = True
        time.sleep(0.2)


def tell_placement(team: Team) -> None:
    hosted = defaultdict[Node, list[int]](list)
    for number, member in sorted(team.stations.items()):
        hosted[member.node].append(number)
    for node, numbers in hosted.items():
        log.warning(f"Placed {spans(numbers)} on {node.name}.")


def check_sight(team: Team, store: BlockStore, dataset: str | None, has_shards: bool) -> None:
    """Refuse to start if a node that has work cannot see the store, or a station's node the ``dataset``."""
    header, reading = store.header(), {host.node for host in team.hosts}
    nodes = dict.fromkeys(
        member.node for member in (*team.hosts, team.fusion, *team.solvers, *team.shards * has_shards)
    )
    asked = [_ask(node, _unseen, store.location, header, dataset if node in reading else None) for node in nodes]
    for node, question in zip(nodes, asked, strict=True):
        if unseen := _answer(node, question, team.patience + START_SECONDS):
            raise InputError(
                f"The node {node.name} cannot see {unseen}. Use a folder that all nodes share, or a URL "
                "such as s3://bucket/run."
            )


def _ask(node: Node, function: Callable[..., Any], *arguments: Any) -> Any:
    there = NodeAffinitySchedulingStrategy(node.id, soft=False)
    return ray.remote(function).options(num_cpus=0, scheduling_strategy=there).remote(*arguments)


def _answer(node: Node, question: Any, seconds: float) -> Any:
    try:
        return ray.get(question, timeout=seconds)
    except ray.exceptions.RayTaskError as error:
        raise RunError(f"The node {node.name} cannot run Semikhorn: {error.cause}") from None
    except ray.exceptions.RayError:
        return None  # A node that has just died is dealt with like one that dies later.


def _corrected(node: Node, cpus: int, memory: int, files: frozenset[int]) -> Node:
    """Return the node with the resources that it reports itself. Ray lists the host's, even if the node has a share."""
    return replace(node, cpus=min(node.cpus, cpus), memory=min(node.memory, memory), files=files)


def _look_around(files: dict[int, str]) -> tuple[int, int, frozenset[int]]:
    seen = set()
    for number, path in files.items():
        with suppress(OSError):
            if is_url(path) or Path(path).exists():
                seen.add(number)
    return usable_cpus(), free_memory(), frozenset(seen)


def _unseen(store: str, header: dict[str, Any] | None, dataset: str | None) -> str | None:
    try:
        if BlockStore(store).header() != header:
            return f"the store {store}"
    except (InputError, RunError) as error:
        return f"the store {store} ({error})"
    return None if dataset is None or is_dataset(dataset) else f"the dataset {dataset}"
