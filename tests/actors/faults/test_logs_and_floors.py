"""A log and a survey by time with floors, through the actors and the report."""

import csv
import json

import numpy as np
import pytest
from PIL import Image

from semikhorn_dist import SemiKhorn, open_dataset, read_anchors
from semikhorn_dist.cli import main
from tests.actors.commands import Command
from tests.support import building


@pytest.fixture
def files(tmp_path):
    dataset, truth, floors = building("ranges_m")
    rows = (f"{n + b / 100},tag,A{b},{dataset.ranges_m[n, b]}" for n, b in np.argwhere(np.isfinite(dataset.ranges_m)))
    (tmp_path / "log.csv").write_text("\n".join(["time,device,station,range", *rows]))
    for name, every in (("survey", 9), ("truth", 1)):
        rows = (f"{n},{truth[n, 0]},{truth[n, 1]},{floors[n]}" for n in range(0, 400, every))
        (tmp_path / f"{name}.csv").write_text("\n".join(["time,x,y,floor", *rows]))
    for floor, colour in (("attic", "#ff00ff"), ("ground", "#00ff00")):
        Image.new("RGB", (80, 40), colour).save(tmp_path / f"{floor}.png")
    return tmp_path / "log.csv", "--anchors", tmp_path / "survey.csv", "--truth", tmp_path / "truth.csv"


def test_the_actors_give_what_the_library_gives_and_a_map_for_each_floor(tmp_path, files):
    plan, out = ("--floor-plan", tmp_path / "{floor}.png", "--floor-plan-extent", "0,40,0,20"), tmp_path / "run"
    errors = Command("run", *files, *plan, "--add-columns", "floor", "--out", out).ends()
    rows, dataset = list(csv.DictReader((out / "positions.csv").read_text().splitlines())), open_dataset(files[0])
    fitted = SemiKhorn().fit(dataset, read_anchors(files[2], dataset))
    assert "Warning" not in errors and [row["floor"] for row in rows] == fitted.floors_.tolist()
    np.testing.assert_allclose([[float(row["x"]), float(row["y"])] for row in rows], fitted.positions_, atol=1e-6)
    metrics, (new, truth, floors) = json.loads((out / "summary.json").read_text())["metrics"], building("ranges_m", 1)
    assert metrics["floor_accuracy"] > 0.98 and metrics["mean_error"] < 0.35
    loaded = SemiKhorn.load(out)
    assert np.mean(loaded.predict_floors(new) == floors) > 0.98
    assert np.linalg.norm(loaded.predict(new) - truth, axis=1).mean() < 0.45
    assert "The map of floor attic" in (out / "report.html").read_text()
    for number, tint in enumerate([(255, 102, 255), (102, 255, 102)]):
        pixels = np.asarray(Image.open(out / "figures" / f"map-{number}.png").convert("RGB")).astype(int)
        assert (np.abs(pixels - tint).max(axis=2) < 3).mean() > 0.1
    located = Command("locate", out, files[0], "--out", tmp_path / "new.csv")
    assert "Warning" not in located.ends() and "--add-columns floor" in located.output


@pytest.mark.parametrize(
    ("name", "extent", "fault"),
    [
        ("attic.png", None, "--floor-plan-extent 0,40"),
        ("log.csv", "0,1,0,1", "nor a picture"),
        ("no.png", "0,1,0,1", "no.png"),
    ],
)
def test_a_bad_floor_plan_is_refused_before_any_work(tmp_path, files, capsys, name, extent, fault):
    words = [
        "run",
        *files,
        "--floor-plan",
        tmp_path / name,
        *["--floor-plan-extent", extent] * bool(extent),
        "--no-ray",
    ]
    with pytest.raises(SystemExit, match="2"):
        main([*map(str, words), "--out", str(tmp_path / "run")])
    assert fault in capsys.readouterr().err.replace("\n", "") and not (tmp_path / "run" / "positions.csv").exists()


def test_a_warning_on_reading_is_printed_once_and_stands_in_the_report(tmp_path, files):
    header, *rows = files[0].read_text().splitlines()
    files[0].write_text("\n".join([header + ",speed", *(row + ",1" for row in rows)]))
    errors = Command("run", *files, "--method", "nearest", "--no-ray", "--out", tmp_path / "run").ends()
    assert (
        errors.count("motion is not used") == 1 and "motion is not used" in (tmp_path / "run/report.html").read_text()
    )
