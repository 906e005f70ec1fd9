"""Run the real command in its own process, and catch it at a chosen task."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

needs_proc = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs /proc")


class Command:
    def __init__(self, *arguments, env=None):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "semikhorn_dist", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | (env or {}),
            start_new_session=True,
        )

    def ends(self, code=0):
        """Wait for this exit code, and return standard error."""
        try:
            self.output, errors = self.process.communicate(timeout=300)
        finally:
            self.process.kill()
        assert self.process.returncode == code, errors
        assert "Traceback" not in errors
        return errors

    def fails(self, code):
        """Wait for this exit code, and return the one message."""
        (message,) = (line for line in self.ends(code).splitlines() if line.startswith("Error: "))
        return message

    def until(self, condition):
        deadline = time.monotonic() + 240
        while not (found := condition()):
            assert self.process.poll() is None, self.process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return found


class Gate:
    """Holds an actor inside a task: a pipe stands where it looks for an earlier copy of its block."""

    def __init__(self, command, run, key):
        self._command = command
        command.until((run / "store.zarr" / "zarr.json").exists)
        self._path = run / "store.zarr" / key.replace("/", ".") / "zarr.json"
        self._path.parent.mkdir()
        os.mkfifo(self._path)
        self._pipe = os.open(self._path, os.O_RDWR)

    def caught(self):
        """Wait for the actor, and return its process. Whoever takes up the task next will find no gate."""
        actor = self._command.until(self._reader)
        self._path.unlink()
        return actor

    def open(self):
        os.close(self._pipe)

    def _reader(self):
        for process in psutil.process_iter(["name"]):
            with suppress(OSError):
                if process.info["name"].startswith("ray::") and any(
                    link.readlink() == self._path for link in Path(f"/proc/{process.pid}/fd").iterdir()
                ):
                    return process
        return None


def summary_of(run):
    return json.loads((run / "summary.json").read_text())


def finished_blocks(run):
    """When each finished block was written."""
    marks = (run / "store.zarr").glob("*-*/zarr.json")
    return {mark.parent.name: mark.stat().st_mtime_ns for mark in marks if mark.is_file()}


def living(processes):
    found = []
    for process in processes:
        with suppress(psutil.Error):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found
