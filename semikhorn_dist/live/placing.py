"""The way of a batch through the crew: stations, fusion, trackers."""

import asyncio
from contextlib import suppress

import numpy as np

from semikhorn_dist.library.comparing import Ignored
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.live.crew import Crew, Lost, Member
from semikhorn_dist.solver.assess.watch import Signs
from semikhorn_dist.solver.placing.located import Located
from semikhorn_dist.station.observing.observer import Observation

Tracked = tuple[np.ndarray, Located, Signs]
"""Some rows of a batch, and what their tracker made of them."""


async def tracked(crew: Crew, batch: Batch, shares: np.ndarray, ignored: Ignored, turn: asyncio.Event) -> list[Tracked]:
    """``shares`` name each packet's tracker. They get it once it is its ``turn``, so that tracks stay in order.

    A lost host costs its stations' links, a lost tracker its devices' packets, and lost fusion the batch.
    """
    seen, lost = [Observation.silent(len(shares)) for _ in batch.stations], list[int]()

    async def observe(places: list[int], host: Member) -> None:
        try:
            for place, own in zip(places, await host.ask([batch.stations[b] for b in places]), strict=True):
                seen[place] = own
        except Lost:
            lost.extend(places)

    await asyncio.gather(*(observe(*each) for each in crew.hosts))
    if len(lost) == len(seen):
        raise Lost
    compared = await crew.fusion.ask(seen, ignored := tuple(sorted({*ignored, *lost})))
    await turn.wait()
    found = list[Tracked]()

    async def follow(rows: np.ndarray, tracker: Member) -> None:
        with suppress(Lost):
            devices = [batch.devices[row] for row in rows]
            located, signs = await tracker.ask(compared[rows], devices, batch.seconds[rows], ignored)
            # That an actor was lost says nothing of its stations.
            signs.expected[:, lost] = False
            found.append((rows, located, signs))

    own = ((np.flatnonzero(shares == number), tracker) for number, tracker in enumerate(crew.trackers))
    await asyncio.gather(*(follow(rows, tracker) for rows, tracker in own if len(rows)))
    return found
