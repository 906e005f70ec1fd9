"""Start an embedded Ray that stays on this machine, or join a cluster."""

import logging
import os
import secrets
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

from semikhorn_actors.machine.environment import variables
from semikhorn_actors.machine.fork_server import fork_server
from semikhorn_actors.machine.limits import usable_cpus
from semikhorn_dist.errors import InputError, RunError

REAL_HOME = "SEMIKHORN_REAL_HOME"
_CONNECT_SECONDS = 10
_OBJECT_STORE_BYTES = 100 * 2**20
_TOKEN = secrets.token_hex(32)
"""The embedded Ray's authentication token. There is one for the whole process, since Ray reads it only once."""


def embedded_environment(home: Path) -> dict[str, str]:
    """The variables under which Ray's processes listen on loopback only and contact nothing.

    Ray's head asks cloud metadata addresses who hosts it, even with usage reports off, unless its HOME
    holds a cluster description. So it gets a HOME of its own, with one.
    """
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    return {
        "HOME": str(home),
        REAL_HOME: str(Path.home()),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        # At Ray's own priority for workers, any other busy program all but stops a run.
        "RAY_worker_niceness": "0",
        # Other users of the machine can reach loopback too.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _TOKEN,
    }


def check_confinable() -> None:
    """Refuse to start an embedded Ray that :func:`embedded_environment` could not confine to this machine."""
    with variables({"HOME": "/elsewhere"}):
        moved = os.path.expanduser("~") == "/elsewhere"  # noqa: PTH111, as this is what Ray calls
    if not moved:
        reason = "on this system it cannot be kept from probing cloud metadata addresses"
    elif "ray" in sys.modules and sys.modules["ray"]._private.ray_constants.ENABLE_RAY_CLUSTER:
        reason = "it was imported before it could be confined to this machine"
    else:
        return
    raise RunError(f"Ray is not started, since {reason}. Give --no-ray, or a cluster's --address.")


@contextmanager
def ray_session(address: str | None, preloaded: Sequence[str] = ()) -> Iterator[None]:
    """Join the cluster at ``address``, or else start an embedded Ray, for the duration of this context.

    ``preloaded`` names modules that all workers of an embedded Ray will need, which are then imported once.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        raise RunError(
            "This process has a Ray of its own, which is left alone. Run the command in another, or give --no-ray."
        )
    with _joined(address) if address else _embedded(preloaded):
        yield


@contextmanager
def _embedded(preloaded: Sequence[str]) -> Iterator[None]:
    check_confinable()
    # Ray's sockets live here, and their paths may not be much over 100 bytes long.
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp"
    scratch = tempfile.mkdtemp(prefix="skh", dir=parent)
    environment = embedded_environment(Path(scratch))
    with (
        _cleaned_up(scratch) as hand_over,
        variables({name: value for name, value in environment.items() if name != "HOME"}),
        fork_server(scratch, preloaded),
    ):
        import ray

        try:
            with variables(environment):
                ray.init(
                    address="local",
                    include_dashboard=False,
                    num_cpus=usable_cpus(),
                    object_store_memory=_OBJECT_STORE_BYTES,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    _temp_dir=scratch,
                )
            hand_over()
            yield
        finally:
            hand_over()
            ray.shutdown()


@contextmanager
def _cleaned_up(scratch: str) -> Iterator[Callable[[], None]]:
    """Start the clean-up process. Yield a function that tells it of the child processes started since, to end later."""
    command = [sys.executable, "-P", "-m", "semikhorn_actors.machine.clean_up", scratch]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True) as cleaner:
        others = set(psutil.Process().children(recursive=True))

        def hand_over() -> None:
            for process in set(psutil.Process().children(recursive=True)) - others:
                print(process.pid, file=cleaner.stdin, flush=True)

        try:
            yield hand_over
        finally:
            cleaner.communicate()


@contextmanager
def _joined(address: str) -> Iterator[None]:
    if address != "auto":
        _knock(address)
    with variables({"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}):
        import ray

        try:
            ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
        except ray.exceptions.AuthenticationError as error:
            raise InputError(
                f"The Ray cluster at {address} wants another token. Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN or "
                "RAY_AUTH_TOKEN_PATH to the cluster's token."
            ) from error
        except (ConnectionError, RuntimeError, ValueError) as error:
            raise RunError(f"Cannot join the Ray cluster at {address}: {error}") from error
        try:
            yield
        finally:
            ray.shutdown()


def _knock(address: str) -> None:
    """Check that something listens at the address. Ray would keep trying a dead one for many minutes."""
    host, _, port = address.rpartition(":")
    if not host or "://" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"The address is {address!r}, but must be the head's HOST:PORT, or 'auto' on a cluster node.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except OSError as error:
        raise RunError(
            f"Nothing answers at {address} ({error}). Check the address, and that the head is up."
        ) from error
