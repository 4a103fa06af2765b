from types import SimpleNamespace

import pytest

from melodyhmm.runtime import machine

# Each is the text of /proc/self/cgroup, and the end of a line of /proc/self/mountinfo.
VERSION_2 = "0::/slurm/job/step", "/ {}/all rw - cgroup2 cgroup2 rw"
VERSION_1 = (
    "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job/step",
    "/ {}/all rw shared:1 - cgroup cgroup rw,cpu,memory",
)
DOCKER = "4:memory,cpu:/docker/abc", "/docker/abc {}/all ro - cgroup cgroup rw,cpu,memory"
LIMITS_1 = {"cpu.cfs_quota_us": "250000", "cpu.cfs_period_us": "100000", "memory.limit_in_bytes": "4096"}


@pytest.mark.parametrize(
    ("membership", "mount", "group", "files", "unlimited"),
    [
        (*VERSION_2, "slurm/job", {"cpu.max": "250000 100000", "memory.max": "4096"}, {"cpu.max": "max 100000"}),
        (*VERSION_1, "slurm/job", LIMITS_1, LIMITS_1 | {"cpu.cfs_quota_us": "-1", "memory.limit_in_bytes": "9" * 18}),
        (*DOCKER, "", LIMITS_1, {}),
    ],
)
def test_the_limit_of_any_group_above_holds(membership, mount, group, files, unlimited, tmp_path, monkeypatch):
    """The limits in ``files`` are on the group above the process's own, whose ``unlimited`` files set none."""
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.usable_cores(tmp_path) == 64
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {mount.format(tmp_path)}")
    step = tmp_path / "all" / group / "step"
    step.mkdir(parents=True)
    for folder, texts in ((step.parent, files), (step, unlimited)):
        for name, text in texts.items():
            (folder / name).write_text(text + "\n")
    assert machine.usable_cores(tmp_path) == 3
    assert machine.usable_bytes(tmp_path) == 4096


def test_the_innermost_disk_counts(tmp_path, monkeypatch):
    kinds = {tmp_path: "ext4", tmp_path / "shared": "nfs4", tmp_path / "shared/own": "xfs"}
    disks = [SimpleNamespace(mountpoint=str(path), fstype=kind, opts="rw") for path, kind in kinds.items()]
    monkeypatch.setattr(machine.psutil, "disk_partitions", lambda all: disks)
    assert [machine.is_on_a_local_disk(path / "index") for path in kinds] == [True, False, True]
