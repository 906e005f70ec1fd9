from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import InputError
from semikhorn_dist.io.preparing.repairs import Repair
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.jobs.job import Job, StationShape
from semikhorn_dist.live.reports import JSON, MESSAGEPACK, Reader, unpacked

SHAPES = StationShape(0, "Gate", 1, snapshots=1, readings=("ranges_m",)), StationShape(2, "0", 1, snapshots=1)
RANGED = Reader(FitRecord(Job(9, SHAPES, None, None), "ranges_m"))
CHANNELS = FitRecord(Job(9, (StationShape(0, "a", 2, snapshots=3),), None, None))
GOOD = {"time": 1.5, "device": "tag", "station": "gate", "range_m": 2}


def test_a_report_has_a_logs_names_and_units():
    report = RANGED.read({"Time (ms)": 1500, "tag_id": 7, "AP": 2, "distance_mm": 2500, "rssi": -50, "note": []})
    assert (report.device, report.seconds, report.station, report.readings) == (7, 1.5, 1, {"ranges_m": 2.5})
    assert RANGED.read(GOOD | {"time": "1970-01-01T00:01:00Z", "station": "0"}).seconds == 60
    assert [RANGED.read(GOOD | {"station": name}).station for name in ("GATE", "0")] == [0, 1]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"station": "door"}, "no station 'door'"),
        ({"time": float("nan")}, "must be finite"),
        ({"time": None}, "time is None"),
        ({"time": "noon"}, "neither seconds nor"),
        ({"device": "x" * 129}, "1 to 128 printable"),
        ({"device": 1.5}, "whole number"),
        ({"range_m": "far"}, "must be a number"),
        ({"range_m": 10**400}, "must be a number"),
        ({"range_m": None}, "none of ranges_m"),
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
@given(st.dictionaries(st.sampled_from([*GOOD, "csi", "cir", "range_ns", "t"]) | st.text(), VALUES), st.binary())
def test_anything_is_read_or_refused(change, body):
    for reader, good in ((RANGED, GOOD), (Reader(CHANNELS), {"time": 0, "station": 0, "csi": b"\1" * 48})):
        with suppress(InputError):
            report = reader.read(good | change)
            assert np.isfinite([report.seconds, *report.readings.values()]).all()
    for kind in (JSON, MESSAGEPACK):
        with suppress(InputError):
            assert isinstance(unpacked(body, kind), list)
