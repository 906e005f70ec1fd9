"""Progress bars, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that takes a bar's name, how much is done and how much there is."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    bars = Progress(*columns, console=Console(stderr=True), refresh_per_second=4, redirect_stdout=False)
    known: dict[str, TaskID] = {}

    def show(name: str, done: int, total: int) -> None:
        if name not in known:
            bars.start()
            known[name] = bars.add_task(name)
        bars.update(known[name], completed=done, total=total)

    try:
        yield show
    finally:
        if known:
            bars.stop()


def tell(verdict: list[str], warnings: list[str], **files: object) -> None:
    """End a command: its warnings, its answer, and where its files are."""
    for warning in warnings:
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    print(printable("\n".join([*verdict, *(f"{name}: {path}" for name, path in files.items())])))


def printable(text: object) -> str:
    """The text with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
