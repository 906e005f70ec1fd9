import os
import subprocess
import sys

import psutil
import pytest

from semikhorn_actors.machine import worker_stub
from semikhorn_actors.machine.fork_server import fork_server

WORKER = """
import argparse, os, sys, time
parser = argparse.ArgumentParser()
parser.add_argument("--sleep", type=float)
seconds = parser.parse_args().sleep
print(os.getpid(), "wave" in sys.modules, os.environ["OWN"], flush=True)
time.sleep(seconds)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_a_worker_is_forked_with_its_imports_and_ends_with_its_stub_or_is_left_to_ray(tmp_path_factory):
    folder = tmp_path_factory.mktemp("n")
    (folder / "worker.py").write_text(WORKER)
    (folder / "usual.py").write_text("import sys; print('usual', *sys.argv[2:])")

    def start(*flags):
        command = [sys.executable, worker_stub.__file__, folder / "worker.py", *flags]
        environment = {worker_stub.FORK_SERVER: str(folder / "forks"), worker_stub.USUAL: str(folder / "usual.py")}
        return subprocess.Popen(command, env=os.environ | environment | {"OWN": "x"}, stdout=subprocess.PIPE, text=True)

    with fork_server(str(folder), ["wave"]):
        with start("--sleep=60", "--language=PYTHON") as stub:
            pid, *seen = stub.stdout.readline().split()
            worker = psutil.Process(int(pid))
            assert seen == ["True", "x"] and worker.pid != stub.pid
            stub.kill()
        worker.wait(20)
        assert "usual" not in start("--sleep=0").communicate()[0]
        assert start("--novel").communicate()[0] == "usual --novel\n"
    assert start("--sleep=0").communicate()[0] == "usual --sleep=0\n"
