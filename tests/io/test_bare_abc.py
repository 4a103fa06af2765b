"""ABC without a header is told from typed notes, whatever the tune."""

import numpy as np
import pytest

from melodyhmm import InputError
from melodyhmm.io.typed import parse_notes

MAJOR_SCALE = [0, 2, 4, 5, 7, 9, 11]
RHYTHMS = [[2, 2, 2, 2], [2, 1, 1, 2, 2], [3, 1, 2, 2], [4, 2, 2], [1, 1, 1, 1, 4], [2, 2, 1, 1, 1, 1]]
# The lowest and the highest step of the staff, from middle C: only capitals, only small letters, both, and commas.
RANGES = [(0, 6), (7, 13), (2, 12), (-3, 6)]


def bars_of(seed):
    """Five bars and a pickup, each a list of steps of the staff with lengths in eighths."""
    rng = np.random.default_rng(seed)
    lowest, highest = RANGES[seed % len(RANGES)]
    step = (lowest + highest) // 2
    bars = []
    for rhythm in [[1], *(RHYTHMS[at] for at in rng.permutation(len(RHYTHMS))[:5])]:
        bars.append([])
        for length in rhythm:
            step = int(np.clip(step + rng.choice([-3, -2, -1, -1, 1, 1, 2, 3]), lowest, highest))
            bars[-1].append((step, length))
    return bars


def pitches_of(bars):
    return [60 + 12 * (step // 7) + MAJOR_SCALE[step % 7] for bar in bars for step, _ in bar]


def abc_note(step, length):
    letter = "CDEFGAB"[step % 7]
    name = letter.lower() if step >= 7 else letter + "," * (step < 0)
    return name + str(length) * (length > 1)


def typed_note(step, _length):
    return "CDEFGAB"[step % 7] + str(4 + step // 7)


def written(bars, write_note, between_notes=" ", between_bars=" | "):
    return between_bars.join(between_notes.join(write_note(*note) for note in bar) for bar in bars)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("before", "between_notes", "between_bars"),
    [("", " ", " | "), ("", " ", "|"), ("", "", "|"), ("", "", " "), ("R:reel\nM:4/4\nL:1/8\n", "", " | ")],
)
def test_abc_keeps_its_pitches_and_lengths(seed, before, between_notes, between_bars):
    bars = bars_of(seed)
    melody = parse_notes(before + written(bars, abc_note, between_notes, between_bars))
    assert melody.pitches == pitches_of(bars)
    lengths = [note.seconds / melody.notes[0].seconds for note in melody.notes]
    assert lengths == pytest.approx([length for bar in bars for _, length in bar])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("case", [str.upper, str.lower, str.capitalize])
@pytest.mark.parametrize("between_notes", [" ", ", "])
def test_typed_notes_stay_typed(seed, case, between_notes):
    bars = bars_of(seed)
    text = case(written(bars, typed_note, between_notes))
    without_later_octaves = text[:2] + text[2:].translate(str.maketrans("", "", "345"))
    for melody in (parse_notes(text), parse_notes(without_later_octaves)):
        assert (melody.pitches, melody.has_rhythm) == (pitches_of(bars), False)


@pytest.mark.parametrize("sign", ["v", "u", '"Em"', "!trill!", "~"])
def test_a_sign_of_abc_settles_plain_letters(sign):
    assert parse_notes(sign + "G B B B A G | F A A A G F").pitches == [67, 71, 71, 71, 69, 67, 65, 69, 69, 69, 67, 65]


@pytest.mark.parametrize("seed", range(4))
def test_a_missing_space_in_typed_notes_is_pointed_at(seed):
    first, _, rest = written(bars_of(seed)[1:], typed_note).partition(" ")
    with pytest.raises(InputError, match="note 1"):
        parse_notes(first + rest)


@pytest.mark.parametrize("text", ["c'4 d'4 e'8 f'8 g'4 | a'2 g'2 | f'4 e'4 d'2", "g4 c2 b8 a8 | e4 d8 c8 a2 | f1"])
def test_lilypond_is_not_taken_for_abc(text):
    with pytest.raises(InputError, match="LilyPond"):
        parse_notes(text)


@pytest.mark.parametrize("text", ["Cabbage", "EDCDEEE", "face2"])
def test_a_word_is_not_taken_for_abc(text):
    with pytest.raises(InputError):
        parse_notes(text)
