import numpy as np
import pytest

from melodyhmm.align.note_scan import leading_line_of, scan_line
from melodyhmm.align.notes import WRITTEN, NotePattern
from melodyhmm.align.tempo import TempoMatcher
from melodyhmm.align.verifying import verify_places
from melodyhmm.features.parts import MidiPart, Origin
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.runtime.devices import CPU
from tests.sounds import PITCHES, SECONDS


def part(pitches, seconds):
    edges = np.cumsum([0, *seconds])
    return MidiPart(Origin(), Voice(edges[:-1], edges[1:], np.array(pitches, float)), np.ones(len(pitches), bool))


MELODY = melody_of("tune", part(PITCHES, SECONDS).notes)


def scan(parts, **settings):
    return scan_line(NotePattern(MELODY, WRITTEN, 24), leading_line_of(parts, WRITTEN, 24), 10, CPU, **settings)


def test_a_match_has_its_key_and_tempo_and_is_verified():
    parts = [part([50, 61, 52, 63], [1] * 4), part([40, *np.add(PITCHES, 3)], [2, *np.multiply(SECONDS, 1.25)])]
    found = scan(parts)
    assert (found.part[0], found.start[0], found.key[0], found.tempo[0]) == pytest.approx((1, 2, 3, 0.8))
    assert found.notes[0, :, 2].tolist() == np.add(PITCHES, 3).tolist()
    places = {"part": found.part[[0, 0]], "start": found.start[[0, 0]], "end": found.end[[0, 0]]}
    right_key, wrong_key = verify_places(TempoMatcher(frontend=Quantiser()), MELODY, parts, key=np.r_[3, 9], **places)
    assert right_key > 0.8 > 0.5 > wrong_key


def test_a_better_end_in_the_part_before_hides_one_only_if_parts_are_not_apart():
    parts = [part(PITCHES, SECONDS), part(PITCHES[:3], SECONDS[:3])]
    assert scan(parts).part.tolist() == [0, 1]
    assert scan(parts, parts_apart=False).part.tolist() == [0]
