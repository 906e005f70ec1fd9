"""The sparse path's lists, where each surveyed place has many unlike scans."""

import numpy as np
from scipy.spatial.distance import cdist

from semikhorn_dist import Anchors, Dataset, Settings
from semikhorn_dist.fusion.tasks import read_fused
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan, plan
from semikhorn_dist.library.local import work_locally
from semikhorn_dist.numerics.neighbours import least_of_each
from semikhorn_dist.numerics.search import NONE, search
from tests.support import powers


def test_a_search_by_groups_lists_the_nearest_sample_of_the_nearest_groups():
    rows, groups = np.random.default_rng(0).random((120, 3)).astype(np.float32), np.arange(120) // 10
    distances = cdist(rows[:20], rows[20:]).reshape(20, 10, 10)
    nearest = 20 + 10 * np.arange(10) + distances.argmin(axis=2)
    expected = np.take_along_axis(nearest, distances.min(axis=2).argsort(axis=1), 1)
    assert search(rows, np.arange(20), np.arange(20, 120), 4, groups).tolist() == expected[:, :4].tolist()
    assert search(rows, np.arange(20), np.arange(20, 120), 11, groups).tolist() == [[*e, NONE] for e in expected]


def test_a_place_is_as_near_as_its_nearest_scan_and_repeats_ask_for_no_pairs():
    rng = np.random.default_rng(0)
    truth = np.vstack([np.repeat(rng.random((40, 2)), 30, axis=0), rng.random((100, 2))]) * (40, 20)
    dataset = Dataset.from_array(powers(truth, rng) + rng.normal(0, 4, (1300, 1)), "rssi_dbm")

    def fused(path):
        job, blocks = Job.of(dataset, Anchors(np.arange(1200), truth[:1200]), Settings(path=path)), {}
        work_locally(dataset, job, [task for tasks in plan(job) for task in tasks if task.role != "solver"], blocks)
        return Plan(job), blocks, read_fused(Plan(job), blocks)

    exact, (steps, blocks, (_, anchors)) = fused("dense")[2][1200:, :1200], fused("sparse")
    listed = anchors.indices[1200:, :16]
    least = np.take_along_axis(least_of_each(exact, np.arange(1200) // 30), listed // 30, 1)
    assert np.mean(np.take_along_axis(exact, listed, 1) > 1.2 * least) < 0.05
    columns = blocks[steps.key("unite")].arrays["columns"]
    assert (columns[1:30] == np.arange(1, 30)[:, None]).all()
