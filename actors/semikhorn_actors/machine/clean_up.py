"""A small process that clears up after an embedded Ray, however its driver ends.

It reads process ids from standard input. When that closes, which the driver's death also does, it ends
those processes and removes the folder named by its argument.
"""

import shutil
import sys
import time
from contextlib import suppress

import psutil


def main() -> None:
    watched = []
    for line in sys.stdin:
        with suppress(psutil.Error):
            watched.append(psutil.Process(int(line)))
    for process in watched:
        # psutil notices if the id has since been reused by another process, and leaves that process alone.
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 5
    while any(map(_lives, watched)) and time.monotonic() < deadline:
        time.sleep(0.02)
    shutil.rmtree(sys.argv[1], ignore_errors=True)


def _lives(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    main()
