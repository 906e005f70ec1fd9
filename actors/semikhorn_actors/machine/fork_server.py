"""One process that imports the libraries while an embedded Ray starts, and from which its workers are forked.

Each worker would otherwise spend two seconds on the same imports, which for seven actors is half of a small run.
"""

import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from semikhorn_actors.machine import worker_stub as stub
from semikhorn_actors.machine.environment import variables
from semikhorn_actors.machine.memory import loading_libraries

_SCRIPT = "SETUP_WORKER_FILENAME"


@contextmanager
def fork_server(folder: str, modules: Sequence[str]) -> Iterator[None]:
    """Make a Ray that starts inside this context fork its workers from a process that has imported ``modules``.

    ``folder`` must be closed to other users, since whoever reaches the socket in it can run code.
    """
    # Elsewhere than on Linux, the system's own libraries do not survive a fork.
    if not modules or sys.platform != "linux":
        yield
        return
    path = f"{folder}/forks"
    with socket.create_server(path, family=socket.AF_UNIX) as door:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(door.fileno()), *modules],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=[door.fileno()],
            start_new_session=True,
        )
    with process, ExitStack() as undo:
        undo.callback(process.kill)
        # Ray has no option for the workers' script, so a private constant is patched. A version of Ray without that
        # constant starts its workers as usual.
        constants = import_module("ray._private.ray_constants")
        if usual := getattr(constants, _SCRIPT, None):
            script = Path(str(constants.__file__)).parent / "workers" / usual
            undo.enter_context(variables({stub.FORK_SERVER: path, stub.USUAL: str(script)}))
            undo.callback(setattr, constants, _SCRIPT, usual)
            setattr(constants, _SCRIPT, stub.__file__)
        yield


def main(door: socket.socket, modules: list[str]) -> None:
    with loading_libraries():
        for name in ("ray", *modules):
            import_module(name)
        from semikhorn_dist.numerics.threads import wake_kernels

        wake_kernels()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    # Standard input closes when the driver ends, however it does.
    while sys.stdin not in select.select([sys.stdin, door], [], [])[0]:
        with door.accept()[0] as line:
            if not os.fork():
                door.close()
                return _become_worker(line)


def _become_worker(line: socket.socket) -> None:
    """Turn this forked process into a worker, with the stub's outputs, arguments and environment. It ends with the
    stub.
    """
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number, output in enumerate(socket.recv_fds(line, 1, 2)[1], 1):
        os.dup2(output, number)
        os.close(output)
    sys.argv, environment = json.loads(line.makefile().readline())
    os.environ.update(environment)
    line.sendall(stub.BORN)

    def follow() -> None:
        with suppress(OSError):
            line.recv(1)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except (SystemExit, FileNotFoundError) as error:
        # Argparse exits with 2 on arguments that it does not know. The stub then falls back on Ray's own script.
        if getattr(error, "code", 2) == 2:
            line.sendall(stub.REFUSED)
        raise


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
