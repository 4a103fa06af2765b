import os
import subprocess
import sys

import pytest

from melodyhmm.io.files import write_atomically
from melodyhmm.io.scratch import scratch_beside


@pytest.mark.parametrize(("step", "left"), [("fsync", 0 if hasattr(os, "O_TMPFILE") else 1), ("replace", 1)])
def test_a_killed_writer_leaves_nothing_for_long(step, left, tmp_path):
    """The next write deletes a dead writer's file, but not a living writer's or another program's."""
    target = tmp_path / "model"
    target.write_bytes(b"old")
    code = f"import os, sys, melodyhmm.io.files as files; os.{step} = lambda *_: os._exit(9)"
    code += "; files.write_atomically(sys.argv[1], b'new')"
    assert subprocess.run([sys.executable, "-c", code, target]).returncode == 9
    assert target.read_bytes() == b"old"
    assert len(list(tmp_path.glob(".*"))) == left

    running = scratch_beside(target)
    running.touch()
    foreign = tmp_path / ".notes.tmp"
    foreign.touch()
    os.utime(foreign, (0, 0))
    write_atomically(target, b"new")
    assert set(tmp_path.iterdir()) == {target, running, foreign}
