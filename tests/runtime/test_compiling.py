import errno
import importlib
import logging
import sys
from unittest import mock

import pytest
from numba.core import caching

from melodyhmm.runtime import compiling


def doubled(value):
    return 2 * value


@pytest.fixture(autouse=True)
def own_kernels(tmp_path, monkeypatch):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))


def test_kernels_are_kept_and_a_damaged_one_is_compiled_again(tmp_path):
    def hits():
        """Make and call the kernel, and count how often it was loaded from the cache."""
        compiled = compiling.kernel()(doubled)
        assert compiled(2) == 4
        return sum(compiled.stats.cache_hits.values())

    assert [hits(), hits()] == [0, 1]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:30])
    assert [hits(), hits()] == [0, 1]


@pytest.mark.parametrize("step", ["tempfile.TemporaryFile", "numba.core.caching.IndexDataCacheFile._open_for_write"])
def test_a_cache_that_cannot_be_written_is_done_without(step, tmp_path):
    with mock.patch(step, side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert compiling.kernel()(doubled)(2) == 4
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize("gone", ["FunctionCache", "IndexDataCacheFile.__init__"])
def test_a_numba_without_the_private_names_compiles_and_says_why(gone, tmp_path, monkeypatch, caplog):
    if gone == "FunctionCache":
        monkeypatch.delattr(caching, gone)
    else:
        monkeypatch.setattr(caching.IndexDataCacheFile, "__init__", lambda *_, **__: None)
    monkeypatch.setattr(compiling, "_notice", compiling._Notice())
    monkeypatch.setattr(compiling, "_NOTICEABLE_SECONDS", -1)
    with caplog.at_level(logging.INFO, "melodyhmm"):
        assert compiling.kernel()(doubled)(2) == 4
    assert "install an earlier numba" in caplog.text
    assert not list(tmp_path.rglob("*.nb?"))


def test_a_long_compilation_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(compiling, "_notice", compiling._Notice())
    monkeypatch.setattr(compiling, "_NOTICEABLE_SECONDS", 0)
    with caplog.at_level(logging.INFO, "melodyhmm"):
        assert [compiling.kernel()(doubled)(value) for value in (1, 1.5, 2j)] == [2, 3, 4j]
    assert caplog.text.count("compiling kernels") == 1


@pytest.mark.parametrize("change", [("value + 1", "value + 11"), ("STEP = 2", "STEP = 12")])
def test_a_change_in_another_file_reaches_a_kept_kernel(change, tmp_path, monkeypatch):
    """The kernel ``outer`` uses a kernel and a constant of ``inner.py``, and only that file changes."""
    head = "from melodyhmm.runtime.compiling import kernel\n"
    inner = head + "STEP = 2\n@kernel()\ndef inner(value): return value + 1"
    outer = head + "from own.inner import STEP, inner\n@kernel()\ndef outer(value): return inner(value) + STEP"
    (tmp_path / "own").mkdir()
    (tmp_path / "own/outer.py").write_text(outer)
    monkeypatch.syspath_prepend(tmp_path)

    def result(source):
        """Import both files afresh, and give the outer kernel's result and its number of loads from the cache."""
        (tmp_path / "own/inner.py").write_text(source)
        compiling._source_digest.cache_clear()
        for name in ("own", "own.inner", "own.outer"):
            sys.modules.pop(name, None)
        compiled = importlib.import_module("own.outer").outer
        return compiled(0), sum(compiled.stats.cache_hits.values())

    assert result(inner) == (3, 0)
    assert result(inner) == (3, 1)
    assert result(inner.replace(*change)) == (13, 0)
