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
from melodyhmm.features.transcription import transcribe
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.learning import pinned
from melodyhmm.melody import Melody
from melodyhmm.searching.pipeline import run_in_memory
from melodyhmm.searching.stages import SearchOptions


def exemplar_table(classes: Sequence[Sequence[NDArray]], step: float, most: int, seed: int) -> NDArray:
    """A row of class, exemplar, start, end and pitch for each note of up to ``most`` clips a class."""
    rows: list[NDArray] = []
    for label, pitches in enumerate(classes):
        for at in np.random.default_rng(seed).permutation(len(pitches))[:most]:
            rows.append(
                np.column_stack(np.broadcast_arrays(label, len(rows), *transcribe(pitches[at], step, pinned.GRAIN)))
            )
    return np.concatenate([np.zeros((0, 5)), *rows])


def similarities(
    table: NDArray, classes: int, pitches: Sequence[NDArray], step: float, version: int, device: torch.device
) -> NDArray:
    """Each clip's likeness, from 0 to 1, to the nearest exemplar of each class: ``[clips, classes]``."""
    result = np.zeros((len(pitches), classes))
    groups = np.split(table, np.flatnonzero(np.diff(table[:, 1])) + 1) if len(table) else []
    parts = [MidiPart(Origin(), Voice(*rows[:, 2:].T.copy()), np.ones(len(rows), bool)) for rows in groups]
    melodies = {clip: melody for clip, pitch in enumerate(pitches if parts else ()) if (melody := _notes(pitch, step))}
    if melodies:
        options = SearchOptions(pinned.VERIFIED_EXEMPLARS, device)
        found = run_in_memory(pinned.EXEMPLAR_PIPELINES[version], list(melodies.values()), parts, options)
        clips, labels = np.array(list(melodies)), np.array([int(rows[0, 0]) for rows in groups])
        np.maximum.at(result, (clips[found.query.numpy()], labels[found.part.numpy()]), found.score.numpy())
    return result


def _notes(pitch: NDArray, step: float) -> Melody | None:
    voice = transcribe(pitch, step, pinned.GRAIN)
    try:
        return melody_of("clip", voice, heard=True) if 0 < len(voice.starts) <= pinned.MOST_NOTES else None
    except InputError:  # too few notes: the other opinions decide
        return None
