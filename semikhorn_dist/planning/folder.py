"""The folder of a sweep or a plan. It keeps each finished run under the name of its case, so none is done twice."""

import json
import shutil
from dataclasses import asdict

from semikhorn_dist.io.atomic import write_json
from semikhorn_dist.io.store.work_folder import WorkFolder
from semikhorn_dist.planning.case import Case
from semikhorn_dist.planning.outcome import Outcome

_RESULTS = ("results.csv", "report.html", "summary.json", "best.toml", "trials.csv", "trials.json", "ax.json")


class CaseFolder(WorkFolder):
    def begin(self, identity: dict[str, str], overwrite: bool) -> None:
        self.check(identity, overwrite)
        if overwrite:
            shutil.rmtree(self.path / "runs", ignore_errors=True)
            for name in _RESULTS:
                (self.path / name).unlink(missing_ok=True)
            for name in ("floor", "course", "bytes", "by-*"):
                for figure in self.path.glob(f"figures/{name}.p[nd][gf]"):
                    figure.unlink()
        self._write_mark(identity)

    def kept(self, case: Case) -> Outcome | None:
        """None also if the file is damaged: the run is then done again."""
        try:
            return Outcome(**json.loads((self.path / "runs" / f"{case.key}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def keep(self, case: Case, outcome: Outcome) -> None:
        if outcome.figures:
            write_json(self.path / "runs" / f"{case.key}.json", asdict(outcome))
