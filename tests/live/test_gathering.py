import numpy as np
import pytest

from semikhorn_dist.live import limits
from semikhorn_dist.live.gathering import Gatherer, Overloaded
from semikhorn_dist.live.reports import Report
from semikhorn_dist.solver.assess.watch import Signs


@pytest.fixture
def gatherer():
    return Gatherer(3, deadline=0.1, window=0.2, gap=10)


def send(gatherer, seconds, stations=(0, 1, 2), device="a", now=0.0):
    return [gatherer.add(Report(device, seconds, b, {"ranges_m": 1.0}), now) for b in stations]


def ready(gatherer, now, most=100):
    gatherer.tick(now)
    return [(packet.device.name, packet.seconds, sorted(packet.reports)) for packet in gatherer.ready(0, now, most)]


def test_a_packet_goes_on_when_it_is_whole_or_at_its_deadline_and_in_the_order_of_time(gatherer):
    send(gatherer, 2), send(gatherer, 1, [0]), send(gatherer, 1.1, [2]), send(gatherer, 1, device="b")
    assert ready(gatherer, 0.05) == [("b", 1, [0, 1, 2])]
    assert ready(gatherer, 0.1) == [("a", 1.1, [0, 2]), ("a", 2, [0, 1, 2])] and not gatherer.waiting


def test_repeated_and_late_reports_change_nothing(gatherer):
    assert send(gatherer, 100, [0, 0, 1, 2]) == ["taken", "repeated", "taken", "taken"] and ready(gatherer, 0)
    assert send(gatherer, 100, [1]) + send(gatherer, 99, [1]) == ["repeated", "late"]
    for seconds in (5, 6, 7):
        send(gatherer, seconds, [1])
    assert not ready(gatherer, 2) and len(gatherer.late_packets) == 3


def test_a_report_from_the_far_future_or_a_clock_set_back_costs_its_device_a_moment(gatherer):
    send(gatherer, 1e9, [0])
    assert ready(gatherer, 2)
    for seconds in (1, 2, 3):
        send(gatherer, seconds), send(gatherer, seconds, device="b")
    assert [each[:2] for each in sorted(ready(gatherer, 2))] == [("a", 2), ("a", 3), ("b", 1), ("b", 2), ("b", 3)]


def test_a_device_that_floods_is_refused_and_holds_no_other_up(gatherer):
    with pytest.raises(Overloaded, match="packets a second"):
        for seconds in range(limits.PACKETS_A_SECOND + 1):
            send(gatherer, seconds)
    with pytest.raises(Overloaded, match="faster than they can be placed"):
        send(gatherer, 5000, now=2)
    send(gatherer, 0, device="b", now=2)
    assert [each[0] for each in ready(gatherer, 2, 3)] == ["a", "b", "a"]


def test_devices_are_limited_and_silent_ones_make_room(gatherer):
    for device in range(limits.DEVICES):
        send(gatherer, 0, [0], device)
    with pytest.raises(Overloaded, match="devices"):
        send(gatherer, 0)
    ready(gatherer, 2, limits.DEVICES)
    assert len(gatherer.forget(limits.IDLE_SECONDS + 1)) == limits.DEVICES and send(gatherer, 0) == ["taken"] * 3


def gathered(delays=0.0, flush=0.0, offsets=0.0, since=0.0):
    """Half a minute of three devices at six stations, in made-up time. A reading is the time at which it was made.

    Returns the gatherer, and the share of the last 20 s of reports that went on in their own packets.
    """
    gatherer, rng, right = Gatherer(6, 0.06, 0.25, 5), np.random.default_rng(0), 0
    steps, devices, stations = np.indices((60, 3, 6)).reshape(3, -1)
    made = steps / 2 + devices / 8
    held = (stations / 6 - made) % flush if flush else 0
    due = made + held + np.broadcast_to(delays, 6)[stations] + rng.uniform(0, 0.02, len(made))
    stamps = made + np.broadcast_to(offsets, 6)[stations] * (made >= since)
    for now in np.arange(0, 36, 0.01):
        for k in np.flatnonzero((now - 0.01 < due) & (due <= now)):
            gatherer.add(Report(int(devices[k]), stamps[k], int(stations[k]), {"made": made[k]}), now)
        gatherer.tick(now)
        for packet in gatherer.ready(0, now, 99):
            misfits = np.full((1, 6, 2), np.nan)
            for b, report in packet.reports.items():
                misfits[0, b] = 1 + 8 * (abs(report.readings["made"] - packet.seconds) > 0.1), 1
            gatherer.clocks.judge(Signs(None, None, misfits[..., 0] > 0, None, misfits), now)
            right += (misfits[..., 0] == 1).sum() * (packet.seconds > 9.9 and len(packet.reports) == 6)
    return gatherer, right / (40 * 3 * 6)


ONE = np.arange(6) == 2


@pytest.mark.parametrize(
    "faults",
    [
        {},
        {"flush": 1.0},
        {"delays": 0.7 * ONE},
        {"delays": 2.0 * ONE},
        {"offsets": 2.0 * ONE},
        {"offsets": -2.0 * ONE},
        {"offsets": 0.5 * ONE},
        {"offsets": -0.3 * ONE},
        {"offsets": 3600.0 * ONE, "since": 4},
        {"offsets": [0, 0, -1e6, 70, 0, 5]},
    ],
    ids=str,
)
def test_slow_links_are_waited_for_and_wrong_clocks_are_corrected(faults):
    gatherer, share = gathered(**faults)
    assert share > 0.97
    np.testing.assert_allclose([clock.offset for clock in gatherer.clocks.each], faults.get("offsets", 0), atol=0.03)
    assert bool(gatherer.clocks.waits) == bool(faults.keys() & {"flush", "delays"})
