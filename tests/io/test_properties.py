"""For the parsers that are our own, any input gives the right value or an InputError."""

import math
import struct
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import InputError, open_dataset
from semikhorn_dist.io.importers.axes import Layout, parse_axes
from semikhorn_dist.io.importers.tfrecord import _checksum, _message
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.tables.numbers import Notation
from semikhorn_dist.io.tables.points import read_points, read_poses
from semikhorn_dist.io.tables.sheets import Sheet
from tests.io.channels import FIXTURES, noise, stacked

quick = settings(max_examples=100, derandomize=True, database=None, deadline=None)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DECIMALS = st.builds(
    lambda whole, places: Decimal(whole).scaleb(-places), st.integers(-(10**9), 10**9), st.integers(0, 5)
)
MARKS = st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")])
ODD_CELLS = st.sampled_from(
    ["", "nan", "-", "1e999", "-1e308", "1,5", "1.500", '"', "#", "٣", "²", "9" * 400, "48°N", "1:2"]
)
CELLS = st.one_of(st.integers(-1, 9).map(str), st.integers(-1, 9).map(str), ODD_CELLS, st.text(max_size=3))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "input"


def written(number, decimal, group):
    return f"{number:,f}".translate(str.maketrans({".": decimal, ",": group}))


def notation_of(cells, delimiter):
    return Notation.of(enumerate(cells), Sheet("table", [], {}, [], delimiter, []))


@quick
@given(st.lists(DECIMALS, min_size=1, max_size=4), MARKS)
def test_numbers_read_back_as_written_or_are_called_ambiguous(numbers, marks):
    cells = [written(number, *marks) for number in numbers]
    try:
        notation = notation_of(cells, ";" if marks[0] == "," else "\t")
    except InputError as error:
        assert marks[1] in (".", ",") and "thousands separator" in str(error)
    else:
        assert [notation.real(cell) for cell in cells] == [float(number) for number in numbers]


@quick
@given(st.text("0123456789.,' eE+-", max_size=9))
def test_a_number_keeps_the_digits_and_the_sign_of_its_cell(cell):
    with suppress(InputError):
        if (number := notation_of([cell], ";").real(cell)) and "e" not in cell.lower():
            digits = "".join(filter(str.isdigit, cell)).strip("0")
            assert np.format_float_positional(abs(number)).replace(".", "").strip("0") == digits
            assert (number < 0) == cell.startswith("-")


