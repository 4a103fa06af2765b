"""What this process may use of its machine, which a container or a batch system limits with control groups."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_LOCAL_DISKS = {"apfs", "bcachefs", "btrfs", "exfat", "ext2", "ext3", "ext4", "f2fs", "hfs", "ntfs", "ntfs3"}
_LOCAL_DISKS |= {"overlay", "refs", "squashfs", "tmpfs", "ufs", "vfat", "xfs", "zfs"}
_OWN = Path("/proc/self")


def usable_cores(process: Path = _OWN) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu", process):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no limit reads "max" in version 2, and -1 in version 1
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                limits += [math.ceil(quota / period)] if quota > 0 else []
    return min(limits)


def usable_bytes(process: Path = _OWN) -> int:
    limits = [psutil.virtual_memory().total]
    for group in _groups("memory", process):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def _groups(controller: str, process: Path) -> Iterator[Path]:
    """The folders of the process's group and of all above it, since the limit of each holds. See cgroups(7)."""
    with suppress(OSError, ValueError):
        memberships = (line.split(":", 2) for line in (process / "cgroup").read_text().splitlines())
        paths = {name: Path(path) for _, names, path in memberships for name in names.split(",")}
        for line in (process / "mountinfo").read_text().splitlines():
            (*_, root, mounted), (kind, *_, options) = line.split()[:5], line.partition(" - ")[2].split()
            is_ours = kind == "cgroup2" or (kind == "cgroup" and controller in options.split(","))
            if is_ours and (path := paths.get(controller if kind == "cgroup" else "")):
                inside = path.relative_to(root) if path.is_relative_to(root) else Path()
                yield from (mounted / group for group in (inside, *inside.parents))


def is_on_a_local_disk(path: Path) -> bool:
    """A kind of disk that is not known counts as a network's."""
    with suppress(OSError):
        real = Path(os.path.realpath(path))
        if disks := [disk for disk in psutil.disk_partitions(all=True) if real.is_relative_to(disk.mountpoint)]:
            disk = max(reversed(disks), key=lambda disk: len(disk.mountpoint))
            return disk.fstype.lower() in _LOCAL_DISKS and "remote" not in disk.opts.split(",")
    return False
