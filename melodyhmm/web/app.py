"""The routes. ``docs/web.md`` documents them."""

import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal, NamedTuple

from fastapi import Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException as AnyHTTPException

from melodyhmm import __version__
from melodyhmm.errors import FileError, InputError
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.files import encode_text
from melodyhmm.io.notation.abc.book import holds_abc
from melodyhmm.io.passage import Passage
from melodyhmm.io.typed import format_notes, parse_notes
from melodyhmm.melody import Melody
from melodyhmm.output.formats import HIT_WRITERS
from melodyhmm.output.hits import Hit, Hits
from melodyhmm.output.pictures import SIZE_INCHES, hit_png
from melodyhmm.output.text import as_json
from melodyhmm.web.guards import same_origin_only
from melodyhmm.web.library import Library, NotReady
from melodyhmm.web.transfers import in_range, upload

MOST_HITS = 200
_STATIC = Path(__file__).with_name("static")
_TEXT_TYPES = {".js": "javascript", ".css": "css", ".html": "html"}
_NARROW_INCHES = (4.2, 2.0)
_DOWNLOADS = {"csv": ("hits.csv", "text/csv"), "audacity": ("labels.txt", "text/plain")}

Notes = Annotated[
    str | None, Query(max_length=10_000, description="Typed notes or ABC. Without them, the body is a file.")
]
Name = Annotated[str, Query(max_length=255, description="The uploaded file's name.")]
Time = Annotated[str | None, Query(max_length=40, description="Seconds or m:ss, in the query.")]
TrackName = Annotated[str | None, Query(max_length=100, description="The number or name of the query's track.")]
Top = Annotated[int | None, Query(ge=1, le=MOST_HITS)]


class _OwnTypes(StaticFiles):
    """Python takes types from Windows' registry, which often calls scripts plain text."""

    def file_response(self, full_path: Any, *arguments: Any, **keywords: Any) -> Response:
        response = super().file_response(full_path, *arguments, **keywords)
        response.headers["content-type"] = f"text/{_TEXT_TYPES[Path(full_path).suffix.lower()]}; charset=utf-8"
        return response


def _json(value: Any, status: int = 200) -> Response:
    return Response(as_json(value), status, media_type="application/json")


def _describe(melody: Melody) -> dict[str, Any]:
    notes = [
        {"pitches": list(note.pitches), "seconds": note.seconds, "optional": note.optional} for note in melody.notes
    ]
    return {
        "name": melody.name,
        "text": format_notes(melody),
        "heard": melody.heard,
        "track": melody.track,
        "notes": notes,
    }


class _Asked(NamedTuple):
    notes: str | None
    name: str
    passage: Passage
    track: str | None


def _asked(
    notes: Notes = None,
    name: Name = "upload",
    query_start: Time = None,
    query_end: Time = None,
    query_track: TrackName = None,
) -> _Asked:
    return _Asked(notes, name, Passage.of(query_start, query_end), query_track or None)


Asked = Annotated[_Asked, Depends(_asked)]
Body = Annotated[bytes, Depends(upload)]  # first among the arguments, so that it is read before any refusal


def _melody(library: Library, asked: _Asked, body: bytes) -> Melody:
    """Text is only ever parsed, never taken for a path, so a request cannot name a file of this machine."""
    reader = replace(library.collection._reader(), passage=asked.passage, track=asked.track)
    if asked.notes is not None:
        return reader.melodies_of(asked.notes if holds_abc(asked.notes) else parse_notes(asked.notes, reader.bpm))[0][0]
    suffix = Path(asked.name).suffix.lower()
    with TemporaryDirectory(prefix="melodyhmm-") as folder:
        path = Path(folder, "upload" + (suffix if re.fullmatch(r"\.[a-z0-9]{1,8}", suffix) else ""))
        path.write_bytes(body)
        try:
            melody = reader.melodies_of(path)[0][0]
        except FileError as error:
            raise FileError(asked.name, error.reason) from None
    return replace(melody, name=asked.name + melody.name.removeprefix(str(path)) * melody.name.startswith(str(path)))


def create_app(library: Library, host: str) -> FastAPI:
    # FastAPI's own documentation pages load scripts from the network.
    app = FastAPI(
        title="melodyhmm", version=__version__, docs_url=None, redoc_url=None, openapi_url="/api/openapi.json"
    )
    app.middleware("http")(same_origin_only(host))
    app.mount("/static", _OwnTypes(directory=_STATIC))

    @app.exception_handler(InputError)
    def bad_input(_: Request, error: InputError) -> Response:
        return _json({"error": str(error)}, 503 if isinstance(error, NotReady) else 400)

    @app.exception_handler(AnyHTTPException)
    def refused(_: Request, error: AnyHTTPException) -> Response:
        return _json({"error": error.detail}, error.status_code)

    @app.exception_handler(RequestValidationError)
    def malformed(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return _json({"error": f"{first['loc'][-1]}: {first['msg']}"}, 400)

    def hits_of(search_id: str) -> Hits:
        if (hits := library.hits(search_id)) is None:
            raise HTTPException(404, "there is no such search, or it has expired; search again")
        return hits

    def hit_of(search_id: str, rank: int) -> Hit:
        if not 1 <= rank <= len(hits := hits_of(search_id)):
            raise HTTPException(404, "there is no such hit")
        return hits[rank - 1]

    def searched(melody: Melody, top: int | None) -> Response:
        search_id, hits = library.search(melody, top)
        return _json({"id": search_id, "melody": _describe(melody)} | hits.to_dict())

    @app.get("/", include_in_schema=False)
    def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html", media_type="text/html")

    @app.get("/api/status")
    def status() -> Response:
        """Whether the collection is being indexed, is ready or has failed."""
        return _json(library.status())

    @app.post("/api/melody")
    def read_melody(body: Body, asked: Asked) -> Response:
        """The notes of a query, without searching."""
        return _json(_describe(_melody(library, asked, body)))

    @app.post("/api/search")
    def search(body: Body, asked: Asked, top: Top = None) -> Response:
        """The command line's JSON, with the search's id and the query's notes."""
        return searched(_melody(library, asked, body), top)

    @app.post("/api/searches/{search_id}/hits/{rank}/more")
    def more_like(search_id: str, rank: int, top: Top = None) -> Response:
        """A new search, with what is played at this hit as the query."""
        return searched(library.melody_at(hit_of(search_id, rank)), top)

    @app.get("/api/searches/{search_id}/download")
    def download(search_id: str, format: Literal["csv", "audacity"] = "csv") -> Response:
        """The hits as CSV or as Audacity labels."""
        name, media_type = _DOWNLOADS[format]
        body = encode_text(HIT_WRITERS[format](hits_of(search_id)), format == "csv")
        return Response(body, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{name}"'})

    @app.get("/api/searches/{search_id}/hits/{rank}/audio")
    def audio(request: Request, search_id: str, rank: int) -> Response:
        """The hit's sound from its start, as WAV, whatever the file's format."""
        return in_range(request, encode_wav(*hit_of(search_id, rank).samples(44_100)), "audio/wav")

    @app.get("/api/searches/{search_id}/hits/{rank}/picture")
    def picture(search_id: str, rank: int, narrow: bool = False) -> Response:
        """The recording's pitch salience with the matched notes over it, as PNG."""
        return Response(
            hit_png(hit_of(search_id, rank), size=_NARROW_INCHES if narrow else SIZE_INCHES), media_type="image/png"
        )

    return app
