"""A study on Ray, whose trials share the actors and their blocks."""

import numpy as np

from semikhorn_actors.session import Request, open_session
from semikhorn_actors.trials.budget import Budget
from semikhorn_actors.trials.engine import Engine, Progress
from semikhorn_actors.trials.on_actors import OnActors
from semikhorn_dist.recipes import KINDS
from semikhorn_dist.reports.units import lengths_in
from semikhorn_dist.tuning.advice import write_advice
from semikhorn_dist.tuning.confirmation import Confirmation
from semikhorn_dist.tuning.ledger import Trial, searched_in
from semikhorn_dist.tuning.study import Study, StudyOptions


def tune(request: Request, options: StudyOptions, progress: Progress) -> tuple[list[str], list[str]]:
    """Run or resume a study and write its files. Returns its verdict and its warnings."""
    with open_session(request, "study", min(options.parallel, options.trials)) as session:
        folder, method = session.folder.path, session.job.method
        begun = () if request.cluster.overwrite else searched_in(folder)
        study = Study(session.job, session.search, session.inputs.truth, options, begun)
        # Trials of different code are not comparable, so a study cannot be resumed after its parts were edited.
        searched = {"search space": repr(study.space), "objective": study.objective, "search": options.sobol}
        pipeline = session.begin(searched | {"parts": method.keys(*KINDS)})
        engine = Engine(OnActors(session, pipeline, options.parallel), progress)
        budget = Budget(engine, folder, study, session.warnings)
        budget.spend()
        budget.check_any_completed()
        confirmation = _confirmation(engine, study, best := budget.ledger.best)
        session.finish()
        from semikhorn_dist.reports.study import write_study_report

        write_advice(folder, study, best, confirmation)
        with lengths_in(session.inputs.unit):
            data = str(request.data)
            verdict = write_study_report(folder, data, study, budget.ledger, session.warnings, confirmation)
        return verdict, session.warnings


def _confirmation(engine: Engine, study: Study, best: Trial) -> Confirmation | None:
    """Rerun the best trial and the defaults to test the gain. None if the best trial has the default settings."""
    if study.settings(best.point).model_dump() == study.settings({}).model_dump():
        return None
    cells = [cell for point in (*study.retrials({}), *study.retrials(best.point)) for cell in study.cells(point)]
    failed = np.full(study.job.samples, np.nan)
    errors = [outcome.details.get("errors", failed) for outcome in engine.finish(cells, "confirming")]
    defaults, winner = np.split(np.array(errors), 2)
    return Confirmation.of(defaults, winner, study.places)
