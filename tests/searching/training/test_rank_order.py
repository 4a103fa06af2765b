import numpy as np

import melodyhmm
from melodyhmm.config import as_override, build, compose
from tests.sounds import midi_bytes, note_events


def test_the_evolution_strategy_improves_on_poor_values(tmp_path):
    rng = np.random.default_rng(0)
    for number in range(40):
        (tmp_path / f"{number}.mid").write_bytes(
            midi_bytes(note_events(rng.integers(60, 68, 40).tolist(), rng.choice([0.2, 0.4], 40)))
        )
    sizes = {"trainer.excerpts": 10, "trainer.copies": 2, "trainer.generations": 4, "trainer.notes": 12}
    tuned = melodyhmm.train(tmp_path, model="rank_order", **sizes, **{"model.pitch_tolerance": 3})
    assert tuned.report.curves["best"][-1] > tuned.report.curves["best"][0] + 0.1
    tuned.save(tmp_path / "tuned.safetensors")
    model = build(
        compose("search", ["model=rank_order", as_override("model.weights", tmp_path / "tuned.safetensors")]), "model"
    )
    assert model.pitch_tolerance == tuned.report.figures["pitch_tolerance"] < 3
    assert model.distance_penalty == tuned.report.figures["distance_penalty"] < 1
