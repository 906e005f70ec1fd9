"""`compare` in this process. tests/actors has it on Ray."""

import json
import re
import shutil
import tomllib

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import semikhorn_dist as sk
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.experiments.reading import read_experiment
from semikhorn_dist.experiments.results import Entry
from semikhorn_dist.experiments.tuning import Tuning
from semikhorn_dist.io.tables.sites import format_site
from tests.support import command, rows_of, save_table, small_scene, small_site

PARTS = """
import numpy as np
from tools import unit

def beams(links, width=8, noise=0.0):
    rows = unit(np.abs(np.fft.fft(links.csi, width, axis=1)).mean(axis=2))
    return rows + noise * np.random.default_rng(links.station).normal(size=rows.shape)

def broken(chart):
    return 1 / 0
"""
EXPERIMENT = """
seeds = 2

[data.floor]
site = "site.toml"

[data."=robot & <b>"]
file = "robot.npz"
truth = "truth.csv"

[vary]
anchors = [0, 20]

[methods.isomap]
[methods.nearest]

[methods.my_own]
method = "isomap"
features = "mine.py:beams"
params = { width = 16 }
"""
CSI, _, TRUTH = small_scene(users=100)
COLUMNS = [
    "data",
    "method",
    "seed",
    "anchors",
    "status",
    "placed",
    "mean_error",
    "median_error",
    "p90_error",
    "aligned_error",
    "trustworthiness",
    "continuity",
    "kruskal_stress",
    "rajski_distance",
    "radius90_coverage",
    "bytes_sent",
    "seconds",
]


def written(folder, text=EXPERIMENT):
    folder.mkdir(exist_ok=True)
    (folder / "site.toml").write_text(format_site(small_site(users=80)))
    (folder / "mine.py").write_text(PARTS)
    (folder / "tools.py").write_text("def unit(rows):\n    return rows / rows.sum(axis=1, keepdims=True)\n")
    np.savez(folder / "robot.npz", csi=CSI)
    save_table(folder / "truth.csv", range(100), TRUTH)
    (folder / "e.toml").write_text(text)
    return folder / "e.toml"


def compared(file, out):
    assert command("compare", file, "--out", out, "--no-ray") == 0
    return rows_of(out / "results.csv")


def cells_of(tmp_path, text):
    return [row.cell for row in read_experiment(written(tmp_path, text)).rows()]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    compared(written(folder / "in"), folder / "out")
    return folder


def test_every_cell_has_a_row_and_what_does_not_apply_is_empty(done):
    rows = rows_of(done / "out/results.csv")
    assert list(rows[0])[: len(COLUMNS)] == COLUMNS and len(rows) == 2 * 2 * 3 * 2
    for row in rows:
        is_skipped = (row["method"], row["anchors"]) == ("nearest", "0")
        assert row["status"] == ("skipped" if is_skipped else "completed")
        assert bool(row["aligned_error"]) == bool(row["placed"]) == (not is_skipped)
        assert bool(row["mean_error"]) == (row["anchors"] == "20") and not row["radius90_coverage"]
    chart = sk.SemiKhorn(method="isomap", seed=1).fit(CSI)
    (row,) = (r for r in rows if [r[key] for key in COLUMNS[:4]] == ["'=robot & <b>", "isomap", "1", "0"])
    assert float(row["aligned_error"]) == pytest.approx(
        sk.score(chart.positions_, TRUTH, chart.is_anchor_)["aligned_error"]
    )


def test_stations_are_lost_by_the_seed_and_a_cell_knows_its_budget_and_its_slowest_link(tmp_path):
    text = """
        seeds = 4
        methods.isomap = {}
        data.robot = { file = "robot.npz", truth = "truth.csv", link_mbit = [1, 2, 4] }
        vary = { lose_stations = [0, 2], bytes_per_link = [1, 200] }
    """
    rows = compared(written(tmp_path, text), tmp_path / "out")
    assert all("is too small" in row["reason"] for row in rows if row["bytes_per_link"] == "1")
    whole, thinned = ([r for r in rows if (r["lose_stations"], r["status"]) == (n, "completed")] for n in "02")
    assert {row["slowest_station"] for row in whole} == {"station 0"}
    assert len({row["slowest_station"] for row in thinned}) > 1
    for row in thinned:
        assert float(row["sent_per_link"]) <= 200
        megabits = 8e-6 * (float(row["bytes_sent"]) + float(row["bytes_received"]))
        assert float(row["fronthaul_seconds"]) == pytest.approx(megabits / 2 ** int(row["slowest_station"][-1]))
    assert "Slowest station" in (tmp_path / "out/report.html").read_text()


