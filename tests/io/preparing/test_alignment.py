import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, InputError, Settings, StationData, open_dataset
from semikhorn_dist.io.preparing.alignment import aligned
from semikhorn_dist.jobs.job import Job


def job_of(dataset):
    return Job.of(dataset, Anchors.none(), Settings())


def test_a_new_tables_columns_are_found_by_name(tmp_path, caplog):
    (tmp_path / "old.csv").write_text("apA,apB,apC\n-1,-2,-3\n")
    (tmp_path / "new.csv").write_text("apC,apD,apA\n-30,-40,-10\n")
    old, new = (open_dataset(tmp_path / name, rssi="ap*") for name in ("old.csv", "new.csv"))
    np.testing.assert_array_equal(aligned(new, job_of(old)).rssi_dbm, [[-10, np.nan, -30]])
    assert "no column for 1 of" in caplog.text and "1 stations of the new data were not in the fit" in caplog.text


def test_stations_that_have_names_are_never_taken_in_their_order(caplog):
    def named(names):
        return Dataset(tuple(StationData(name, np.ones((2, 1, 1))) for name in names))

    def order(new, old):
        return [station.name for station in aligned(named(new), job_of(named(old))).stations]

    assert order("cab", "abc") == ["a", "b", "c"] and order("ba", ["station 0", "station 1"]) == ["b", "a"]
    assert order(["0A-02", "0A-01"], ["0a:01", "0a:02"]) == ["0A-01", "0A-02"] and not caplog.text
    assert order(["tue_ap2", "tue_ap1"], ["mon_ap1", "mon_ap2"]) == ["tue_ap1", "tue_ap2"]
    assert "'tue_ap1' is taken for 'mon_ap1'" in caplog.text
    for new, fault in (("acd", "lacks the station 'b'"), ("axc", "lacks the station 'b'"), ("xyz", "None of")):
        with pytest.raises(InputError, match=fault):
            order(new, "abc")
