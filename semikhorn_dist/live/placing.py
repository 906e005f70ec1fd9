"""Route a batch through the workers: first any hosts, which process stations' channels, and then one tracker."""

import asyncio
from contextlib import suppress

from semikhorn_dist.library.comparing import Ignored
from semikhorn_dist.live.batch import Batch
from semikhorn_dist.live.workers import Lost, Seen, Tracked, Worker, Workers
from semikhorn_dist.solver.placing.from_poses import PosedMap
from semikhorn_dist.station.observing.observer import Observation


class Lane:
    """Takes the batches of one share of the devices to their tracker, in the order in which they were begun."""

    def __init__(self, workers: Workers, share: int) -> None:
        self._workers, self._share, self._turn = workers, share, asyncio.Lock()
        self._editions: dict[Worker, int] = {}
        """The edition of the ``PosedMap`` that each tracker last used."""
        self.under_way = 0

    async def tracked(self, batch: Batch, ignored: Ignored, posed: PosedMap | None = None) -> Tracked:
        """Return the batch's positions from its tracker, or from another while that one restarts.

        If a host is lost, the links of its stations are left out.
        """
        hosted = {place for places, _ in self._workers.hosts for place in places}
        asked = asyncio.gather(*(_seen(host, batch.of_stations(places)) for places, host in self._workers.hosts))
        async with self._turn:
            seen = {place: own for each in await asked for place, own in each.items()}
            lost = sorted(hosted - seen.keys())
            if lost and len(lost) == len(batch.channels):
                raise Lost
            seen |= {place: Observation.silent(len(batch.times.seconds)) for place in lost}
            trackers = self._workers.trackers[self._share :] + self._workers.trackers[: self._share]
            tracker = next((each for each in trackers if each.is_ready), trackers[0])
            newer = posed if posed and self._editions.get(tracker, 0) != posed.edition else None
            rest, ignored = batch.of_stations(batch.channels.keys() - hosted), (*sorted({*ignored, *lost}),)
            answer = tracker.ask(rest, seen, ignored, newer)
        found: Tracked = await answer
        self._editions[tracker] = found.edition
        # A lost host must not make its stations seem to have died.
        found.signs.expected[:, lost] = False
        return found


async def _seen(host: Worker, batch: Batch) -> Seen:
    seen: Seen = {}
    with suppress(Lost):
        seen = await host.ask(batch)
    return seen
