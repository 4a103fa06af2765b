"""A tune is found, once, wherever it lies in the texture."""

import numpy as np
import pytest

import melodyhmm
from melodyhmm.melody import Melody, Note
from tests.sounds import midi_bytes, note_events, random_tune

pytestmark = pytest.mark.slow


def beside(rng, pitches, *intervals):
    return [
        (np.array(pitches) + interval + np.sign(interval) * rng.integers(3, size=len(pitches))).tolist()
        for interval in intervals
    ]


def chords(*intervals):
    return lambda rng, pitches, seconds: [
        [e for voice in (pitches, *beside(rng, pitches, *intervals)) for e in note_events(voice, seconds)]
    ]


def in_turns(rng, pitches, seconds):
    events = note_events(pitches, seconds)
    return [
        [(t, bytes([d[0] | hand, *d[1:]])) for at, (t, d) in enumerate(events) if at // 8 % 2 == hand]
        for hand in (0, 1)
    ]


def in_turns_under_a_descant(rng, pitches, seconds):
    return [*in_turns(rng, pitches, seconds), note_events(rng.integers(96, 104, 60).tolist(), [0.3] * 60, 2)]


def under_a_held_note(rng, pitches, seconds):
    return [note_events(pitches, seconds) + note_events([96] * 10, [sum(seconds) / 10] * 10)]


def echoed(rng, pitches, seconds):
    dry = note_events(pitches, seconds, hold=0.3)
    return [[(t + 137 * n, bytes([*d[:2], d[2] // (n + 1)])) for n in range(3) for t, d in dry]]


def slowly_rolled(rng, pitches, seconds):
    voices = [note_events([p - 4 * rank for p in pitches], seconds) for rank in range(3)]
    return [
        [(t + (d[2] > 0) * (2 - rank) * 70 * (1 + t % 2), d) for rank, voice in enumerate(voices) for t, d in voice]
    ]


TEXTURES = {
    "lowest of three": chords(3, 8),
    "middle of three": chords(-5, 4),
    "third of four": chords(-5, 3, 8),
    **{
        texture.__name__: texture
        for texture in (in_turns, in_turns_under_a_descant, under_a_held_note, echoed, slowly_rolled)
    },
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("texture", TEXTURES)
def test_every_texture(tmp_path, texture, seed):
    rng = np.random.default_rng(seed)
    pitches, seconds = random_tune(rng, 40)
    seconds = [2 * length for length in seconds]
    path = tmp_path / "piece.mid"
    path.write_bytes(midi_bytes(*TEXTURES[texture](rng, pitches, seconds)))
    query = Melody("tune", tuple(Note((float(p),), s) for p, s in zip(pitches[10:28], seconds[10:28], strict=True)))
    first, *others = melodyhmm.search(query, path, top=3)
    assert (first.match, first.transposition, first.end) == (True, 0, first.notes[-1].end)
    assert first.start == pytest.approx(sum(seconds[:10]), abs=0.3)
    assert first.notes[-1].start == pytest.approx(sum(seconds[:27]), abs=0.3)
    assert not any(hit.match and hit.start < first.end - 3 and hit.end > first.start + 3 for hit in others)
    assert melodyhmm.search(first, path)[0].notes == first.notes
