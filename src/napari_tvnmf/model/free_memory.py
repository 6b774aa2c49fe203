"""How much memory is free for this process, within a container's or a cluster job's limit."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_MIB = 2**20


def free_bytes() -> float:
    """What the machine has free, or less where a limit is nearer. psutil knows of no limits."""
    import psutil

    limit = min([*_group_limits(), *_job_limits()], default=math.inf)
    left = limit - psutil.Process().memory_info().rss
    return max(min(float(psutil.virtual_memory().available), left), 0)


def _group_limits() -> Iterator[float]:
    """Those of the process's control group and of all above it, under cgroup v1 and v2."""
    # In a container, the root is the process's own group, whatever that is called outside.
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text("utf-8").splitlines():
            _, controllers, place = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), place)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # v2 says "max" where there is none
                yield float((_GROUPS / controller / group / name).read_text("ascii"))


def _job_limits() -> Iterator[float]:
    """SLURM's, which it may enforce without a control group. 0 means all of the node."""
    cpus = _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE") or 1
    for megabytes in (_variable("SLURM_MEM_PER_NODE"), _variable("SLURM_MEM_PER_CPU") * cpus):
        if megabytes:
            yield megabytes * _MIB


def _variable(name: str) -> int:
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0
