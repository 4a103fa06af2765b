"""The routes of the list of figures. Each answers with the whole list."""

from typing import Any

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
    """Make the routes that list the figures, and that add, change or delete one as a step that can be undone."""
    routes = APIRouter(prefix="/api")

    def listed() -> dict[str, Any]:
        workbench = library.workbench
        files = library.known_files()
        survey = workbench.survey(files)
        return {
            "figures": survey.figure_rows(),
            "lesson": workbench.lesson_status(files, survey),
            "can_undo": workbench.marking.can_undo,
            "can_redo": workbench.marking.can_redo,
            "problems": [str(problem) for problem in survey.problems],
        }

    def listed_after_changing(name: str) -> Response:
        not_served = library.workbench.marking.marks_not_served(library.known_files(), name)
        return json_response(listed() | {"not_served": not_served})

    @routes.get("/figures")
    def figures() -> Response:
        """Each figure with its counts and its result on held-out marks; the latest lesson; and what can be undone."""
        return json_response(listed())

    @routes.post("/figures")
    def add_figure(body: NewFigureBody) -> Response:
        """Add a figure. A mark with a new label adds one too."""
        library.workbench.marking.add_figure(library.known_files(), body.name)
        return json_response(listed())

    @routes.patch("/figure")
    def change_figure(figure: FigureName, body: FigureBody) -> Response:
        """Change its name, its colour or its key. The name of another figure merges it into that one."""
        library.workbench.marking.change_figure(library.known_files(), figure, body.name, body.colour, body.key)
        return listed_after_changing(figure)

    @routes.delete("/figure")
    def delete_figure(figure: FigureName) -> Response:
        """Delete it, with its marks in every recording that is served."""
        library.workbench.marking.delete_figure(library.known_files(), figure)
        return listed_after_changing(figure)

    return routes
