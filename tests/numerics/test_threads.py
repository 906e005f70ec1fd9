"""The kernels' threads and cache, each in a process of its own."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

import semikhorn_dist

FORK = """
import multiprocessing, numba, numpy as np, semikhorn_dist as sk
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from tests.support import small_scene

csi, anchors, _ = small_scene()
fit = lambda: sk.SemiKhorn(path="sparse").fit(csi, anchors)
model = fit()
def work(refit):
    return (fit() if refit else model).predict(csi[:20])
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as children, ThreadPoolExecutor(3) as threads:
    found = [*children.map(work, [False, True]), *threads.map(work, [False] * 3)]
np.testing.assert_allclose(found, [work(False)] * 5, atol=1e-3)
print(numba.threading_layer())
"""

FAISS = """
import numpy as np, sys, threading
from semikhorn_dist.numerics.search import search
from semikhorn_dist.numerics.threads import using_threads

random, samples = np.random.default_rng(0), np.arange(5001)
rows = np.sin(random.random((5001, 2)) @ random.normal(size=(2, 51)) * 3).astype(np.float32)
threads, found = set(), []
threading.setprofile(lambda *_: threads.add(threading.current_thread().name))
for count in (2, 1):
    with using_threads(count):
        found.append(search(rows, samples, samples, 64))
print(sum(name.startswith("faiss") for name in threads), np.array_equal(*found))
"""

KERNEL = """
import numba, numpy as np
from semikhorn_dist.numerics.distances import pairwise
print(pairwise(np.array([[0.0, 0], [3, 4]]), norm="l2")[0, 1])
"""


def python(code, *before, **environment):
    inherited = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    command = [*before, sys.executable, "-c", code]
    root = Path(__file__).parents[2]
    return subprocess.check_output(command, env=inherited | environment, cwd=root, text=True, timeout=600).strip()


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="TBB is only published there")
def test_forked_children_and_threads_predict_and_fit_as_their_parent_does():
    assert python(FORK) == "tbb"


def test_the_first_search_of_an_actor_has_the_tasks_threads_and_finds_what_one_thread_does():
    assert python(FAISS, OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="2").split() == ["2", "True"]


@pytest.mark.parametrize("temporary", ["writable", "another user's", "read-only"])
def test_kernels_run_where_neither_the_package_nor_home_can_be_written(tmp_path, temporary):
    if sys.platform != "linux" or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("needs the right to mount")
    (tmp_path / "home").mkdir()
    kept = tmp_path / f"semikhorn-kernels-{os.getuid()}"
    locked = [Path(semikhorn_dist.__file__).parents[1], tmp_path / "home"]
    if temporary == "another user's":
        kept.mkdir(0o700)
        os.chown(kept, 12345, 12345)
    elif temporary == "read-only":
        locked += filter(Path.is_dir, map(Path, (tmp_path, "/tmp", "/var/tmp", "/usr/tmp")))
    lock = 'while [ "$1" != -- ]; do mount -o bind,ro "$1" "$1" || exit; shift; done; shift; cd "$PWD"; exec "$@"'
    before = ["unshare", "--mount", "sh", "-c", lock, "sh", *locked, "--"]
    assert python(KERNEL, *before, HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path)) == "5.0"
    assert {path.parents[1] for path in tmp_path.rglob("*.nbi")} == ({kept} if temporary == "writable" else set())


def test_tasks_that_overlap_leave_blas_as_it_was():
    from threadpoolctl import threadpool_info, threadpool_limits

    from semikhorn_dist.numerics.threads import using_threads

    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2):
        before, first, second = threads(), using_threads(), using_threads()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before
