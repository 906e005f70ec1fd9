"""Compile the kernels in processes of their own during a machine's first run.

kernels.txt lists the demo's Numba kernels, in the order in which it needs them. The run compiles from the top as it
goes, and these processes from the bottom, into the same cache. A list that is out of date only costs time; ``make
kernels`` writes it anew.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import semikhorn_dist
from semikhorn_actors.machine.limits import usable_cpus
from semikhorn_dist.digests import digest, source_digest
from semikhorn_dist.numerics.startup import cache_folder

LISTING = Path(__file__).with_name("kernels.txt")
_MOST_PROCESSES = 4


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """On a machine's first run, compile the listed kernels on the spare CPUs while this context is open."""
    mark = _mark()
    count = min(usable_cpus() - 1, _MOST_PROCESSES) if mark and is_first_run() else 0
    commands = ([sys.executable, "-P", "-m", __name__, str(turn), str(count)] for turn in range(count))
    processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()
    if mark:
        with suppress(OSError):
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()


def is_first_run() -> bool:
    """Whether no run with these very kernels has finished on this machine."""
    return not ((mark := _mark()) and mark.exists())


def kernel_of(line: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel that a line of the list names, and the types of its arguments."""
    from numba.core.sigutils import normalize_signature

    module, name, types = line.split(maxsplit=2)
    return getattr(import_module(module), name), normalize_signature(types)[0]


def _mark() -> Path | None:
    """Return the path of the file that marks a finished run with these kernels, or None without a cache folder.

    The file has the suffix of Numba's files, so that whatever clears the cache clears it too.
    """
    root = Path(semikhorn_dist.__file__).parents[1]
    modules = sorted({line.split()[0] for line in LISTING.read_text().splitlines()})
    state = digest(str(root), sys.version, version("numba"), source_digest(*modules))
    folder = cache_folder()
    return folder and folder / f"semikhorn-{state}.nbi"


def main(turn: int, turns: int) -> None:
    for line in LISTING.read_text().splitlines()[::-1][turn::turns]:
        with suppress(Exception):
            kernel, types = kernel_of(line)
            kernel.compile(types)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
