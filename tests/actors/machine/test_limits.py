import os

import psutil
import pytest

from semikhorn_actors.machine.limits import free_memory, usable_cpus

SECOND_VERSION = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
    "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
    "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000\n",
    "sys/fs/cgroup/slurm/job_7/cpu.max": "150000 100000\n",
    "sys/fs/cgroup/slurm/job_7/memory.max": "9000\n",
    "sys/fs/cgroup/slurm/job_7/memory.current": "5000\n",
    "sys/fs/cgroup/slurm/job_7/memory.stat": "anon 2000\nactive_file 1000\ninactive_file 2000\n",
}
# A container sees its own group at the top, under the name that the host gives it.
FIRST_VERSION = {
    "proc/self/cgroup": "4:memory:/docker/ab12\n3:cpu,cpuacct:/docker/ab12\n1:name=systemd:/\n",
    "sys/fs/cgroup/cpu,cpuacct/docker/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu,cpuacct/docker/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "200000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "5000\n",
    "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_active_file 1000\ntotal_inactive_file 2000\n",
}


@pytest.fixture(autouse=True)
def eight_cpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)


@pytest.mark.parametrize("files", [FIRST_VERSION, SECOND_VERSION])
def test_the_tightest_control_group_counts_and_cached_files_do_not(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (usable_cpus(tmp_path), free_memory(tmp_path)) == (2, 7000)


def test_without_control_groups_the_affinity_and_slurms_grant_count(tmp_path, monkeypatch):
    assert usable_cpus(tmp_path) == 8
    taken = psutil.Process().memory_info().rss / 2**20
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", str(round(taken / 2) + 100))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert free_memory(tmp_path) / 2**20 == pytest.approx(200, abs=20)
