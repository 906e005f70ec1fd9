"""Stations that turn their channels into observations by themselves give the same positions."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from semikhorn_dist.live.batch import Batch
from semikhorn_dist.live.placing import Lane
from semikhorn_dist.live.workers import Workers, _Here, work_of_host, workers_here
from semikhorn_dist.solver.placing.following import Times
from tests.support import room_fit


def test_hosts_change_no_position_and_batches_in_flight_stay_in_order():
    fitted, new, _ = room_fit()
    model = fitted._fitted.model

    def batch(rows):
        channels = {b: np.asarray(station.values[rows], np.complex64) for b, station in enumerate(new.stations)}
        return Batch(Times(["a"] * 3, new.timestamps[rows]), {}, channels)

    async def positions(hosted):
        with ThreadPoolExecutor(1) as thread:
            hosts = [([b], _Here(work_of_host(model, [b]), thread)) for b in hosted]
            lane = Lane(Workers(hosts, workers_here(model, thread).trackers), 0)
            found = await asyncio.gather(*(lane.tracked(batch(slice(k, k + 3)), ()) for k in (0, 3, 6)))
        return np.vstack([each.located.positions for each in found])

    plain = asyncio.run(positions(()))
    assert np.isfinite(plain).all()
    for hosted in ((1,), range(4)):
        np.testing.assert_allclose(asyncio.run(positions(hosted)), plain, atol=1e-3)
