import os
import subprocess
import sys

import pytest

from melodyhmm.io.files import write_atomically
from melodyhmm.io.scratch import scratch_beside


@pytest.mark.parametrize(("step", "left"), [("fsync", 0 if hasattr(os, "O_TMPFILE") else 1), ("replace", 1)])
def test_a_killed_writer_leaves_nothing_for_long(step, left, tmp_path):
    (target := tmp_path / "model").write_bytes(b"old")
    code = f"import os, sys, melodyhmm.io.files as files; os.{step} = lambda *_: os._exit(9)"
    code += "; files.write_atomically(sys.argv[1], b'new')"
    assert subprocess.run([sys.executable, "-c", code, target]).returncode == 9
    assert (target.read_bytes(), len(list(tmp_path.glob(".*")))) == (b"old", left)
    (running := scratch_beside(target)).touch()
    (foreign := tmp_path / ".notes.tmp").touch()
    os.utime(foreign, (0, 0))
    write_atomically(target, b"new")
    assert set(tmp_path.iterdir()) == {target, running, foreign}
