"""Run cells (single runs with a key, such as one method on one dataset at one seed) a few at a time, and none twice."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from semikhorn_dist.evaluation.folder import Outcomes
from semikhorn_dist.evaluation.outcome import Cell, Outcome

Progress = Callable[[str, int, int], None]
"""Called with the name of a bar, how much is done and how much there is."""


class Runner(Protocol):
    """Where cells are carried out: each whole in a Ray task, or spread over the actors of a session."""

    @property
    def width(self) -> int:
        """The number of cells that may run at once."""

    def start(self, cell: Any) -> None: ...

    def ended(self) -> list[tuple[Cell, Outcome]]:
        """Wait briefly, and return the cells that have ended with their outcomes."""


class Engine:
    def __init__(self, runner: Runner, progress: Progress, kept: Outcomes | None = None) -> None:
        self.runner, self.progress, self._kept = runner, progress, kept
        self.outcomes: dict[str, Outcome] = {}
        """The outcomes known so far, by the key of their cell."""
        self._waiting, self._asked, self._running = deque[Cell](), set[str](), 0

    def knows(self, cell: Cell) -> bool:
        """Whether the cell's outcome is known, from this command or an earlier one."""
        if cell.key not in self.outcomes and self._kept and (outcome := self._kept.kept(cell)):
            self.outcomes[cell.key] = outcome
        return cell.key in self.outcomes

    def ask(self, cells: Sequence[Cell]) -> None:
        """Queue those of the cells that are neither finished nor queued already."""
        for cell in cells:
            if cell.key not in self._asked and not self.knows(cell):
                self._asked.add(cell.key)
                self._waiting.append(cell)

    def advance(self) -> None:
        """Start what can be started, and wait briefly for cells to end."""
        while self._waiting and self._running < self.runner.width:
            self.runner.start(self._waiting.popleft())
            self._running += 1
        for cell, outcome in self.runner.ended() if self._running else ():
            self._running -= 1
            self.outcomes[cell.key] = outcome
            if self._kept:
                self._kept.keep(cell, outcome)

    def finish(self, cells: Sequence[Cell], bar: str) -> list[Outcome]:
        """Run these cells to the end and return their outcomes, in the same order."""
        self.ask(cells)
        keys = {cell.key for cell in cells}
        while missing := len(keys - self.outcomes.keys()):
            self.progress(bar, len(keys) - missing, len(keys))
            self.advance()
        self.progress(bar, len(keys), len(keys))
        return [self.outcomes[cell.key] for cell in cells]
