"""`sweep` on embedded Ray, and `plan` with the real Ax on a cluster."""

import json

import psutil
import pytest

from semikhorn_dist import Settings, read_site
from semikhorn_dist.cli import main
from semikhorn_dist.io.tables.sites import format_site
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.planning.outcome import carry_out
from tests.actors.commands import Command
from tests.support import rows_of, small_site

SITE = small_site(users=60, stations=[{"x": 1, "y": 1, "facing_deg": 225}, {"x": 2, "y": 1, "facing_deg": 270}])
QUICK = {"method": "paper", "restarts": 1, "max_iterations": 100}
CASE = Case(SITE, Settings(**QUICK), Survey(anchor_fraction=0.3))


@pytest.fixture
def flags(tmp_path):
    (tmp_path / "site.toml").write_text(format_site(SITE))
    fixed = [word for key, value in QUICK.items() for word in ("--set", f"{key}={value}")]
    return ["--site", str(tmp_path / "site.toml"), "--out", str(tmp_path / "out"), "--anchor-fraction", "0.3", *fixed]


def sweep_without_ray(flags, out, *more):
    with pytest.raises(SystemExit, match="0"):
        main(["sweep", *flags, *more, "--seeds", "1", "--no-ray", "--out", str(out)])
    return [(float(row["mean_error"] or 0) or None, row["reason"]) for row in rows_of(out / "results.csv")]


def test_a_sweep_over_channels_of_3gpp_gives_the_same_errors_on_ray_as_in_one_process(flags, tmp_path):
    (tmp_path / "site.toml").write_text(format_site(SITE.but(channel="InH", walls=[])))
    varied = ("--vary", "channel=InH,InF-SH")
    Command("sweep", *flags, *varied, "--seeds", 1).ends()
    on_ray = [float(row["mean_error"]) for row in rows_of(tmp_path / "out/results.csv")]
    alone = [error for error, _ in sweep_without_ray(flags, tmp_path / "alone", *varied)]
    assert on_ray == pytest.approx(alone) and on_ray[0] != on_ray[1]


def test_a_sweep_survives_failed_runs_and_a_killed_worker_and_resumes(flags, tmp_path, capsys):
    out = tmp_path / "out"
    command = Command("sweep", *flags, "--vary", "perplexity=8,500", "--vary", "snr_db=10,30", "--seeds", 2)
    family = psutil.Process(command.process.pid)
    command.until(lambda: [p for p in family.children(recursive=True) if p.name().startswith("ray::chart")])[0].kill()
    assert "Warning: 4 of 8 runs failed" in command.ends()
    rows = rows_of(out / "results.csv")
    assert [(row["perplexity"], row["snr_db"], row["seed"]) for row in rows[:3]] == [
        ("8", "10", "0"),
        ("8", "10", "1"),
        ("8", "30", "0"),
    ]
    assert [row["status"] for row in rows] == ["completed"] * 4 + ["failed"] * 4
    assert rows[4]["mean_error"] == "" and "The perplexity is 500" in rows[4]["reason"]
    alone = carry_out(CASE.with_values({"perplexity": 8, "snr_db": 30}).reseeded(1)).figures
    assert {name: float(rows[3][name]) for name in alone} == pytest.approx(alone)
    assert "Error against snr_db" in (out / "report.html").read_text()

    assert sweep_without_ray(flags, tmp_path / "here", "--vary", "perplexity=8,500", "--set", "snr_db=10") == [
        (pytest.approx(float(rows[0]["mean_error"])), ""),
        (None, rows[4]["reason"]),
    ]

    # With every run at hand, Ray is not needed, so the address is never read.
    again = ["sweep", *flags, "--vary", "perplexity=8", "--vary", "snr_db=10,30", "--seeds", "2", "--address", "none"]
    with pytest.raises(SystemExit, match="0"):
        main(again)
    assert rows_of(out / "results.csv") == rows[:4]
    with pytest.raises(SystemExit, match="2"):
        main([*again, "--set", "tones=4"])
    assert "holds a sweep with other site" in capsys.readouterr().err and rows_of(out / "results.csv") == rows[:4]


def test_a_plan_on_a_cluster_starts_from_the_given_layout_and_confirms_a_better_one(flags, nodes, tmp_path):
    Command("plan", *flags, *nodes.flags, "--trials", 11, "--seeds", 2, env=nodes.env).ends()
    out = tmp_path / "out"
    trials, summary = rows_of(out / "trials.csv"), json.loads((out / "summary.json").read_text())
    assert [row["status"] for row in trials] == ["completed"] * 11
    assert float(trials[0]["error"]) == pytest.approx(carry_out(CASE).error)
    assert any(float(a["started"]) < float(b["started"]) < float(a["ended"]) for a in trials for b in trials)
    finalists = sorted(trials[:-1], key=lambda row: float(row["error"]))[:4]
    moves = [[abs(float(trials[-1][n]) - float(row[n])) for n in ("x0", "y0", "x1", "y1")] for row in finalists]
    assert 0 < min(map(max, moves)) < 0.31
    best = Case(read_site(out / "best.toml"), CASE.settings, CASE.survey)
    assert best.site.but(stations=SITE.stations) == SITE
    assert carry_out(best).error == pytest.approx(float(trials[summary["trial"]]["error"]))
    assert trials[summary["trial"]] in [*finalists, trials[-1]]
    assert summary["winner"]["errors"] == pytest.approx([carry_out(best.reseeded(step)).error for step in (1, 2)])
    assert summary["confirmed"] and summary["winner"]["mean_error"] < summary["given"]["mean_error"]
    assert "Moving the stations" in (out / "report.html").read_text() and (out / "figures" / "floor.png").exists()


def test_a_run_that_cannot_fit_is_refused_and_one_that_ray_kills_for_memory_is_not_retried_for_ever(flags, tmp_path):
    assert "GB of memory" in Command(
        "sweep", *flags, "--vary", "users=300000", "--set", "path=dense", "--no-ray", "--out", tmp_path / "huge"
    ).fails(1)
    starved = {"RAY_memory_usage_threshold": "0.001", "RAY_memory_monitor_refresh_ms": "20"}
    assert "(OutOfMemoryError)" in Command("sweep", *flags, "--vary", "users=2000", "--seeds", 1, env=starved).fails(1)
