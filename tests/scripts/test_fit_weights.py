import json
import shutil
import sys

import numpy as np
import pytest

from melodyhmm.fitted import FITTED_FILE
from scripts import fit_weights
from tests.sounds import EXAMPLES, ROOT, midi_bytes, note_events, random_tune, tone, write_wav


@pytest.fixture
def refit(tmp_path, monkeypatch, capsys):
    """Runs the script on a copy of the weights, and gives the new ones with what it says of them."""
    monkeypatch.setattr(fit_weights, "FITTED_FILE", copy := shutil.copyfile(FITTED_FILE, tmp_path / "fitted.json"))

    def run(group, *paths):
        monkeypatch.setattr(sys, "argv", ["", group, *map(str, paths)])
        fit_weights.main()
        stored, old = json.loads(copy.read_text()), json.loads(FITTED_FILE.read_text())
        assert stored[group].keys() == old[group].keys() and stored == old | {group: stored[group]} != old
        return stored[group], capsys.readouterr().out.splitlines()[-1]

    return run


@pytest.fixture(scope="module")
def hums(tmp_path_factory):
    """Of the first four of twelve tunes."""
    folder, rng = tmp_path_factory.mktemp("hums"), np.random.default_rng(0)
    (folder / "midi").mkdir()
    for number in range(12):
        pitches, seconds = random_tune(rng, 40)
        (folder / f"midi/{number}.mid").write_bytes(midi_bytes(note_events(pitches, seconds)))
        if number < 4:
            write_wav(folder / f"queries/{number}.wav", tone(pitches[:14] + rng.normal(0, 0.2, 14), seconds[:14]))
    (folder / "truth.csv").write_text("query,file\n" + "".join(f"{number},{number}\n" for number in range(4)))
    return folder


def test_singing(refit, hums):
    assert refit("singing", hums)[1].endswith("rank 1.000")


def test_speech(refit):
    weights, _ = refit("speech", ROOT / "tests/fixtures/sentence.ogg", EXAMPLES / "hum.mp3")
    assert weights["glide"] + weights["timbre"] > 0 > weights["bias"]


def test_queries_that_are_in_the_collection_make_their_variants_cost_more(refit, hums, monkeypatch):
    monkeypatch.setattr(fit_weights, "_GRID", [0, 3])
    assert refit("variants", hums / "midi", hums / "queries")[0]["hearing"] == 3
