"""The features of a MIDI file or a score, and the parts that they give."""

import json
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from melodyhmm.frontend.analyser import Features
from melodyhmm.frontend.parts import FeatureStore, MidiPart, Origin, Part
from melodyhmm.io.lines import leading_line
from melodyhmm.io.pieces import Contents
from melodyhmm.io.voices import Voice, together


def note_table(contents: Contents) -> Features:
    """``notes`` has a row of start, end, pitch and "is in the leading line" for each note, part after part.

    ``parts`` has each one's piece, track and number of notes, and ``bars`` each bar's piece, start and number.
    ``about`` is JSON, with the pieces' titles and the file's problems.
    """
    notes, parts, bars, seconds = [], [], [np.zeros((0, 3))], 0.0
    for piece in contents.pieces:
        for track in piece.tracks:
            everything, origins = together(leading_line(track))
            notes.append(np.column_stack((*everything, origins == 0)))
            parts.append((piece.number, track.number, len(origins)))
        bars += [] if piece.bars is None else [np.insert(piece.bars, 0, piece.number, 1)]
        seconds += max(track.notes.ends.max() for track in piece.tracks)
    about = {"titles": {own.number: own.title for own in contents.pieces if own.title}, "problems": contents.problems}
    return {
        "notes": np.concatenate(notes),
        "parts": np.array(parts),
        "bars": np.concatenate(bars),
        "about": np.frombuffer(json.dumps(about).encode(), np.uint8),
        "seconds": np.array([seconds]),
    }


def problems_in(store: FeatureStore) -> tuple[str, ...]:
    return tuple(json.loads(store.read("about").tobytes())["problems"]) if store.has("about") else ()


def note_parts(store: FeatureStore) -> list[Part]:
    notes, bars, titles = store.read("notes"), store.read("bars"), json.loads(store.read("about").tobytes())["titles"]
    parts, first = list[Part](), 0
    for piece, rows in groupby(store.read("parts").tolist(), lambda row: row[0]):
        song, own_bars = list[Part](), _bars_of(bars, piece)
        for _, track, count in rows:
            own, first = notes[first : first + count], first + count
            origin = Origin(track, piece, titles.get(str(piece)), own_bars)
            song.append(MidiPart(origin, Voice(*own[:, :3].T.copy()), own[:, 3] > 0))
        for part in song if len(song) > 1 else ():
            part._siblings = song
        parts += song
    return parts


def _bars_of(bars: NDArray, piece: int) -> NDArray | None:
    return bars[slice(*bars[:, 0].searchsorted((piece, piece + 1))), 1:] if len(bars) else None
