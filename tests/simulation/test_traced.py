"""The real Sionna RT, on tiny scenes."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import shapely

from semikhorn_dist import InputError, read_site, simulate
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.traced import llvm_library
from tests.actors.commands import Command
from tests.support import small_site

pytestmark = pytest.mark.skipif(not (find_spec("mitsuba") and llvm_library()), reason="needs Sionna RT and LLVM 19")

METAL_WALL = """<scene version="2.1.0">
  <bsdf type="itu-radio-material" id="steel">
    <string name="type" value="metal"/><float name="thickness" value="0.1"/>
  </bsdf>
  <shape type="obj" id="wall"><string name="filename" value="wall.obj"/><ref id="steel" name="bsdf"/></shape>
</scene>"""
SITE = """scene = "wall.xml"
area = [[0, 0], [10, 0], [10, 8], [0, 8]]
users = 40
reflections = 1
snr_db = 70
[[stations]]
x = 1
y = 2
antennas = "2x2"
"""


def test_a_metal_wall_in_a_mitsuba_file_gives_the_channels_of_a_perfect_mirror(tmp_path):
    (tmp_path / "wall.obj").write_text("v -9 9 -9\nv 19 9 -9\nv 19 9 9\nv -9 9 9\nf 1 2 3\nf 1 3 4\n")
    (tmp_path / "wall.xml").write_text(METAL_WALL)
    (tmp_path / "site.toml").write_text(SITE)
    site = read_site(tmp_path / "site.toml")
    drawn = site.but(scene=None, outer_walls=False, walls=[[[-9, 9], [19, 9]]], reflection_loss_db=0)
    traced, mirrored = (simulate(each).stations[0].values[:] for each in (site, drawn))
    mirrors = (
        Radio(each).tracer.paths(np.array([1, 2, 2]), np.array([[7.0, 3.0]]), np.zeros(1)).mirror
        for each in (site, drawn)
    )
    np.testing.assert_allclose(*mirrors, atol=1e-3)
    assert np.linalg.norm(traced - mirrored) < 0.01 * np.linalg.norm(mirrored)
    assert np.linalg.norm(traced - simulate(drawn.but(reflections=0)).stations[0].values[:]) > 0.2 * np.linalg.norm(
        traced
    )


def test_users_stay_out_of_the_buildings_of_a_named_scene_but_inside_a_room():
    street = small_site(
        scene="simple_street_canyon", walls=[], area=[[-70, -45], [70, -45], [70, 45], [-70, 45]], tracks=2
    )
    radio = Radio(street)
    assert len(shapely.get_parts(radio.floor.solid)) == 6
    assert not shapely.contains_xy(radio.floor.solid, radio.users.positions).any()
    room = Radio(street.but(scene="box", area=[[-5, -5], [5, -5], [5, 5], [-5, 5]])).floor
    assert room.solid.is_empty and len(room.walls) == 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scene": "atlantis", "walls": []}, "one of Sionna's: box, "),
        ({"scene": "box"}, "both a scene and walls"),
        ({"scene": "munich.xml", "walls": []}, "neither a Mitsuba file"),
        ({"scene": "simple_street_canyon", "walls": [], "carrier_ghz": 0.2}, "cannot load .* at 0.2 GHz"),
    ],
)
def test_a_bad_scene_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(small_site(**keys))


def test_an_old_llvm_is_named(tmp_path):
    if not (old := next(Path("/usr/lib").glob("*/libLLVM-1[45].so"), None)):
        pytest.skip("needs LLVM 14 or 15")
    site = Path(__file__).parents[2] / "examples/street.toml"
    command = Command("simulate", tmp_path / "a.zarr", "--site", site, env={"DRJIT_LIBLLVM_PATH": str(old)})
    assert "it finds LLVM 1" in command.fails(2)
