"""Site files. Any text gives the right site or an InputError."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import InputError, Site, open_dataset, read_site, simulate
from semikhorn_dist.cli import main
from semikhorn_dist.io.tables.sites import format_site
from semikhorn_dist.simulation.site import Hardware, Mount

EXAMPLES = Path(__file__).parents[3] / "examples"
PLAIN = "users = 6\narea = [[0, 0], [9, 0], [9, 5], [0, 5]]\n[hardware]\n[[stations]]\nx = 1\ny = 2\n"
quick = settings(max_examples=50, derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sites") / "site.toml"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(errors="replace"))
        return read_site(path)

    return read


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("users", "user", "site.toml: At the top of the file: Unknown key 'user'. Did you mean 'users'"),
        ("x = 1", "x = 1\nfacing = 3", "In station 0: Unknown key 'facing'. Did you mean 'facing_deg'"),
        ("y = 2", "y = 2\ntones = 4", "tones stands in station 0, but belongs at the top"),
        ("users = 6", "synchronised = false", r"belongs under \[hardware\]"),
        ("[[stations]]", "[stations]", r"Start each with \[\[stations\]\]"),
        ("y = 2", "", "stations.0.y is missing"),
        ("y = 2", "y = 2,5", "in 'y = 2,5'"),
        ("y = 2", "y = nan", "stations.0.y = nan"),
        ("y = 2", "y = 7", r"Station 0 at \(1, 7\) is outside"),
        ("y = 2", 'y = 2\nantennas = "2 4"', "rows by columns"),
        ("users = 6", "users = true", "users = True"),
        ("users = 6", "users = " + "9" * 5000, "digits"),
        ("[9, 5]", "[9, 5, 3]", r"area.2 = \[9, 5, 3\]"),
        ("users = 6", "walls = [[1, 1], [2, 2]]", r"walls.0.0 = 1: .* \[x, y\]"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(PLAIN.replace(old, new))


mounts = st.fixed_dictionaries(
    {"x": st.floats(0, 9), "y": st.integers(0, 5)},
    optional={"facing_deg": st.floats(-360, 360), "antennas": st.sampled_from([1, "8", "2x4", "2 X 4", "3×3"])},
)
tables = st.fixed_dictionaries(
    {"area": st.permutations([[0, 0], [30, 0], [0, 20.5]]), "stations": st.lists(mounts, min_size=1, max_size=3)},
    optional={
        "snr_db": st.floats(-100, 200),
        "tones": st.integers(1, 4096),
        "walls": st.just([[[1, 1], [2, 2.5], [3, 1]]]),
        "hardware": st.fixed_dictionaries(
            {}, optional={"synchronised": st.booleans(), "missed_pilots": st.floats(0, 0.9)}
        ),
    },
)


@quick
@given(tables, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"]), st.text(max_size=9))
def test_a_site_is_read_as_written_and_as_saved_again(read, table, encoding, newline, comment):
    site = read(tomli_w.dumps(table).replace("\n", newline).encode(encoding))
    assert site == Site.checked(**table) and site.snr_db == table.get("snr_db", 20)
    assert [(mount.x, mount.y) for mount in site.stations] == [(entry["x"], entry["y"]) for entry in table["stations"]]
    assert read(format_site(site, "".join(filter(str.isprintable, comment)))) == site


numbers = st.integers(-3, 12) | st.floats(-3, 12) | st.floats() | st.integers()
points = st.lists(st.lists(st.integers(0, 9) | st.floats(0, 9), min_size=2, max_size=2), min_size=2, max_size=5)
anything = st.recursive(
    numbers | st.booleans() | st.text(max_size=4) | st.dates(), lambda inner: st.lists(inner, max_size=3), max_leaves=6
)
keys = st.sampled_from([(kind, key) for kind in (Site, Hardware, Mount) for key in kind.model_fields if key != "scene"])
changes = st.tuples(keys, numbers | anything) | st.sampled_from(["area", "walls", "obstacles"]).flatmap(
    lambda key: st.tuples(st.just((Site, key)), points if key == "area" else st.lists(points, max_size=3))
)


@settings(quick, max_examples=200)
@given(st.lists(changes, min_size=1, max_size=2))
def test_any_value_is_refused_or_gives_finite_channels(read, changed):
    parts = {Hardware: {}, Mount: {"x": 1, "y": 2}}
    parts[Site] = {"area": [[0, 0], [9, 0], [9, 5], [0, 5]], "hardware": parts[Hardware], "stations": [parts[Mount]]}
    for (kind, key), value in changed:
        parts[kind][key] = value
    try:
        site = read(tomli_w.dumps(parts[Site]))
    except InputError as error:
        assert "site.toml: " in str(error)
    else:
        dataset = simulate(site.but(users=6, tracks=2, tones=2))
        assert np.isfinite(dataset.stations[0].values[:]).all() and np.isfinite(dataset.positions).all()


@quick
@given(
    st.integers(0, len(PLAIN)),
    st.integers(0, 4),
    st.binary(max_size=4) | st.text("[]=\"'.,#\n-e0", max_size=3).map(str.encode),
)
def test_damaged_text_is_refused_or_is_a_site_that_can_be_saved(read, start, lost, junk):
    site = None
    with suppress(InputError):
        site = read(PLAIN.encode()[:start] + junk + PLAIN.encode()[start + lost :])
    assert site is None or read(format_site(site)) == site


@pytest.mark.parametrize("name", ["office", "factory"])
def test_the_command_writes_an_example_with_its_times_and_tones(name, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "simulate",
                str(tmp_path / "a.zarr"),
                "--site",
                str(EXAMPLES / f"{name}.toml"),
                "--users",
                "30",
                "--seed",
                "4",
            ]
        )
    stored, same = (
        open_dataset(tmp_path / "a.zarr"),
        simulate(read_site(EXAMPLES / f"{name}.toml").but(users=30, seed=4)),
    )
    for field in ("positions", "timestamps", "tracks", "frequencies_hz"):
        np.testing.assert_array_equal(getattr(stored, field), getattr(same, field))
    assert (stored.stations[2].values[:] == same.stations[2].values[:]).all()
    assert stored.stations[2].array_rows == same.stations[2].array_rows


def test_the_command_draws_a_site_and_refuses_the_flags_of_the_disc(tmp_path, capsys):
    (tmp_path / "site.toml").write_text(PLAIN)
    command = ["simulate", str(tmp_path / "a.zarr"), "--site", str(tmp_path / "site.toml")]
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--draw", str(tmp_path / "site.svg")])
    assert "Station 0 hears 100 %" in (tmp_path / "site.svg").read_text()
    with pytest.raises(SystemExit, match="2"):
        main([*command, "--stations", "5"])
    assert "--stations describes the disc" in capsys.readouterr().err
