"""The folder of a comparison, a sweep or a plan. It keeps each finished cell under its key, so none is done twice."""

import json
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

from semikhorn_dist.evaluation.outcome import Cell, Outcome
from semikhorn_dist.io.atomic import write_json
from semikhorn_dist.io.store.work_folder import WorkFolder

_RESULTS = ("results.csv", "report.html", "summary.json", "best.toml", "trials.csv", "trials.json", "ax.json")


@dataclass(frozen=True)
class Outcomes:
    """The stored outcomes of completed or skipped cells. Failures are not stored, and so are tried again."""

    folder: Path

    def kept(self, cell: Cell) -> Outcome | None:
        """Return a cell's stored outcome, or None if its file is missing or damaged, so that the cell runs again."""
        try:
            return Outcome(**json.loads((self.folder / f"{cell.key}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def keep(self, cell: Cell, outcome: Outcome) -> None:
        if outcome.status != "failed":
            write_json(self.folder / f"{cell.key}.json", asdict(outcome))


class CellFolder(WorkFolder):
    @property
    def outcomes(self) -> Outcomes:
        return Outcomes(self.path / "runs")

    def begin(self, identity: dict[str, str], overwrite: bool) -> None:
        self.check(identity, overwrite)
        if overwrite:
            for name in ("runs", "searches"):
                shutil.rmtree(self.path / name, ignore_errors=True)
            for name in _RESULTS:
                (self.path / name).unlink(missing_ok=True)
            for name in ("floor", "course", "bytes", "by-*"):
                for figure in self.path.glob(f"figures/{name}.p[nd][gf]"):
                    figure.unlink()
        self._write_mark(identity)
