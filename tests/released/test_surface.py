"""A program written against a release keeps working. Never edit a release's file: add a new one."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_binds_in_the_same_way(released):
    today = surface.library()
    assert released["library"].keys() <= today.keys()
    for name, old in released["library"].items():
        if old is not None:
            positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
            assert today[name][: len(positional)] == positional, name
            assert all(parameter in today[name] for parameter in old), name
            assert all(default is not None for *_, default in (p for p in today[name] if p not in old)), name


def test_every_released_command_line_still_parses_in_the_same_way(released):
    today = surface.commands()
    for name, old in released["commands"].items():
        assert {flag: today[name].get(flag) for flag in old} == old, name
        assert not [flag for flag, (required, _) in today[name].items() if required and flag not in old], name


def test_a_seed_gives_the_released_scene(released):
    today = surface.scenes()
    for name, old in released["scenes"].items():
        assert today[name] == pytest.approx(old, rel=1e-4), name


def test_every_released_route_answers_with_the_same_names():
    today = surface.routes()
    for release in RELEASES:
        for route, (status, kind, names) in json.loads(release.read_text()).get("routes", {}).items():
            assert today[route][:2] == [status, kind] and set(names) <= set(today[route][2]), route
