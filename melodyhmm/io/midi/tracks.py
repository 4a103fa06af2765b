"""MIDI files as tracks of notes, and as a query's melody."""

import math
from collections import defaultdict, deque
from itertools import compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.files import HEAD_BYTES, PathLike, describe_foreign, read_head, read_limited
from melodyhmm.io.midi.events import CONTROL, HEADER, NOTE_OFF, NOTE_ON, PITCH_BEND, Event, read_events
from melodyhmm.io.midi.voices import CHORD_SECONDS, Track, Voice, tune_of
from melodyhmm.io.passage import WHOLE, Passage
from melodyhmm.melody import Melody

MIDI_SUFFIXES = frozenset((".mid", ".midi", ".kar", ".rmi", ".smf"))
LARGEST_FILE = 8 << 20
LONGEST_HOURS = 6
_DRUM_CHANNEL = 9
_DRUM_BANK = 120  # General MIDI 2
_UNENDED_SECONDS = 0.5


def holds_midi(head: bytes) -> bool:
    return HEADER.search(head) is not None


def is_midi(path: PathLike) -> bool:
    """Whether to read the file as MIDI. Its content decides, unless that is unclear."""
    head = read_head(path)
    is_recording = head.startswith((b"RIFF", b"ID3", b"OggS", b"fLaC")) or head[4:8] == b"ftyp"
    return holds_midi(head) or (Path(path).suffix.lower() in MIDI_SUFFIXES and not is_recording)


def read_tracks(path: PathLike, most_bytes: int = LARGEST_FILE) -> list[Track]:
    data = read_limited(path, most_bytes)
    if not holds_midi(data) and (foreign := describe_foreign(data[:HEAD_BYTES])):
        raise FileError(path, f"not a MIDI file: it holds {foreign}")
    try:
        return parse_tracks(data)
    except InputError as error:
        raise FileError(path, str(error)) from None


def parse_tracks(data: bytes) -> list[Track]:
    """The pitched notes of each track and channel."""
    timed = read_events(data)
    bends = _bends(timed)
    tracks, has_drums = [], False
    for number, (events, seconds) in enumerate(timed, 1):
        drums = {e.channel for e in events if e.kind == CONTROL and (e.first, e.second) == (0, _DRUM_BANK)}
        for channel, rows in sorted(_notes(events, seconds.tolist()).items()):
            if channel == _DRUM_CHANNEL or channel in drums:
                has_drums = True
                continue
            starts, ends, keys = np.array(sorted(rows)).T
            # A track's own bends come first, since two tracks may share a channel number on different ports.
            times, semitones = np.array(bends.get((number, channel)) or bends.get((None, channel)) or [(0, 0)]).T
            bent = np.r_[0, semitones][np.searchsorted(times, (starts + ends) / 2, "right")]
            tracks.append(Track(number, Voice(starts, ends, keys + bent)))
    if not tracks:
        raise InputError("only drums, no pitched notes" if has_drums else "no notes in the MIDI file")
    if max(track.notes.ends.max() for track in tracks) > LONGEST_HOURS * 3600:
        raise InputError(f"too long: the limit is {LONGEST_HOURS} hours a MIDI file")
    return tracks


def _notes(events: list[Event], seconds: list[float]) -> dict[int, list[tuple[float, float, int]]]:
    notes, sounding = defaultdict(list), defaultdict[tuple[int, int], deque[float]](deque)
    for event, time in zip(events, seconds, strict=True):
        if event.kind == NOTE_ON and event.second:
            sounding[event.channel, event.first].append(time)
        elif event.kind in (NOTE_ON, NOTE_OFF) and (starts := sounding[event.channel, event.first]):
            start = starts.popleft()
            notes[event.channel].append((start, max(time, start + 1e-3), event.first))
    is_onset = [event.kind == NOTE_ON and event.second > 0 for event in events]
    onsets = np.unique(list(compress(seconds, is_onset)))
    for (channel, key), starts in sounding.items():
        for start in starts:
            # Held to the track's end, a note that was never ended would hide every lower one after it.
            following = np.searchsorted(onsets, start + CHORD_SECONDS, "right")
            end = onsets[following] if following < len(onsets) else seconds[-1]
            notes[channel].append((start, end if end > start else start + _UNENDED_SECONDS, key))
    return notes


def _bends(timed: list[tuple[list[Event], NDArray]]) -> dict[tuple[int | None, int], list[tuple[float, float]]]:
    """Times and semitones of the bends, by track number (``None`` for all tracks) and channel."""
    controls = [
        (time, number, event)
        for number, (events, seconds) in enumerate(timed, 1)
        for event, time in zip(events, seconds.tolist(), strict=True)
        if event.kind in (CONTROL, PITCH_BEND)
    ]
    bends = defaultdict(list)
    ranges, parameters = [2.0] * 16, [[127, 127] for _ in range(16)]
    for time, number, (_, kind, channel, first, second) in sorted(controls, key=lambda control: control[0]):
        if kind == PITCH_BEND:
            for track in (number, None):
                bends[track, channel].append((time, ((second << 7 | first) - 8192) / 8192 * ranges[channel]))
        elif first in (100, 101):
            parameters[channel][first - 100] = second
        elif first in (98, 99):
            parameters[channel] = [127, 127]
        elif first in (6, 38) and parameters[channel] == [0, 0]:  # registered parameter 0 is the bend's range
            ranges[channel] = second if first == 6 else math.floor(ranges[channel]) + second / 100
    return bends


def read_melody(path: PathLike, passage: Passage = WHOLE, track: int | None = None) -> Melody:
    """The tune of a passage, in any track or in that one."""
    tracks = [own for own in read_tracks(path) if track in (None, own.number)]
    try:
        passage.check(max((own.notes.ends.max() for own in tracks), default=0.0))
        cut = (own._replace(notes=own.notes.between(*passage)) for own in tracks)
        if not (tracks := [own for own in cut if len(own.notes.starts)]):
            raise InputError("no notes between query_start and query_end")
        return tune_of(str(path), tracks)
    except InputError as error:
        raise FileError(path, str(error)) from None
