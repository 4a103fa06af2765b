"""A forgiving reader of Standard MIDI Files' events.

The established parsers refuse about one real file in thirty over metadata that has no bearing on the notes. This one
reads only what notes need, and keeps whatever came before any damage.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from melodyhmm.errors import InputError

HEADER = re.compile(rb"MThd\x00\x00\x00[\x06-\x7f]")
NOTE_OFF, NOTE_ON, CONTROL, PROGRAM, PITCH_BEND, EXCLUSIVE = 0x80, 0x90, 0xB0, 0xC0, 0xE0, 0xF0
TEXT, TRACK_NAME, INSTRUMENT_NAME, LYRIC, DEVICE_NAME, PORT, TRACK_END, TEMPO = 1, 3, 4, 5, 9, 0x21, 0x2F, 0x51
_KEPT_METADATA = (TEXT, TRACK_NAME, INSTRUMENT_NAME, LYRIC, DEVICE_NAME, PORT)
_INDEPENDENT_TRACKS = b"\0\2"
_DEFAULT_MICROSECONDS_PER_BEAT = 500_000
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}


class Event(NamedTuple):
    tick: int
    kind: int
    channel: int = 0
    first: int = 0
    second: int = 0
    data: bytes = b""


Timed = list[tuple[float, Event]]  # in seconds


def read_songs(data: bytes) -> list[dict[int, Timed]]:
    """The tracks of each song, by their number in the file. Only format 2 has several songs: one in each track."""
    header = HEADER.search(data)
    if not header or len(data) < header.end() + 6:
        raise InputError("not a MIDI file")
    fields = data[header.end() : header.end() + 6]
    tracks = {number: list(_events(chunk)) for number, chunk in enumerate(_track_chunks(data, header.end() + 6), 1)}
    # Some programs call an ordinary file format 2. Its first track then has only the tempo.
    independent = fields[:2] == _INDEPENDENT_TRACKS and any(event.kind == NOTE_ON for event in tracks.get(1, ()))
    songs = [{number: track} for number, track in tracks.items()] if independent else [tracks]
    return [dict(zip(song, _timed(list(song.values()), fields[4:]), strict=True)) for song in songs]


def _timed(tracks: list[list[Event]], division: bytes) -> list[Timed]:
    tempos = sorted((event for track in tracks for event in track if event.kind == TEMPO), key=lambda event: event.tick)
    changes = np.array([0, *(event.tick for event in tempos)], float)
    if division[0] & 0x80:
        frame_rate = 256 - division[0]
        tick_rates = np.full(len(changes), (29.97 if frame_rate == 29 else frame_rate) * division[1], float)
    else:
        microseconds = np.array([_DEFAULT_MICROSECONDS_PER_BEAT, *(event.first for event in tempos)])
        tick_rates = int.from_bytes(division) * 1e6 / microseconds
    if not tick_rates.all():
        raise InputError("damaged MIDI header: it gives zero ticks a beat")
    seconds_at_change = np.r_[0, np.cumsum(np.diff(changes) / tick_rates[:-1])]
    timed = []
    for track in tracks:
        ticks = np.array([event.tick for event in track], float)
        change = np.searchsorted(changes, ticks, "right") - 1
        seconds = seconds_at_change[change] + (ticks - changes[change]) / tick_rates[change]
        timed.append(list(zip(seconds.tolist(), track, strict=True)))
    return timed


def _track_chunks(data: bytes, position: int) -> Iterator[bytes]:
    """Chunks are found by their tag, because the header's count and a chunk's own size are often wrong."""
    while (tag := data.find(b"MTrk", position)) >= 0:
        start = tag + 8
        end = start + int.from_bytes(data[tag + 4 : start])
        if not data[start:end].endswith(b"\xff\x2f\x00") or end > len(data):
            following = data.find(b"MTrk", start)
            end = len(data) if following < 0 else following
        yield data[start:end]
        position = end


def _variable_number(chunk: bytes, position: int) -> tuple[int, int]:
    value = 0
    for at in range(position, position + 4):
        value = value << 7 | chunk[at] & 0x7F
        if chunk[at] < 0x80:
            return value, at + 1
    raise IndexError("a number of more than four bytes")


def _events(chunk: bytes) -> Iterator[Event]:
    position = tick = running = 0
    with suppress(IndexError):  # the track is cut short
        while position < len(chunk):
            delta, position = _variable_number(chunk, position)
            tick += delta
            status = chunk[position]
            if status >= 0x80:
                position += 1
            elif running:
                status = running
            else:
                break
            if status == 0xFF:
                kind = chunk[position]
                size, position = _variable_number(chunk, position + 1)
                if kind == TRACK_END:
                    break
                if kind == TEMPO and size == 3 and (microseconds := int.from_bytes(chunk[position : position + 3])):
                    yield Event(tick, TEMPO, first=microseconds)
                elif kind in _KEPT_METADATA:
                    yield Event(tick, kind, data=chunk[position : position + size])
                position += size
            elif status in (0xF0, 0xF7):
                size, position = _variable_number(chunk, position)
                yield Event(tick, EXCLUSIVE, data=chunk[position : position + size].lstrip(b"\xf0").rstrip(b"\xf7"))
                position += size
            elif status > 0xF0:
                position += _SYSTEM_DATA_BYTES.get(status, 0)
            elif 0xC0 <= status < 0xE0:
                if status < 0xD0:
                    yield Event(tick, PROGRAM, status & 0x0F, min(chunk[position], 127))
                running, position = status, position + 1
            else:
                yield Event(
                    tick, status & 0xF0, status & 0x0F, min(chunk[position], 127), min(chunk[position + 1], 127)
                )
                running, position = status, position + 2
    yield Event(tick, TRACK_END)
