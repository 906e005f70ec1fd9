"""The CPUs and the memory that this process may use, which in a container or a batch job are not the host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_ROOT = Path("/")


def usable_cpus(root: Path = _ROOT) -> int:
    """The lowest of the CPU affinity and the control groups' quotas."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                counts.append(math.ceil(quota / period))
    return min(count for count in counts if count > 0)


def free_memory(root: Path = _ROOT) -> int:
    """The bytes that the host, the control groups and Slurm all leave."""
    free = [psutil.virtual_memory().available]
    for group in _control_groups(root, "memory"):
        for limit, used, prefix in (("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_")):
            with suppress(OSError, ValueError):
                most, taken = (int((group / f"memory.{name}").read_text()) for name in (limit, used))
                counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                # Cached files count as used, but give way.
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                free.append(most - taken + cached)
    if granted := _slurm_bytes():
        free.append(granted - psutil.Process().memory_info().rss)
    return max(0, min(free))


def _slurm_bytes() -> int:
    """Slurm can also enforce a job's limit without control groups. 0 means none."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, in version 1 and in version 2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / each for each in (group, *group.parents))
