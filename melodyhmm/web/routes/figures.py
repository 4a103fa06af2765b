"""The routes of the list of figures. Each answers with the whole list."""

from fastapi import APIRouter, Response
from pydantic import BaseModel

from melodyhmm.web.library import Library
from melodyhmm.web.routes.parameters import FigureName
from melodyhmm.web.transfers import json_response


class NewFigureBody(BaseModel):
    name: str


class FigureBody(BaseModel):
    name: str | None = None
    colour: str | None = None
    key: str | None = None


def figure_routes(library: Library) -> APIRouter:
    """Make the routes of a library's figures."""
    routes = APIRouter(prefix="/api")

    @routes.get("/figures")
    def figures() -> Response:
        """Each figure with its counts and its result on held-out marks; the latest lesson; and what can be undone."""
        workbench = library.workbench
        files = library.known_files()
        survey = workbench.survey(files)
        history = {"can_undo": workbench.marking.can_undo, "can_redo": workbench.marking.can_redo}
        lesson = workbench.lesson_status(files, survey)
        return json_response({"figures": survey.figure_rows(), "lesson": lesson} | history)

    @routes.post("/figures")
    def add_figure(body: NewFigureBody) -> Response:
        """Add a figure. A mark with a new label adds one too."""
        library.workbench.marking.add_figure(library.known_files(), body.name)
        return figures()

    @routes.patch("/figure")
    def change_figure(figure: FigureName, body: FigureBody) -> Response:
        """Change its name, its colour or its key. The name of another figure merges it into that one."""
        library.workbench.marking.change_figure(library.known_files(), figure, body.name, body.colour, body.key)
        return figures()

    @routes.delete("/figure")
    def delete_figure(figure: FigureName) -> Response:
        """Delete it, with its marks in every recording."""
        library.workbench.marking.delete_figure(library.known_files(), figure)
        return figures()

    return routes
