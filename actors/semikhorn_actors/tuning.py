"""A study on Ray, whose trials share the actors and their blocks."""

import math
import time
from dataclasses import replace

from semikhorn_actors.pipeline import StationLost, TaskFailed, Work
from semikhorn_actors.run import Progress
from semikhorn_actors.session import Request, Session, open_session
from semikhorn_actors.trials.budget import Budget
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.io.tables.config import format_config
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.reports.units import lengths_in
from semikhorn_dist.tuning.ledger import Trial
from semikhorn_dist.tuning.study import Study, StudyOptions


def tune(request: Request, options: StudyOptions, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a study and write its files. Returns its verdict and its warnings."""
    with open_session(request, "study", min(options.parallel, options.trials)) as session:
        study = Study(session.job, session.inputs.search, session.inputs.truth, options)
        runner = _Runner(session, study)
        runner.spend(progress)
        session.finish()
        best, folder = runner.best(), session.folder.path
        from semikhorn_dist.reports.study import write_study_report

        comment = f"Trial {best.number}: {study.objective} {best.error:.4g}"
        write_atomically(folder / "best.toml", format_config(study.settings(best.point), comment))
        with lengths_in(session.inputs.unit):
            verdict = write_study_report(folder, str(request.data), study, runner.ledger, session.warnings)
        return verdict, session.warnings


class _Runner(Budget):
    def __init__(self, session: Session, study: Study) -> None:
        self._session, self._study = session, study
        searched = {
            "search space": repr(study.space),
            "objective": study.objective,
            "search": study.options.sobol,
        }
        self._pipeline = session.begin(searched)
        self._under_way: dict[Work, Trial] = {}
        super().__init__(session.folder.path, study, session.warnings)

    def _busy(self) -> int:
        return len(self._under_way)

    def _advance(self) -> None:
        for work in self._pipeline.advance():
            self._end(work)

    def _start(self, trial: Trial) -> None:
        trial.started = time.time()
        try:
            job = replace(self._study.job_for(trial.point), stations=self._session.job.stations)
            self._session.check(job)
        except InputError as error:
            self.ledger.end(trial, math.nan, str(error))
        else:
            self._under_way[self._pipeline.start(job)] = trial

    def _end(self, work: Work) -> None:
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
