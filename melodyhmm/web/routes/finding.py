"""The routes that find stretches which could become marks, and store nothing: labelling one file, and discovery."""

from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response

from melodyhmm.tasks.label import is_classifier
from melodyhmm.web.library import Library
from melodyhmm.web.queries import Asked, as_file, melodies_of
from melodyhmm.web.routes.parameters import File, Top
from melodyhmm.web.transfers import Body, json_response

Longest = Annotated[float | None, Query(gt=0, description="The most seconds of a pattern.")]


def _under_its_own_name(segment: dict[str, Any], upload: str) -> dict[str, Any]:
    """Name a segment's query as the user named the upload. A tune with no title is labelled with that name's stem."""
    label = Path(upload).stem if segment["label"] == upload else segment["label"]
    return segment | {"query": upload, "label": label}


def finding_routes(library: Library) -> APIRouter:
    """Make the routes of labelling one file and of discovery."""
    routes = APIRouter(prefix="/api")

    @routes.post("/file/label")
    def label(body: Body, file: File, asked: Asked) -> Response:
        """The segments, by a classifier or by tunes, which are given as a search's query is."""
        recording = library.recording(file)
        with as_file(asked.name, body) as path:
            query: Any = path if body and is_classifier(path) else melodies_of(library, asked, body)
            found = library.collection.label(query, None, only=recording.name).to_dict()
        if body:
            found["segments"] = [_under_its_own_name(segment, asked.name) for segment in found["segments"]]
        return json_response(found)

    @routes.post("/file/discover")
    def discover_in_file(file: File, top: Top = None, longest: Longest = None) -> Response:
        """The patterns that come again in it."""
        recording = library.recording(file)
        return json_response(library.collection.discover(top, None, longest, only=recording.name).to_dict())

    @routes.post("/discover")
    def discover(top: Top = None, longest: Longest = None) -> Response:
        """The patterns that come again in the whole collection."""
        library.files()
        return json_response(library.collection.discover(top, None, longest).to_dict())

    return routes
