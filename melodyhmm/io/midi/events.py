"""A forgiving parser of the events in a Standard MIDI File.

The established parsers refuse about one real file in thirty over metadata that has no bearing on the notes. This one
reads only what notes need, and keeps whatever came before any damage.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from melodyhmm.errors import InputError

HEADER = re.compile(rb"MThd\x00\x00\x00[\x06-\x7f]")  # the header chunk's tag and size
_HEADER_FIELD_BYTES = 6  # two each for the format, the count of tracks and the division of time
_INDEPENDENT_TRACKS = b"\0\2"  # the header's format field in a file of format 2
_TRACK_TAG = b"MTrk"
_TRACK_END_BYTES = b"\xff\x2f\x00"
_DEFAULT_MICROSECONDS_PER_BEAT = 500_000

# The kinds of message, which are the top four bits of a status byte.
NOTE_OFF = 0x80
NOTE_ON = 0x90
CONTROL = 0xB0
PROGRAM = 0xC0
_CHANNEL_PRESSURE = 0xD0
PITCH_BEND = 0xE0
EXCLUSIVE = 0xF0

# The other status bytes.
_LOWEST_STATUS = 0x80
_EXCLUSIVE_CONTINUED = 0xF7
_METADATA = 0xFF
_SYSTEM_DATA_BYTES = {0xF1: 1, 0xF2: 2, 0xF3: 1}  # Any other system message has none.

# The kinds of metadata. All are below NOTE_OFF, so one field can hold either sort of kind.
TEXT = 0x01
TRACK_NAME = 0x03
INSTRUMENT_NAME = 0x04
LYRIC = 0x05
DEVICE_NAME = 0x09
PORT = 0x21
TRACK_END = 0x2F
TEMPO = 0x51
_KEPT_METADATA = (TEXT, TRACK_NAME, INSTRUMENT_NAME, LYRIC, DEVICE_NAME, PORT)


class MidiEvent(NamedTuple):
    """A message or a piece of metadata in a track.

    Attributes:
        tick: Its time from the start of the track, in the file's own unit.
        kind: One of this module's kinds of message or of metadata.
        channel: The channel of a message, from 0.
        first: The key, the controller, the program, a bend's low seven bits, or a tempo in microseconds a beat.
        second: The velocity, the controller's value, or a bend's high seven bits.
        data: The bytes of a text or a port, or of a system exclusive message without its first and last.
    """

    tick: int
    kind: int
    channel: int = 0
    first: int = 0
    second: int = 0
    data: bytes = b""


TimedEvents = list[tuple[float, MidiEvent]]  # each with its time in seconds
Song = dict[int, TimedEvents]  # its tracks, by their number in the file, from 1


def read_songs(data: bytes) -> list[Song]:
    """Parse the bytes of a MIDI file as songs, each with the timed events of its tracks.

    A file is one song, unless it has format 2, in which each track is a song of its own. Every track ends with a
    ``TRACK_END``, even if the file has none there.

    Raises:
        InputError: If there is no MIDI header, or it gives zero ticks a beat.
    """
    header = HEADER.search(data)
    if not header or len(data) < header.end() + _HEADER_FIELD_BYTES:
        raise InputError("not a MIDI file")
    body_start = header.end() + _HEADER_FIELD_BYTES
    fields = data[header.end() : body_start]
    file_format = fields[:2]
    division = fields[4:]
    chunks = _track_chunks(data, body_start)
    tracks = {number: _parse_track(chunk) for number, chunk in enumerate(chunks, 1)}

    # Some programs call an ordinary file format 2. Its first track then has only the tempo.
    if file_format == _INDEPENDENT_TRACKS and any(event.kind == NOTE_ON for event in tracks.get(1, ())):
        return [_timed_song({number: track}, division) for number, track in tracks.items()]
    return [_timed_song(tracks, division)]


def _timed_song(tracks: dict[int, list[MidiEvent]], division: bytes) -> Song:
    """Pair each event with its time in seconds. A change of tempo in any track holds for them all.

    Args:
        tracks: The events of each track, by its number.
        division: The two bytes of the header that say how long a tick is.
    """
    tempos = [event for track in tracks.values() for event in track if event.kind == TEMPO]
    tempos.sort(key=attrgetter("tick"))
    change_ticks = np.array([0, *(event.tick for event in tempos)], float)
    tick_rates = _ticks_a_second(tempos, division)
    if not tick_rates.all():
        raise InputError("damaged MIDI header: it gives zero ticks a beat")
    seconds_between_changes = np.diff(change_ticks) / tick_rates[:-1]
    change_seconds = np.r_[0, np.cumsum(seconds_between_changes)]

    song = {}
    for number, track in tracks.items():
        ticks = np.array([event.tick for event in track], float)
        latest_change = np.searchsorted(change_ticks, ticks, "right") - 1
        ticks_since_change = ticks - change_ticks[latest_change]
        seconds = change_seconds[latest_change] + ticks_since_change / tick_rates[latest_change]
        song[number] = list(zip(seconds.tolist(), track, strict=True))
    return song


def _ticks_a_second(tempos: list[MidiEvent], division: bytes) -> np.ndarray:
    """Compute the ticks in a second at the start of a song and after each change of tempo, as ``[tempos + 1]``.

    The header's ``division`` gives the ticks in a beat. If its top bit is set, it gives instead the negative of a rate
    of film frames and the ticks in a frame, and then the tempo does not count.
    """
    if division[0] & 0x80:
        nominal_rate = 256 - division[0]
        frame_rate = 29.97 if nominal_rate == 29 else nominal_rate
        return np.full(len(tempos) + 1, frame_rate * division[1], float)
    ticks_a_beat = int.from_bytes(division)
    microseconds_a_beat = np.array([_DEFAULT_MICROSECONDS_PER_BEAT, *(event.first for event in tempos)])
    return ticks_a_beat * 1e6 / microseconds_a_beat


def _track_chunks(data: bytes, position: int) -> Iterator[bytes]:
    """Yield the bytes of each track from ``position`` on.

    Tracks are found by their tag, because the header's count and a chunk's own size are often wrong. The size is
    believed only if the track's end marker lies there. Otherwise the track runs to the next tag.
    """
    tag = data.find(_TRACK_TAG, position)
    while tag >= 0:
        start = tag + 8  # The tag and the size have four bytes each.
        declared_size = int.from_bytes(data[tag + 4 : start])
        end = start + declared_size
        if end > len(data) or not data.endswith(_TRACK_END_BYTES, start, end):
            next_tag = data.find(_TRACK_TAG, start)
            end = len(data) if next_tag < 0 else next_tag
        yield data[start:end]
        tag = data.find(_TRACK_TAG, end)


def _parse_track(chunk: bytes) -> list[MidiEvent]:
    """Parse a track's events, as far as its end or the first damage."""
    events = []
    position = 0
    tick = 0
    running_status = 0  # A channel's message may leave out its status byte, if that is the same as the last one's.
    with suppress(IndexError):  # The track is cut short.
        while position < len(chunk):
            ticks_waited, position = _read_variable_number(chunk, position)
            tick += ticks_waited
            status = chunk[position]
            if status >= _LOWEST_STATUS:
                position += 1
            elif running_status:
                status = running_status
            else:
                break

            if status < EXCLUSIVE:
                running_status = status
                event, position = _read_channel_message(chunk, position, status, tick)
            elif status != _METADATA:
                event, position = _read_system_message(chunk, position, status, tick)
            elif chunk[position] == TRACK_END:
                break
            else:
                event, position = _read_metadata(chunk, position, tick)
            if event is not None:
                events.append(event)
    events.append(MidiEvent(tick, TRACK_END))
    return events


