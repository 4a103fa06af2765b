"""The routes that list the collection's recordings, and that show and play one."""

import math
from functools import lru_cache
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response

from melodyhmm.io.audio import encode_wav
from melodyhmm.learning.clips import leading_part
from melodyhmm.output.excerpts import sound_of
from melodyhmm.store.recordings import Recording
from melodyhmm.web.library import Library
from melodyhmm.web.routes.parameters import LONGEST_SECONDS, File, Seconds, Skip, span_in
from melodyhmm.web.sound import levels, pictures
from melodyhmm.web.sound.decoded import RATE, DecodedSounds
from melodyhmm.web.transfers import in_range, json_response, with_nulls
from melodyhmm.workbench.occurrences import MODEL, PERSON

_FILES_A_PAGE = 50
_OVERVIEW_POINTS = 2000
_PICTURE_PATIENCE = 0.5  # seconds; a browser has few connections, and marks must not wait for one
Pixels = Annotated[int, Query(ge=8, le=2048)]


def _neighbours(names: list[str], name: str) -> tuple[str | None, str | None]:
    """Give the names before and after one in a list. There are none if it has just left the list."""
    if name not in names:
        return None, None
    padded = [None, *names, None]
    place = padded.index(name)
    return padded[place - 1], padded[place + 1]


@lru_cache(maxsize=16)
def _loud_level(recording: Recording) -> float:
    """Measure a recording's loud passages once, and not for each of its many pictures."""
    return levels.loud_level(levels.amplitudes(leading_part(recording)))


def recording_routes(library: Library) -> APIRouter:
    """Make the routes of a library's recordings, which share the decoded sounds."""
    routes = APIRouter(prefix="/api")
    sounds = DecodedSounds()

    @routes.get("/files")
    def files(contains: Annotated[str, Query(max_length=200)] = "", skip: Skip = 0) -> Response:
        """Fifty of the collection's files, among those whose path contains some text."""
        served = library.files()
        listing = served.listing
        wanted = contains.casefold()
        found = [own for own in listing.recordings if wanted in listing.inside(own.name).casefold()]
        states = library.workbench.survey(served).states if library.keeps_marks else {}
        rows = []
        for recording in found[skip : skip + _FILES_A_PAGE]:
            makers = [occurrence.by for occurrence in states[recording].occurrences] if recording in states else []
            row = {"file": recording.name, "name": listing.inside(recording.name), "seconds": recording.seconds}
            rows.append(row | {"marks": makers.count(PERSON), "proposals": makers.count(MODEL)})
        return json_response({"files": rows, "total": len(found)})

    @routes.get("/file")
    def about(file: File) -> Response:
        """Its length, its neighbours in the list, and its loudness from start to end. Its sound is then got ready."""
        recording = library.with_pitch(file)
        listing = library.known_files().listing
        sounds.of(recording)
        before, after = _neighbours(list(listing.by_name), recording.name)
        loudness = levels.overview(levels.amplitudes(leading_part(recording)), _OVERVIEW_POINTS)
        row: dict[str, Any] = {"file": recording.name, "name": listing.inside(recording.name)}
        row |= {"seconds": recording.seconds, "previous": before, "next": after}
        return json_response(row | {"loudness": with_nulls(loudness)})

    @routes.get("/file/curve")
    def curve(
        file: File,
        start: Seconds = 0,
        end: Seconds = LONGEST_SECONDS,
        points: Annotated[int | None, Query(ge=1, le=30_000)] = None,
    ) -> Response:
        """The leading pitch as MIDI numbers, every ``step`` seconds from ``start``.

        It covers up to five minutes. With ``points``, it covers any length, and skips frames so as to have no more.
        """
        recording = library.with_pitch(file)
        part = leading_part(recording)
        start, end = span_in(recording, start, end, math.inf if points else LONGEST_SECONDS)
        first = math.ceil(start / part.frame_seconds)
        last = math.ceil(end / part.frame_seconds)
        stride = max(1, math.ceil((last - first) / points)) if points else 1
        times = {"seconds": recording.seconds, "start": first * part.frame_seconds, "step": stride * part.frame_seconds}
        return json_response(times | {"pitches": with_nulls(part.pitch(first, last)[::stride])})

    @routes.get("/file/picture")
    def picture(
        file: File,
        start: Seconds,
        end: Seconds,
        kind: Literal["spectrogram", "waveform"] = "spectrogram",
        width: Pixels = 512,
        height: Pixels = 256,
        highest: Annotated[float, Query(ge=500, le=RATE / 2, description="Hz, at a spectrogram's top.")] = 8000,
    ) -> Response:
        """Any stretch, as PNG. The status is 503 while a long file is still being read up to there."""
        recording = library.with_pitch(file)
        span_in(recording, start, end)  # only as a check: a picture may reach past the end, and is blank there
        sound = sounds.of(recording)
        sound.wait_for(end + pictures.LOOKAHEAD_SECONDS, _PICTURE_PATIENCE)
        if kind == "waveform":
            ink = pictures.waveform(sound, start, end, (height, width), _loud_level(recording))
        else:
            ink = pictures.spectrogram(sound, start, end, (height, width), highest, _loud_level(recording))
        return Response(pictures.as_png(ink), media_type="image/png")

    @routes.get("/file/audio")
    def audio(request: Request, file: File, start: Seconds = 0, end: Seconds = LONGEST_SECONDS) -> Response:
        """Up to five minutes, as WAV."""
        recording = library.one_line(file)
        start, end = span_in(recording, start, end)
        if recording.midi:  # synthesising needs no decoding from the start, and leaves no seams
            [samples] = sound_of(recording.source, RATE, [(start, end)])
        else:
            sound = sounds.of(recording)
            sound.wait_for(end)
            samples = sound.samples(round(start * RATE), round(end * RATE) - round(start * RATE))
        return in_range(request, encode_wav(samples, RATE), "audio/wav")

    return routes
