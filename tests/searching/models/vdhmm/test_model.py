from dataclasses import replace

import numpy as np
import pytest

import melodyhmm
from melodyhmm.align.vdhmm.notes import NoteVDHMM
from melodyhmm.io.typed import parse_notes
from tests.searching.models.built import model
from tests.sounds import PITCHES, RATE, SECONDS, TUNE, curve_part, find, tone


def test_the_worked_example_of_section_4_needs_the_enhanced_viterbi(monkeypatch):
    symbols, lengths = [1, 1, 1, 1, 2, 1, 1, -1, 2], [60, 3, 60, 3, 60, 60, 30, 3, 30, 60]
    part = curve_part(60 + np.cumsum([0, *symbols]), np.multiply(lengths, 0.005), step=0.005)
    melody, strict = parse_notes("C4:.3 D4:.3 E4:.3 F#4:.3 G4:.3 A4:.3", 60), model("vdhmm_strict")
    (found,) = find(strict, melody, [part])
    assert found.notes[:, 2].tolist() == [60, 62, 64, 66, 67, 69]
    assert (found.start, found.end) == pytest.approx((1, 1 + 0.005 * sum(lengths)), abs=0.01)

    tables = NoteVDHMM._summing_model
    monkeypatch.setattr(NoteVDHMM, "_summing_model", lambda own: replace(tables(own), sums=own.kinds < 0))
    assert find(strict, melody, [part]) == []
    assert len(find(strict, melody, [curve_part([60, 62, 64, 66, 67, 69], [0.3] * 6, step=0.005)])) == 1


def test_pruning_keeps_the_occurrence():
    pruned, full = (
        find(model("vdhmm_strict", f"model.pruned={on}"), parse_notes(TUNE), [curve_part(PITCHES, SECONDS)])[0]
        for on in (True, False)
    )
    assert pruned.notes[1:] == pytest.approx(full.notes[1:], abs=0.5)
    assert pruned.notes[1:, 0] == pytest.approx(full.notes[1:, 0], abs=0.03)


def test_the_spotting_preset_bears_a_sharp_player_who_breathes():
    halves = (
        tone(PITCHES[:4], SECONDS[:4], after=0.1, shift=0.45),
        tone(PITCHES[4:], SECONDS[4:], before=0.1, shift=0.45),
    )
    samples = np.concatenate(halves)
    recording = samples + np.random.default_rng(0).normal(0, 0.003, len(samples)), RATE
    hit = melodyhmm.search(TUNE, recording, experiment="melody_spotting")[0]
    assert (hit.start, hit.end) == pytest.approx((1, 4.4), abs=0.3)