def _read_channel_message(chunk: bytes, position: int, status: int, tick: int) -> tuple[MidiEvent | None, int]:
    """Read the data bytes of a message to a channel, such as a note, a controller or a bend.

    Args:
        chunk: The bytes of the track.
        position: The index of the first data byte.
        status: The status byte, with the kind of message in its top four bits and the channel in the others.
        tick: The message's time.

    Returns:
        The event, or ``None`` for channel pressure, which is not needed; and the position after the message.
    """
    kind = status & 0xF0
    channel = status & 0x0F
    if kind == _CHANNEL_PRESSURE:
        return None, position + 1
    # Data has seven bits, but some programs write more.
    first = min(chunk[position], 127)
    if kind == PROGRAM:
        return MidiEvent(tick, kind, channel, first), position + 1
    second = min(chunk[position + 1], 127)
    return MidiEvent(tick, kind, channel, first, second), position + 2


def _read_system_message(chunk: bytes, position: int, status: int, tick: int) -> tuple[MidiEvent | None, int]:
    """Read a system exclusive message, or skip any other system message.

    Args:
        chunk: The bytes of the track.
        position: The index just after the status byte.
        status: The status byte, from 0xF0 to 0xFE.
        tick: The message's time.

    Returns:
        The event, or ``None`` if the message was skipped; and the position after the message.
    """
    if status not in (EXCLUSIVE, _EXCLUSIVE_CONTINUED):
        return None, position + _SYSTEM_DATA_BYTES.get(status, 0)
    size, start = _read_variable_number(chunk, position)
    end = start + size
    body = chunk[start:end].lstrip(b"\xf0").rstrip(b"\xf7")
    return MidiEvent(tick, EXCLUSIVE, data=body), end


def _read_metadata(chunk: bytes, position: int, tick: int) -> tuple[MidiEvent | None, int]:
    """Read a meta event, whose kind is the byte at ``position`` and is followed by its size and its data.

    Returns:
        The event, or ``None`` unless it is one of ``_KEPT_METADATA`` or a valid tempo; and the position after it.
    """
    kind = chunk[position]
    size, start = _read_variable_number(chunk, position + 1)
    end = start + size
    if kind in _KEPT_METADATA:
        return MidiEvent(tick, kind, data=chunk[start:end]), end
    if kind == TEMPO and size == 3:
        microseconds_a_beat = int.from_bytes(chunk[start:end])
        if microseconds_a_beat:
            return MidiEvent(tick, TEMPO, first=microseconds_a_beat), end
    return None, end


def _read_variable_number(chunk: bytes, position: int) -> tuple[int, int]:
    """Read a number of up to four bytes, of which all but the last have their top bit set.

    Returns:
        The number, and the position after it.

    Raises:
        IndexError: If the number does not end, whether in the chunk or in four bytes.
    """
    if chunk[position] < 0x80:  # Nearly all have one byte, and this is the parser's inner loop.
        return chunk[position], position + 1
    value = 0
    for index in range(position, position + 4):
        value = (value << 7) | (chunk[index] & 0x7F)
        if chunk[index] < 0x80:
            return value, index + 1
    raise IndexError("a number of more than four bytes")


def centred_fraction(high: int, low: int) -> float:
    """Convert the two data bytes of a bend or a fine tuning to a number from -1 to nearly 1.

    They have seven bits each, and the middle of their fourteen-bit range, 8192, means no change.
    """
    return (((high << 7) | low) - 8192) / 8192
