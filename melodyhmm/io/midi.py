"""MIDI files as notes, as a query's melody, and as sound."""

import math
from collections import defaultdict, deque
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.files import HEAD_BYTES, PathLike, describe_foreign, read_head, read_limited
from melodyhmm.io.midi_events import CONTROL, HEADER, NOTE_OFF, NOTE_ON, PITCH_BEND, Event, read_events
from melodyhmm.melody import Melody, Note

MIDI_SUFFIXES = frozenset((".mid", ".midi", ".kar", ".rmi", ".smf"))
LARGEST_FILE = 8 << 20
LARGEST_QUERY = 1 << 20
LONGEST_HOURS = 6
_DRUM_CHANNEL = 9
_DRUM_BANK = 120  # General MIDI 2
_CHORD_SECONDS = 0.035  # onsets this close are one chord
_REST_SECONDS = 1.0  # a shorter gap is articulation
_UNENDED_SECONDS = 0.5


class Voice(NamedTuple):
    """Notes in order of onset, each array ``[notes]``: seconds, and MIDI numbers with their bends."""

    starts: NDArray
    ends: NDArray
    pitches: NDArray

    def pick(self, which: NDArray | slice) -> "Voice":
        return Voice(self.starts[which], self.ends[which], self.pitches[which])


class Track(NamedTuple):
    """One channel of one track. ``number`` counts the file's tracks from 1."""

    number: int
    notes: Voice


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
    onsets = np.unique(
        [time for event, time in zip(events, seconds, strict=True) if event.kind == NOTE_ON and event.second]
    )
    for (channel, key), starts in sounding.items():
        for start in starts:
            # Held to the track's end, a note that was never ended would hide every lower one after it.
            following = np.searchsorted(onsets, start + _CHORD_SECONDS, "right")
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


def top_voice(notes: Voice) -> NDArray:
    """The indices of the highest note of each chord, less those that start under a higher note which goes on."""
    starts, ends, pitches = (column.tolist() for column in notes)
    kept: list[int] = []
    first = 0
    while first < len(starts):
        last = first + 1
        while last < len(starts) and starts[last] < min(starts[first] + _CHORD_SECONDS, ends[first] - 1e-6):
            last += 1
        top = max(range(first, last), key=pitches.__getitem__)
        hidden = False
        if kept and pitches[kept[-1]] > pitches[top]:
            overlap = ends[kept[-1]] - starts[top]
            # Legato playing overlaps a little, and by steps rather than by wide leaps.
            slack = 0.02 if pitches[kept[-1]] - pitches[top] > 9 else 0.12
            hidden = overlap > max(slack, 0.15 * (ends[kept[-1]] - starts[kept[-1]])) or overlap > 0.9 * (
                ends[top] - starts[top]
            )
        if not hidden:
            kept.append(top)
        first = last
    return np.array(kept, np.int64)


def melody_of(name: str, voice: Voice, heard: bool = False) -> Melody:
    """One note at a time, each measured from its onset to the next."""
    notes = []
    for start, end, pitch, following in zip(*voice, [*voice.starts[1:], voice.ends[-1]], strict=True):
        rest = following - end if following - end > _REST_SECONDS else 0.0
        if following - start - rest > 0:
            notes.append(Note((float(pitch),), float(following - start - rest)))
        if rest:
            notes.append(Note((), float(rest)))
    return Melody(name, tuple(notes), heard=heard)


def tune_of(name: str, tracks: list[Track]) -> Melody:
    """The top voice of the highest track that has a fair share of the notes."""
    voices = [track.notes.pick(top_voice(track.notes)) for track in tracks]
    starts, ends, pitches = (np.concatenate(column) for column in zip(*voices, strict=True))
    together = Voice(starts, ends, pitches).pick(np.argsort(starts, kind="stable"))
    # Microtonal and MPE files pass one tune from channel to channel, to give each note its own bend.
    if (together.ends[:-1] - together.starts[1:] < 0.5 * (together.ends - together.starts)[:-1]).all():
        return melody_of(name, together.pick(top_voice(together)))
    most = max(len(voice.starts) for voice in voices)
    candidates = [voice for voice in voices if len(voice.starts) >= min(most, max(3, most // 8))]
    return melody_of(name, max(candidates, key=lambda voice: voice.pitches.mean()))


def read_melody(path: PathLike) -> Melody:
    tracks = read_tracks(path, LARGEST_QUERY)
    try:
        return tune_of(str(path), tracks)
    except InputError as error:
        raise FileError(path, str(error)) from None


def synthesise(voices: list[Voice], rate: int, start: float, end: float) -> NDArray:
    """The notes from ``start`` to ``end`` seconds, in a plain tone."""
    import pretty_midi  # slow to import, and a search does not need it

    instrument = pretty_midi.Instrument(0)
    for voice in voices:
        for onset, offset, pitch in zip(*voice.pick((voice.starts < end) & (voice.ends > start)), strict=True):
            onset, offset = max(0.0, onset - start), min(offset, end) - start
            if (offset - onset) * rate >= 2:
                instrument.notes.append(pretty_midi.Note(80, pitch, onset, offset))
    samples = np.zeros(round((end - start) * rate), np.float32)
    sound = instrument.synthesize(rate, lambda phase: np.sin(phase) + 0.4 * np.sin(2 * phase) + 0.2 * np.sin(3 * phase))
    samples[: len(sound)] = sound[: len(samples)]
    return samples * (0.7 / np.abs(samples).max(initial=1.0))
