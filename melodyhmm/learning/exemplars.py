"""A second opinion for the classifier: how well a clip's notes align with those of a class's own examples.

Singers miss intervals but come back to the key. An interval model pays twice for each such note, and an alignment in
absolute pitch only once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.note_scan import NoteMatches, leading_line_of, scan_line, with_room_for_overlaps
from melodyhmm.align.notes import NoteLine, NotePattern
from melodyhmm.align.overlaps import Placements, best_distinct
from melodyhmm.align.verifying import SCORE_DECIMALS, verify_places
from melodyhmm.errors import InputError
from melodyhmm.features.parts import MidiPart, Origin
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.learning import pinned
from melodyhmm.learning.curve_notes import cut_into_notes
from melodyhmm.melody import Melody

# The columns of the table of exemplars, which is saved with a classifier.
_CLASS, _EXEMPLAR, _START, _END, _PITCH = range(5)


def exemplar_table(classes: Sequence[Sequence[NDArray]], step: float, most: int, seed: int) -> NDArray:
    """Choose some clips of each class as its exemplars, and cut them into notes.

    Args:
        classes: for each class, the pitch curves of its clips.
        step: the seconds between a curve's frames.
        most: how many clips of a class to choose.
        seed: of the random choice.

    Returns:
        ``[notes, 5]``: each note's class, the number of its exemplar, its start and end in seconds, and its pitch.
    """
    exemplars: list[NDArray] = []
    for label, curves in enumerate(classes):
        chosen = np.random.default_rng(seed).permutation(len(curves))[:most]
        for clip in chosen:
            notes = cut_into_notes(curves[clip], step, pinned.GRAIN)
            columns = np.broadcast_arrays(label, len(exemplars), *notes)
            exemplars.append(np.column_stack(columns))
    return np.concatenate([np.zeros((0, 5)), *exemplars])


def similarities(
    table: NDArray, classes: int, pitches: Sequence[NDArray], step: float, apart: bool, device: torch.device
) -> NDArray:
    """Measure how like each clip is to the nearest exemplar of each class.

    Args:
        table: the exemplars, as ``exemplar_table`` gives them.
        classes: the number of classes.
        pitches: the pitch curve of each clip.
        step: the seconds between a curve's frames.
        apart: whether each exemplar is matched by itself. If not, a better match in the next one can hide its own.
        device: where the notes are aligned.

    Returns:
        ``[clips, classes]``, from 0 to 1. A clip with too few notes or too many has zeros.
    """
    likeness = np.zeros((len(pitches), classes))
    if not len(table):
        return likeness
    exemplars, labels = _read_exemplars(table)
    line = leading_line_of(exemplars, pinned.EXEMPLAR_ACCURACY, pinned.EXEMPLAR_STEPS)
    for clip, pitch in enumerate(pitches):
        if melody := _melody_of_clip(pitch, step):
            matched, scores = _match(melody, exemplars, line, apart, device)
            np.maximum.at(likeness[clip], labels[matched], scores)
    return likeness


def _read_exemplars(table: NDArray) -> tuple[list[MidiPart], NDArray]:
    """Make a part of each exemplar's notes. Give the parts, and the class of each."""
    cuts = np.flatnonzero(np.diff(table[:, _EXEMPLAR])) + 1
    parts = []
    labels = []
    for rows in np.split(table, cuts):
        notes = Voice(*rows[:, _START:].T.copy())
        parts.append(MidiPart(Origin(), notes, np.ones(len(rows), bool)))
        labels.append(int(rows[0, _CLASS]))
    return parts, np.array(labels)


def _melody_of_clip(pitch: NDArray, step: float) -> Melody | None:
    """Cut a clip's pitch curve into notes. With too few or too many, give ``None``: the other opinions then decide."""
    notes = cut_into_notes(pitch, step, pinned.GRAIN)
    if not 0 < len(notes.starts) <= pinned.MOST_NOTES:
        return None
    try:
        return melody_of("clip", notes, heard=True)
    except InputError:
        return None


def _match(
    melody: Melody, exemplars: list[MidiPart], line: NoteLine, parts_apart: bool, device: torch.device
) -> tuple[NDArray, NDArray]:
    """Find the melody's best places in the exemplars, whose notes are ``line``. Give each one's exemplar and score.

    A score is the mean of that of the notes' alignment and that of the verifier, which looks at frames.
    """
    pattern = NotePattern(melody, pinned.EXEMPLAR_ACCURACY, pinned.EXEMPLAR_STEPS)
    found = scan_line(pattern, line, with_room_for_overlaps(pinned.VERIFIED_EXEMPLARS), device, parts_apart)
    best = best_distinct(_placements(found), pinned.VERIFIED_EXEMPLARS).numpy()
    verified = verify_places(
        pinned.EXEMPLAR_VERIFIER,
        melody,
        exemplars,
        part=found.part[best],
        start=found.start[best],
        end=found.end[best],
        key=found.key[best],
    )
    scores = (found.score[best] + verified) / 2
    return found.part[best], scores.round(SCORE_DECIMALS)


def _placements(found: NoteMatches) -> Placements:
    """Give the matches of one melody as the columns that decide which of them overlap."""
    zeros = torch.zeros(len(found.part), dtype=torch.int64)
    return Placements(
        query=zeros,
        part=torch.as_tensor(found.part),
        start=torch.as_tensor(found.start),
        end=torch.as_tensor(found.end),
        score=torch.as_tensor(found.score),
        channel=zeros,
    )
