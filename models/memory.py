"""How much more memory this process can take."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_RESERVED = 400 * 2**20  # of address space, that libraries and threads claim without filling it
_CGROUP_FILES = {  # by controller, in versions 2 and 1: the limit, the use, and the prefix in memory.stat
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def memory_at_hand() -> tuple[float, str]:
    """In bytes, with what sets that: the machine, the cgroup of a container or a job, or a `ulimit`."""
    room = {"free on this machine": float(psutil.virtual_memory().available)}
    room["left under the limit of this container or job"] = _room_in_cgroups()
    if hasattr(psutil, "RLIMIT_AS"):  # on Linux
        process = psutil.Process()
        used = process.memory_info()
        for flag, resource, size in (("v", psutil.RLIMIT_AS, used.vms), ("d", psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                room[f"left under ulimit -{flag}"] = limit - size - _RESERVED
    cause = min(room, key=room.__getitem__)
    return max(room[cause], 0), cause


def _room_in_cgroups() -> float:
    """The least in this process's cgroup and in those above it. Cached files give way, so they count as room.

    `distributed.system.memory_limit` would not do. It reads only the root of the cgroups, so it misses the limit of a
    Slurm job or a systemd service, and it does not say how much is in use. Importing it also takes about 0.17 s.
    """
    room = math.inf
    if not OWN_CGROUPS.exists():
        return room
    for line in OWN_CGROUPS.read_text().splitlines():
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        (limit, use, prefix), own = _CGROUP_FILES[controller], Path(path.lstrip("/"))
        for folder in (CGROUPS / controller / group for group in (own, *own.parents)):
            with suppress(OSError, ValueError):  # it has no such files, or its limit is "max"
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                with suppress(OSError):
                    stat = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                    free += sum(int(stat.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                room = min(room, free)
    return room
