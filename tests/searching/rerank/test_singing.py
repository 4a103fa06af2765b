from dataclasses import replace

import numpy as np

from melodyhmm.features.parts import MidiPart, Origin
from melodyhmm.io.voices import Voice, melody_of
from tests.searching.models.built import model
from tests.sounds import PITCHES, SECONDS, find

EDGES = np.cumsum([0, *SECONDS])


def part(pitches, edges=EDGES):
    return MidiPart(Origin(1), Voice(edges[:-1], edges[1:], np.array(pitches, float)), np.ones(len(pitches), bool))


def scores(sung, parts, **changes):
    aligner = replace(model("note_alignment"), **changes)
    places = find(aligner, melody_of("hum", part(sung).notes, heard=True), parts, top=20)
    return [max(place.score for place in places if place.part == number) for number in range(len(parts))]


def test_intervals_that_are_all_too_small_cost_less():
    sung = 0.7 * np.array(PITCHES)
    lost = [
        scores(PITCHES, [part(PITCHES)], **own)[0] - scores(sung, [part(PITCHES)], **own)[0]
        for own in ({}, {"singing": None})
    ]
    assert lost[0] < 0.75 * lost[1]


def test_the_start_of_a_phrase_is_preferred():
    after_breath, midway = (part([50, 52, *PITCHES], np.r_[0, 0.3, EDGES + 0.3 + gap]) for gap in (1.5, 0.3))
    first, second = scores(PITCHES, [after_breath, midway])
    assert first > second + 0.02
