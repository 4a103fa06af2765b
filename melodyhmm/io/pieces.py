"""Files of notes, as against sound: MIDI and scores, each with one piece or many."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.io.files import HEAD_BYTES, PathLike, decode_text, describe_foreign, read_head, read_limited
from melodyhmm.io.midi.events import HEADER
from melodyhmm.io.midi.tracks import parse_midi
from melodyhmm.io.notation.abc.book import count_abc, decode_book, holds_abc, split_tunes
from melodyhmm.io.notation.abc.tune import read_abc, title_of
from melodyhmm.io.notation.bars import MOST_NOTES, TOO_MANY_NOTES, Score
from melodyhmm.io.notation.kern import count_kern, holds_kern, read_kern, split_works
from melodyhmm.io.notation.musicxml import holds_musicxml, read_musicxml
from melodyhmm.io.notation.playing import play
from melodyhmm.io.notation.xml import LARGEST_XML, ZIP_SIGNATURE, parse_xml, unpacked_score
from melodyhmm.io.passage import WHOLE, Passage
from melodyhmm.io.tune_choice import tune_of
from melodyhmm.io.voices import Piece, Track
from melodyhmm.melody import Melody

MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi", ".smf")
_BY_SUFFIX = {".abc": "ABC", ".krn": "kern", ".kern": "kern", ".musicxml": "MusicXML", ".mxl": "MusicXML"}
_BY_SUFFIX |= dict.fromkeys(MIDI_SUFFIXES, "MIDI")
_PROGRAMS = {  # whose own files are not read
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
_BY_SUFFIX |= {suffix: program for program, suffixes in _PROGRAMS.items() for suffix in suffixes}
NOTE_SUFFIXES = frozenset(_BY_SUFFIX)
_LARGEST = {"MIDI": 8 << 20, "ABC": 16 << 20, "kern": 16 << 20, "MusicXML": LARGEST_XML}
_MOST_PROBLEMS = 100


class Contents(NamedTuple):
    pieces: list[Piece]
    problems: list[str]  # with the tunes of a book that could not be read


def format_of(path: PathLike) -> str | None:
    """``None`` unless the file holds notes. Its content decides, unless that is unclear."""
    head, by_suffix = read_head(path), _BY_SUFFIX.get(Path(path).suffix.lower())
    if HEADER.search(head):
        return "MIDI"
    if head.startswith((b"RIFF", b"ID3", b"OggS", b"fLaC")) or head[4:8] == b"ftyp":
        return None
    if head.startswith(ZIP_SIGNATURE):
        return "MusicXML" if b"vnd.recordare" in head or Path(path).suffix.lower() == ".mxl" else by_suffix
    text = _unix(decode_text(head))
    tests = (("MusicXML", holds_musicxml), ("kern", holds_kern), ("ABC", holds_abc))
    return next((name for name, holds in tests if holds(text)), by_suffix)


def _unix(text: str) -> str:
    return re.sub(r"\r?\r\n|\r", "\n", text)


def read_pieces(path: PathLike, only: int | None = None) -> Contents:
    """``only`` is the number of the one piece of a book that is wanted."""
    kind = format_of(path) or "MIDI"
    if kind in _PROGRAMS:
        raise FileError(path, f"{kind} files are not read; export it as MusicXML or MIDI")
    data = read_limited(path, _LARGEST[kind])
    foreign = describe_foreign(data[:HEAD_BYTES])
    try:
        if kind == "MIDI":
            if foreign and not HEADER.search(data):
                raise InputError(f"not a MIDI file: it holds {foreign}")
            return Contents(parse_midi(data), [])
        if kind == "MusicXML" and data.startswith(ZIP_SIGNATURE):
            data = unpacked_score(data)
        elif foreign not in (None, "text") and not (kind == "ABC" and holds_abc(decode_text(data))):
            raise InputError(f"not {kind}: it holds {foreign}")
        return parse_scores(data, kind, only)
    except InputError as error:
        raise FileError(path, str(error)) from None


def parse_scores(data: bytes, kind: str, only: int | None = None) -> Contents:
    """A piece that cannot be read is listed among the problems, unless it leaves none."""
    contents, count = Contents([], []), 0
    works = list(_works(data, kind))
    for number, (title, read) in enumerate(works, 1):
        if only not in (None, number):
            continue
        try:
            contents.pieces.append(piece := play(read(), number))
        except InputError as error:
            label = f"tune {number}" + (f" ({printable(title[:60])})" if title else "")
            contents.problems.append(f"{label}: {error}" if len(works) > 1 else str(error))
            continue
        count += sum(len(track.notes.starts) for track in piece.tracks) + len(() if piece.bars is None else piece.bars)
        if count > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
    if not contents.pieces:
        raise InputError(next(iter(contents.problems), f"no {kind} tune in it"))
    if (more := len(contents.problems) - _MOST_PROBLEMS) > 0:
        contents.problems[_MOST_PROBLEMS:] = [f"{more:,} more tunes cannot be read"]
    return contents


def _works(data: bytes, kind: str) -> Iterator[tuple[str | None, Callable[[], Score]]]:
    could_be_too_many = len(data) > MOST_NOTES
    if kind == "ABC":
        tunes = list(split_tunes(_unix(decode_book(data))))
        if could_be_too_many and sum(map(count_abc, tunes)) > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
        yield from ((title_of(lines), partial(read_abc, lines)) for lines in tunes)
    elif kind == "kern":
        if could_be_too_many and count_kern(decode_text(data)) > MOST_NOTES:
            raise InputError(TOO_MANY_NOTES)
        yield from ((None, partial(read_kern, text, line)) for line, text in split_works(_unix(decode_text(data))))
    else:
        yield None, lambda: read_musicxml(parse_xml(data))


def read_piece(path: PathLike, number: int) -> Piece:
    if not (found := [piece for piece in read_pieces(path, number).pieces if piece.number == number]):
        raise FileError(path, "it has changed since the search")
    return found[0]


def read_tracks(path: PathLike) -> list[Track]:
    return [track for piece in read_pieces(path).pieces for track in piece.tracks]


def read_melody(path: PathLike) -> Melody:
    """The file's first tune."""
    try:
        return melodies_in(read_pieces(path), str(path))[0][0]
    except FileError:
        raise
    except InputError as error:
        raise FileError(path, str(error)) from None


