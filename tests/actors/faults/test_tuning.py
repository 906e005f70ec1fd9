"""`tune`, with the real Ax on embedded Ray."""

import csv
import json

import psutil
import pytest

from semikhorn_dist import SemiKhorn
from semikhorn_dist.io.tables.config import read_config
from tests.actors.commands import Command, living, summary_of


def trials_of(study):
    return (
        list(csv.DictReader((study / "trials.csv").read_text().splitlines())) if (study / "trials.csv").exists() else []
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_study_survives_failed_trials_and_a_kill_and_ends_with_its_budget(scene, tmp_path):
    # 240 samples cannot support the higher of these perplexities, so some trials fail.
    (tmp_path / "config.toml").write_text(
        'method = "paper"\n[search]\nperplexity = [10, 900]\nlatent_scale = [1, 20]\n'
    )
    study = tmp_path / "study"
    arguments = [
        "tune",
        scene.data,
        "--out",
        study,
        *scene.flags,
        "--config",
        tmp_path / "config.toml",
        "--trials",
        10,
    ]
    command = Command(*arguments)
    command.until(lambda: sum(row["status"] == "completed" for row in trials_of(study)) >= 3)
    started = psutil.Process(command.process.pid).children(recursive=True)
    command.process.kill()
    command.ends(-9)
    finished = [row for row in trials_of(study) if row["status"] != "running"]
    Command(*arguments).ends()

    assert not living(started)
    rows = trials_of(study)
    assert [row["trial"] for row in rows] == [str(number) for number in range(10)]
    assert all(row in rows for row in finished)
    assert len({(row["perplexity"], row["latent_scale"]) for row in rows}) == 10
    assert {row["status"] for row in rows} == {"completed", "failed"}
    assert all("support at most 239" in row["reason"] for row in rows if row["status"] == "failed")
    good = [row for row in rows if row["status"] == "completed"]
    assert any(float(a["started"]) < float(b["started"]) < float(a["ended"]) for a in good for b in good)
    assert len(list((study / "store.zarr").glob("score-*"))) == 3
    assert "experiment" in json.loads((study / "ax.json").read_text())
    assert "held-out error" in (study / "report.html").read_text()

    def held_out(**settings):
        return SemiKhorn(**settings).fit(scene.csi, scene.anchors).summary_["validation"]["mean_error"]

    assert float(rows[0]["error"]) == pytest.approx(held_out(method="paper"))
    summary = summary_of(study)
    assert summary["error"] == min(float(row["error"]) for row in good)
    advised = summary["error"] if summary["confirmed"] else float(rows[0]["error"])
    assert advised == pytest.approx(held_out(**read_config(study / "best.toml").values))


@pytest.mark.parametrize(
    ("config", "is_confirmed"),
    [("[search]\nseed = [1, 1000]", False), ("latent_scale = 1000\n[search]\nlatent_scale = [1, 20]", True)],
)
def test_a_winner_is_advised_only_if_it_was_more_than_lucky(scene, tmp_path, config, is_confirmed):
    (tmp_path / "config.toml").write_text(f'method = "paper"\nrestarts = 1\n{config}\n')
    flags = "--config", tmp_path / "config.toml", "--trials", 5, "--parallel", 1, "--no-ray"
    Command("tune", scene.data, "--out", study := tmp_path / "study", *scene.flags, *flags).ends()
    summary, advice = summary_of(study), read_config(study / "best.toml").values
    assert summary["trial"] > 0 and summary["confirmed"] == is_confirmed
    assert (summary["fresh_folds"]["winner"] < summary["fresh_folds"]["defaults"]) == is_confirmed
    assert advice["seed"] == 0 and advice.get("latent_scale", 1) <= 20
