import numpy as np
import pytest

from melodyhmm.features.parts import AudioPart, InMemory
from melodyhmm.io.typed import parse_notes
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.rerank.evidence import gather_evidence
from melodyhmm.searching.rerank.features import FEATURES

PITCHES = np.array([60, 64, 67, 62])


def features(start, pitches=PITCHES, query="bpm=60 C4:.8 E4:.8 G4:.8 D4:.8"):
    """Of four notes of 0.4 s from ``start``.

    The part plays them from 0, but has the third only in its voices channel.
    """
    channels, onsets = np.zeros((80, 168), np.uint8), np.zeros((40, 84), np.uint8)
    for note, pitch in enumerate(PITCHES):
        channels[20 * note : 20 * note + 20, 2 * (pitch - 21)] = 0x0F if note == 2 else 0xFF
        onsets[10 * note, pitch - 21] = 255
    curve = np.repeat([60.3, 76, np.nan, 62], 20).astype(np.float32)
    part = AudioPart(InMemory({"views": channels, "onsets": onsets, "pitch": curve}), 1.6, 0.02)
    starts = start + 0.4 * np.arange(4)
    notes = np.column_stack(np.broadcast_arrays(starts, starts + 0.4, pitches, 2 * (pitches - 21), 0.8, 0.25, 0))
    found = gather_evidence(
        parse_notes(query),
        [part],
        Candidates.of(query=0, part=0, start=start, end=start + 1.6, score=[0.7], notes=notes[None]),
    ).features[0]
    return dict(zip(FEATURES, found.tolist(), strict=True))


def test_the_features_of_a_place_that_can_be_worked_out_by_hand():
    expected = {
        "lead.level": 0.75,
        "worst.lead.level": 0,
        "voices.level": 1,
        "voices.over_fifth": 1,
        "voices.gap": 0,
        "voices.presence": 0.25,
        "voices.arrival": (0.5 + 3) / 4,
        "onset": 1,
        "onset_again": 0,
        "unvoiced": 0.25,
        "in_tune": (0.5 + 1 + 0 + 1) / 4,
        "score": 0.7,
        "tempo_distance": 1,
        "tempo_spread": 0,
        "found_in_voices": 0,
        "log_notes": np.log(4),
    }
    assert {name: features(0)[name] for name in expected} == pytest.approx(expected, abs=1e-4)


def test_a_wrong_key_loses_to_its_neighbour():
    wrong = features(0, PITCHES + 1)
    assert (wrong["voices.over_semitone"], wrong["voices.gap"], wrong["voices.level"]) == pytest.approx((-1, 1, 0))


def test_a_tempo_that_was_not_given_costs_nothing():
    assert features(0, query="C4:.8 E4:.8 G4:.8 D4:.8")["tempo_distance"] == 0


@pytest.mark.parametrize("start", [-9.0, -1.6, -0.6, 1.0, 1.6, 9.0])
@pytest.mark.parametrize("pitches", [PITCHES, np.array([21, 21, 104, 104.5])])
def test_places_at_and_beyond_every_edge(start, pitches):
    found = features(start, pitches)
    assert np.isfinite(list(found.values())).all()
    assert found["voices.level"] == 0
