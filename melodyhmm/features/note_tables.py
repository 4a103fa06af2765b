"""The features of a MIDI file or a score, and the parts that they give."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.analyser import Features
from melodyhmm.features.parts import Drawn, MidiPart, Origin, Part, drawn_notes
from melodyhmm.io.inner_lines import inner_lines
from melodyhmm.io.lines import leading_line
from melodyhmm.io.pieces import Contents
from melodyhmm.io.voices import Voice, together
from melodyhmm.runtime.compiling import kernel

BACKING, LEADING, INNER = range(3)  # a row of the last kind is a copy, in one of the other lines that are searched
_TICKS = 100_000  # a second


def note_table(contents: Contents) -> Features:
    """``times``, ``pitches`` and ``roles`` have a row for each note, in order; and then for each of its inner lines'.

    ``parts`` has each one's piece, track and number of rows, and ``bars`` each bar's piece, start and number.
    ``about`` is JSON, with the pieces' titles and the file's problems, or empty.
    """
    parts, voices, roles = [], list[Voice](), list[NDArray]()
    for piece in contents.pieces:
        split = [leading_line(track) for track in piece.tracks]
        others = inner_lines(piece.tracks, [line for line, _ in split])
        for track, (notes, origins), inner in zip(piece.tracks, map(together, split), others, strict=True):
            copies = sum(len(line.starts) for line in inner)
            voices += [notes, *inner]
            roles += [np.where(origins == 0, LEADING, BACKING), np.full(copies, INNER)]
            parts.append((piece.number, track.number, len(origins) + copies))
    starts, ends, pitches = (np.concatenate(column) for column in zip(*voices, strict=True))
    bars = [np.insert(piece.bars, 0, piece.number, 1) for piece in contents.pieces if piece.bars is not None]
    about = {
        "titles": {piece.number: piece.title for piece in contents.pieces if piece.title},
        "problems": contents.problems,
    }
    return {
        "times": np.round(np.column_stack((starts, ends)) * _TICKS).astype(np.uint32),
        "pitches": pitches.astype(np.float32),
        "roles": np.concatenate(roles).astype(np.uint8),
        "parts": np.array(parts, np.int32),
        "bars": np.concatenate([np.zeros((0, 3)), *bars]),
        "about": np.frombuffer(json.dumps(about).encode() if any(about.values()) else b"", np.uint8),
        "seconds": np.array([sum(max(track.notes.ends.max() for track in piece.tracks) for piece in contents.pieces)]),
    }


def problems_in(tables: Features) -> tuple[str, ...]:
    return tuple(json.loads(tables["about"].tobytes() or "{}").get("problems", ()))


class NoteParts(Sequence[Part]):
    """The parts of many files, from their tables end to end. A part is made only when it is asked for.

    ``counts`` has each table's number of rows for each file. Without it there is one file.
    """

    def __init__(self, tables: Features, counts: dict[str, NDArray] | None = None) -> None:
        counts = counts or {name: np.array([len(rows)]) for name, rows in tables.items()}
        self._tables, self._made, self._titles = tables, dict[int, Part](), dict[int, dict[str, str]]()
        self._edges = {name: np.r_[0, np.cumsum(counts[name])] for name in ("parts", "bars", "about")}
        self._first_notes = np.r_[0, np.cumsum(tables["parts"][:, 2])]
        self.files = np.repeat(np.arange(len(counts["parts"])), counts["parts"])  # of each part
        self.numbers_in_file = np.arange(len(self.files)) - self._edges["parts"][self.files]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at := range(len(self))[at], range):
            return [self[number] for number in at]
        if at not in self._made:
            self._make_piece(at)
        return self._made[at]

    @cached_property
    def leading_notes(self) -> tuple[NDArray, Voice]:
        leads = self._tables["roles"] == LEADING
        return np.repeat(np.arange(len(self)), self._tables["parts"][:, 2])[leads], self._voice(leads)

    @property
    def columns(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Each part's first row and the end; and of each row, its role, its start in ticks and its pitch."""
        return self._first_notes, self._tables["roles"], self._tables["times"][:, 0], self._tables["pitches"]

    @cached_property
    def pieces(self) -> NDArray:
        """A number for each part, which those that sound together share."""
        return np.cumsum(
            (np.diff(self.files, prepend=-1) != 0) | (np.diff(self._tables["parts"][:, 0], prepend=-1) != 0)
        )

    def lines_in(self, spans: NDArray) -> tuple[NDArray, NDArray, NDArray, Voice]:
        """The searched notes in ``[spans, 2]`` rows, after each one's part, stretch and whether it is inner."""
        numbers, stretches, inner, *notes = _lines_in(
            spans, self._first_notes, *map(self._tables.get, ("roles", "times", "pitches"))
        )
        return numbers, stretches, inner > 0, Voice(*notes)

    @cached_property
    def drawn(self) -> Drawn:
        return drawn_notes(self._first_notes, self._voice(slice(None)), self._tables["roles"] == LEADING)

    def _voice(self, rows: NDArray | slice) -> Voice:
        starts, ends = (self._tables["times"][:, column][rows] / _TICKS for column in (0, 1))
        return Voice(starts, ends, self._tables["pitches"][rows].astype(float))

    def _rows(self, name: str, file: int) -> NDArray:
        return self._tables[name][self._edges[name].item(file) : self._edges[name].item(file + 1)]

    def _make_piece(self, part: int) -> None:
        file, piece = self.files.item(part), self._tables["parts"].item(part, 0)
        if file not in self._titles:
            self._titles[file] = json.loads(self._rows("about", file).tobytes() or "{}").get("titles", {})
        all_bars, title = self._rows("bars", file), self._titles[file].get(str(piece))
        bars = all_bars[slice(*all_bars[:, 0].searchsorted((piece, piece + 1))), 1:].copy() if len(all_bars) else None
        numbers = range(*self._edges["parts"][file] + self._rows("parts", file)[:, 0].searchsorted((piece, piece + 1)))
        for at in numbers:
            rows, origin = (
                slice(*self._first_notes[at : at + 2]),
                Origin(self._tables["parts"].item(at, 1), piece, title, bars),
            )
            roles = self._tables["roles"][rows]
            self._made[at] = MidiPart(origin, self._voice(rows).pick(roles != INNER), roles[roles != INNER] == LEADING)
        song = [self._made[at] for at in numbers]
        for member in song if len(song) > 1 else ():
            member._siblings = song