def test_names_stay_text_and_figures_fit_a_column(done):
    page, latex = (done / "out/report.html").read_text(), (done / "out/table.tex").read_text()
    assert "<b>" not in page and "&lt;b&gt;" in page and "nearest needs anchors" in page
    assert r"=robot \& \textless{}b\textgreater{}" in latex and r"my\_own &" in latex
    assert len({line.count(" & ") for line in latex.splitlines() if re.match(r"\w", line)}) == 1
    pictures = {path.stem: Image.open(path) for path in (done / "out/figures").glob("*.png")}
    assert {"errors", "bytes-floor", "by-anchors-floor"} <= pictures.keys()
    assert {picture.width for picture in pictures.values()} == {3.5 * 300}


def test_a_repeat_does_nothing_and_an_edit_redoes_only_what_it_reaches(done, tmp_path):
    shutil.copytree(done, tmp_path, dirs_exist_ok=True)
    file, out, before = tmp_path / "in/e.toml", tmp_path / "out", rows_of(done / "out/results.csv")
    drawn = (out / "report.html").stat().st_mtime_ns
    (tmp_path / "in/mine.py").write_text(PARTS.replace("1 / 0", "2 / 0"))
    # With every cell at hand Ray is not needed, so the address is never read.
    assert command("compare", file, "--out", out, "--address", "none") == 0
    assert rows_of(out / "results.csv") == before and (out / "report.html").stat().st_mtime_ns == drawn

    (tmp_path / "in/tools.py").write_text("def unit(rows):\n    return rows / rows.max(axis=1, keepdims=True)\n")
    assert {new["method"] for old, new in zip(before, compared(file, out), strict=True) if old != new} == {"my_own"}


def test_the_folder_repeats_the_experiment_elsewhere(done, tmp_path):
    shutil.copytree(done / "out", tmp_path / "moved", ignore=shutil.ignore_patterns("runs"))
    copy = tmp_path / "moved/experiment.toml"
    assert str(done) not in copy.read_text() and tomllib.loads(copy.read_text())["vary"] == {"anchors": [0, 20]}
    assert json.loads((tmp_path / "moved/versions.json").read_text())["numpy"] == np.__version__
    keys = [{row.cell.key for row in read_experiment(file).rows()} for file in (copy, done / "in/e.toml")]
    assert keys[0] == keys[1]
    errors = [
        [row["aligned_error"] for row in rows]
        for rows in (compared(copy, copy.parent), rows_of(done / "out/results.csv"))
    ]
    assert errors[0] == errors[1]


def test_a_failed_cell_is_named_and_tried_again_and_the_others_go_on(tmp_path, capsys):
    text = 'seeds = 1\n[data.floor]\nsite = "site.toml"\n[methods.pca]\n'
    text += '[methods.bad]\nmethod = "pca"\nembed = "mine.py:broken"'
    good, bad = compared(file := written(tmp_path, text), tmp_path / "out")
    assert (good["status"], bad["status"]) == ("completed", "failed") and "ZeroDivisionError" in bad["reason"]
    assert "Warning: 1 of 2 cells failed" in (said := capsys.readouterr().err) and "return 1 / 0" in said
    assert len(list((tmp_path / "out/runs").iterdir())) == 1
    file.write_text(text.replace("[methods.pca]", ""))
    assert command("compare", file, "--out", tmp_path / "out", "--no-ray") == 1


def test_losses_and_surveys_of_measured_data_are_conditions(tmp_path):
    text = 'seeds = 1\n[data.robot]\nfile = "robot.npz"\ntruth = "truth.csv"\nanchors = 20\n[methods.nearest]\n[vary]\n'
    whole, lossy = (c.carry_out().figures for c in cells_of(tmp_path, text + "drop_samples = [0, 0.6]"))
    assert whole["placed"] == 1 and lossy["placed"] == pytest.approx(1 - 0.6**3, abs=0.12)
    fewer = [
        cells_of(tmp_path, text + line)[0].carry_out().figures for line in ("stations = [2]", 'drop_stations = ["2"]')
    ]
    assert fewer[0]["mean_error"] == fewer[1]["mean_error"] != whole["mean_error"]
    exact, taped = (c.source.read(0, c.method).anchors for c in cells_of(tmp_path, text + "anchor_error_m = [0, 2]"))
    assert len(exact) == 20 and (exact.positions == TRUTH[exact.samples]).all()
    assert (taped.positions - exact.positions).std() == pytest.approx(2, rel=0.3)
    assert "simulated site" in str(
        cells_of(tmp_path, text + '[data.floor]\nsite = "site.toml"\n[vary.site]\nsnr_db = [0]')[0]
    )


def test_keys_are_varied_one_at_a_time_and_methods_are_judged_by_the_chosen_metric(tmp_path):
    text = 'seeds = 1\none_at_a_time = true\nmetric = "p90_error"\ndata.floor.site = "site.toml"\n[methods.nearest]\n'
    rows = compared(written(tmp_path, text + "[vary]\nanchors = [20, 10]\nstations = [3, 2]"), tmp_path / "out")
    assert [(row["anchors"], row["stations"]) for row in rows] == [("20", "3"), ("10", "3"), ("20", "2")]
    for title, row in zip(("floor", "floor, anchors = 10", "floor, stations = 2"), rows, strict=True):
        assert f"| {title} | {float(row['p90_error']):.3g} |" in (tmp_path / "out/table.md").read_text()
    assert {"by-anchors-floor.png", "by-stations-floor.png"} <= {f.name for f in (tmp_path / "out/figures").iterdir()}
    assert read_experiment(tmp_path / "out/experiment.toml").conditions == [(20, 3), (10, 3), (20, 2)]


