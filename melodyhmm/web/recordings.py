"""The routes of one recording: its curve and its sound, labelling it, its patterns, and its marks."""

import math
from glob import escape
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel

from melodyhmm.errors import InputError
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.labels.marks import Mark
from melodyhmm.learning.clips import leading_part
from melodyhmm.output.excerpts import sound_of
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.tasks.label import is_classifier, without_books
from melodyhmm.web.library import Library
from melodyhmm.web.queries import Asked, as_file, melodies_of
from melodyhmm.web.transfers import Body, in_range, json_response

_LONGEST_SECONDS, _RATE, _FILES_A_PAGE = 300.0, 32_000, 50
File = Annotated[str, Query(max_length=5000, description="As /api/files names it.")]
Seconds = Annotated[float, Query(ge=0, le=1e6)]
Number = Annotated[int | None, Query(ge=1, le=1000)]


class Marked(BaseModel):
    start: float
    end: float
    label: str
    right: bool


class Change(BaseModel):
    old: Marked | None = None
    new: Marked | None = None


def _one_line(recording: Recording) -> Recording:
    if books := without_books(Listing([recording]))[1]:
        raise books[0]
    return recording


def _span(recording: Recording, start: float, end: float) -> tuple[float, float]:
    if not start < (end := min(end, recording.seconds, start + _LONGEST_SECONDS)):
        raise InputError(f"the stretch must end after it starts, within the file's {recording.seconds:.1f} s")
    return start, end


def recording_routes(library: Library) -> APIRouter:
    routes = APIRouter(prefix="/api")

    def only(file: str) -> list[str]:
        return [escape(library.recording(file).name)]

    def marks_response(marks: list[Mark]) -> Response:
        return json_response({"marks": [mark._asdict() for mark in marks]})

    @routes.get("/files")
    def files(contains: Annotated[str, Query(max_length=200)] = "", skip: Annotated[int, Query(ge=0)] = 0) -> Response:
        """Fifty of the collection's files, among those whose path contains some text."""
        listing, wanted = library.listing(), contains.casefold()
        found = [r for r in listing.recordings if wanted in listing.inside(r.name).casefold()]
        rows = [
            {"file": r.name, "name": listing.inside(r.name), "seconds": r.seconds} for r in found[skip:][:_FILES_A_PAGE]
        ]
        return json_response({"files": rows, "total": len(found)})

    @routes.get("/file/curve")
    def curve(file: File, start: Seconds = 0, end: Seconds = _LONGEST_SECONDS) -> Response:
        """The leading pitch as MIDI numbers, every ``step`` seconds from ``start``, for up to five minutes."""
        part = leading_part(recording := _one_line(library.recording(file)))
        first, last = (math.ceil(time / part.frame_seconds) for time in _span(recording, start, end))
        pitches = [None if np.isnan(pitch) else round(pitch, 2) for pitch in part.pitch(first, last).tolist()]
        about = {"seconds": recording.seconds, "start": first * part.frame_seconds, "step": part.frame_seconds}
        return json_response(about | {"pitches": pitches})

    @routes.get("/file/audio")
    def audio(request: Request, file: File, start: Seconds = 0, end: Seconds = _LONGEST_SECONDS) -> Response:
        """Up to five minutes, as WAV."""
        recording = _one_line(library.recording(file))
        samples = sound_of(recording.source, _RATE, [_span(recording, start, end)])[0]
        return in_range(request, encode_wav(samples, _RATE), "audio/wav")

    @routes.post("/file/label")
    def label(body: Body, file: File, asked: Asked) -> Response:
        """The segments, by a classifier or by tunes, which are given as a search's query is."""
        with as_file(asked.name, body) as path:
            query: Any = path if body and is_classifier(path) else melodies_of(library, asked, body)
            found = library.collection.label(query, None, {"include": only(file)}).to_dict()
        segments = [segment | {"query": asked.name} if body else segment for segment in found["segments"]]
        stem = Path(asked.name).stem
        segments = [s | {"label": stem} if body and s["label"] == asked.name else s for s in segments]
        return json_response(found | {"segments": [segment for segment in segments if segment["file"] == file]})

    @routes.post("/file/discover")
    def discover(file: File, top: Number = None, longest: Annotated[float | None, Query(gt=0)] = None) -> Response:
        """The patterns that come again in it."""
        return json_response(library.collection.discover(top, None, longest, {"include": only(file)}).to_dict())

    @routes.get("/file/marks")
    def marks(file: File) -> Response:
        """In order of time."""
        return marks_response(library.marks.of(library.subject(library.recording(file))))

    @routes.put("/file/marks")
    def change_mark(file: File, change: Change) -> Response:
        """Put ``new`` in the place of ``old``; either may be null. It is on disk when the marks come back."""
        recording = _one_line(library.recording(file))
        old, new = (Mark(**vars(marked)) if marked else None for marked in (change.old, change.new))
        return marks_response(library.marks.change(library.subject(recording), old, new))

    return routes
