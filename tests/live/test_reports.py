from contextlib import suppress
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import InputError
from semikhorn_dist.io.preparing.repairs import Repair
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.live.reports import JSON, MESSAGEPACK, Reader, Stranger, key_of, unpacked

SHAPES = StationShape(0, "Gate", 1, snapshots=1, readings=("ranges_m",)), StationShape(2, "0", 1, snapshots=1)
RANGED = Reader(FitRecord(Job(9, SHAPES, None, None), "ranges_m"))
CHANNELS = FitRecord(Job(9, (StationShape(0, "a", 2, snapshots=3),), None, None))
GOOD = {"time": 1.5, "device": "tag", "station": "gate", "range_m": 2}


def test_a_report_has_a_logs_names_and_units():
    report = RANGED.read({"Time (ms)": 1500, "tag_id": 7, "AP": 2, "distance_mm": 2500, "rssi": -50, "note": []})
    assert (report.device, report.seconds, report.station, report.readings) == (7, 1.5, 1, {"ranges_m": 2.5})
    assert RANGED.read(GOOD | {"time": "1970-01-01T00:01:00Z", "station": "0"}).seconds == 60
    assert [RANGED.read(GOOD | {"station": name}).station for name in ("GATE", "0")] == [0, 1]


def test_times_numbers_marks_and_names_are_read_as_in_a_log():
    assert RANGED.read(GOOD | {"time": "12.5"}).seconds == 12.5
    assert RANGED.read(GOOD | {"range_m": "2.5"}).readings == {"ranges_m": 2.5}
    (stamped,) = unpacked(msgpack.packb([GOOD | {"time": msgpack.Timestamp(60, 5 * 10**8)}]), MESSAGEPACK)
    assert RANGED.read(stamped).seconds == 60.5
    record = FitRecord(Job(9, SHAPES, None, None), "ranges_m", unheard=(65535,))
    for reader, mark in ((RANGED, None), (RANGED, "n/a"), (Reader(record), 65535), (Reader(record, [-1]), -1.0)):
        assert not reader.read(GOOD | {"range_m": mark}).readings
    assert key_of("Cart9") == key_of("cart9") and key_of(3) == key_of("3.0")
    assert RANGED.read({"t": 0, "asset": "a", "ap": 0, "range": 1}).unread == ("asset",)
    with pytest.raises(Stranger, match="no station 'door'"):
        RANGED.read(GOOD | {"station": "door"})


def test_odometry_comes_alone_or_with_a_reading():
    alone = RANGED.read({"time": 1, "device": "tag", "distance_cm": 50, "turn_deg": 90})
    assert alone.station is None and alone.move[:2] == pytest.approx((0.5, np.pi / 2))
    both = RANGED.read(GOOD | {"speed (km/h)": 36, "yaw_deg_s": 180})
    assert both.readings == {"ranges_m": 2} and both.move == pytest.approx((10, np.pi, np.nan, 1, 1), nan_ok=True)
    with pytest.raises(InputError, match="Nor is it odometry"):
        RANGED.read({"time": 1, "forward_m": 1, "turn": 2})


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"station": []}, "a number or text"),
        ({"time": float("nan")}, "must be finite"),
        ({"time": None}, "time is None"),
        ({"time": "noon"}, "noon"),
        ({"device": "x" * 129}, "1 to 128 printable"),
        ({"device": 1.5}, "whole number"),
        ({"range_m": "far"}, "must be a number"),
        ({"range_m": 10**400}, "must be a number"),
    ],
)
def test_a_bad_report_is_told_why(change, fault):
    with pytest.raises(InputError, match=fault):
        RANGED.read(GOOD | change)


def test_channels_come_as_bytes_and_get_the_fits_repair():
    values, head = np.arange(1, 9).reshape(2, 4).astype("<c8") * 1j, {"time": 0, "station": "a"}
    reader = Reader(replace(CHANNELS, repairs={0: Repair("csi", 4, (1,))}))
    for sent in (values, values[:, [0, 2, 3]]):
        np.testing.assert_array_equal(reader.read(head | {"csi": sent.tobytes()}).channel, values[:, [0, 2, 3]])
    np.testing.assert_allclose(reader.read(head | {"cir": np.eye(2, 3, dtype="<c8").tobytes()}).channel[0], 1)
    for sent, fault in ((values[:, :2], "had 3 in the fit"), (0 * values, "all zeros"), (np.nan * values, "NaN")):
        with pytest.raises(InputError, match=fault):
            reader.read(head | {"csi": sent.tobytes()})


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(), st.lists, max_leaves=3
)


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    st.dictionaries(
        st.sampled_from([*GOOD, "csi", "cir", "range_ns", "t", "forward_m", "turn_rad"]) | st.text(), VALUES
    ),
    st.binary(),
)
def test_anything_is_read_or_refused(change, body):
    for reader, good in ((RANGED, GOOD), (Reader(CHANNELS), {"time": 0, "station": 0, "csi": b"\1" * 48})):
        with suppress(InputError):
            report = reader.read(good | change)
            assert np.isfinite([report.seconds, *report.readings.values()]).all()
    for kind in (JSON, MESSAGEPACK):
        with suppress(InputError):
            assert isinstance(unpacked(body, kind), list)
