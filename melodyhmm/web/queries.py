"""What a request asks for, as melodies. Its text is parsed or looked up, and never taken for a path."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from fastapi import Depends, Query

from melodyhmm.errors import FileError, InputError
from melodyhmm.io.notation.abc.book import holds_abc
from melodyhmm.io.passage import Passage
from melodyhmm.io.scratch import temporary_folder
from melodyhmm.io.typed import format_notes, note_names, parse_notes
from melodyhmm.melody import Melody
from melodyhmm.web.library import Library

Notes = Annotated[
    str | None, Query(max_length=10_000, description="Typed notes or ABC. Without them, the body is a file.")
]
Name = Annotated[str, Query(max_length=255, description="The uploaded file's name.")]
Time = Annotated[str | None, Query(max_length=40, description="Seconds or m:ss, in the query.")]
TrackName = Annotated[str | None, Query(max_length=100, description="The number or name of the query's track.")]
Tune = Annotated[int | None, Query(ge=1, description="The number of a tune in a book; the first by default.")]
Source = Annotated[str | None, Query(max_length=5000, description="A file of the collection, to take the query from.")]


class Question(NamedTuple):
    """A request's query: typed ``notes``, a ``source`` in the collection, or else an upload that is called ``name``."""

    notes: str | None
    name: str
    source: str | None
    passage: Passage
    track: str | None
    tune: int | None


def _question(
    notes: Notes = None,
    name: Name = "upload",
    query_file: Source = None,
    query_start: Time = None,
    query_end: Time = None,
    query_track: TrackName = None,
    tune: Tune = None,
) -> Question:
    return Question(notes, name, query_file, Passage.of(query_start, query_end), query_track or None, tune)


Asked = Annotated[Question, Depends(_question)]


@contextmanager
def as_file(name: str, body: bytes) -> Iterator[Path]:
    """Keep an upload in a temporary file for the block. An error about that file names it as the user did."""
    suffix = re.search(r"(\.f0)?\.[a-z0-9]{1,11}$", name.lower())
    with temporary_folder() as folder:
        path = folder / f"upload{suffix[0] if suffix else ''}"
        path.write_bytes(body)
        try:
            yield path
        except FileError as error:
            raise FileError(name, error.reason) if error.file == str(path) else error from None


def melodies_of(library: Library, asked: Question, body: bytes) -> list[Melody]:
    """Read the melodies of a query. There are several if it is a book of tunes."""
    reader = replace(library.collection.reader(), passage=asked.passage, track=asked.track)
    if asked.notes is not None:
        typed = asked.notes if holds_abc(asked.notes) else parse_notes(asked.notes, reader.bpm)
        melodies, _ = reader.melodies_of(typed)
        return melodies
    if asked.source is not None:
        source = library.recording(asked.source).source
        melodies, _ = reader.melodies_of(source)
        return [_renamed(melody, str(source), Path(asked.source).name) for melody in melodies]
    with as_file(asked.name, body) as path:
        melodies, _ = reader.melodies_of(path)
    return [_renamed(melody, str(path), asked.name) for melody in melodies]


def _renamed(melody: Melody, path: str, name: str) -> Melody:
    """Put ``name`` in the place of the path in a melody's name, and keep what follows it, such as a tune's number."""
    rest = melody.name.removeprefix(path) if melody.name.startswith(path) else ""
    return replace(melody, name=name + rest)


def chosen(melodies: list[Melody], tune: int | None) -> Melody:
    """Return the tune of a book that has a number, or by default the first."""
    wanted = [melody for melody in melodies if tune in (None, melody.piece or 1)]
    if not wanted:
        raise InputError(f"tune: there is no tune {tune} that can be searched for")
    return wanted[0]


def describe(melody: Melody, book: list[Melody] | None = None) -> dict[str, Any]:
    """Give a melody as the page shows it, with the titles of the ``book`` that it is from."""
    notes = [
        {"pitches": list(note.pitches), "names": names, "seconds": note.seconds, "optional": note.optional}
        for note, names in zip(melody.notes, note_names(melody), strict=True)
    ]
    about = {"name": melody.name, "text": format_notes(melody), "heard": melody.heard, "track": melody.track}
    tunes = [{"tune": tune.piece, "title": tune.title} for tune in book or () if tune.piece]
    return about | {"title": melody.title, "tune": melody.piece, "tunes": tunes, "notes": notes}
