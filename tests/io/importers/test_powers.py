import numpy as np
import openpyxl
import pytest
import zarr

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.station_source import StationSource
from semikhorn_dist.io.store.dataset import write_dataset
from tests.io.channels import noise, opened
from tests.io.importers.test_companions import WRITERS, saved

POWERS = np.array([[-40.5, np.nan], [np.nan, np.nan], [-60, -20]])
ROWS = [
    ["WAP01", "WAP02", "x", "y", "PHONE", "Timestamp"],
    [-40.5, 100, 1, 2, "b", "1970-01-01 00:01:00"],
    [100, 100, 3, 4, "a", ""],
    [-60, -20, 5, 6, "b", "1970-01-01T02:00:00.5+01:00"],
]


@pytest.mark.parametrize("name", WRITERS)
def test_powers_are_read_from_every_format_and_stored_as_one_array(tmp_path, name, caplog):
    WRITERS[name](tmp_path / name, {"rssi_dbm": POWERS})
    write_dataset(opened(tmp_path / name), tmp_path / "d.zarr")
    np.testing.assert_array_equal(opened(tmp_path / "d.zarr").rssi_dbm, POWERS)
    assert list(zarr.open_group(tmp_path / "d.zarr")) == ["rssi_dbm"] and not caplog.text
    (tmp_path / "d.zarr/rssi_dbm/c/0/0").unlink()
    np.testing.assert_allclose(StationSource(str(tmp_path / "d.zarr"), 1).open().values[:].ravel(), [0, 0, 0.1])
    with pytest.raises(InputError, match="is lost"):
        opened(tmp_path / "d.zarr")


def test_flags_name_the_variables_their_axes_and_their_mark(tmp_path):
    marked = np.nan_to_num(POWERS, nan=100)
    path = saved(tmp_path, P=marked.T, ap2=marked[:, 0], ap10=marked[:, 1])
    for options in ({"rssi": "P", "axes": "station,sample"}, {"rssi": "ap*"}):
        np.testing.assert_array_equal(opened(path, unheard=100, **options).rssi_dbm, POWERS)
    with pytest.raises(InputError, match="more columns than rows"):
        opened(path, rssi="P", unheard=100)


def test_a_lone_array_of_short_integers_is_not_taken_for_wide_text(tmp_path):
    np.save(tmp_path / "p.npy", np.int16([[100, 100, 100, 100, 100, -50]] * 40))
    assert np.nanmax(opened(tmp_path / "p.npy", rssi="p", unheard=100).rssi_dbm) == -50


def test_channels_go_before_powers(tmp_path, caplog):
    path = saved(tmp_path, csi=noise(3, 2, 2, 2), rssi_dbm=POWERS)
    assert opened(path).rssi_dbm is None and "rssi_dbm is left out" in caplog.text
    assert opened(path, rssi="rssi_dbm").stations[0].antennas == 1


@pytest.mark.parametrize("form", ["commas", "semicolons", "workbook"])
def test_a_table_has_a_column_a_station(tmp_path, form):
    path, text = tmp_path / "table", "".join(",".join(map(str, row)) + "\n" for row in ROWS)
    if form == "workbook":
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text(text if form == "commas" else text.replace(",", ";").replace("-40.5", "-40,5"))
    dataset = opened(path, rssi="wap*", unheard=100, tracks="phone", positions="x,y")
    np.testing.assert_array_equal(dataset.rssi_dbm, POWERS)
    np.testing.assert_array_equal(dataset.timestamps, [60, np.nan, 3600.5])
    assert [station.name for station in dataset.stations] == ["WAP01", "WAP02"]
    assert (dataset.tracks.tolist(), dataset.positions[2].tolist()) == (list("bab"), [5, 6])
    with pytest.raises(InputError, match=r"is a table.*--rssi"):
        opened(path)


def test_a_row_of_empty_cells_keeps_its_number_where_empty_means_unheard(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n-40.5,\n,\n\n-60,-20\n,\n")
    np.testing.assert_array_equal(opened(tmp_path / "t.csv", rssi="a,b").rssi_dbm, POWERS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n-40,-50\n", {"rssi": "WAP*"}, r"no header with the columns WAP\*"),
        ("a,b\n-40,-50\n-41,weak\n", {}, "line 3: 'weak' is not a number"),
        ("a,b\n-40,5,-50\n", {}, "3 cells stand under 2 headings"),
        ("a,a,b\n-40,-50,-60\n", {}, "have one name"),
        ("a,b\n", {}, "no rows"),
        ("a,b\n-40,-50\n", {"timestamps": "t"}, "--timestamps is 't'"),
        ("a,b,t\n-40,-50,01/02/2024 ten\n", {"timestamps": "t"}, "line 2.*neither seconds nor a time"),
        ("a,b\n-40,-50\n", {"array_rows": "2"}, "no antennas"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, options, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        opened(tmp_path / "t.csv", **{"rssi": "a,b"} | options)
