from functools import cache

import numpy as np
import pytest

import melodyhmm
from melodyhmm.config import build, compose
from melodyhmm.io.typed import parse_notes
from tests.sounds import OTHER_PITCHES, PITCHES, RATE, SECONDS, TUNE, curve_part, find, midi_bytes, note_events, tone

MODELS = ["auto", "tempo", "vdhmm", "vdhmm_strict", "note_alignment", "note_hmm", "rank_order"]
ON_CURVES = ["tempo", "vdhmm", "vdhmm_strict", "note_alignment"]


@cache
def model(name, *overrides):
    return build(compose("search", [f"model={name}", *overrides]), "model")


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
        find(model(name), parse_notes(text), parts)[0] for text in (TUNE, TUNE.replace("5:", "6:").replace("4:", "5:"))
    )
    assert (low.start, low.end, low.score, low.transposition - 12) == pytest.approx(
        (high.start, high.end, high.score, high.transposition)
    )


@pytest.mark.parametrize("name", ["tempo", "vdhmm", "note_alignment"])
@pytest.mark.parametrize("stretch", [0.6, 1.5])
def test_the_players_tempo_is_reported(name, stretch):
    assert find(model(name), parse_notes(TUNE), [curve_part(PITCHES, np.multiply(SECONDS, stretch))])[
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
    best = find(model(name), parse_notes(text, 120), [curve_part(played, [0.5] * len(played))])[0]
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
    best = find(model(name), parse_notes(text), [curve_part(OTHER_PITCHES, SECONDS), curve_part(PITCHES, SECONDS)])[0]
    assert best.part == 1
    assert best.start < 1.5 < 3.5 < best.end


@pytest.mark.parametrize("name", ["tempo", "vdhmm"])
def test_quarter_tones_tell_two_figures_apart(name):
    parts = [curve_part([60, 62, third, 65, 67], [0.5] * 5) for third in (63, 63.5, 64)]
    first, second = find(model(name, "frontend=quarter_tone"), parse_notes("C4:1 D4:1 E4-50c:1 F4:1 G4:1", 120), parts)[
        :2
    ]
    assert (first.part, first.score > second.score) == (1, True)


@pytest.mark.parametrize("exact", [False, True])
def test_the_written_key_alone(exact):
    parts, own = (
        [curve_part(np.add(PITCHES, shift), SECONDS) for shift in (12, 2, 0)],
        model("tempo", "model.all_keys=false"),
    )
    best, *others = find(own, parse_notes(TUNE), parts, exact=exact)
    assert (best.part, best.transposition, best.start) == pytest.approx((2, 0, 1), abs=0.05)
    assert all(abs(other.transposition) <= 0.5 and other.score < 0.7 * best.score for other in others)
    with pytest.raises(melodyhmm.InputError, match="written key"):
        own.check(parse_notes("C0 D0 E0"))


def test_the_worked_example_of_section_4_needs_the_enhanced_viterbi(monkeypatch):
    symbols, lengths = [1, 1, 1, 1, 2, 1, 1, -1, 2], [60, 3, 60, 3, 60, 60, 30, 3, 30, 60]
    part = curve_part(60 + np.cumsum([0, *symbols]), np.multiply(lengths, 0.005), step=0.005)
    melody, strict = parse_notes("C4:.3 D4:.3 E4:.3 F#4:.3 G4:.3 A4:.3", 60), model("vdhmm_strict")
    (found,) = find(strict, melody, [part])
    assert found.notes[:, 2].tolist() == [60, 62, 64, 66, 67, 69]
    assert (found.start, found.end) == pytest.approx((1, 1 + 0.005 * sum(lengths)), abs=0.01)

    spotter = strict.spotter(melody, 0.005)
    spotter.model.sums[:] = False
    monkeypatch.setattr(strict, "spotter", lambda *_: spotter)
    assert find(strict, melody, [part]) == []
    assert len(find(strict, melody, [curve_part([60, 62, 64, 66, 67, 69], [0.3] * 6, step=0.005)])) == 1


def test_pruning_keeps_the_occurrence():
    pruned, full = (
        find(model("vdhmm_strict", f"model.pruned={on}"), parse_notes(TUNE), [curve_part(PITCHES, SECONDS)])[0]
        for on in (True, False)
    )
    assert pruned.notes[1:] == pytest.approx(full.notes[1:], abs=0.5)
    assert pruned.notes[1:, 0] == pytest.approx(full.notes[1:, 0], abs=0.03)


def test_each_tempo_model_of_the_paper_follows_more_than_the_last():
    def scores(stretches):
        part = curve_part(PITCHES, np.multiply(SECONDS, stretches))
        return [
            find(model(f"tempo_{name}"), parse_notes(TUNE), [part])[0].score
            for name in ("fixed", "locally_fixed", "varying")
        ]

    fixed, locally_fixed, _ = scores(1.6)
    assert fixed + 0.2 < locally_fixed
    _, locally_fixed, varying = scores(np.geomspace(0.55, 2, 8))
    assert locally_fixed + 0.03 < varying


@pytest.mark.parametrize("name", ["tempo", "vdhmm"])
def test_tunes_across_every_window_boundary_are_found_once(name):
    copies = 150  # more than ten minutes
    part = curve_part([*PITCHES, 55, 81] * copies, [*SECONDS, 0.5, 0.52] * copies)
    starts = sorted(found.start for found in find(model(name), parse_notes(TUNE), [part], top=copies))
    assert starts == pytest.approx(1 + 4.22 * np.arange(copies), abs=0.12)


def test_the_first_pass_loses_nothing_here():
    parts = [curve_part(np.add(PITCHES, shift), np.multiply(SECONDS, 1 + shift / 30)) for shift in range(-9, 9, 2)]
    quick, exact = (
        [(found.part, found.score) for found in find(model("tempo"), parse_notes(TUNE), parts, 9, exact)]
        for exact in (False, True)
    )
    assert quick == exact


@pytest.mark.parametrize("name", ["auto", "tempo", "vdhmm", "rank_order"])
def test_a_midi_tune_is_found_in_its_track(name, tmp_path):
    (tmp_path / "a.mid").write_bytes(
        midi_bytes(
            note_events(channel=9), note_events(np.add(OTHER_PITCHES, 24).tolist()), note_events(start=2, channel=1)
        )
    )
    hit = melodyhmm.search(TUNE, tmp_path, model=name)[0]
    assert (hit.track, hit.start, hit.end) == pytest.approx((3, 2, 5.2), abs=0.1)


def test_chance_grows_with_the_collection_and_falls_with_the_querys_length():
    def chance(notes, minutes):
        return melodyhmm.search(" ".join(TUNE.split()[: notes + 1]), (tone(after=60 * minutes), RATE))[0].chance

    assert chance(8, 0) < chance(8, 2) < chance(4, 2)
    assert [melodyhmm.search(TUNE, (tone(), RATE), threshold=limit)[0].match for limit in (None, 0)] == [True, False]
    assert not melodyhmm.search(TUNE, (tone(OTHER_PITCHES), RATE))[0].match
