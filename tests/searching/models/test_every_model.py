import numpy as np
import pytest

import melodyhmm
from melodyhmm.io.typed import parse_notes
from tests.searching.models.built import on_curves
from tests.sounds import OTHER_PITCHES, PITCHES, RATE, SECONDS, TUNE, curve_part, find, midi_bytes, note_events, tone

pytestmark = pytest.mark.slow

MODELS = ["auto", "tempo", "vdhmm", "vdhmm_strict", "note_alignment", "note_hmm", "rank_order"]
ON_CURVES = ["tempo", "vdhmm", "vdhmm_strict", "note_alignment"]


@pytest.mark.parametrize("name", MODELS)
def test_every_occurrence_is_found_in_its_key(name):
    other = tone(OTHER_PITCHES, before=0, after=0)
    samples = np.concatenate([other, tone(shift=-2, before=0, after=0), other, tone(shift=4, before=0, after=0), other])
    hits = sorted(melodyhmm.search(TUNE, (samples, RATE), top=2, model=name), key=lambda hit: hit.start)
    np.testing.assert_allclose(
        [(h.start, h.end, h.transposition) for h in hits], [(3.2, 6.4, -2), (9.6, 12.8, 4)], atol=0.15
    )
    assert [note.pitch for note in hits[1].notes] == pytest.approx(np.add(PITCHES, 4), abs=0.3)
    assert [note.start for note in hits[1].notes] == pytest.approx(9.6 + np.cumsum([0, *SECONDS[:-1]]), abs=0.12)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("length", [1, 3 * RATE])
def test_silence_has_no_match(name, length):
    assert not any(hit.match for hit in melodyhmm.search(TUNE, (np.zeros(length), RATE), model=name))


@pytest.mark.parametrize("name", ON_CURVES)
def test_the_querys_key_changes_only_the_transposition(name):
    parts = [curve_part(PITCHES, SECONDS)]
    low, high = (
        find(on_curves(name), parse_notes(text), parts)[0]
        for text in (TUNE, TUNE.replace("5:", "6:").replace("4:", "5:"))
    )
    assert (low.start, low.end, low.score, low.transposition - 12) == pytest.approx(
        (high.start, high.end, high.score, high.transposition)
    )


@pytest.mark.parametrize("name", ["tempo", "vdhmm", "note_alignment"])
@pytest.mark.parametrize("stretch", [0.6, 1.5])
def test_the_players_tempo_is_reported(name, stretch):
    assert find(on_curves(name), parse_notes(TUNE), [curve_part(PITCHES, np.multiply(SECONDS, stretch))])[
        0
    ].tempo == pytest.approx(1 / stretch, rel=0.13)


@pytest.mark.parametrize("name", ON_CURVES)
@pytest.mark.parametrize(
    ("text", "played"),
    [
        ("C4:1 E4:1 F4:1? A4:1 D4:1", [60, 64, 69, 62]),
        ("C4:1 E4:1 F4:1? A4:1 D4:1", [60, 64, 65, 69, 62]),
        ("C4:1 (A4:1 F4:1)+ D4:1", [60, 69, 65, 69, 65, 69, 65, 62]),
        ("C4:1 A4|Bb4:1 F4:1 D4:1", [60, 70, 65, 62]),
        ("C4:1 A4|Bb4:1 F4:1 D4:1", [60, 69, 65, 62]),
    ],
)
def test_optional_notes_repeats_and_alternatives(name, text, played):
    best = find(on_curves(name), parse_notes(text, 120), [curve_part(played, [0.5] * len(played))])[0]
    assert best.notes[:, 2] == pytest.approx(played, abs=0.1)


@pytest.mark.parametrize("name", ["tempo", "vdhmm", "note_alignment"])
@pytest.mark.parametrize(
    "text",
    [
        "G A B D C A F# G",
        "G4:4 A4:2 B4:2 D5:6 C5:3 A4:3 F#4:4 G4:8",
        TUNE.replace("C5", "E5"),
        TUNE.replace("A4:.2 B4:.2", "A4:.4"),
    ],
)
def test_half_remembered_queries(name, text):
    best = find(on_curves(name), parse_notes(text), [curve_part(OTHER_PITCHES, SECONDS), curve_part(PITCHES, SECONDS)])[
        0
    ]
    assert best.part == 1
    assert best.start < 1.5 < 3.5 < best.end


@pytest.mark.parametrize("name", ["tempo", "vdhmm"])
def test_quarter_tones_tell_two_figures_apart(name):
    parts = [curve_part([60, 62, third, 65, 67], [0.5] * 5) for third in (63, 63.5, 64)]
    first, second = find(
        on_curves(name, "frontend=quarter_tone"), parse_notes("C4:1 D4:1 E4-50c:1 F4:1 G4:1", 120), parts
    )[:2]
    assert (first.part, first.score > second.score) == (1, True)


@pytest.mark.parametrize("name", ["tempo", "vdhmm"])
def test_tunes_across_every_window_boundary_are_found_once(name):
    copies = 150  # more than ten minutes
    part = curve_part([*PITCHES, 55, 81] * copies, [*SECONDS, 0.5, 0.52] * copies)
    starts = sorted(found.start for found in find(on_curves(name), parse_notes(TUNE), [part], top=copies))
    assert starts == pytest.approx(1 + 4.22 * np.arange(copies), abs=0.12)


@pytest.mark.parametrize("name", ["auto", "tempo", "vdhmm", "rank_order"])
def test_a_midi_tune_is_found_in_its_track(name, tmp_path):
    (tmp_path / "a.mid").write_bytes(
        midi_bytes(
            note_events(channel=9), note_events(np.add(OTHER_PITCHES, 24).tolist()), note_events(start=2, channel=1)
        )
    )
    hit = melodyhmm.search(TUNE, tmp_path, model=name)[0]
    assert (hit.track, hit.start, hit.end) == pytest.approx((3, 2, 5.2), abs=0.1)