@quick
@given(
    st.dictionaries(st.integers(0, 49), st.tuples(DECIMALS, DECIMALS), min_size=1, max_size=5),
    st.permutations(["sample", "x", "y", "note"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Survey of the café", "# by hand"]),
)
def test_a_table_reads_back_however_it_is_saved(path, points, order, separators, encoding, end, title):
    delimiter, decimal = separators
    rows = [
        {"sample": str(sample), "x": written(x, decimal, ""), "y": written(y, decimal, ""), "note": "door"}
        for sample, (x, y) in points.items()
    ]
    lines = [title, delimiter.join(order), *(delimiter.join(row[name] for name in order) for row in rows)]
    path.write_bytes(end.join(lines).encode(encoding))
    read = read_points(path, 50)
    assert dict(zip(read.samples.tolist(), read.positions.tolist(), strict=True)) == {
        sample: [float(x), float(y)] for sample, (x, y) in points.items()
    }


@quick
@given(
    st.sampled_from(
        ["sample,x,y,z", "id,user,lat,lon", ",x (cm),y,facing", "station,x,y,facing", "a,b,timestamp,track"]
    ),
    st.lists(st.lists(CELLS, min_size=3, max_size=4).map(",".join), max_size=4),
    st.sampled_from([b"", b"", b"", b"\xff\xfe", b"\0", b"PK\x03\x04"]),
)
def test_any_table_gives_finite_values_within_range_or_an_input_error(path, header, rows, start):
    path.write_bytes(start + "\n".join([header, *rows]).encode())
    for read in (lambda: read_points(path, 8), lambda: read_poses(path, "abcdefgh")):
        with suppress(InputError):
            points = read()
            assert np.isfinite(points.positions[:, :2]).all() and not np.isinf(points.positions).any()
            assert (np.diff([-1, *points.samples, 8]) > 0).all()
    with suppress(InputError):
        assert np.isfinite(stacked(open_dataset(path, rssi="a,b"))).all()


@quick
@given(st.permutations(["sample", "station", "row", "column", "tone", "reim", "_", "1"]), st.integers(0, 1))
def test_axes_in_any_order_give_the_same_channels(order, station):
    csi = noise(3, 2, 2, 3, 4, 1, 2)
    parts = np.stack([csi.real, csi.imag], axis=5)
    values = parts.transpose([["sample", "station", "row", "column", "tone", "reim", "_", "1"].index(a) for a in order])
    layout = Layout.of(
        Variable("H", values.shape, values.__getitem__), parse_axes(",".join(order)), "csi", Catalogue("", [])
    )
    np.testing.assert_array_equal(
        layout.arrange(values[layout.index(slice(1, 3), station)]), csi[1:, station, ..., 0, 1].reshape(2, 6, 4)
    )


@quick
@given(
    st.lists(
        st.sampled_from(["bs", "ant", "row", "tone", "time", "reim", "_", "0", "7", "٣", "²", "9" * 5000, ""]),
        max_size=4,
    ),
    st.integers(0, 4),
    st.lists(st.integers(0, 3), max_size=5),
    st.sampled_from(["csi", "covariance", "rssi"]),
)
def test_any_axes_give_stations_of_the_shape_that_they_claim_or_an_input_error(path, words, place, sizes, kind):
    words.insert(place, "sample")
    with path.open("wb") as file:
        np.savez(file, H=-np.ones([*sizes, 2, 2, 2, 2, 2][: len(words)]))
    with suppress(InputError):
        for station in open_dataset(path, axes=",".join(words), **{kind: "H"}).stations:
            assert station.values[:].shape == station.values.shape


def framed(payload):
    length = struct.pack("<Q", len(payload))
    return length + struct.pack("<I", _checksum(length)) + payload + struct.pack("<I", _checksum(payload))


RECORDS = (FIXTURES / "espargos.tfrecords").read_bytes()
FIRST = RECORDS[12 : 12 + struct.unpack_from("<Q", RECORDS)[0]]


@quick
@given(st.integers(0, len(RECORDS) - 1), st.integers(1, 255), st.booleans())
def test_damaged_records_never_give_other_channels(path, place, change, cut):
    changed = bytes([RECORDS[place] ^ change])
    path.write_bytes(RECORDS[:place] + (b"" if cut else changed + RECORDS[place + 1 :]))
    with suppress(InputError):
        read = stacked(open_dataset(path))
        assert cut and (read == stacked(open_dataset(FIXTURES / "espargos.tfrecords"))[: len(read)]).all()


@quick
@given(
    st.sampled_from(["csi", "rssi", "pos", "time", "mac"]),
    st.sampled_from([1, 2, 7, 8]),
    st.lists(st.integers(-1, 3), max_size=5),
    st.integers(0, 1),
)
def test_a_record_with_any_feature_gives_stations_or_an_input_error(path, name, dtype, shape, first):
    content = np.ones(abs(math.prod(shape)), {1: "<f4", 2: "<f8", 7: "u1", 8: "<c8"}[dtype]).tobytes()
    tensor = _message("Tensor")(dtype=dtype, shape={"axes": [{"size": size} for size in shape]}, content=content)
    example = _message("Example").FromString(FIRST)
    (entry,) = (entry for entry in example.features.entries if entry.key == name)
    entry.feature.bytes.values[0] = tensor.SerializeToString()
    path.write_bytes(framed(FIRST) * first + framed(example.SerializeToString()))
    with suppress(InputError):
        dataset = open_dataset(path)
        assert stacked(dataset).shape[0] == 1 + first and dataset.positions.shape[0] == 1 + first
