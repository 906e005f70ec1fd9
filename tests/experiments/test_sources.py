"""How a cell knows its data."""

from semikhorn_dist.experiments.sources import Measured
from semikhorn_dist.io.options import JobOptions, SourceOptions


def test_a_flag_that_is_zero_makes_other_data_than_one_that_is_not_given(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,station,range_m\n0,a,1\n")
    sources = [Measured({"file": str(log)}, SourceOptions(window_ms=ms), JobOptions(), {}) for ms in (None, 0, 5)]
    assert len({source.key(0) for source in sources}) == 3
