"""The routes of a search and its hits."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from melodyhmm.io.audio import encode_wav
from melodyhmm.melody import Melody
from melodyhmm.output.annotations import EDITORS
from melodyhmm.output.excerpts import CLIP_RATE
from melodyhmm.output.formats import sheet_of, write
from melodyhmm.output.pictures import OVERLAY_INCHES, SIZE_INCHES, hit_png, overlay_png
from melodyhmm.web.downloads import csv_download, labels_download, labels_zip
from melodyhmm.web.library import Library
from melodyhmm.web.queries import Asked, chosen, describe, melodies_of
from melodyhmm.web.recent_searches import RecentSearches
from melodyhmm.web.routes.parameters import Top
from melodyhmm.web.transfers import Body, in_range, json_response

_PATIENCE_SECONDS = 10.0  # the longest that a search waits for new files to be indexed
_NARROW_INCHES = (4.2, 2.0)
Format = Literal["csv", "notes", "audacity", "sonic", "textgrid", "eaf"]


def search_routes(library: Library) -> APIRouter:
    """Make the routes of searching, which share the recent searches."""
    routes = APIRouter(prefix="/api")
    recent = RecentSearches()

    def searched(melody: Melody, top: int | None, book: list[Melody] | None = None) -> Response:
        library.files(_PATIENCE_SECONDS)
        hits = library.collection.search(melody, {"top": top})
        return json_response({"id": recent.keep(hits), "melody": describe(melody, book)} | hits.to_dict())

    @routes.post("/melody")
    def read_melody(body: Body, asked: Asked) -> Response:
        """The notes of a query, without searching."""
        book = melodies_of(library, asked, body)
        return json_response(describe(chosen(book, asked.tune), book))

    @routes.post("/search")
    def search(body: Body, asked: Asked, top: Top = None) -> Response:
        """The command line's JSON, with the search's id and the query's notes."""
        book = melodies_of(library, asked, body)
        return searched(chosen(book, asked.tune), top, book)

    @routes.post("/searches/{search_id}/again")
    def again(search_id: str, top: Top = None) -> Response:
        """A new search for the same query."""
        return searched(recent.query(search_id), top)

    @routes.post("/searches/{search_id}/hits/{rank}/more")
    def more_like(search_id: str, rank: int, top: Top = None) -> Response:
        """A new search, with what is played at this hit as the query."""
        hit = recent.hit(search_id, rank)
        melody = library.collection.reader().played_at(hit)
        short_name = Path(hit.file).name + melody.name.removeprefix(hit.file)
        return searched(replace(melody, name=short_name), top)

    @routes.get("/searches/{search_id}/download")
    def download(search_id: str, format: Format = "csv", each: bool = False) -> Response:
        """The hits or their notes as CSV, or as labels. With ``each``, those are a ZIP file with one a recording."""
        hits = recent.hits(search_id)
        if format not in EDITORS:
            return csv_download(write(hits, format), "hits.csv" if format == "csv" else "notes.csv")
        if each:
            return labels_zip(sheet_of(hits), Path(library.collection.location), format)
        return labels_download(sheet_of(hits).narrowed(), format, "labels")

    @routes.get("/searches/{search_id}/overlay")
    def overlay(search_id: str, rank: Annotated[list[int], Query(max_length=100)], narrow: bool = False) -> Response:
        """These hits' pitch curves over the query, as PNG."""
        hits = [recent.hit(search_id, each) for each in rank]
        size = _NARROW_INCHES if narrow else OVERLAY_INCHES
        return Response(overlay_png(hits, recent.query(search_id), size), media_type="image/png")

    @routes.get("/searches/{search_id}/hits/{rank}/audio")
    def audio(request: Request, search_id: str, rank: int) -> Response:
        """The hit's sound from its start, as WAV, whatever the file's format."""
        samples, rate = recent.hit(search_id, rank).samples(CLIP_RATE)
        return in_range(request, encode_wav(samples, rate), "audio/wav")

    @routes.get("/searches/{search_id}/hits/{rank}/picture")
    def picture(search_id: str, rank: int, narrow: bool = False) -> Response:
        """The recording's pitch salience with the matched notes over it, as PNG."""
        size = _NARROW_INCHES if narrow else SIZE_INCHES
        return Response(hit_png(recent.hit(search_id, rank), size=size), media_type="image/png")

    return routes
