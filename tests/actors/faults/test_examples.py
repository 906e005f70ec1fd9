"""A user's parts on an embedded Ray: the three examples, and an edit."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist import SemiKhorn
from tests.actors.commands import Command, finished_blocks, summary_of
from tests.support import command, easy_walks, mean_error, read_positions, rows_of, save_table

EXAMPLES = Path(__file__).parents[3] / "examples"
EXPERIMENT = """
seeds = 1
data.walks = { file = "walks.npz", anchors = "anchors.csv", truth = "truth.csv" }
methods.feature = { method = "paper", features = "feature.py:profile", restarts = 1 }
methods.embedding = { method = "nearest", embed = "embedding.py:springs" }
methods.federated = { method = "federated.py:boosting" }
"""


@pytest.fixture
def walks(tmp_path, monkeypatch):
    dataset, anchors, _ = easy_walks()
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    np.savez("walks.npz", csi=(csi := np.stack([station.values for station in dataset.stations], axis=1)))
    save_table(tmp_path / "anchors.csv", anchors.samples, anchors.positions)
    save_table(tmp_path / "truth.csv", range(len(csi)), dataset.positions[:, :2])
    return csi, anchors, dataset.positions[:, :2]


def test_the_examples_run_in_a_comparison_and_the_federated_one_across_the_actors(walks, tmp_path):
    csi, anchors, truth = walks
    Path("e.toml").write_text(EXPERIMENT)
    assert "Warning" not in Command("compare", "e.toml", "--out", "out").ends()
    errors = {row["method"]: float(row["mean_error"]) for row in rows_of(tmp_path / "out/results.csv")}
    assert len(errors) == 3 and max(errors.values()) < 3

    Command("run", "walks.npz", "--anchors", "anchors.csv", "--method", "federated.py:boosting", "--out", "run").ends()
    here = SemiKhorn(method="federated.py:boosting").fit(csi, anchors)
    np.testing.assert_allclose(read_positions(tmp_path / "run/positions.csv"), here.positions_, atol=1e-3)
    assert mean_error(here.positions_, truth, anchors) == pytest.approx(errors["federated"])
    for line, own in zip(summary_of(tmp_path / "run")["stations"], here.summary_["stations"], strict=True):
        assert line["bytes_received"] == own["bytes_received"] and line["bytes_sent"] > own["bytes_answered"] > 0


def test_an_edit_recomputes_what_depends_on_it_and_no_more(walks, tmp_path):
    parts = {
        "features": "def features(links): return abs(links.covariance[:, 0]) / links.power[:, None] * 1",
        "distance": "def distance(rows, columns): return abs(rows[:, None] - columns).sum(axis=2) * 1",
        "codec": "class codec:\n encode = lambda _, v: (v * 1).tobytes()\n"
        " decode = lambda _, data: np.frombuffer(data, 'f4')",
        "fuse": "def fuse(local, row_snr, column_snr): return local.sum(axis=0) * 1",
        "embed": "def embed(chart, gain=1): return chart.aligned(chart.dissimilarity[:, :9]) * 1",
    }
    steps = ["survey", "open_measure", "features", "open_features", "score", "merge", "solve"]
    flags = [f"--{kind}=mine.py:{kind}" for kind in parts]

    def steps_done(*more):
        before = finished_blocks(tmp_path / "run")
        Path("mine.py").write_text("\n".join(["import numpy as np", *parts.values()]))
        assert command("run", "walks.npz", "--method", "paper", *flags, *more, "--no-ray", "--out", "run") == 0
        return {name.partition("-")[0] for name, _ in finished_blocks(tmp_path / "run").items() - before.items()}

    assert steps_done() == {*steps}
    for kind, first in {"embed": 6, "fuse": 5, "codec": 0, "distance": 4, "features": 2}.items():
        parts[kind] = parts[kind].replace("* 1", "* 2")
        assert steps_done() == set(steps[first:]), kind
    assert steps_done("--param", "gain=3") == {"solve"}


def test_the_baselines_of_a_run_embed_its_own_dissimilarity(walks, tmp_path):
    flags = "--anchors", "anchors.csv", "--truth", "truth.csv", "--method", "isomap", "--baselines", "--no-ray"
    assert command("run", "walks.npz", *flags, "--out", "run") == 0
    steps = [name.partition("-")[0] for name in finished_blocks(tmp_path / "run")]
    assert (steps.count("merge"), steps.count("solve")) == (1, 4)
    page = (tmp_path / "run/report.html").read_text()
    assert all(name in page for name in ("Gaussian process", "semi-supervised t-SNE", "Laplacian eigenmaps"))
