import json
import math
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest

import melodyhmm
from melodyhmm.evaluation.judging import Place, judge
from melodyhmm.tasks.evaluate import _timed

pytestmark = pytest.mark.slow


def test_a_place_is_claimed_once_and_a_near_variant_counts_neither_way():
    hits = [
        SimpleNamespace(file=file, start=start, end=start + 2)
        for file, start in (("a", 10), ("a", 0.5), ("a", 0), ("b", 0))
    ]
    assert judge(hits, [Place("a", 0, 2, True), Place("a", 10, 12, False)]) == ([True, False, False], 1)
    assert judge(hits, [Place("b", 0, math.inf, True)]) == ([False, True], 1)


def test_real_recordings_and_the_independent_scorer(shared, tmp_path):
    folder, settings = shared / "sets/quartet", {"model": "vdhmm"}
    (tmp_path / "hits.json").write_text(
        json.dumps(melodyhmm.search(folder / "queries", folder / "audio", top=100, **settings).to_dict())
    )
    scored = json.loads(
        subprocess.check_output([sys.executable, "-B", shared / "tools/score.py", folder, tmp_path / "hits.json"])
    )
    figures = melodyhmm.evaluate(folder, **settings)
    assert {name: figures[name] for name in scored} == scored
    # One query of the thirty is worth 0.03, and a refit may cost that. The figure itself is the benchmarks' to measure.
    assert melodyhmm.evaluate(folder)["map"] >= 0.9


def test_compiling_is_not_counted_as_searching():
    times = {}
    with _timed(times, "search_seconds"):
        numba.njit(lambda x: x + 1)(1)
    assert times["compile_seconds"] > times["search_seconds"]
