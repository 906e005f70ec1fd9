import csv
import re
from dataclasses import replace

import numpy as np
import pytest
import shapely

from semikhorn_dist import Anchors, Dataset, Settings, simulate
from semikhorn_dist.cli import main
from semikhorn_dist.evaluation.comparison import baseline_cells, compare
from semikhorn_dist.evaluation.metrics import score
from semikhorn_dist.io.floor_plans import FloorPlan
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.library.local import chart_job, chart_locally
from semikhorn_dist.reports.advice import next_anchors
from semikhorn_dist.reports.maps import Ground
from semikhorn_dist.reports.run import write_run_report
from semikhorn_dist.reports.verdict import verdict
from semikhorn_dist.reports.weak_spot import weak_spot
from tests.support import room, small_scene

NAME = "<script>alert(1)</script> $x_$"


@pytest.mark.parametrize(("anchored", "with_truth"), [(True, True), (True, False), (False, True), (False, False)])
def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path, anchored, with_truth):
    csi, anchors, truth = small_scene(users=80)
    csi[np.setdiff1d(range(80), anchors.samples)[0]] = 0
    dataset = Dataset(tuple(replace(station, name=NAME) for station in Dataset.from_array(csi).stations))
    anchors, blocks = anchors if anchored else Anchors.none(), {}
    chart = chart_locally(dataset, anchors, Settings(), blocks)
    summary = chart.notes | {
        "data": NAME,
        "samples": 80,
        "anchors": len(anchors),
        "settings": Settings().model_dump(),
    }
    summary["stations"] = [line | {"node": NAME, "seconds": 1, "bytes_sent": 1} for line in summary["stations"]]
    others = {}
    if with_truth:
        summary["metrics"] = score(chart.positions, truth, chart.is_anchor, chart.radius90)
        job = Job.of(dataset, anchors, Settings())
        slow = {cell.key: chart_job(dataset, cell.job, blocks).positions for cell in baseline_cells(job) if anchored}
        others = compare(job, blocks, dataset, slow)
    write_run_report(tmp_path, Ground(chart, summary, truth if with_truth else None, np.eye(3), [FloorPlan()]), others)

    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    opening = "There are no anchors" if not anchored else "Mean error" if with_truth else "The mean error is expected"
    assert f"<h1>{opening}" in page and ("Laplacian eigenmaps" in page) == (anchored and with_truth)
    words = re.sub(r"<[^>]*>", " ", page)
    assert not re.search("affinit|perplexit|dissimilarit|held-out|virtual anchor|geodesic|rustworth|latent", words)
    assert (tmp_path / "figures" / "map.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "figures" / "map.png").read_bytes().startswith(b"\x89PNG")


def test_the_next_anchor_is_advised_where_there_is_none():
    csi, anchors, truth = small_scene()
    chart = chart_locally(Dataset.from_array(csi), anchors[anchors.positions[:, 0] < 0], Settings(method="paper"))
    chart = replace(chart, positions=truth, radius90=np.where(truth[:, 0] > 60, 20.0, 1.0))
    advised = next_anchors(chart)
    assert truth[advised[0], 0] > 60 and len(set(advised)) == len(advised) and not chart.is_anchor[advised].any()
    assert all(truth[advised, 0] > 60)


def test_no_anchor_is_advised_where_those_nearby_have_not_helped():
    csi, anchors, truth = small_scene()
    chart = chart_locally(Dataset.from_array(csi), anchors, Settings(method="paper"))
    for radii in (np.ones(len(truth)), 5 + truth[:, 0] / 100):
        assert not len(next_anchors(replace(chart, positions=truth, radius90=radii, unfamiliar=radii < 0)))


@pytest.fixture(scope="module")
def strayed():
    """A chart whose unsure samples lie at x from 10 to 14, and its summary."""
    dataset = simulate(room(users=100, reports="rssi_dbm"))
    settings = Settings(method="paper")
    chart = chart_locally(dataset, Anchors(np.arange(20), dataset.positions[:20]), settings)
    positions = np.column_stack([np.append(np.linspace(1, 7, 70), np.linspace(10, 14, 30)), np.full(100, 5)])
    is_far = positions[:, 0] > 8
    chart = replace(chart, positions=positions, radius90=np.where(is_far, positions[:, 0], 0.5), unfamiliar=is_far)
    summary = chart.notes | {"data": "room", "samples": 100, "anchors": 20, "settings": settings.model_dump()}
    summary["stations"] = [line | {"node": "here", "seconds": 1, "bytes_sent": 1} for line in summary["stations"]]
    return chart, summary


def advice_under(plan, strayed, folder):
    """The text of the report's advice, and the x of each place in it."""
    write_run_report(folder, Ground(*strayed, None, None, [plan]), {})
    text = (folder / "report.html").read_text().partition("Where to survey next")[2].partition("<h2")[0]
    return text, [float(x) for x in re.findall(r"([\d.]+) m</td><td[^>]*>5.00 m", text)]


def test_the_verdict_gives_one_mean_error_and_then_the_worst_part(strayed):
    chart, summary = strayed
    how_good, where_bad, *_ = verdict(summary | {"weak_spot": weak_spot(chart, None)})
    assert how_good.count(" m") == 2 and re.match(r"Positions are least sure within [\d.]+ m of x = 13", where_bad)

    truth = chart.positions + np.where((abs(chart.positions[:, :1] - 5) < 0.6), (0, 2), (0, 0.1))
    metrics = score(chart.positions, truth, chart.is_anchor, chart.radius90) | {"height_error": 0.0}
    lines = verdict(summary | {"metrics": metrics, "weak_spot": (spot := weak_spot(chart, truth))})
    assert abs(spot["x"] - 5) < 0.6 and lines[1].endswith("the median error is 2 m, against 0.1 m elsewhere.")
    assert " ".join(lines).lower().count("mean error") == 1 and "heights" not in " ".join(lines)
    even = weak_spot(chart, chart.positions + 0.1)
    assert verdict(summary | {"weak_spot": even})[1].startswith("No part of the site stands out")


def test_the_maps_call_the_stations_as_the_tables_do(strayed):
    chart, summary = strayed
    stations = [line | {"name": str(line["number"] + 1)} for line in summary["stations"]]
    masts = np.arange(8.0).reshape(4, 2)
    (floor,) = Ground(chart, summary | {"stations": stations}, None, masts, [FloorPlan()]).floors
    labels = {text.get_text(): tuple(text.xy) for text in floor.positions().figure.axes[0].texts}
    assert labels == {"1": (0, 1), "2": (2, 3), "3": (4, 5), "4": (6, 7)}


def plans_up_to(right):
    outline = shapely.box(0, 0, right, 10)
    corners = shapely.get_coordinates(outline)
    walls = np.stack([corners[:-1], corners[1:]], axis=1)
    return [FloorPlan(walls), FloorPlan(None, np.ones((2, 2, 4)), (0, right, 0, 10)), FloorPlan(evidence=outline.wkt)]


@pytest.mark.parametrize("plan", plans_up_to(11), ids=["walls", "picture", "site"])
def test_a_survey_is_advised_only_on_the_floor_plan(strayed, tmp_path, plan):
    places = advice_under(plan, strayed, tmp_path)[1]
    assert places and max(places) <= 11


def test_the_report_says_so_where_all_doubt_is_off_the_plan(strayed, tmp_path):
    text, places = advice_under(plans_up_to(9)[0], strayed, tmp_path)
    assert "placed off the floor plan" in text and not places


def test_a_plan_that_misses_most_positions_rules_out_no_advice(strayed, tmp_path):
    assert max(advice_under(plans_up_to(2)[0], strayed, tmp_path)[1]) > 11


@pytest.mark.parametrize("phase_error_deg", [0, 180])
def test_triangulation_is_shown_only_for_calibrated_arrays(phase_error_deg):
    dataset = simulate(room(users=60, hardware={"phase_error_deg": phase_error_deg}))
    anchors, blocks = Anchors(np.arange(20), dataset.positions[:20]), {}
    chart_locally(dataset, anchors, Settings(), blocks)
    found = compare(Job.of(dataset, anchors, Settings()), blocks, dataset, {})
    assert ("triangulation" in found) == (not phase_error_deg)


def test_reproduce_draws_every_figure_and_judges_every_claim(tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["reproduce", "--out", str(tmp_path), "--seeds", "1", "--users", "200"])
    assert {path.stem for path in (tmp_path / "figures").glob("*.pdf")} == {
        "charts",
        "errors",
        "neighbourhoods",
        "norms",
        "perplexity",
    }
    claims = list(csv.reader((tmp_path / "claims.csv").read_text().splitlines()))[1:]
    # So few users cannot reach the paper's error, but the bound on the KL divergence holds at any size.
    assert len(claims) == 11 and claims[0][2] == "no" and claims[-1][2] == "yes"
