"""Which stations share an actor, and on which node each actor runs."""

from collections import defaultdict
from dataclasses import dataclass

from semikhorn_dist.io.station_source import StationSource

NO_GPU = (
    "A part asks for a GPU, but Ray knows of none where it runs. It runs without one, which may take longer. Start "
    "the node with --num-gpus, or set gpu=false."
)
OWN_ACTORS = 8
"""Up to this many stations without a node of their own get an actor each. With more, there is one actor a CPU."""


@dataclass(frozen=True)
class Node:
    id: str
    name: str
    cpus: int
    """The number of usable CPUs; 0 for a node that is to be spared work."""
    memory: float
    stations: frozenset[int] = frozenset()
    """The stations that this node claims with a ``station:N`` resource."""
    files: frozenset[int] = frozenset()
    """The stations whose own files this node can see."""
    gpus: int = 0


@dataclass(frozen=True)
class Seat:
    """The placement of one station actor: its node, and the stations that it hosts."""

    node: Node
    sources: list[StationSource]
    movable: bool
    """Whether any other node could take over."""


def seats(sources: list[StationSource], nodes: list[Node]) -> list[Seat]:
    """Assign the stations to actors and nodes, except those with a file of their own that no node claims or sees."""
    seated, guests = [], defaultdict[tuple[Node, bool], list[StationSource]](list)
    count = 0
    for source in sources:
        able = [node for node in nodes if source.own_file is None or source.number in node.files]
        if home := next((node for node in nodes if source.number in node.stations), None):
            seated.append(Seat(home, [source], False))
        elif able:
            shares = cpu_shares(able)
            guests[shares[count % len(shares)], len(able) == len(nodes)].append(source)
            count += 1
    for (node, movable), hosted in guests.items():
        actors = len(hosted) if count <= OWN_ACTORS else min(len(hosted), max(1, node.cpus))
        seated += [Seat(node, hosted[first::actors], movable) for first in range(actors)]
    return sorted(seated, key=lambda seat: seat.sources[0].number)


def cpu_shares(nodes: list[Node]) -> list[Node]:
    """List each node once for each of its CPUs, in round-robin order with the largest node first."""
    ranked = sorted(nodes, key=lambda node: -node.cpus)
    return [node for turn in range(ranked[0].cpus) for node in ranked if turn < node.cpus] or ranked


def spans(numbers: list[int]) -> str:
    """Ascending station numbers in words, such as 'stations 0 to 3, 7'."""
    known = set(numbers)
    ends = zip([n for n in numbers if n - 1 not in known], [n for n in numbers if n + 1 not in known], strict=True)
    listed = ", ".join(f"{first} to {last}" if last > first else str(first) for first, last in ends)
    return f"station{'s' * (len(numbers) > 1)} {listed}"
