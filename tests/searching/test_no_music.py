"""No model finds a tune in a recording that has no music, however long the tune is."""

import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.typed import name_pitch
from tests.sounds import RATE, babble, random_tune, tone, write_wav

pytestmark = pytest.mark.slow

MODELS = ["auto", "tempo_varying", "vdhmm", "note_alignment", "note_hmm", "rank_order"]
STRICT_FAULT = "its null model was fitted on music alone, and five notes match the glides of speech"
NOTE_COUNTS = [5, 12, 32, 60, 500]
SECONDS = 40


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("no-music")
    rng = np.random.default_rng(0)
    sounds = {
        "silence": np.zeros(SECONDS * RATE),
        "noise": rng.normal(0, 0.1, SECONDS * RATE),
        "drone": (tone([45], [SECONDS], 0, 0) + tone([52], [SECONDS], 0, 0)) / 2,
        "speech": babble(rng, SECONDS),
    }
    return [write_wav(folder / f"{name}.wav", samples) for name, samples in sounds.items()]


def tune_that_fits(rng, count):
    pitches, seconds = random_tune(rng, count)
    seconds = np.multiply(seconds, min(1, 0.9 * SECONDS / sum(seconds)))
    notes = [f"{name_pitch(pitch)}:{length:.3f}" for pitch, length in zip(pitches, seconds, strict=True)]
    return " ".join(["bpm=60", *notes])


@pytest.mark.parametrize(
    "model", [*MODELS, pytest.param("vdhmm_strict", marks=pytest.mark.xfail(reason=STRICT_FAULT, strict=True))]
)
def test_no_length_of_query_gets_a_match(model, recordings):
    rng = np.random.default_rng(0)
    queries = [tune_that_fits(rng, count) for count in NOTE_COUNTS]
    for recording in recordings:
        hits = melodyhmm.search(queries, recording, top=1, model=model)
        assert len(hits.queries) == len(queries)
        assert [(recording.stem, len(hit.notes), hit.chance) for hit in hits if hit.match] == []