def test_the_interval_of_a_ratio_is_paired_by_seed():
    first, second = [1.0, 10, 100, 5], [1.1, 12, 108, np.nan]
    entries = [
        Entry("", {s: Outcome({"e": e} if e > 0 else {}) for s, e in enumerate(each)}) for each in (first, second)
    ]
    expected = stats.ttest_rel(np.log(second[:3]), np.log(first[:3])).confidence_interval()
    ratio = entries[1].against(entries[0], "e")
    assert (ratio.low, ratio.high) == pytest.approx(np.exp(expected))


TUNED = """
seeds = [0, 5]
trials = 4

[data.floor]
site = "site.toml"

[data.robot]
file = "robot.npz"
truth = "truth.csv"
anchors = 20

[methods.plain]
method = "isomap"
features = "mine.py:beams"
params = { noise = 1.0 }

[methods.tuned]
method = "isomap"
features = "mine.py:beams"
params = { noise = 1.0 }
search = { noise = [0.001, 0.1], neighbours = [5, 15] }
tuning_seeds = 1
"""


def test_ax_tunes_on_seeds_of_its_own_and_never_on_measured_truth(tmp_path):
    rows = compared(file := written(tmp_path, TUNED), tmp_path / "out")
    errors = {(row["data"], row["method"], row["seed"]): float(row["mean_error"]) for row in rows}
    assert all(error < 0.8 * errors[data, "plain", seed] for (data, m, seed), error in errors.items() if m == "tuned")
    searches = json.loads((tmp_path / "out/summary.json").read_text())["searches"]
    assert [each["objective"] for each in searches] == ["true error", "held-out error"]
    assert all(not {0, 5} & {*each["seeds"]} and type(each["values"]["neighbours"]) is int for each in searches)
    assert len(rows_of(tmp_path / "out" / searches[0]["folder"] / "trials.csv")) == 4

    experiment = read_experiment(file)
    (cell,) = Tuning(experiment, experiment.data[1], experiment.contenders[1], 1).cells({})
    outcome = cell.carry_out()
    assert outcome.figures.keys() == {"mean_error"} and outcome.error == pytest.approx(searches[1]["defaults"])


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("seeds = 2", "seeds = [1, 1]", "list of different numbers"),
        ("seeds = 2", 'metric = "p90"', 'must be "mean_error" or "p90_error"'),
        ("seeds = 2", 'one_at_a_time = "yes"', "must be false or true"),
        ("seeds = 2", "seed = 2", "Did you mean 'seeds'?"),
        ("[methods.isomap]", "[methods.isomab]", "[methods.isomab]: This is no built-in method"),
        ("width = 16", "widht = 16", "Did you mean 'width'?"),
        ("params =", "search = { width = [8] }\nparams =", "needs [low, high]"),
        ("params =", "search = { nose = [0, 1] }\nparams =", "Did you mean 'noise'?"),
        ("anchors = [0, 20]", "anchors = 20", "needs one list of values"),
        ("anchors = [0, 20]", "anchor = [20]", "Did you mean 'anchors'?"),
        ("anchors = [0, 20]", "anchors = [500]", "leave none of the 80 samples"),
        ("anchors = [0, 20]", 'method = ["paper"]', "Give a table for each method"),
        ('file = "robot.npz"', 'file = "robots.npz"', "There is no file"),
        ('file = "robot.npz"', 'file = "robot.npz"\nsite = "site.toml"', "Give either site"),
        ('truth = "truth.csv"', "", "has no true positions"),
        ('truth = "truth.csv"', 'truth = "truth.csv"\ncsi = "H"', "The data =robot & <b>: "),
    ],
)
def test_a_faulty_experiment_is_refused_before_any_work(tmp_path, capsys, old, new, fault):
    file = written(tmp_path, EXPERIMENT.replace(old, new))
    assert command("compare", file, "--out", tmp_path / "out", "--address", "none") == 2
    assert fault in capsys.readouterr().err and not (tmp_path / "out/runs").exists()


def test_parts_and_parameters_are_varied_for_the_methods_that_have_them(tmp_path):
    text = 'seeds = 1\n[data.floor]\nsite = "site.toml"\n[methods.pca]\n[methods.triangulation]\n[vary]\n'
    cells = cells_of(tmp_path, text + 'features = ["beams", "mine.py:beams"]\nwidth = [4, 8]')
    assert [cell.method.parts["features"].params for cell in cells[::2]] == [{}, {}, {"width": 4}, {"width": 8}]
    assert len({cell.key for cell in cells[::2]}) == 3 and all("has no step" in str(cell) for cell in cells[1::2])