def melodies_in(
    contents: Contents, name: str, passage: Passage = WHOLE, track: int | str | None = None
) -> tuple[list[Melody], list[str]]:
    """The tune of each piece, and what was wrong with the others. A book's tunes are named ``name#number title``."""
    pieces, melodies, problems = contents.pieces, [], list(contents.problems)
    if pieces[0].bars is None:  # a MIDI file is one query, even in format 2
        pieces = [Piece([track for piece in pieces for track in piece.tracks])]
    is_book = len(pieces) + len(problems) > 1
    for piece in pieces:
        try:
            title = f"{name}#{piece.number} {piece.title or ''}".strip() if is_book else name
            melodies.append(replace(tune_in(piece, title, passage, track), piece=piece.number if is_book else None))
        except InputError as error:
            problems.append(f"tune {piece.number}: {error}" if is_book else str(error))
    if not melodies:
        raise InputError(problems[-1])
    return melodies, problems


def tune_in(piece: Piece, name: str, passage: Passage, track: int | str | None) -> Melody:
    passage.check(max(track.notes.ends.max() for track in piece.tracks))
    cut = (track._replace(notes=track.notes.between(*passage)) for track in piece.tracks)
    if not (tracks := [voice for voice in cut if len(voice.notes.starts)]):
        raise InputError("no notes between query_start and query_end")
    return replace(tune_of(name, tracks, track), has_tempo=piece.has_tempo, title=piece.title)
