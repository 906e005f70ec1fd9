import psutil
import pytest

from semikhorn_actors.machine import precompile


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
        with precompile.compiling_ahead():
            assert helpers() == expected
        assert helpers() == 0
