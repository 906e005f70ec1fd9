"""cluster.yaml under a real `ray up`, on a head and two workers. Run as root by `make test-cluster`.

The steps share one cluster, and follow one another.
"""

import json
import os
import shlex
import sys
import time

import numpy as np
import pytest
import s3fs
import yaml

from semikhorn_dist import SemiKhorn
from tests.hosts.hosts import ADDRESSES, CHECKOUT, HOME, Host, build_bridge, output_of
from tests.support import read_positions, save_table, small_scene

NODES = ("head", "worker-1", "worker-2")
S3 = f"http://{ADDRESSES['head']}:9000"
ENVIRONMENT = f"""
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
export AWS_ENDPOINT_URL={S3} AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test AWS_EC2_METADATA_DISABLED=true
export PYTHONPATH=~/semikhorn:~/semikhorn/actors
"""
# The hosts must round as this process does, which fits the charts that theirs are compared with.
ENVIRONMENT += "".join(f"export {k}={shlex.quote(v)}\n" for k, v in os.environ.items() if k.startswith("OPENBLAS_"))
LEFT_OUT = ("ray stop", "-m venv", "pip install")


def cluster_file():
    """The file as it stands, but for the lines that stop Ray or install packages."""
    config = yaml.safe_load((CHECKOUT / "cluster.yaml").read_text())
    for key in (key for key in config if key.endswith("_commands")):
        config[key] = [line for line in config[key] if not any(words in line for words in LEFT_OUT)]
        assert config[key], "Ray would fill in its own commands"
    return yaml.safe_dump(config)


def until(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Cluster:
    def __init__(self, hosts):
        self.hosts, self.desk, self.head = hosts, hosts["desk"], hosts["head"]
        self.csi, self.anchors, _ = small_scene(walls=2)
        self.desk.run("ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/semikhorn")
        for host in hosts.values():
            (host.home / ".bashrc").write_text(ENVIRONMENT)
            (host.home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
            (host.home / "semikhorn-env").symlink_to(sys.prefix)
            (host.home / ".ssh/authorized_keys").write_bytes((self.desk.home / ".ssh/semikhorn.pub").read_bytes())
        for station, name in enumerate(NODES):
            (hosts[name].home / "stations.json").write_text(json.dumps({f"station:{station}": 1}))
            np.savez(hosts[name].disk / f"data/csi-{station}.npz", csi=self.csi[:, [station]])
        save_table(self.head.home / "anchors.csv", self.anchors.samples, self.anchors.positions)
        (self.desk.home / "cluster.yaml").write_text(cluster_file())
        self.head.start("~/semikhorn-env/bin/moto_server --host 0.0.0.0 --port 9000 > s3.log 2>&1")
        until(lambda: (log := self.head.home / "s3.log").exists() and "Running on" in log.read_text())
        self.s3 = s3fs.S3FileSystem(endpoint_url=S3, key="test", secret="test", use_listings_cache=False)
        self.s3.mkdir("charts")

    def ray(self, words):
        return self.desk.start(f"cd /mnt/checkout && ~/semikhorn-env/bin/ray {words}")

    def run(self, name, flags):
        data = "'/mnt/data/csi-{station}.npz' --station-files 3 --anchors anchors.csv"
        command = f"semikhorn run {data} --out runs/{name} --store s3://charts/{name} --address auto {flags}"
        return self.ray(f'exec {HOME}/cluster.yaml "{command}"')

    def assert_charted(self, name, stations):
        run = self.head.home / "runs" / name
        expected = SemiKhorn().fit(self.csi[:, stations], self.anchors).positions_
        np.testing.assert_allclose(read_positions(run / "positions.csv"), expected, atol=1e-6)
        summary = json.loads((run / "summary.json").read_text())
        assert [station["node"] for station in summary["stations"]] == [NODES[number] for number in stations]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    build_bridge()
    folder, hosts = tmp_path_factory.mktemp("hosts"), {}
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
            patch.setenv("no_proxy", "*")
            for name in ADDRESSES:
                hosts[name] = Host(name, folder)
            yield Cluster(hosts)
    finally:
        for host in hosts.values():
            host.end()


def test_ray_up_starts_both_workers_and_a_run_straight_after_it_waits_for_them(cluster):
    output_of(cluster.ray("get-auth-token --generate"))
    output_of(cluster.ray(f"up --yes --disable-usage-stats {HOME}/cluster.yaml"))
    said = output_of(cluster.run("whole", "--station-timeout 400"))
    assert all(f"Placed station {number} on {name} (" in said for number, name in enumerate(NODES))
    cluster.assert_charted("whole", [0, 1, 2])


def test_a_node_that_is_cut_off_in_the_middle_of_a_run_is_left_out(cluster):
    run = cluster.run("cut", "--station-timeout 60 --skip-lost-stations")
    until(lambda: run.poll() is not None or any(".station-2." in name for name in cluster.s3.find("charts/cut")))
    cluster.hosts["worker-2"].cut_off()
    said = output_of(run)
    assert "Placed station 2 on worker-2" in said and "Station 2 was lost and is left out." in said
    cluster.assert_charted("cut", [0, 1])


def test_a_node_that_is_down_at_the_start_is_named_or_left_out(cluster):
    cluster.hosts["worker-2"].end()
    said = output_of(cluster.run("down", "--station-timeout 20"), code=1)
    assert "Error: Station 2 has no node: within 20 s" in said
    said = output_of(cluster.run("down", "--station-timeout 60 --skip-lost-stations"))
    assert "Waiting up to 60 s" in said and "Station 2 was lost and is left out." in said
    cluster.assert_charted("down", [0, 1])
