import numba
import psutil
import pytest

from semikhorn_actors.machine import precompile
from semikhorn_actors.run import _busy
from semikhorn_actors.team.actors import Report
from semikhorn_dist.numerics.compiling import timing_compiler
from semikhorn_dist.numerics.sharing import Spent


def test_the_list_names_todays_kernels():
    """`make kernels` mends it."""
    for line in precompile.LISTING.read_text().splitlines():
        kernel, types = precompile.kernel_of(line)
        assert len(types) == kernel.py_func.__code__.co_argcount, line


def test_only_a_machines_first_finished_run_compiles_ahead_and_no_process_outlives_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "new"))
    monkeypatch.setattr(precompile, "usable_cpus", lambda: 3)
    others = set(psutil.Process().children())

    def helpers():
        return len(set(psutil.Process().children()) - others)

    with pytest.raises(KeyboardInterrupt), precompile.compiling_ahead():
        raise KeyboardInterrupt
    for expected in (2, 0):
        assert precompile.is_first_run() == bool(expected)
        with precompile.compiling_ahead():
            assert helpers() == expected
        assert helpers() == 0


def test_compiling_is_timed_and_is_no_part_of_a_stations_time():
    kernel = numba.njit(lambda value: value + 1)
    with timing_compiler() as first:
        kernel(1)
    with timing_compiler() as later:
        kernel(2)
    assert sum(first) > 0 == sum(later)
    reports = [
        Report("", "", 1, started, ended, compiling, False, Spent())
        for started, ended, compiling in ((0, 30, 28), (30, 33, 0))
    ]
    assert _busy(reports) == 2 + 3
