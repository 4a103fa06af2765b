"""A second opinion for the classifier: how well a clip's notes align with those of a class's own examples.

Singers miss intervals but come back to the key. An interval model pays twice for each such note, and an alignment in
absolute pitch only once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.features.parts import MidiPart, Origin
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.features.trackers.lead.tracker import LeadSalience
from melodyhmm.features.transcription import transcribe
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.models.base import SearchOptions
from melodyhmm.models.note_alignment import Accuracy, NoteAlignment
from melodyhmm.models.tempo import TempoModel

# Saved classifiers rely on these values, so they are not settings.
_MATCHER = NoteAlignment(
    tracker=LeadSalience(),
    heard=Accuracy(2.0, 1.5, 0.2, 0.9, 1.4, 0.2, 2.5, 0.3, 0.3, 0.3, merge_repeated=True),
    verifier=TempoModel(tracker=LeadSalience(), frontend=Quantiser(24)),
    shortlist=0,
)
_MOST_NOTES = 500
_VERIFIED = 40  # exemplars for each clip


def exemplar_table(classes: Sequence[Sequence[NDArray]], step: float, most: int, seed: int) -> NDArray:
    """A row of class, exemplar, start, end and pitch for each note of up to ``most`` clips a class."""
    rows: list[NDArray] = []
    for label, pitches in enumerate(classes):
        for at in np.random.default_rng(seed).permutation(len(pitches))[:most]:
            rows.append(np.column_stack(np.broadcast_arrays(label, len(rows), *transcribe(pitches[at], step))))
    return np.concatenate([np.zeros((0, 5)), *rows])


def similarities(
    table: NDArray, classes: int, pitches: Sequence[NDArray], step: float, device: torch.device
) -> NDArray:
    """Each clip's likeness, from 0 to 1, to the nearest exemplar of each class: ``[clips, classes]``."""
    result = np.zeros((len(pitches), classes))
    groups = np.split(table, np.flatnonzero(np.diff(table[:, 1])) + 1) if len(table) else []
    parts = [MidiPart(Origin(), Voice(*rows[:, 2:].T.copy()), np.ones(len(rows), bool)) for rows in groups]
    options = SearchOptions(_VERIFIED, device)
    for row, pitch in zip(result, pitches if parts else (), strict=False):
        voice = transcribe(pitch, step)
        try:
            melody = melody_of("clip", voice, heard=True) if 0 < len(voice.starts) <= _MOST_NOTES else None
        except InputError:  # too few notes: the interval model decides alone
            melody = None
        if melody:
            for place in _MATCHER.refine(melody, parts, _MATCHER.find([melody], parts, options)[0], options):
                label = int(groups[place.part][0, 0])
                row[label] = max(row[label], place.score)
    return result
