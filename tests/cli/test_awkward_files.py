"""One tune in about a hundred forms, through the command line."""

import json
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def best_hits(cli, by, *arguments):
    status, out, _ = cli("search", *arguments, "format=json", "top=500")
    result = json.loads(out)
    assert (status, result["skipped"]) == (0, [])
    return {Path(hit[by]).name: hit for hit in reversed(result["hits"])}


@pytest.mark.parametrize("folder", ["audio", "partial", "midi"])
def test_every_usable_file_gives_the_clean_hit(cli, shared, folder):
    inputs = shared / "inputs"
    query, collection = (
        (inputs / "midi", inputs / "clean.wav") if folder == "midi" else (inputs / "clean.mid", inputs / folder)
    )
    (clean,) = best_hits(cli, "file", f"query={inputs / 'clean.mid'}", f"collection={inputs / 'clean.wav'}").values()
    hits = best_hits(cli, "query" if folder == "midi" else "file", f"query={query}", f"collection={collection}")
    assert (clean["start"], clean["end"]) == pytest.approx((1.0, 4.2), abs=0.1)
    for path in (inputs / folder).iterdir():
        assert (hits[path.name]["start"], hits[path.name]["end"]) == pytest.approx(
            (clean["start"], clean["end"]), abs=0.15
        ), path.name


def test_every_unusable_file_is_refused_in_one_line(cli, shared):
    inputs = shared / "inputs"
    for path in (inputs / "refuse").iterdir():
        query, collection = (path, inputs / "clean.wav") if path.suffix == ".mid" else (inputs / "clean.mid", path)
        status, out, err = cli("search", f"query={query}", f"collection={collection}")
        assert (status, out, err.count("\n"), path.name in err) == (2, "", 1, True)
