"""`bytes_per_link`, the count of what is sent, and the yardstick."""

import re
import zlib

import numpy as np
import pytest

from semikhorn_dist import Anchors, InputError, SemiKhorn, Settings, second_moments
from semikhorn_dist.data import Dataset
from semikhorn_dist.jobs import plan
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.library.local import chart_locally, work_locally
from semikhorn_dist.station.fronthaul.channels import forwarded
from tests.support import easy_walks, errors_of, ranged_walks, small_scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CSI, ANCHORS, _ = small_scene(users=120, missed_pilots=0.15)


def test_a_budget_is_kept_by_what_is_stored_and_the_radii_hold():
    (dataset, anchors, _), blocks = easy_walks(), {}
    chart = chart_locally(dataset, anchors, Settings(bytes_per_link=60), blocks)
    for line in chart.notes["stations"]:
        own = [block for key, block in blocks.items() if f"/station-{line['number']}/" in key]
        stored = sum(values.nbytes for block in own for values in block.arrays.values())
        assert 0.98 * line["bytes_sent"] < stored <= line["bytes_sent"] <= 60 * line["links"]
        assert line["bytes_per_link"] > 45 and line["traffic"]["score"]["received"] > 0
    errors = errors_of(chart.positions, dataset.positions[:, :2])[~chart.is_anchor]
    assert errors.mean() < 0.3 and 0.8 < (errors < chart.radius90[~chart.is_anchor]).mean() < 0.99


def counting(stations, survey):
    stations.map(lambda links, _: links.power)
    return np.nan_to_num(survey.anchors)


class Halved:
    sizes = []  # noqa: RUF012

    def encode(self, array):
        self.sizes.append(len(data := zlib.compress(array.astype("f2").tobytes())))
        return data

    def decode(self, data):
        return np.frombuffer(zlib.decompress(data), "f2")


@pytest.mark.parametrize(
    "options",
    [
        {"embed": "nearest"},
        {"method": "central", "embed": "nearest"},
        {"method": "pca"},
        {"method": "nearest", "codec": Halved},
        {"method": counting},
    ],
    ids=lambda given: "+".join(getattr(each, "__name__", each) for each in given.values()) or "auto",
)
def test_a_budget_that_is_too_small_is_refused_with_the_least_that_is_kept(options):
    with pytest.raises(InputError, match="bytes_per_link is 1, which is too small") as refusal:
        SemiKhorn(bytes_per_link=1, **options).fit(CSI, ANCHORS)
    least = int(re.search(r"Give (\d+) or more", str(refusal.value))[1])
    lines = SemiKhorn(bytes_per_link=least, **options).fit(CSI, ANCHORS).summary_["stations"]
    assert max(line["bytes_per_link"] for line in lines) <= least
    with pytest.raises(InputError, match="too small"):
        SemiKhorn(bytes_per_link=least - 1, **options).fit(CSI, ANCHORS)


def test_a_users_codec_carries_all_and_the_saved_fit_needs_it_no_more(tmp_path):
    Halved.sizes.clear()
    fitted = SemiKhorn(codec=Halved).fit(CSI, ANCHORS)
    assert 0.85 < sum(Halved.sizes) / sum(line["bytes_sent"] for line in fitted.summary_["stations"]) < 1
    fitted.save(tmp_path / "run")
    np.testing.assert_array_equal(SemiKhorn.load(tmp_path / "run").predict(CSI[:9]), fitted.predict(CSI[:9]))


def test_a_long_recording_keeps_its_budget_and_can_be_updated(monkeypatch):
    monkeypatch.setattr(plan, "_SHARD_ROWS", 300)
    (dataset, truth), (new, later) = ranged_walks(700), ranged_walks(100, seed=1)
    fitted = SemiKhorn(key_samples=200, bytes_per_link=50).fit(dataset, Anchors.draw(truth, 0.04))
    lines = fitted.summary_["stations"]
    assert all(line["links"] == 700 and line["bytes_per_link"] <= 50 and "observe" in line["traffic"] for line in lines)
    assert errors_of(fitted.positions_, truth).mean() < 0.5
    assert errors_of(fitted.partial_fit(new).positions_, later).mean() < 0.5


@pytest.mark.parametrize("kind", ["csi", "covariance"])
def test_the_yardstick_gives_fusion_the_channels_themselves(kind, monkeypatch):
    monkeypatch.setattr(plan, "_SHARD_ROWS", 50)
    values = CSI if kind == "csi" else second_moments(CSI)
    dataset, blocks = Dataset.from_array(values, kind), {}
    planned = plan.Plan(job := Job.of(dataset, ANCHORS, Settings(method="central")))
    first, *later = planned.rounds()
    assert all(task.role != "station" for tasks in later for task in tasks)
    work_locally(dataset, job, first, blocks)
    given, found = values[30:110, 1], forwarded(planned, blocks, 1).values[30:110]
    assert (np.linalg.norm(found - given, axis=(1, 2)) <= 0.08 * np.linalg.norm(given, axis=(1, 2))).all()
