import pytest

from semikhorn_actors.team.placement import OWN_ACTORS, Node, seats, spans
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.station_source import StationSource


def seated(count, nodes, own_file=None):
    found = seats([StationSource("", number, own_file) for number in range(count)], nodes)
    return [(seat.node.name, [source.number for source in seat.sources], seat.movable) for seat in found]


def node(name, cpus, stations=(), files=()):
    return Node(name, name, cpus, 0, frozenset(stations), frozenset(files))


def test_a_few_stations_get_an_actor_each_and_more_get_one_a_cpu():
    assert seated(OWN_ACTORS, [node("a", 2)]) == [("a", [number], True) for number in range(OWN_ACTORS)]
    assert seated(9, [node("a", 2)]) == [("a", [0, 2, 4, 6, 8], True), ("a", [1, 3, 5, 7], True)]
    assert len(seated(9, [node("a", 64)])) == 9


def test_a_station_with_a_node_keeps_its_own_actor_and_a_node_without_cpus_gets_no_others():
    found = seated(520, [node("head", 0), node("mast", 1, stations=[7, 8]), node("server", 3)])
    assert ("mast", [7], False) in found and ("mast", [8], False) in found
    assert sorted(name for name, _, _ in found) == ["mast"] * 3 + ["server"] * 3
    assert sorted(number for _, numbers, _ in found for number in numbers) == list(range(520))
    assert {len(numbers) for _, numbers, _ in found} == {1, 129, 130}


def test_a_station_with_its_own_file_stands_only_where_that_is():
    nodes = [node("a", 8, files=[0]), node("b", 0, stations=[2], files=[0, 1])]
    assert seated(4, nodes, SourceOptions()) == [("a", [0], True), ("b", [1], False), ("b", [2], False)]


@pytest.mark.parametrize(("numbers", "text"), [([4], "station 4"), ([0, 1, 2, 5, 7, 8], "stations 0 to 2, 5, 7 to 8")])
def test_stations_are_listed_briefly(numbers, text):
    assert spans(numbers) == text
