"""Read transcribed recordings, and cut them into the notes and rests on which note HMMs are trained.

A *unit* is the HMM of one pitch or of a rest, and the *bank* holds them all. A *phrase* is a run of notes and rests
that follow one another in a recording.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melodyhmm.errors import FileError
from melodyhmm.features.parts import AudioPart
from melodyhmm.io.labels.notes import notes_in
from melodyhmm.io.labels.reading import read_labels
from melodyhmm.io.lines import top_voice
from melodyhmm.io.pieces import MIDI_SUFFIXES, read_tracks
from melodyhmm.io.voices import Voice
from melodyhmm.searching.models.note_hmm.bank import STATES, NoteBank
from melodyhmm.store.workspace import Workspace

# Embedded training takes a phrase at a time, so these bound its memory: the units of a phrase, and the frames of each.
_UNITS_PER_PHRASE = 24
_FRAMES_PER_UNIT = 256
# A recording's first note starts where its level first passes this share of the loudest frame's.
_ONSET_LEVEL = 0.1


class PlayedUnit(NamedTuple):
    """One note or rest of a recording."""

    unit: int  # the number of its HMM in the bank
    frames: Tensor  # [frames, features]


# A phrase is units that follow one another in a recording.
Phrase = list[PlayedUnit]


def read_phrases(examples: Path, bank: NoteBank, workspace: Workspace) -> list[Phrase]:
    """Cut every recording in ``examples`` into phrases, on the workspace's device.

    A recording without a usable transcription is skipped. ``FileError`` is raised if that leaves none.
    """
    collection = workspace.collection(examples, bank.features)
    collection.recordings = [recording for recording in collection.recordings if not recording.midi]
    phrases = []
    for recording in list(collection.recordings):
        try:
            part = recording.parts()[0]
            assert isinstance(part, AudioPart)
            phrases += _phrases_of(part, Path(recording.name), bank, workspace.device)
        except FileError as error:
            collection.recordings.remove(recording)
            collection.skipped.append(error)
    if not collection.recordings and not collection.skipped:
        raise FileError(examples, "it holds no recordings")
    collection.require_usable()
    return phrases


def _phrases_of(part: AudioPart, path: Path, bank: NoteBank, device: torch.device) -> list[Phrase]:
    """Cut one recording into phrases, by the transcription that lies beside ``path``.

    A phrase ends when it is full, or at a note that the bank lacks or that has fewer frames than a unit has states.
    Such a note is left out. A long note or rest keeps only its first ``_FRAMES_PER_UNIT`` frames.
    """
    observed = torch.as_tensor(part.store.read("observed"), device=device)
    level = torch.as_tensor(part.store.read("level"), device=device)
    frames = bank.observations(observed, level)
    first_loud_frame = int((level > _ONSET_LEVEL).int().argmax())
    notes = _transcription(path, first_sound=first_loud_frame * part.frame_seconds)

    phrases: list[Phrase] = [[]]
    for unit, first, last in _unit_spans(notes, bank, part.frame_seconds, len(frames)):
        if unit is None or last - first < STATES:
            phrases.append([])
            continue
        if len(phrases[-1]) == _UNITS_PER_PHRASE:
            phrases.append([])
        phrases[-1].append(PlayedUnit(unit, frames[first:last][:_FRAMES_PER_UNIT]))
    return [phrase for phrase in phrases if phrase]


def _unit_spans(notes: Voice, bank: NoteBank, step: float, frame_count: int) -> list[tuple[int | None, int, int]]:
    """Convert a transcription to frames, and fill its gaps with rests.

    A gap with fewer frames than a rest has states belongs to the note before it.

    Args:
        notes: the transcription, in order of time.
        bank: gives the unit of each pitch.
        step: the seconds that a frame lasts.
        frame_count: the length of the recording, to which all frames are clipped.

    Returns:
        The unit, the first frame and the frame after the last, of each note and each rest. The unit is ``None`` for a
        note that the bank lacks.
    """
    firsts = np.round(notes.starts / step).clip(0, frame_count).astype(int).tolist()
    lasts = np.round(notes.ends / step).clip(0, frame_count).astype(int).tolist()
    next_firsts = [*firsts[1:], frame_count]

    spans: list[tuple[int | None, int, int]] = []
    if firsts[0] >= STATES:
        spans.append((bank.rest, 0, firsts[0]))
    for first, last, next_first, pitch in zip(firsts, lasts, next_firsts, notes.pitches, strict=True):
        above_lowest = round(pitch) - bank.lowest
        unit = above_lowest if 0 <= above_lowest < bank.rest else None
        if next_first - last >= STATES:
            spans.append((unit, first, last))
            spans.append((bank.rest, last, next_first))
        else:
            spans.append((unit, first, next_first))
    return spans


def _transcription(recording: Path, first_sound: float) -> Voice:
    """Read a recording's notes from the labels, or else the MIDI file, of the same name beside it.

    Labels are on the recording's own clock. As in the paper, a MIDI file is lined up by its first onset, which is put
    at ``first_sound`` seconds.
    """
    beside = {path.suffix.lower(): path for path in recording.parent.iterdir() if path.stem == recording.stem}
    if labels := beside.get(".txt") or beside.get(".lab"):
        return _labelled_notes(labels)
    if midi_suffixes := beside.keys() & MIDI_SUFFIXES:
        starts, ends, pitches = _highest_voice(beside[min(midi_suffixes)])
        return Voice(starts + first_sound - starts[0], ends + first_sound - starts[0], pitches)
    raise FileError(recording, f"no transcription: put {recording.stem}.mid or {recording.stem}.txt beside it")


def _highest_voice(midi: Path) -> Voice:
    """Read the top voice of the track whose mean pitch is the highest."""
    tracks = [track.notes for track in read_tracks(midi)]
    highest = max(tracks, key=lambda notes: notes.pitches.mean())
    return highest.pick(top_voice(highest))


def _labelled_notes(labels: Path) -> Voice:
    """Read the notes of a file of labels, in order and without the rests."""
    notes = notes_in(read_labels(labels).labels)
    if not len(notes.starts):
        raise FileError(labels, "no notes in the labels")
    return notes
