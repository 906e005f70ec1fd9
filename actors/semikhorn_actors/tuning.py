"""A study on Ray, whose trials share the actors and their blocks."""

import math
import time
from dataclasses import replace

import numpy as np

from semikhorn_actors.pipeline import StationLost, TaskFailed, Work
from semikhorn_actors.run import Progress
from semikhorn_actors.session import Request, Session, open_session
from semikhorn_actors.trials.budget import Budget
from semikhorn_dist.errors import InputError
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.reports.units import lengths_in
from semikhorn_dist.tuning.advice import write_advice
from semikhorn_dist.tuning.confirmation import Confirmation
from semikhorn_dist.tuning.ledger import Trial, searched_in
from semikhorn_dist.tuning.study import Point, Study, StudyOptions


def tune(request: Request, options: StudyOptions, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a study and write its files. Returns its verdict and its warnings."""
    with open_session(request, "study", min(options.parallel, options.trials)) as session:
        folder = session.folder.path
        begun = () if request.cluster.overwrite else searched_in(folder)
        study = Study(session.job, session.inputs.search, session.inputs.truth, options, begun)
        runner = _Runner(session, study)
        runner.spend(progress)
        runner.check_any_completed()
        confirmation = runner.confirm(best := runner.ledger.best, progress)
        session.finish()
        from semikhorn_dist.reports.study import write_study_report

        write_advice(folder, study, best, confirmation)
        with lengths_in(session.inputs.unit):
            verdict = write_study_report(
                folder, str(request.data), study, runner.ledger, session.warnings, confirmation
            )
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

    def confirm(self, best: Trial, progress: Progress) -> Confirmation | None:
        """None if the best trial has the default settings."""
        study, pipeline = self._study, self._pipeline
        if study.settings(best.point) == study.settings({}):
            return None
        points, works = [*study.retrials({}), *study.retrials(best.point)], list[Work]()
        while len(works) < len(points) or pipeline.active:
            progress("confirming", len(works) - len(pipeline.active), len(points))
            if len(works) < len(points) and len(pipeline.active) < study.options.parallel:
                works.append(pipeline.start(self._job(points[len(works)])))
            pipeline.advance()
        progress("confirming", len(points), len(points))
        if lost := next((work.error for work in works if isinstance(work.error, StationLost)), None):
            self._session.leave_out(lost.number, lost)
            return self.confirm(best, progress)
        failed = np.full(study.job.samples, np.nan)
        errors = [study.errors(chart) if (chart := self._chart(work)) else failed for work in works]
        defaults, winner = np.split(np.array(errors), 2)
        return Confirmation.of(defaults, winner, study.places)

    def _job(self, point: Point) -> Job:
        return replace(self._study.job_for(point), stations=self._session.job.stations)

    def _chart(self, work: Work) -> Chart | None:
        """None if a task failed with these settings."""
        if work.error and not isinstance(work.error, TaskFailed):
            raise work.error
        return None if work.error else Chart.from_block(self._session.folder.store[work.tasks[-1].key])

    def _busy(self) -> int:
        return len(self._under_way)

    def _advance(self) -> None:
        for work in self._pipeline.advance():
            self._end(work)

    def _start(self, trial: Trial) -> None:
        trial.started = time.time()
        try:
            self._session.check(job := self._job(trial.point))
        except InputError as error:
            self.ledger.end(trial, math.nan, str(error))
        else:
            self._under_way[self._pipeline.start(job)] = trial

    def _end(self, work: Work) -> None:
        trial = self._under_way.pop(work)
        if isinstance(work.error, StationLost):
            self._session.leave_out(work.error.number, work.error)
            self._waiting.append(trial)
        elif chart := self._chart(work):
            trial.values = self._study.values(trial.point, chart)
            self.ledger.end(trial, self._study.error(chart))
        else:
            self.ledger.end(trial, math.nan, str(work.error))
