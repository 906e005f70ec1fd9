import pytest

from semikhorn_dist.live import limits
from semikhorn_dist.live.gathering import Gatherer, Overloaded
from semikhorn_dist.live.reports import Report


@pytest.fixture
def gatherer():
    return Gatherer(deadline=0.1, window=0.2, gap=10)


def send(gatherer, seconds, stations=(0, 1, 2), device="a", now=0.0):
    return [gatherer.add(Report(device, seconds, b, {"ranges_m": 1.0}), now) for b in stations]


def ready(gatherer, now, most=100):
    return [(packet.device.name, packet.seconds, sorted(packet.reports)) for packet in gatherer.ready(now, 3, most)]


def test_a_packet_goes_on_when_it_is_whole_or_at_its_deadline_and_in_the_order_of_time(gatherer):
    send(gatherer, 2), send(gatherer, 1, [0]), send(gatherer, 1.1, [2]), send(gatherer, 1, device="b")
    assert ready(gatherer, 0.05) == [("b", 1, [0, 1, 2])]
    assert ready(gatherer, 0.1) == [("a", 1, [0, 2]), ("a", 2, [0, 1, 2])] and not gatherer.waiting


def test_repeated_and_late_reports_change_nothing(gatherer):
    assert send(gatherer, 100, [0, 0, 1, 2]) == ["taken", "repeated", "taken", "taken"] and ready(gatherer, 0)
    assert send(gatherer, 100, [1]) + send(gatherer, 99, [1]) == ["late", "late"]
    for seconds in (5, 6, 7):
        send(gatherer, seconds, [1])
    assert not ready(gatherer, 1) and gatherer.late_packets == 3


def test_a_report_from_the_far_future_or_a_clock_set_back_costs_its_device_a_moment(gatherer):
    send(gatherer, 1e9, [0])
    assert ready(gatherer, 1)
    for seconds in (1, 2, 3):
        send(gatherer, seconds), send(gatherer, seconds, device="b")
    assert [each[:2] for each in sorted(ready(gatherer, 1))] == [("a", 2), ("a", 3), ("b", 1), ("b", 2), ("b", 3)]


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
    gatherer.ready(1, 3, limits.DEVICES)
    assert len(gatherer.forget(limits.IDLE_SECONDS + 1)) == limits.DEVICES and send(gatherer, 0) == ["taken"] * 3
