import numpy as np
import pytest
from scipy.spatial.distance import pdist

from semikhorn_dist import InputError, Settings, simulate
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.jobs.traffic import size_of
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.planning.outcome import FIGURES, carry_out
from semikhorn_dist.planning.sweep import Sweep, parse_lists
from semikhorn_dist.reports.sites.sweep import write_sweep_report
from tests.support import small_site

BASE = Case(small_site(), Settings(), Survey())


def sweep_of(*flags, seeds=1):
    return Sweep(BASE, parse_lists("--vary", list(flags)), seeds)


def test_every_kind_of_key_reaches_its_place_whatever_the_order():
    flags = "stations.3.antennas=2x2", "antennas = 8", "Stations=4", "hardware.synchronised=false", "method=paper"
    runs = sweep_of(*flags, "walls=[],[[[1, 2], [3, 4]]]", "anchors=9", "snr-db=−5", seeds=2).runs
    site, settings, survey = runs[3].case.site, runs[3].case.settings, runs[3].case.survey
    assert [mount.antennas for mount in site.stations] == ["8", "8", "8", "2x2"]
    assert (site.hardware.synchronised, site.snr_db, site.walls) == (False, -5, (((1, 2), (3, 4)),))
    assert (settings.method, survey.anchors, site.seed, settings.seed) == ("paper", 9, 1, 1)
    assert len({run.case.key for run in runs}) == 4


def test_every_setting_is_a_key():
    changed = BASE.with_values(Settings(perplexity=7).model_dump(exclude={"seed"}))
    assert changed.settings == Settings(perplexity=7) and changed.site == BASE.site


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["snr=1,2"], "Did you mean 'snr_db'"),
        (["snr_db"], "needs KEY=VALUE"),
        (["snr_db=1,,2"], "needs KEY=VALUE"),
        (["snr_db=1,loud"], "snr_db = 'loud'"),
        (["snr_db=1,1.0"], "repeats a value"),
        (["snr_db=1", "site.snr_db=2"], "twice"),
        (["seed=1,2"], "Give --seeds"),
        (["stations.3.x=1"], "run from 0 to 2"),
        (["hardware.tones=4"], "no key of 'hardware'"),
        (["stations=0"], "a count from 1"),
        (["layout=ring"], "'given' or 'walls'"),
        (["perplexity=0"], "perplexity = 0"),
    ],
)
def test_a_bad_flag_is_named(flags, message):
    with pytest.raises(InputError, match=message):
        sweep_of(*flags)


def test_the_kinds_of_survey():
    site = small_site(users=400, tracks=4)
    dataset = simulate(site)
    random, spread, walk = (
        Survey(anchors=12, survey=kind).taken(site, dataset)[0] for kind in ("random", "spread", "walk")
    )
    assert len(set(spread.samples)) == 12 and pdist(spread.positions).min() > 2 * pdist(random.positions).min()
    assert set(dataset.tracks[walk.samples]) == {0} and (walk.positions == dataset.positions[:12]).all()
    rough, poses = Survey(anchor_error_m=0.3, known_poses=True).taken(site, dataset)
    assert len(rough) == 56 and (rough.positions - dataset.positions[rough.samples]).std() == pytest.approx(
        0.3, rel=0.2
    )
    assert poses.positions[1].tolist() == [19, 1, 2] and 140 < poses.facing_deg[1] < 170


def test_an_outcome_scores_the_librarys_chart_and_an_unheard_sample_is_no_gain():
    case = BASE.with_values({"method": "paper", "restarts": 1, "stations": 2, "sensitivity_db": 18, "users": 100})
    dataset, blocks = simulate(case.site), {}
    anchors, _ = case.survey.taken(case.site, dataset)
    chart = chart_locally(dataset, anchors, case.settings, blocks)
    placed = np.isfinite(chart.positions).all(axis=1)
    guessed = np.where(placed[:, None], chart.positions, [95 / 11, 65 / 11])
    figures = carry_out(case).figures
    assert figures["placed"] == np.delete(placed, anchors.samples).mean() < 0.9
    errors = np.delete(np.linalg.norm(guessed - dataset.positions, axis=1), anchors.samples)
    assert figures["mean_error"] == pytest.approx(errors.mean())
    sent = [size_of(block) for key, block in blocks.items() if "/station-" in key]
    assert figures["bytes_sent"] == sum(sent) > 0


def test_the_table_and_the_report_keep_text_as_text_and_leave_out_failed_runs(tmp_path):
    sweep = sweep_of("tones=4,64", 'scene="<b>","=2"', seeds=2)
    outcomes = {run.case.key: Outcome(dict.fromkeys(FIGURES, 9.0 - n)) for n, run in enumerate(sweep.runs)}
    outcomes[sweep.runs[7].case.key] = Outcome(reason="=<i>")
    verdict, warnings = write_sweep_report(tmp_path, "site.toml", sweep, outcomes)
    assert verdict[0] == "The least mean error is 3 m, with tones = 64, scene = =2."
    assert warnings == ["1 of 8 runs failed; results.csv says why. The first: =<i>"]
    assert ",=" not in sweep.table(outcomes)
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and "<i>" not in page
    assert {path.stem for path in tmp_path.glob("figures/*.png")} == {"by-tones", "by-scene", "bytes"}
