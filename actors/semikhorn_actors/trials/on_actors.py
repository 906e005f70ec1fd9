"""Cells that are jobs on one session's data. They share its actors, and every block that they have in common."""

from dataclasses import replace

from semikhorn_actors.pipeline import Pipeline, StationLost, TaskFailed, Work
from semikhorn_actors.session import Session
from semikhorn_dist.errors import InputError, PartError
from semikhorn_dist.evaluation.outcome import Cell, JobCell, Outcome
from semikhorn_dist.jobs.chart import Chart


class OnActors:
    def __init__(self, session: Session, pipeline: Pipeline, width: int) -> None:
        self._session, self._pipeline, self.width = session, pipeline, width
        self._under_way: dict[Work, JobCell] = {}
        self._refused: list[tuple[Cell, Outcome]] = []

    def start(self, cell: JobCell) -> None:
        """Start the cell's job with the stations that the session has not lost."""
        job = replace(cell.job, stations=self._session.job.stations)
        try:
            self._session.check(job)
        except InputError as error:
            self._refused.append((cell, Outcome(reason=str(error))))
        else:
            self._under_way[self._pipeline.start(job)] = cell

    def ended(self) -> list[tuple[Cell, Outcome]]:
        ended, self._refused = self._refused, []
        for work in self._pipeline.advance():
            cell = self._under_way.pop(work)
            if isinstance(work.error, StationLost):
                self._session.leave_out(work.error.number, work.error)
                self.start(cell)
            elif isinstance(work.error, TaskFailed | PartError):
                # Only this cell fails, since other settings may fare better.
                ended.append((cell, Outcome(reason=str(work.error))))
            elif work.error:
                raise work.error
            else:
                ended.append((cell, cell.judge(Chart.from_block(self._session.folder.store[work.tasks[-1].key]))))
        return ended
