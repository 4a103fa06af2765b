"""A MIDI file's songs, as tracks of notes."""

from collections import defaultdict
from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from melodyhmm.errors import InputError
from melodyhmm.io.files import decode_text
from melodyhmm.io.midi import events as kinds
from melodyhmm.io.midi.bends import Bends
from melodyhmm.io.midi.channels import RESET_CONTROLLERS, Channel, Message, Zone, zone_messages, zones_in
from melodyhmm.io.midi.events import Event, Timed, read_songs
from melodyhmm.io.midi.exclusive import Reset, read_setting
from melodyhmm.io.midi.keys import Stroke, strokes_of
from melodyhmm.io.midi.phantoms import without_phantoms
from melodyhmm.io.midi.spreading import Strand, rejoined
from melodyhmm.io.voices import LONGEST_HOURS, Piece, Track, Voice

_MOST_SHARED_MESSAGES = 400_000  # for all of a channel's tracks together, so that time stays in proportion to size
_SYLLABLE_SECONDS, _SUNG_SHARE, _FEWEST_SYLLABLES = 0.06, 0.6, 4
_Messages = list[tuple[float, Message]]
_Address = tuple[bytes, int]  # a port and a channel


def parse_midi(data: bytes) -> list[Piece]:
    """The pitched notes of each track and channel."""
    songs = read_songs(data)
    found = [tracks for song in songs if (tracks := rejoined(list(_strands(song))))]
    if not found:
        events = (event for song in songs for track in song.values() for _, event in track)
        has_drums = any(event.kind == kinds.NOTE_ON and event.second for event in events)
        raise InputError("only drums, no pitched notes" if has_drums else "no notes in the MIDI file")
    if max(track.notes.ends.max() for tracks in found for track in tracks) > LONGEST_HOURS * 3600:
        raise InputError(f"too long: the limit is {LONGEST_HOURS} hours a MIDI file")
    return [Piece(tracks, number=number) for number, tracks in enumerate(found, 1)]


def _strands(song: dict[int, Timed]) -> Iterator[Strand]:
    played = defaultdict[_Address, dict[int, Timed]](lambda: defaultdict(list))  # by track
    settings, texts = defaultdict[_Address, _Messages](list), defaultdict[tuple[int, int], Timed](list)
    zones = dict[tuple[bytes, int], Zone]()  # by port and manager
    for number, events in song.items():
        # A track that names a port is taken to be on it throughout.
        port = next((event.data for _, event in events if event.kind in (kinds.PORT, kinds.DEVICE_NAME)), b"")
        port, found = port.strip(b"\0"), [(-1.0, zone) for zone in zones_in(event for _, event in events)]
        for time, event in events:
            if event.kind < kinds.NOTE_OFF:
                texts[number, event.kind].append((time, event))
            elif event.kind != kinds.EXCLUSIVE:
                played[port, event.channel][number].append((time, event))
            elif setting := read_setting(event.data):
                for channel in setting.channels:
                    settings[port, channel].append((time, setting))
        for time, zone in found:
            zones[port, zone.manager] = zone
            for channel in zone.channels:
                settings[port, channel].append((time, zone))
    for (port, _), zone in zones.items():
        sent = (pair for (other, _), tracks in played.items() if other == port for t in tracks.values() for pair in t)
        messages = zone_messages(zone, sorted((p for p in sent if p[1].kind >= kinds.CONTROL), key=itemgetter(0)))
        for channel in zone.channels:
            settings[port, channel] += messages[: _MOST_SHARED_MESSAGES // len(zone.channels)]
    syllables = _syllables(texts)
    for (port, channel), tracks in sorted(played.items()):
        strokes = {
            number: without_phantoms(strokes_of(events, song[number][-1][0])) for number, events in tracks.items()
        }
        shared = settings[port, channel]
        if len(tracks) > 1:  # another track's bends are meant for its own notes, if it has any
            shared = shared + [m for number, events in tracks.items() for m in _controls(events, not strokes[number])]
            shared = shared[: _MOST_SHARED_MESSAGES // len(tracks)]
        for number in filter(strokes.__getitem__, tracks):
            state = Channel(channel)
            if rows := _sounded(strokes[number], shared + _controls(tracks[number], True), state):
                notes, names = Voice(*np.array(sorted(rows)).T), texts[number, kinds.TRACK_NAME]
                name = b"".join(event.data for _, event in (names or texts[number, kinds.INSTRUMENT_NAME])[:1])
                label = decode_text(name[:200]).strip("\0 ")
                track = Track(number, notes, label, channel + 1, state.program, _is_sung(notes, syllables))
                yield Strand(track, port, state.zone)


def _controls(events: Timed, with_bends: bool) -> _Messages:
    def is_wanted(event: Event) -> bool:
        is_bend = event.kind == kinds.PITCH_BEND or (event.kind == kinds.CONTROL and event.first == RESET_CONTROLLERS)
        return with_bends if is_bend else event.kind in (kinds.CONTROL, kinds.PROGRAM)

    return [(time, event) for time, event in events if is_wanted(event)]


def _sounded(strokes: list[Stroke], messages: _Messages, state: Channel) -> list[tuple[float, float, float]]:
    """Play the strokes on a channel. It is left with the program of its last note."""
    messages = sorted(messages, key=lambda message: (message[0], not isinstance(message[1], Reset)))
    notes, bends, program = [], Bends([-np.inf], [0.0]), None
    for time, item in sorted([*messages, *((stroke.start, stroke) for stroke in strokes)], key=itemgetter(0)):
        if not isinstance(item, Stroke):
            state.take(item)
            if state.bend != bends.semitones[-1]:
                bends.times.append(time)
                bends.semitones.append(state.bend)
        elif not state.drums:
            notes.append((time, item.end, state.pitch(item.key)))
            program = state.program
    state.program = program
    return [row for note in notes for row in bends.notes(*note)] if len(bends.times) > 1 else notes


def _syllables(texts: dict[tuple[int, int], Timed]) -> NDArray:
    """Their times. A karaoke file has them as plain text."""
    for wanted in (kinds.LYRIC, kinds.TEXT):
        events = (pair for (_, kind), pairs in texts.items() if kind == wanted for pair in pairs)
        if len(times := {time for time, event in events if event.data.strip()}) >= _FEWEST_SYLLABLES:
            return np.array(sorted(times))
    return np.zeros(0)


def _is_sung(notes: Voice, syllables: NDArray) -> bool:
    """Whether most syllables have a note, and a good share of the notes a syllable."""
    if not len(syllables):
        return False
    firsts, lasts = (syllables.searchsorted(notes.starts + by) for by in (-_SYLLABLE_SECONDS, _SYLLABLE_SECONDS))
    met = np.count_nonzero(firsts < lasts)
    return bool(met >= _SUNG_SHARE * max(len(syllables), len(notes.starts)))