@kernel()
def _lines_in(spans: NDArray, first_rows: NDArray, roles: Any, times: Any, pitches: Any) -> tuple[NDArray, ...]:
    """A stretch ends with its span, where the leading line does, and where time goes back for another line."""
    size, count, stretch = (spans[:, 1] - spans[:, 0]).sum(), 0, 0
    numbers, notes = np.empty((3, size), np.int64), np.empty((3, size))
    for span in range(len(spans)):
        part, stretch = np.searchsorted(first_rows, spans[span, 0], "right") - 1, stretch + 1
        for row in range(spans[span, 0], spans[span, 1]):
            while row >= first_rows[part + 1]:
                part += 1
            is_inner = roles[row] == INNER
            if is_inner and (roles[row - 1] != INNER or times[row, 0] < times[row - 1, 0]):
                stretch += 1
            numbers[0, count], numbers[1, count], numbers[2, count] = part, stretch, is_inner
            notes[0, count], notes[1, count], notes[2, count] = (
                times[row, 0] / _TICKS,
                times[row, 1] / _TICKS,
                pitches[row],
            )
            count += roles[row] != BACKING
    return (
        numbers[0, :count],
        numbers[1, :count],
        numbers[2, :count],
        notes[0, :count],
        notes[1, :count],
        notes[2, :count],
    )


def joined_notes(parts: Sequence[Part]) -> tuple[NDArray, Voice]:
    """The leading notes of all parts, end to end, and before them the number of each one's part."""
    if isinstance(parts, NoteParts):
        return parts.leading_notes
    voices = [part.notes for part in parts]
    numbers = np.repeat(np.arange(len(parts)), [len(voice.starts) for voice in voices])
    return numbers, Voice(*(np.concatenate(column) for column in zip(*voices, strict=True)))
