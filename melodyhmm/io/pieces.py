"""Reading files that hold notes rather than sound: MIDI, ABC, Humdrum kern and MusicXML.

A file holds one piece, or is a *book* of many, as ABC and kern files often are. ``read_pieces`` returns their tracks,
and ``melodies_in`` takes the tune of each piece as a query.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.io.files import HEAD_BYTES, PathLike, decode_text, describe_foreign, read_head, read_limited
from melodyhmm.io.midi.events import HEADER
from melodyhmm.io.midi.tracks import parse_midi
from melodyhmm.io.notation.abc.book import count_abc, decode_book, holds_abc, split_tunes
from melodyhmm.io.notation.abc.tune import read_abc, title_of
from melodyhmm.io.notation.bars import MOST_NOTES, TOO_MANY_NOTES, Score
from melodyhmm.io.notation.kern import count_kern, holds_kern, read_kern, split_works
from melodyhmm.io.notation.musicxml.score import holds_musicxml, read_musicxml
from melodyhmm.io.notation.playing import play
from melodyhmm.io.notation.xml import LARGEST_XML, ZIP_SIGNATURE, unpacked_score
from melodyhmm.io.passage import WHOLE, Passage
from melodyhmm.io.tune_choice import tune_of
from melodyhmm.io.voices import Piece, Track, voice_of
from melodyhmm.melody import Melody

_ROUNDING_SECONDS = 1e-4  # a note that starts so little before a bar is on its first beat
MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi", ".smf")
_READ_FORMATS = {
    "MIDI": MIDI_SUFFIXES,
    "ABC": (".abc",),
    "kern": (".krn", ".kern"),
    "MusicXML": (".musicxml", ".mxl"),
}
# These are known only so that the user can be told to export them.
_UNREAD_FORMATS = {
    "MuseScore": (".mscz", ".mscx"),
    "Guitar Pro": (".gp", ".gp3", ".gp4", ".gp5", ".gp7", ".gp8", ".gpx", ".gtp"),
    "Sibelius": (".sib",),
    "Finale": (".mus", ".musx", ".etf"),
    "Dorico": (".dorico",),
    "capella": (".cap", ".capx"),
    "NoteWorthy Composer": (".nwc", ".nwctxt"),
    "LilyPond": (".ly",),
    "MEI": (".mei",),
    "Power Tab": (".ptb",),
    "TuxGuitar": (".tg",),
    "TablEdit": (".tef",),
    "Overture": (".ove", ".ovex"),
}
_FORMAT_BY_SUFFIX = {
    suffix: kind for kind, suffixes in (_READ_FORMATS | _UNREAD_FORMATS).items() for suffix in suffixes
}
NOTE_SUFFIXES = frozenset(_FORMAT_BY_SUFFIX)

_LARGEST_BYTES = {"MIDI": 8 << 20, "ABC": 16 << 20, "kern": 16 << 20, "MusicXML": LARGEST_XML}
_MOST_LISTED_PROBLEMS = 100
_AUDIO_SIGNATURES = (b"RIFF", b"ID3", b"OggS", b"fLaC")
_MP4_TAG = b"ftyp"  # In an MP4 file, this follows four bytes of size.
_MXL_MEDIA_TYPE = b"vnd.recordare"
# The line ends of Windows, of Windows text that was converted twice, and of the old Macintosh.
_FOREIGN_LINE_END = re.compile(r"\r?\r\n|\r")


class Contents(NamedTuple):
    """What a file of notes holds: its pieces, and a message for each tune of a book that could not be read."""

    pieces: list[Piece]
    problems: list[str]


class _UnreadWork(NamedTuple):
    """One piece of a score file. It is read only if it is wanted, and its failure need not spoil the others."""

    title: str | None
    read: Callable[[], Score]


def format_of(path: PathLike) -> str | None:
    """Name the format of a file of notes, such as ``"MIDI"`` or ``"ABC"``, or return ``None`` for any other file.

    The file's first bytes decide. Its suffix counts only where they are unclear.
    """
    head = read_head(path)
    suffix = Path(path).suffix.lower()
    if HEADER.search(head):
        return "MIDI"
    if head.startswith(_AUDIO_SIGNATURES) or head[4:8] == _MP4_TAG:
        return None
    if head.startswith(ZIP_SIGNATURE):
        return "MusicXML" if _MXL_MEDIA_TYPE in head else _FORMAT_BY_SUFFIX.get(suffix)
    text = _with_unix_line_ends(decode_text(head))
    if holds_musicxml(text):
        return "MusicXML"
    if holds_kern(text):
        return "kern"
    if holds_abc(text):
        return "ABC"
    return _FORMAT_BY_SUFFIX.get(suffix)


def _with_unix_line_ends(text: str) -> str:
    return _FOREIGN_LINE_END.sub("\n", text)


def read_pieces(path: PathLike, only: int | None = None) -> Contents:
    """Read a MIDI file or a score. A file of no known format is tried as MIDI.

    Args:
        path: The file.
        only: The number, from 1, of the one piece of a score that is wanted. The others are then not read.

    Raises:
        FileError: If no piece of the file can be read.
    """
    kind = format_of(path) or "MIDI"
    if kind in _UNREAD_FORMATS:
        raise FileError(path, f"{kind} files are not read; export it as MusicXML or MIDI")
    data = read_limited(path, _LARGEST_BYTES[kind])
    try:
        if kind == "MusicXML" and data.startswith(ZIP_SIGNATURE):
            data = unpacked_score(data)
        else:
            _refuse_foreign(data, kind)
        if kind == "MIDI":
            return Contents(parse_midi(data), [])
        return parse_scores(data, kind, only)
    except InputError as error:
        raise FileError(path, str(error)) from None


def _refuse_foreign(data: bytes, kind: str) -> None:
    """Raise an ``InputError`` if a file's bytes are plainly not of the format ``kind``.

    The message says what the file holds instead: a web page that was saved as a tune, for example.
    """
    foreign = describe_foreign(data[:HEAD_BYTES])
    if foreign is None:
        return
    if kind == "MIDI":
        if not HEADER.search(data):
            raise InputError(f"not a MIDI file: it holds {foreign}")
        return
    # Scores are text, and ABC is found even in the middle of a web page.
    if foreign == "text" or (kind == "ABC" and holds_abc(decode_text(data))):
        return
    raise InputError(f"not {kind}: it holds {foreign}")


def parse_scores(data: bytes, kind: str, only: int | None = None) -> Contents:
    """Read the pieces of a score from its bytes. One that cannot be read is listed among the problems.

    Args:
        data: The text of the score, not yet decoded.
        kind: ``"ABC"``, ``"kern"`` or ``"MusicXML"``.
        only: The number, from 1, of the one piece that is wanted.

    Raises:
        InputError: If no piece can be read, or the pieces have too many notes.
    """
    works = _split_score(data, kind)
    pieces = []
    problems = []
    size = 0
    for number, work in enumerate(works, 1):
        if only is not None and number != only:
            continue
        try:
            piece = play(work.read(), number)
        except InputError as error:
            problem = f"{_name_work(work, number)}: {error}" if len(works) > 1 else str(error)
            problems.append(problem)
            continue
        pieces.append(piece)
        size += _count_notes_and_bars(piece)
        if size > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)

    if not pieces:
        raise InputError(problems[0] if problems else f"no {kind} tune in it")
    unlisted = len(problems) - _MOST_LISTED_PROBLEMS
    if unlisted > 0:
        problems[_MOST_LISTED_PROBLEMS:] = [f"{unlisted:,} more tunes cannot be read"]
    return Contents(pieces, problems)


def _split_score(data: bytes, kind: str) -> list[_UnreadWork]:
    """Cut a score file into its pieces, without parsing them yet. ``kind`` is as for ``parse_scores``.

    Raises:
        InputError: If a rough count finds too many notes in ABC or kern, which saves the slow work of reading them.
    """
    could_be_too_many = len(data) > MOST_NOTES  # A note takes at least a byte.
    if kind == "ABC":
        text = _with_unix_line_ends(decode_book(data))
        tunes = list(split_tunes(text))
        if could_be_too_many and sum(map(count_abc, tunes)) > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
        return [_UnreadWork(title_of(lines), partial(read_abc, lines)) for lines in tunes]
    if kind == "kern":
        text = _with_unix_line_ends(decode_text(data))
        if could_be_too_many and count_kern(text) > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
        return [_UnreadWork(None, partial(read_kern, work, first_line)) for first_line, work in split_works(text)]
    return [_UnreadWork(None, partial(read_musicxml, data))]


def _name_work(work: _UnreadWork, number: int) -> str:
    if work.title:
        return f"tune {number} ({printable(work.title[:60])})"
    return f"tune {number}"


def _count_notes_and_bars(piece: Piece) -> int:
    note_count = sum(len(track.notes.starts) for track in piece.tracks)
    bar_count = 0 if piece.bars is None else len(piece.bars)
    return note_count + bar_count


def read_piece(path: PathLike, number: int) -> Piece:
    """Read one piece of a file again, after a search has found something in it. ``number`` counts from 1.

    Raises:
        FileError: If the file cannot be read, or no longer has that piece.
    """
    for piece in read_pieces(path, only=number).pieces:
        if piece.number == number:
            return piece
    raise FileError(path, "it has changed since the search")


def read_tracks(path: PathLike) -> list[Track]:
    """Read the tracks of all the pieces of a file."""
    return _all_tracks(read_pieces(path).pieces)


def _all_tracks(pieces: list[Piece]) -> list[Track]:
    return [track for piece in pieces for track in piece.tracks]


def read_melody(path: PathLike) -> Melody:
    """Read the first tune of a MIDI file or a score, from the track that is likeliest to have it."""
    contents = read_pieces(path)
    try:
        melodies, _ = melodies_in(contents, str(path))
    except InputError as error:
        raise FileError(path, str(error)) from None
    return melodies[0]


def melodies_in(
    contents: Contents, name: str, passage: Passage = WHOLE, track: int | str | None = None
) -> tuple[list[Melody], list[str]]:
    """Take the tune of each piece of a file, to search for.

    Args:
        contents: What the file holds.
        name: What to call the tune. The tunes of a book are called ``name#number title``.
        passage: The stretch of each piece to take.
        track: The user's choice of track, if any.

    Returns:
        The tunes, and a message for each piece that gave none.

    Raises:
        InputError: If no piece gives a tune.
    """
    pieces = contents.pieces
    is_midi = pieces[0].bars is None
    if is_midi:
        # A MIDI file is one query, even in format 2, which has several songs.
        pieces = [Piece(_all_tracks(pieces))]
    is_book = len(pieces) + len(contents.problems) > 1

    melodies = []
    problems = list(contents.problems)
    for piece in pieces:
        tune_name = f"{name}#{piece.number} {piece.title or ''}".strip() if is_book else name
        try:
            melody = tune_in(piece, tune_name, passage, track)
        except InputError as error:
            problems.append(f"tune {piece.number}: {error}" if is_book else str(error))
            continue
        melodies.append(replace(melody, piece=piece.number) if is_book else melody)
    if not melodies:
        raise InputError(problems[-1])
    return melodies, problems


def tune_in(piece: Piece, name: str, passage: Passage, track: int | str | None) -> Melody:
    """Extract the tune of a passage of one piece.

    Args:
        piece: The piece, with all its tracks.
        name: What to call the melody.
        passage: The stretch of the piece to take, in seconds.
        track: The user's choice of track, by number, channel or name. With ``None``, the likeliest is chosen.

    Raises:
        InputError: If the passage has no notes, or no track fits the choice.
    """
    piece_seconds = max(whole.notes.ends.max() for whole in piece.tracks)
    passage.check(piece_seconds)
    cut_tracks = []
    for whole in piece.tracks:
        notes = whole.notes.between(passage.start, passage.end)
        if len(notes.starts):
            cut_tracks.append(whole._replace(notes=notes))
    if not cut_tracks:
        raise InputError("no notes between query_start and query_end")
    melody = tune_of(name, cut_tracks, track)
    places = () if piece.beats is None else _places_of(melody, piece.beats)
    return replace(melody, has_tempo=piece.has_tempo, title=piece.title, places=places)


def _places_of(melody: Melody, beats: NDArray) -> tuple[tuple[int, float], ...]:
    """Find the bar and the beat of each of a melody's notes, by the ``beats`` of the piece that it was taken from."""
    starts = melody.offset + voice_of(melody).starts
    rows = beats[:, 0].searchsorted(starts + _ROUNDING_SECONDS, "right") - 1
    seconds, bars, first_beats, rates = beats[rows].T
    in_bar = first_beats + (starts - seconds) * rates
    return tuple(zip(bars.astype(int).tolist(), in_bar.round(3).tolist(), strict=True))
