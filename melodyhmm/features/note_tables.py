"""Store the notes of a MIDI file or a score as tables, and read those back as parts.

A file holds one or more *pieces*, and each track of a piece is a *part*. A part's *leading line* is its tune, one note
at a time. Its *inner lines* are the others in which a tune may lie, such as the lower notes of its chords.

A file's features are these arrays:

- ``times``, ``pitches`` and ``roles`` have a row for each note. A part's rows are its own notes in order of onset, and
  then copies of the notes of each of its inner lines. ``times`` is ``[rows, 2]``: a start and an end, in ticks
  of 10 microseconds. A role is ``BACKING``, ``LEADING`` or ``INNER``.
- ``parts`` has a row for each part: its piece, its track and its number of rows in the three tables above.
- ``bars`` has a row for each bar: its piece, its start in seconds and its number.
- ``about`` is the bytes of a JSON object with the pieces' titles and the file's problems, or empty if it has neither.
- ``seconds`` is the total length of the pieces.
"""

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
from melodyhmm.io.voices import Piece, Voice, end_to_end, together
from melodyhmm.runtime.compiling import kernel

# These are the roles of a row.
BACKING = 0  # a note outside its track's leading line
LEADING = 1
INNER = 2  # a copy of a note, in one of the other lines that are searched

# These are the columns of `parts`. The first column of `bars` is the piece too.
_PIECE = 0
_TRACK = 1
_ROW_COUNT = 2

_TICKS_PER_SECOND = 100_000


def note_table(contents: Contents) -> Features:
    """Lay out the pieces of a MIDI file or a score as the arrays that this module's docstring describes."""
    parts: list[tuple[int, int, int]] = []
    voices: list[Voice] = []
    roles: list[NDArray] = []
    for piece in contents.pieces:
        splits = [leading_line(track) for track in piece.tracks]
        leading_lines = [leading for leading, _ in splits]
        inner_by_track = inner_lines(piece.tracks, leading_lines)
        for track, split, inner in zip(piece.tracks, splits, inner_by_track, strict=True):
            notes, position_in_split = together(split)
            voices.append(notes)
            roles.append(np.where(position_in_split == 0, LEADING, BACKING))
            copy_count = sum(len(line.starts) for line in inner)
            voices.extend(inner)
            roles.append(np.full(copy_count, INNER))
            parts.append((piece.number, track.number, len(notes.starts) + copy_count))
    rows = end_to_end(voices)
    return {
        "times": np.round(np.column_stack((rows.starts, rows.ends)) * _TICKS_PER_SECOND).astype(np.uint32),
        "pitches": rows.pitches.astype(np.float32),
        "roles": np.concatenate(roles).astype(np.uint8),
        "parts": np.array(parts, np.int32),
        "bars": _bar_table(contents.pieces),
        "about": _encode_about(contents),
        "seconds": np.array([sum(_seconds_of(piece) for piece in contents.pieces)]),
    }


def problems_in(tables: Features) -> tuple[str, ...]:
    """Return the problems that were met in reading a file, from its tables."""
    return tuple(_decode_about(tables["about"]).get("problems", ()))


def _seconds_of(piece: Piece) -> float:
    """Return the time at which a piece's last note ends."""
    return max(track.notes.ends.max() for track in piece.tracks)


def _bar_table(pieces: Sequence[Piece]) -> NDArray:
    """Join the bars of all pieces that have them, each with its piece's number in front."""
    tables = [np.zeros((0, 3))]
    for piece in pieces:
        if piece.bars is not None:
            tables.append(np.insert(piece.bars, _PIECE, piece.number, axis=1))
    return np.concatenate(tables)


def _encode_about(contents: Contents) -> NDArray:
    """Make the ``about`` array: the titles and the problems as JSON in UTF-8, or no bytes if there are none."""
    titles = {piece.number: piece.title for piece in contents.pieces if piece.title}
    text = ""
    if titles or contents.problems:
        text = json.dumps({"titles": titles, "problems": contents.problems})
    return np.frombuffer(text.encode(), np.uint8)


def _decode_about(about: NDArray) -> dict[str, Any]:
    return json.loads(about.tobytes() or "{}")


