import numpy as np
import pytest
import torch

import melodyhmm
from melodyhmm.config import as_override, build, compose
from melodyhmm.io.typed import name_pitch
from tests.sounds import PITCHES, RATE, ROOT, SECONDS, TUNE, midi_bytes, note_events, tone, write_wav

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def transcribed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transcribed")
    for number, stretch in enumerate((1.0, 1.2, 1.4)):
        write_wav(folder / f"{number}.wav", tone(stretch=stretch))
        (folder / f"{number}.mid").write_bytes(midi_bytes(note_events(seconds=np.multiply(SECONDS, stretch), start=5)))
    write_wav(folder / "labelled.wav")
    edges = 1 + np.cumsum([0, *SECONDS])
    (folder / "labelled.txt").write_text(
        "".join(f"{a}\t{b}\t{name_pitch(p)}\n" for a, b, p in zip(edges, edges[1:], PITCHES, strict=False))
    )
    write_wav(folder / "untranscribed.wav")
    return folder


@pytest.mark.filterwarnings("error:the data seems")
@pytest.mark.parametrize("features", ["pitch", "fft", "scale"])
def test_the_note_hmm_is_trained_and_used(transcribed, features, tmp_path, caplog):
    settings = {"experiment": "note_spotting", "features": features}
    trained = melodyhmm.train(transcribed, **settings)
    assert trained.report.figures["models"] == ["F#4", "G4", "A4", "B4", "C5", "D5", "rest"]
    assert all(np.diff(curve).min() > -1e-3 for curve in trained.report.curves.values())
    assert "no transcription" in caplog.text
    trained.save(tmp_path / "notes.safetensors")
    settings["model.weights"] = tmp_path / "notes.safetensors"
    hit = melodyhmm.search("G A B D C A F# G", (tone(stretch=1.1), RATE), **settings)[0]
    assert (hit.start, hit.end, hit.transposition) == pytest.approx((1, 4.52, 0), abs=0.15)
    with pytest.raises(melodyhmm.InputError, match="other features"):
        melodyhmm.search(TUNE, (tone(), RATE), **settings | {"features": "fft" if features == "pitch" else "pitch"})


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_weights(version):
    for name, settings in (
        ("note_hmm", {"experiment": "note_spotting", "features": "scale"}),
        ("rank_order", {"model": "rank_order"}),
    ):
        hits = melodyhmm.search(
            TUNE,
            (tone(), RATE),
            **settings,
            **{"model.weights": ROOT / f"tests/fixtures/{name}-v{version}.safetensors"},
        )
        assert hits[0].start == pytest.approx(1, abs=0.15)


def test_weights_keep_their_own_normalisation():
    observed, level = torch.full((2, 3), 255), torch.tensor([1.0, 0.25])
    for version, quiet in ((1, 1.0), (2, 0.5)):
        weights = as_override("model.weights", ROOT / f"tests/fixtures/note_hmm-v{version}.safetensors")
        model = build(compose("search", ["experiment=note_spotting", "features=scale", weights]), "model")
        assert model.bank.observations(observed, level)[:, 0].tolist() == [1, quiet]
