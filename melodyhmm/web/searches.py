"""The routes of a search and its hits."""

import io
import zipfile
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from melodyhmm.errors import printable
from melodyhmm.io.audio import encode_wav
from melodyhmm.io.files import encode_text
from melodyhmm.melody import Melody
from melodyhmm.output.annotations import EDITORS, by_recording
from melodyhmm.output.formats import sheet_of, write
from melodyhmm.output.pictures import OVERLAY_INCHES, SIZE_INCHES, hit_png, overlay_png
from melodyhmm.web.library import Library
from melodyhmm.web.queries import Asked, chosen, describe, melodies_of
from melodyhmm.web.transfers import Body, in_range, json_response

MOST_HITS = 1000
_NARROW_INCHES = (4.2, 2.0)
Top = Annotated[int | None, Query(ge=1, le=MOST_HITS)]
Format = Literal["csv", "notes", "audacity", "sonic", "textgrid", "eaf"]


def _attachment(body: bytes, name: str, media_type: str) -> Response:
    return Response(body, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def search_routes(library: Library) -> APIRouter:
    routes = APIRouter(prefix="/api")

    def searched(melody: Melody, top: int | None, book: list[Melody] | None = None) -> Response:
        search_id, hits = library.search(melody, top)
        return json_response({"id": search_id, "melody": describe(melody, book)} | hits.to_dict())

    @routes.post("/melody")
    def read_melody(body: Body, asked: Asked) -> Response:
        """The notes of a query, without searching."""
        return json_response(describe(chosen(book := melodies_of(library, asked, body), asked.tune), book))

    @routes.post("/search")
    def search(body: Body, asked: Asked, top: Top = None) -> Response:
        """The command line's JSON, with the search's id and the query's notes."""
        return searched(chosen(book := melodies_of(library, asked, body), asked.tune), top, book)

    @routes.post("/searches/{search_id}/again")
    def again(search_id: str, top: Top = None) -> Response:
        """A new search for the same query."""
        return searched(library.query(search_id), top)

    @routes.post("/searches/{search_id}/hits/{rank}/more")
    def more_like(search_id: str, rank: int, top: Top = None) -> Response:
        """A new search, with what is played at this hit as the query."""
        return searched(library.melody_at(library.hit(search_id, rank)), top)

    @routes.get("/searches/{search_id}/download")
    def download(search_id: str, format: Format = "csv", each: bool = False) -> Response:
        """The hits or their notes as CSV, or as labels. With ``each``, those are a ZIP file with one a recording."""
        hits = library.hits(search_id)
        if format not in EDITORS:
            body = encode_text(write(hits, format), is_csv=True)
            return _attachment(body, "hits.csv" if format == "csv" else "notes.csv", "text/csv")
        suffix, write_labels = EDITORS[format]
        whole = sheet_of(hits)
        if not each:
            body = encode_text(write_labels(whole.narrowed()), is_csv=False)
            return _attachment(body, f"labels{suffix}", "text/plain")
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for path, sheet in by_recording(whole, Path(library.collection.location), suffix).items():
                name = printable(path.as_posix()).replace("\\", "_")
                archive.writestr(name, encode_text(write_labels(sheet), is_csv=False))
        return _attachment(buffer.getvalue(), "labels.zip", "application/zip")

    @routes.get("/searches/{search_id}/overlay")
    def overlay(search_id: str, rank: Annotated[list[int], Query(max_length=100)], narrow: bool = False) -> Response:
        """These hits' pitch curves over the query, as PNG."""
        hits = [library.hit(search_id, each) for each in rank]
        query = library.query(search_id)
        return Response(overlay_png(hits, query, _NARROW_INCHES if narrow else OVERLAY_INCHES), media_type="image/png")

    @routes.get("/searches/{search_id}/hits/{rank}/audio")
    def audio(request: Request, search_id: str, rank: int) -> Response:
        """The hit's sound from its start, as WAV, whatever the file's format."""
        return in_range(request, encode_wav(*library.hit(search_id, rank).samples(44_100)), "audio/wav")

    @routes.get("/searches/{search_id}/hits/{rank}/picture")
    def picture(search_id: str, rank: int, narrow: bool = False) -> Response:
        """The recording's pitch salience with the matched notes over it, as PNG."""
        size = _NARROW_INCHES if narrow else SIZE_INCHES
        return Response(hit_png(library.hit(search_id, rank), size=size), media_type="image/png")

    return routes
