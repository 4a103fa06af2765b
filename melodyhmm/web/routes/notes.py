"""The routes that transcribe a recording, play its notes and measure it."""

from functools import lru_cache
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from melodyhmm.config import value
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.files import encode_text
from melodyhmm.io.sound import synthesise
from melodyhmm.output.annotations import EDITORS
from melodyhmm.output.formats import sheet_of, write
from melodyhmm.output.note_files import FILE_SUFFIXES
from melodyhmm.output.notes import Transcription, as_voice
from melodyhmm.store.recordings import Recording
from melodyhmm.web.downloads import attachment, csv_download, labels_download
from melodyhmm.web.library import Library
from melodyhmm.web.routes.parameters import LONGEST_SECONDS, File, Seconds, span_in
from melodyhmm.web.sound.decoded import RATE
from melodyhmm.web.transfers import in_range, json_response

_KEPT_TRANSCRIPTIONS = 8
Fineness = Annotated[float | None, Query(ge=0, le=1, description="From 0, for long notes alone, to 1.")]
Frontend = Literal["half_tone", "quarter_tone"] | None
NoteFormat = Literal["json", "csv", "midi", "f0", "html", "audacity", "sonic", "textgrid", "eaf"]


def note_routes(library: Library) -> APIRouter:
    """Make the routes of transcribing, which share the latest transcriptions."""
    routes = APIRouter(prefix="/api/file")

    def taught() -> str | None:
        config = library.collection.setup.config
        return value(config, "transcriber") if "transcriber" in config else None  # users' older configs lack the key

    @lru_cache(maxsize=_KEPT_TRANSCRIPTIONS)
    def transcribed(recording: Recording, fineness: float | None, frontend: Frontend) -> Transcription:
        return library.collection.transcribe(taught(), fineness, {"frontend": frontend}, only=recording.name)

    @routes.get("/notes")
    def notes(
        file: File, fineness: Fineness = None, frontend: Frontend = None, format: NoteFormat = "json"
    ) -> Response:
        """The notes, as ``melodyhmm transcribe`` writes them. Any format but JSON is a download."""
        transcription = transcribed(library.recording(file), fineness, frontend)
        if format == "json":
            return json_response(transcription.to_dict())
        if format in EDITORS:
            return labels_download(sheet_of(transcription), format, "notes")
        content = write(transcription, format)
        if format == "midi":
            return attachment(content, "notes.mid", "audio/midi")
        if format == "html":
            return attachment(encode_text(content, is_csv=False), "notes.html", "text/html")
        return csv_download(content, "notes" + FILE_SUFFIXES.get(format, ".csv"))

    @routes.get("/notes/audio")
    def audio(
        request: Request,
        file: File,
        fineness: Fineness = None,
        frontend: Frontend = None,
        start: Seconds = 0,
        end: Seconds = LONGEST_SECONDS,
    ) -> Response:
        """Up to five minutes of the notes in a plain tone, as WAV."""
        recording = library.recording(file)
        voice = as_voice(transcribed(recording, fineness, frontend))
        samples = synthesise([voice], RATE, *span_in(recording, start, end))
        return in_range(request, encode_wav(samples, RATE), "audio/wav")

    @routes.get("/scale")
    def scale(file: File, fineness: Fineness = None, format: Literal["json", "html"] = "json") -> Response:
        """The tuning, the degrees and the histogram, as ``melodyhmm measure`` writes them. HTML is a download."""
        scales = library.collection.measure({}, taught(), fineness, only=library.recording(file).name)
        if format == "json":
            return json_response(scales.to_dict())
        return attachment(encode_text(write(scales, format), is_csv=False), "scale.html", "text/html")

    @routes.get("/contours")
    def contours(file: File, fineness: Fineness = None) -> Response:
        """Each note's range, slope and vibrato, as a CSV download."""
        measures = library.collection.measure({"per": "note"}, taught(), fineness, only=library.recording(file).name)
        return csv_download(write(measures, "csv"), "contours.csv")

    return routes
