"""A stub that an embedded Ray starts in place of a worker. It has the fork server fork one, and ends when that does.

Ray runs this file with a worker's command line. It imports next to nothing. If the fork server does not answer, or the
worker does not understand the command line, it hands over to Ray's own script.
"""

import json
import os
import socket
import sys
from contextlib import suppress

FORK_SERVER, USUAL = "SEMIKHORN_FORK_SERVER", "SEMIKHORN_USUAL_WORKER"
"""The variables that hold the paths of the fork server's socket and of Ray's own script."""
BORN, REFUSED = b"+", b"-"


def main() -> None:
    # Only Ray's own script understands the flag --language.
    command = [word for word in sys.argv[1:] if word != "--language=PYTHON"]
    with suppress(OSError), socket.socket(socket.AF_UNIX) as line:
        line.connect(os.environ[FORK_SERVER])
        socket.send_fds(line, [b" "], [1, 2])
        line.sendall(json.dumps([command, dict(os.environ)]).encode() + b"\n")
        if line.recv(1) == BORN and line.recv(1) != REFUSED:
            return
    os.execv(sys.executable, [sys.executable, os.environ[USUAL], *sys.argv[1:]])


if __name__ == "__main__":
    main()
