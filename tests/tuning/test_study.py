import math

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, Settings
from semikhorn_dist.io.tables.config import Choices, Range
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import plan
from semikhorn_dist.library.local import chart_job, chart_locally
from semikhorn_dist.reports.study import anchors_needed, write_study_report
from semikhorn_dist.tuning.axes import axis_of
from semikhorn_dist.tuning.ledger import Ledger
from semikhorn_dist.tuning.proposer import Proposer
from semikhorn_dist.tuning.study import Study, StudyOptions
from tests.support import mean_error, powers, small_scene

CSI, ANCHORS, TRUTH = small_scene()
DATASET = Dataset.from_array(CSI)


def study_of(search=None, method="paper", **options):
    return Study(Job.of(DATASET, ANCHORS, Settings(method=method)), search or {}, TRUTH, StudyOptions(**options))


def test_the_truth_is_used_only_when_asked_for():
    chart = chart_locally(DATASET, ANCHORS, Settings(method="paper"))
    assert study_of().error(chart) == chart.notes["validation"]["mean_error"]
    assert study_of(score_on_truth=True).error(chart) == pytest.approx(mean_error(chart.positions, TRUTH, ANCHORS))
    assert study_of(score_on_truth=True).objective == "true error"


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_trials_that_change_only_the_solver_share_all_other_blocks(method):
    study = study_of(method=method)
    default, other = (plan(study.job_for(point)) for point in ({}, {"perplexity": 40, "latent_scale": 2}))
    assert default[:-1] == other[:-1] and default[-1] != other[-1]


def test_trading_anchors_scores_every_trial_on_the_same_unused_ones():
    study = study_of(tune_anchors=True)
    few, most = (study.job_for(point).anchors for point in ({"anchors": 8}, {}))
    unused = np.setdiff1d(ANCHORS.samples, most.samples)
    chart = chart_locally(DATASET, few, Settings(method="paper"))
    assert len(few) == 8 and set(few.samples) < set(most.samples) and 5 < len(unused) < 15
    assert study.error(chart) == pytest.approx(np.linalg.norm(chart.positions - TRUTH, axis=1)[unused].mean())


def test_the_front_says_how_many_points_to_survey_and_nan_is_a_failure(tmp_path):
    study = study_of({"perplexity": Range(5.0, 50.0)}, tune_anchors=True, target_error=5)
    ledger, proposer = Ledger(tmp_path, study), Proposer(study, 0, tmp_path / "ax.json")
    for anchors, error in [(36, 2.0), (9, 8.0), (18, 4.0), (20, 9.0), (6, math.nan)]:
        ledger.end(ledger.add({"perplexity": 10.0, "anchors": anchors}), error)
    assert 6 <= proposer.propose(ledger.trials)["anchors"] <= 48
    ledger = Ledger(tmp_path, study)
    assert [trial.number for trial in ledger.front] == [1, 2, 0] and ledger.trials[4].status == "failed"
    assert "about 72 points" in anchors_needed(ledger.front, 1)
    assert "survey 18 points" in " ".join(write_study_report(tmp_path, "<b>", study, ledger, []))
    assert "<b>" not in (tmp_path / "report.html").read_text()


def test_ax_closes_in_on_a_minimum_and_never_repeats_a_failed_choice(tmp_path):
    study = study_of({"snr_exponent": Range(0.0, 2.0)})
    ledger, proposer = Ledger(tmp_path, study), Proposer(study, 0, tmp_path / "ax.json")
    for _ in range(9):
        trial = ledger.add(proposer.propose(ledger.trials))
        ledger.end(trial, math.exp((trial.point["snr_exponent"] - 0.7) ** 2))
    assert ledger.best.number >= 6 and ledger.best.point["snr_exponent"] == pytest.approx(0.7, abs=0.05)

    study = study_of({"norm": Choices(("l1", "l2"))})
    ledger, proposer = Ledger(tmp_path / "other", study), Proposer(study, 0, tmp_path / "ax.json")
    ledger.end(ledger.add({"norm": "l1"}), math.nan)
    assert proposer.propose(ledger.trials) == {"norm": "l2"}


def test_an_exhausted_space_ends_the_search_without_asking_ax(tmp_path):
    study = study_of({"norm": Choices(("l1", "l2")), "restarts": Range(1, 2)})
    ledger, proposer = Ledger(tmp_path, study), Proposer(study, 0, tmp_path / "ax.json")
    for _ in range(4):
        ledger.end(ledger.add(proposer.propose(ledger.trials)), 1.0)
    assert len({tuple(trial.point.values()) for trial in ledger.trials}) == 4
    proposer._client.get_next_trials = lambda count: pytest.fail("Ax was asked")
    assert proposer.propose(ledger.trials) is None


def test_ax_searches_ranges_of_any_width(tmp_path):
    space = {
        "perplexity": Range(1e9, 1e9 + 1e-3),
        "latent_scale": Range(1e-12, 1e-10),
        "prior_weight": Range(0.0, 1e300),
        "snr_exponent": Range(1.0, 1.00001),
        "max_iterations": Range(1, 10**30),
        "seed": Range(0, 2**32 - 1),
    }
    study = study_of(space | {"path_loss_exponent": Choices((1e300, 1.0, 2.0))})
    ledger, proposer = Ledger(tmp_path, study), Proposer(study, 0, tmp_path / "ax.json")
    for number in range(7):
        ledger.end(ledger.add(proposer.propose(ledger.trials)), 1 + number % 3)
    for name, span in space.items():
        values = [trial.point[name] for trial in ledger.trials]
        assert len(set(values)) > 5 and all(span.low <= v <= span.high and type(v) is type(span.low) for v in values)
        axis = axis_of(span)
        assert axis.from_ax(axis.to_ax(values[0])) == pytest.approx(values[0], rel=1e-12, abs=0)
    assert {trial.point["path_loss_exponent"] for trial in ledger.trials} == {1e300, 1.0, 2.0}


def test_each_setting_that_auto_searches_changes_the_chart_of_powers_and_shares_the_stations_work():
    truth = np.random.default_rng(0).random((200, 2)) * (40, 20)
    dataset = Dataset.from_array(powers(truth, np.random.default_rng(0)), "rssi_dbm")
    study, blocks = Study(Job.of(dataset, Anchors.draw(truth, 0.2), Settings()), {}, None, StudyOptions()), {}

    def stages(point):
        return chart_job(dataset, study.job_for(point), blocks).notes["stages"]

    default, count = stages({}), len(blocks)
    assert all(stages({name: span.low}) != default for name, span in study.space.items())
    assert len(study.space) == 7 == len(blocks) - count and "independent_stations" not in study_of(method="auto").space


def test_the_winner_is_tried_again_with_all_anchors_on_other_folds():
    study = study_of(tune_anchors=True)
    jobs = [study.job_for(point) for point in study.retrials({"anchors": 8, "perplexity": 9})]
    assert [(job.settings.seed, job.settings.perplexity) for job in jobs] == [(1, 9), (2, 9), (3, 9)]
    assert len(jobs[0].anchors) == len(study.job_for({}).anchors)
    chart = chart_locally(DATASET, ANCHORS, Settings(method="paper"))
    assert np.nanmean(study_of().errors(chart)) == pytest.approx(study_of().error(chart))
