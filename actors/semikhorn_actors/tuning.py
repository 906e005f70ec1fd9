"""A study on Ray: keep several trials under way until the budget is spent."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import TYPE_CHECKING

from semikhorn_actors.run import Progress
from semikhorn_actors.session import Request, Session, open_session
from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.io.tables.config import format_config
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.tuning.ledger import Ledger, Trial
from semikhorn_dist.tuning.study import Point, Study, StudyOptions

if TYPE_CHECKING:
    from semikhorn_actors.pipeline import Work
    from semikhorn_dist.tuning.proposer import Proposer


def tune(request: Request, options: StudyOptions, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a study and write its files. Returns its verdict and its warnings."""
    with open_session(request, "study", min(options.parallel, options.trials)) as session:
        study = Study(session.job, session.inputs.search, session.inputs.truth, options)
        runner = _Runner(session, study)
        runner.spend_budget(progress)
        session.finish()
        ledger, folder = runner.ledger, session.folder.path
        if not ledger.having("completed"):
            raise RunError(f"All {len(ledger.trials)} trials failed. The first: {ledger.trials[0].reason}")
        from semikhorn_dist.reports.study import write_study_report

        comment = f"Trial {ledger.best.number}: {study.objective} {ledger.best.error:.4g}"
        write_atomically(folder / "best.toml", format_config(study.settings(ledger.best.point), comment))
        return write_study_report(folder, str(request.data), study, ledger, session.warnings), session.warnings


class _Runner:
    def __init__(self, session: Session, study: Study) -> None:
        self._session, self._study = session, study
        searched = {
            "search space": repr(study.space),
            "objective": study.objective,
            "search": study.options.sobol,
        }
        self._pipeline = session.begin(searched)
        self.ledger = Ledger(session.folder.path, study)
        if len(self.ledger.trials) > study.options.trials:
            raise InputError(
                f"--trials is {study.options.trials}, but the study has {len(self.ledger.trials)} already."
            )
        self._waiting = self.ledger.having("running") if self.ledger.trials else [self.ledger.add({})]
        self._under_way: dict[Work, Trial] = {}
        self._proposer: Proposer | None = None

    def spend_budget(self, progress: Progress) -> None:
        options, ledger = self._study.options, self.ledger
        proposal: Future[Point | None] | None = None
        refused_at = None
        # Ax thinks on a thread of its own, so that the trials under way keep getting their tasks.
        with ThreadPoolExecutor(1) as ax:
            while (ended := len(ledger.trials) - len(ledger.having("running"))) < options.trials:
                progress("trials", ended, options.trials)
                while self._waiting and len(self._under_way) < options.parallel:
                    self._start(self._waiting.pop(0))
                free = len(self._under_way) < options.parallel and len(ledger.trials) < options.trials
                if proposal is None and free and refused_at != ended:
                    proposal, asked_at = ax.submit(self._propose, [replace(t) for t in ledger.trials]), ended
                for work in self._pipeline.advance():
                    self._end(work)
                if proposal and wait([proposal], 0 if self._under_way else 0.2).done:
                    point, proposal = proposal.result(), None
                    if point is None:
                        refused_at = asked_at
                    else:
                        self._waiting.append(ledger.add(point))
                elif refused_at == ended == len(ledger.trials):
                    self._session.warnings.append(f"Ax found nothing new to try after {ended} trials.")
                    break
        progress("trials", ended, options.trials)
        self._ax().tell(ledger.trials)

    def _ax(self) -> "Proposer":
        from semikhorn_dist.tuning.proposer import Proposer

        if self._proposer is None:
            self._proposer = Proposer(self._study, len(self.ledger.trials), self._session.folder.path / "ax.json")
        return self._proposer

    def _propose(self, trials: list[Trial]) -> Point | None:
        return self._ax().propose(trials)

    def _start(self, trial: Trial) -> None:
        trial.started = time.time()
        try:
            job = replace(self._study.job_for(trial.point), stations=self._session.job.stations)
            self._session.check(job)
        except InputError as error:
            self.ledger.end(trial, math.nan, str(error))
        else:
            self._under_way[self._pipeline.start(job)] = trial

    def _end(self, work: "Work") -> None:
        from semikhorn_actors.pipeline import StationLost, TaskFailed

        trial = self._under_way.pop(work)
        if isinstance(work.error, StationLost):
            self._session.leave_out(work.error.number, work.error)
            self._waiting.append(trial)
        elif isinstance(work.error, TaskFailed):
            self.ledger.end(trial, math.nan, str(work.error))
        elif work.error:
            raise work.error
        else:
            chart = Chart.from_block(self._session.folder.store[work.tasks[-1].key])
            trial.values = self._study.values(trial.point, chart)
            self.ledger.end(trial, self._study.error(chart))