class NoteParts(Sequence[Part]):
    """Present the tables of many files, end to end, as a sequence of parts.

    A ``MidiPart`` is made only when it is asked for. The properties give the notes of all parts without making any.

    Args:
        tables: The arrays of ``note_table``, each joined over the files.
        counts: For each table, the number of rows that each file has in it. Without this there is one file.

    Attributes:
        files: ``[parts]``, the position of each part's file.
        numbers_in_file: ``[parts]``, each part's position among those of its file.
    """

    def __init__(self, tables: Features, counts: dict[str, NDArray] | None = None) -> None:
        if not counts:
            counts = {name: np.array([len(rows)]) for name, rows in tables.items()}
        self._tables = tables
        self._made_parts: dict[int, Part] = {}
        self._titles_by_file: dict[int, dict[str, str]] = {}
        # Each file's first row in three of the tables, and each part's first note. Each array ends with the total.
        self._file_edges = {name: np.r_[0, np.cumsum(counts[name])] for name in ("parts", "bars", "about")}
        self._part_edges = np.r_[0, np.cumsum(tables["parts"][:, _ROW_COUNT])]
        self.files = np.repeat(np.arange(len(counts["parts"])), counts["parts"])
        self.numbers_in_file = np.arange(len(self.files)) - self._file_edges["parts"][self.files]

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]  # this checks the bounds, and resolves negative indices and slices
        if isinstance(chosen, range):
            return [self[part] for part in chosen]
        if chosen not in self._made_parts:
            self._make_parts_of_piece(chosen)
        return self._made_parts[chosen]

    @cached_property
    def leading_notes(self) -> tuple[NDArray, Voice]:
        """The leading notes of all parts, end to end, as a pair: ``[notes]``, the part of each, and the notes."""
        is_leading = self._tables["roles"] == LEADING
        row_counts = self._tables["parts"][:, _ROW_COUNT]
        part_numbers = np.repeat(np.arange(len(self)), row_counts)[is_leading]
        return part_numbers, self._notes_in(is_leading)

    @property
    def columns(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The raw tables of all parts' notes.

        Returns:
            edges: ``[parts + 1]``, each part's first row, and then the number of rows.
            roles: ``[rows]``, each ``BACKING``, ``LEADING`` or ``INNER``.
            starts: ``[rows]``, in ticks.
            pitches: ``[rows]`` MIDI numbers.
        """
        return self._part_edges, self._tables["roles"], self._tables["times"][:, 0], self._tables["pitches"]

    @cached_property
    def pieces(self) -> NDArray:
        """``[parts]``, the piece of each part, numbered across all files. Parts of one piece sound together."""
        begins_file = np.diff(self.files, prepend=-1) != 0
        begins_piece = np.diff(self._tables["parts"][:, _PIECE], prepend=-1) != 0
        return np.cumsum(begins_file | begins_piece)

    @cached_property
    def drawn(self) -> Drawn:
        """The rows of all parts, ready to be drawn as salience."""
        is_leading = self._tables["roles"] == LEADING
        return drawn_notes(self._part_edges, self._notes_in(slice(None)), is_leading)

    def lines_in(self, spans: NDArray) -> tuple[NDArray, NDArray, NDArray, Voice]:
        """Gather the notes that are searched, which are those of leading and inner lines, from spans of rows.

        Args:
            spans: ``[spans, 2]``, each one's first row and the row after its last.

        Returns:
            parts: ``[notes]``, the number of each note's part.
            stretches: ``[notes]``, a counter that rises with each span and with each inner line.
            is_inner: ``[notes]``, whether each is in an inner line.
            notes: The notes themselves, with their times in seconds.
        """
        tables = self._tables
        parts, stretches, is_inner, starts, ends, pitches = _gather_lines(
            spans, self._part_edges, tables["roles"], tables["times"], tables["pitches"]
        )
        return parts, stretches, is_inner, Voice(starts, ends, pitches)

    def _notes_in(self, rows: NDArray | slice) -> Voice:
        """Read some rows as notes, with their times in seconds."""
        times = self._tables["times"]
        starts = times[:, 0][rows] / _TICKS_PER_SECOND
        ends = times[:, 1][rows] / _TICKS_PER_SECOND
        return Voice(starts, ends, self._tables["pitches"][rows].astype(float))

    def _rows_of_file(self, table: str, file: int) -> NDArray:
        """Return one file's rows of the table ``parts``, ``bars`` or ``about``."""
        edges = self._file_edges[table]
        return self._tables[table][edges.item(file) : edges.item(file + 1)]

    def _make_parts_of_piece(self, part: int) -> None:
        """Make a part and the others of its piece, all at once, since each must know its siblings."""
        file = self.files.item(part)
        piece = self._tables["parts"].item(part, _PIECE)
        title = self._title_of(file, piece)
        bars = self._bars_of(file, piece)
        first_of_file = self._file_edges["parts"].item(file)
        in_file = _rows_of_piece(self._rows_of_file("parts", file), piece)
        song = []
        for number in range(first_of_file + in_file.start, first_of_file + in_file.stop):
            track = self._tables["parts"].item(number, _TRACK)
            member = self._make_part(number, Origin(track, piece, title, bars))
            self._made_parts[number] = member
            song.append(member)
        if len(song) > 1:
            for member in song:
                member._siblings = song

    def _make_part(self, part: int, origin: Origin) -> MidiPart:
        """Make a part from its own notes, without the copies in its inner lines."""
        rows = slice(self._part_edges.item(part), self._part_edges.item(part + 1))
        roles = self._tables["roles"][rows]
        is_own = roles != INNER
        return MidiPart(origin, self._notes_in(rows).pick(is_own), roles[is_own] == LEADING)

    def _title_of(self, file: int, piece: int) -> str | None:
        if file not in self._titles_by_file:
            about = _decode_about(self._rows_of_file("about", file))
            self._titles_by_file[file] = about.get("titles", {})
        return self._titles_by_file[file].get(str(piece))

    def _bars_of(self, file: int, piece: int) -> NDArray | None:
        """Return the start in seconds and the number of each bar of a piece, or ``None`` if its file has no bars."""
        bars = self._rows_of_file("bars", file)
        if not len(bars):
            return None
        return bars[_rows_of_piece(bars, piece), 1:].copy()


def _rows_of_piece(table: NDArray, piece: int) -> slice:
    """Find a piece's rows in one file's ``parts`` or ``bars``, which are in order of piece."""
    first, end = table[:, _PIECE].searchsorted((piece, piece + 1))
    return slice(first, end)


@kernel()
def _gather_lines(
    spans: NDArray, part_edges: NDArray, roles: NDArray, times: NDArray, pitches: NDArray
) -> tuple[NDArray, ...]:
    """Copy the rows in ``spans`` that are not backing notes. This is the kernel of ``NoteParts.lines_in``.

    Args:
        spans: ``[spans, 2]``, each one's first row and the row after its last.
        part_edges: ``[parts + 1]``, each part's first row, and then the number of rows.
        roles, times, pitches: The tables that this module's docstring describes.

    Returns:
        Six ``[notes]`` arrays: the three that ``lines_in`` returns first, and then the notes' starts and ends in
        seconds, and their pitches.
    """
    capacity = (spans[:, 1] - spans[:, 0]).sum()
    parts = np.empty(capacity, np.int64)
    stretches = np.empty(capacity, np.int64)
    is_inner = np.empty(capacity, np.bool_)
    starts = np.empty(capacity)
    ends = np.empty(capacity)
    kept_pitches = np.empty(capacity)
    count = 0
    stretch = 0
    for span in range(len(spans)):
        part = np.searchsorted(part_edges, spans[span, 0], "right") - 1
        stretch += 1
        for row in range(spans[span, 0], spans[span, 1]):
            while row >= part_edges[part + 1]:
                part += 1
            # An inner line begins after the part's own notes, or where time goes back after another line.
            if roles[row] == INNER and (roles[row - 1] != INNER or times[row, 0] < times[row - 1, 0]):
                stretch += 1
            parts[count] = part
            stretches[count] = stretch
            is_inner[count] = roles[row] == INNER
            starts[count] = times[row, 0] / _TICKS_PER_SECOND
            ends[count] = times[row, 1] / _TICKS_PER_SECOND
            kept_pitches[count] = pitches[row]
            count += roles[row] != BACKING  # the next row overwrites a backing note, which saves a branch
    return parts[:count], stretches[:count], is_inner[:count], starts[:count], ends[:count], kept_pitches[:count]


def joined_notes(parts: Sequence[Part]) -> tuple[NDArray, Voice]:
    """Join the leading notes of all parts end to end. Return the number of each note's part, and the notes."""
    if isinstance(parts, NoteParts):
        return parts.leading_notes
    voices = [part.notes for part in parts]
    note_counts = [len(voice.starts) for voice in voices]
    return np.repeat(np.arange(len(parts)), note_counts), end_to_end(voices)
