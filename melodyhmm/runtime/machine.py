"""Finding the cores and memory that this process may use, and whether a path is on a local disk.

Containers and batch systems limit cores and memory with Linux's control groups (cgroups), in version 1 or 2.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_LOCAL_FILE_SYSTEMS = frozenset(
    {
        *("bcachefs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "squashfs", "tmpfs", "xfs"),  # Linux
        *("apfs", "hfs", "ufs", "zfs"),  # macOS and BSD
        *("exfat", "ntfs", "ntfs3", "refs", "vfat"),  # Windows
    }
)
# The files of a control group that hold its quota of CPU time and then the quota's period, in versions 2 and 1.
_CPU_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
_MEMORY_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
_THIS_PROCESS = Path("/proc/self")


def usable_cores(process: Path = _THIS_PROCESS) -> int:
    """Count the cores that this process may use, by its affinity and by the CPU quotas of its control groups.

    Args:
        process: The process's folder under ``/proc``, which says what groups it is in.
    """
    # `loky.cpu_count` (3.7) reads only the group at the top of /sys/fs/cgroup. That is right inside a container, but
    # it misses a quota on a nested group, as a systemd unit or a batch job has, and would give a worker for every
    # core of the machine. tests/runtime/test_machine.py has such cases.
    limits = [_cores_by_affinity()]
    for group in _control_groups("cpu", process):
        limits.extend(_cores_by_quota(group))
    return min(limits)


def _cores_by_affinity() -> int:
    """Count the cores that this process may be scheduled on, or all of them where the system does not say."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _cores_by_quota(group: Path) -> Iterator[int]:
    """Yield a control group's quota of CPU time, rounded up to whole cores, if the group has one."""
    for file_names in _CPU_QUOTA_FILES:
        with suppress(OSError, ValueError):  # no limit reads "max" in version 2, and -1 in version 1
            text = " ".join((group / name).read_text() for name in file_names)
            quota, period = map(int, text.split())
            if quota > 0:
                yield math.ceil(quota / period)


def usable_bytes(process: Path = _THIS_PROCESS) -> int:
    """Return the memory that this process may use: the machine's, or the lowest limit of its control groups."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory", process):
        for name in _MEMORY_LIMIT_FILES:
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def _control_groups(controller: str, process: Path) -> Iterator[Path]:
    """Yield the folders of the process's control group and of all groups above it, since the limit of each holds.

    ``controller`` is ``"cpu"`` or ``"memory"``. See cgroups(7), and proc(5) for the fields of ``mountinfo``.
    """
    with suppress(OSError, ValueError):
        memberships = _memberships(process)
        for line in (process / "mountinfo").read_text().splitlines():
            mount_fields, _, file_system_fields = line.partition(" - ")
            mounted_group, mount_point = mount_fields.split()[3:5]
            file_system, *_, options = file_system_fields.split()
            if file_system == "cgroup2":
                own_group = memberships.get("")
            elif file_system == "cgroup" and controller in options.split(","):
                own_group = memberships.get(controller)
            else:
                continue
            if own_group is None:
                continue
            # A container mounts only its own part of the hierarchy.
            below_mount = own_group.relative_to(mounted_group) if own_group.is_relative_to(mounted_group) else Path()
            for group in (below_mount, *below_mount.parents):
                yield mount_point / group


def _memberships(process: Path) -> dict[str, Path]:
    """Read which group the process is in for each controller. Version 2 has one group, under the empty name."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        for controller in controllers.split(","):
            groups[controller] = Path(group)
    return groups


def is_on_a_local_disk(path: Path) -> bool:
    """Check whether ``path`` lies on a disk of this machine. An unknown kind of file system counts as a network's."""
    try:
        real_path = Path(os.path.realpath(path))
        disks = [disk for disk in psutil.disk_partitions(all=True) if real_path.is_relative_to(disk.mountpoint)]
    except OSError:
        return False
    if not disks:
        return False
    # The innermost mount counts, and of several at one point, the last.
    disk = max(reversed(disks), key=lambda disk: len(disk.mountpoint))
    return disk.fstype.lower() in _LOCAL_FILE_SYSTEMS and "remote" not in disk.opts.split(",")
