"""The web app. ``docs/api.md`` documents its routes."""

from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from melodyhmm import __version__
from melodyhmm.errors import Conflict, InputError, NotReady, Unknown
from melodyhmm.web.guards import same_origin_only
from melodyhmm.web.library import Library
from melodyhmm.web.routes.figures import figure_routes
from melodyhmm.web.routes.finding import finding_routes
from melodyhmm.web.routes.marks import mark_routes
from melodyhmm.web.routes.notes import note_routes
from melodyhmm.web.routes.recordings import recording_routes
from melodyhmm.web.routes.results import result_routes
from melodyhmm.web.routes.searches import search_routes
from melodyhmm.web.routes.teaching import teaching_routes
from melodyhmm.web.transfers import json_response

_STATIC = Path(__file__).with_name("static")
_TEXT_TYPES = {".js": "javascript", ".css": "css", ".html": "html"}
_STATUSES: dict[type, int] = {NotReady: 503, Unknown: 404, Conflict: 409}
_TOPICS = (
    search_routes,
    recording_routes,
    note_routes,
    finding_routes,
    mark_routes,
    figure_routes,
    teaching_routes,
    result_routes,
)


class _OwnTypes(StaticFiles):
    """Serves the page's files with our own media types. Python takes them from Windows' registry, which often errs."""

    def file_response(self, full_path: Any, *arguments: Any, **keywords: Any) -> Response:
        response = super().file_response(full_path, *arguments, **keywords)
        response.headers["content-type"] = f"text/{_TEXT_TYPES[Path(full_path).suffix.lower()]}; charset=utf-8"
        return response


def create_app(library: Library, host: str) -> FastAPI:
    """Make the app for a library. ``host`` is the address that the server listens on."""
    # FastAPI's own documentation pages load scripts from the network.
    app = FastAPI(
        title="melodyhmm", version=__version__, docs_url=None, redoc_url=None, openapi_url="/api/openapi.json"
    )
    app.middleware("http")(same_origin_only(host))
    app.mount("/static", _OwnTypes(directory=_STATIC))
    for routes in _TOPICS:
        app.include_router(routes(library))

    @app.exception_handler(InputError)
    def bad_input(_: Request, error: InputError) -> Response:
        return json_response({"error": str(error)}, _STATUSES.get(type(error), 400))

    @app.exception_handler(HTTPException)
    def refused(_: Request, error: HTTPException) -> Response:
        return json_response({"error": error.detail}, error.status_code)

    @app.exception_handler(RequestValidationError)
    def malformed(_: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return json_response({"error": f"{first['loc'][-1]}: {first['msg']}"}, 400)

    @app.get("/", include_in_schema=False)
    def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html", media_type="text/html")

    @app.get("/api/status")
    def status() -> Response:
        """Whether the collection is being indexed, is ready or has failed."""
        return json_response(library.status())

    return app
