"""The CPUs and the memory that this process may use, which in a container or a batch job are not the host's."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_ROOT = Path("/")


def usable_cpus(root: Path = _ROOT) -> int:
    """Return the number of usable CPUs: the lowest of the CPU affinity and the control groups' quotas."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                counts.append(math.ceil(quota / period))
    return min(count for count in counts if count > 0)


def free_memory(root: Path = _ROOT) -> int:
    """Return the free memory in bytes: the least of what the host, the control groups and Slurm allow."""
    free = [psutil.virtual_memory().available]
    for group in _control_groups(root, "memory"):
        for limit, used, prefix in (("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "total_")):
            with suppress(OSError, ValueError):
                most, taken = (int((group / f"memory.{name}").read_text()) for name in (limit, used))
                counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                # The page cache counts as used, but the kernel can reclaim it.
                cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                free.append(most - taken + cached)
    if granted := _slurm_bytes():
        free.append(granted - psutil.Process().memory_info().rss)
    return max(0, min(free))


def _slurm_bytes() -> int:
    """Return the Slurm job's memory limit, or 0 for none. Slurm can enforce it without control groups."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and its ancestors, for cgroups version 1 and 2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / each for each in (group, *group.parents))
