"""The routes of what has been marked and found: proposals, the queue, the gallery, the summary and the downloads."""

import math
from dataclasses import asdict
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Query, Response

from melodyhmm.errors import InputError, Unknown
from melodyhmm.results.segments import Segment
from melodyhmm.tasks.doubt import TUNING, most_doubtful
from melodyhmm.web.downloads import attachment, csv_download, labels_zip
from melodyhmm.web.library import Library
from melodyhmm.web.routes.parameters import AnyFigure, FigureName, File, Skip, Top
from melodyhmm.web.transfers import json_response, with_nulls
from melodyhmm.workbench import exports
from melodyhmm.workbench.gallery import gallery_of
from melodyhmm.workbench.occurrences import MODEL

_GALLERY_PAGE = 120
GalleryOrder = Literal["oddness", "probability", "time"]
ExportFormat = Literal["csv", "summary", "audacity", "sonic", "textgrid", "eaf"]


def _proposal_row(segment: Segment) -> dict[str, Any]:
    return {name: getattr(segment, name) for name in ("file", "start", "end", "label", "probability")}


def result_routes(library: Library) -> APIRouter:
    """Make the routes that read the marks and the proposals together. None of them changes anything."""
    routes = APIRouter(prefix="/api")

    @routes.get("/file/proposals")
    def proposals(file: File) -> Response:
        """The model's occurrences in it, which no mark has answered."""
        state = library.workbench.state(library.known_files(), library.recording(file))
        return json_response({"proposals": [asdict(own) for own in state.occurrences if own.by == MODEL]})

    @routes.get("/queue")
    def queue(top: Top = None, figure: AnyFigure = None) -> Response:
        """The proposals of the whole collection whose answers would teach the most, and how many have no answer."""
        unanswered = library.workbench.survey(library.known_files()).proposals(figure)
        rows = [_proposal_row(segment) for segment in most_doubtful(unanswered, top or TUNING.top)]
        return json_response({"proposals": rows, "total": len(unanswered)})

    @routes.get("/occurrences")
    def occurrences(figure: AnyFigure = None) -> Response:
        """The right marks and the model's occurrences, in order of file and time."""
        survey = library.workbench.survey(library.known_files())
        wanted = survey.occurrences if figure is None else survey.occurrences_of(figure)
        return json_response({"occurrences": [asdict(occurrence) for occurrence in wanted]})

    @routes.get("/gallery")
    def gallery(figure: FigureName, order: GalleryOrder = "oddness", skip: Skip = 0, top: Top = None) -> Response:
        """A page of a figure's occurrences, each with its pitch curve; and the figure's usual curve."""
        found = library.workbench.survey(library.known_files()).occurrences_of(figure)
        curves, usual, oddness = gallery_of(found, library.with_pitch)
        sureness = np.array([math.inf if own.probability is None else own.probability for own in found])
        sort_keys = {"oddness": -oddness, "probability": sureness, "time": np.arange(len(found))}
        numbers = np.argsort(sort_keys[order], kind="stable")
        rows = []
        for number in numbers[skip : skip + (top or _GALLERY_PAGE)].tolist():
            shape = {"curve": with_nulls(curves[number]), "oddness": round(float(oddness[number]), 2)}
            rows.append(asdict(found[number]) | shape)
        return json_response({"occurrences": rows, "total": len(found), "usual": with_nulls(usual)})

    @routes.get("/summary")
    def summary() -> Response:
        """Each figure's count, its lengths, and the figures that follow it."""
        return json_response({"figures": library.workbench.survey(library.known_files()).summary_rows()})

    @routes.get("/download")
    def download(format: ExportFormat = "csv") -> Response:
        """All occurrences as CSV, the summary as CSV, or a ZIP file with an editor's labels for each recording."""
        files = library.known_files()
        survey = library.workbench.survey(files)
        if survey.problems:  # a table must not lack a person's marks in silence
            raise survey.problems[0]
        if not survey.occurrences:
            raise InputError("there is nothing to take away yet; open a recording, and mark a figure")
        if format == "csv":
            return csv_download(exports.occurrence_csv(survey), "occurrences.csv")
        if format == "summary":
            return csv_download(exports.summary_csv(survey), "summary.csv")
        return labels_zip(exports.occurrence_sheet(survey, files.listing.lengths), files.root, format)

    @routes.get("/classifier")
    def classifier(number: Annotated[int | None, Query(ge=1)] = None) -> Response:
        """The classifier that made the proposals, or an earlier one by its number."""
        lessons = library.workbench.lessons
        latest = lessons.latest()
        number = number or (latest.classifier if latest else None)
        if number is None or number not in lessons.classifiers():
            raise Unknown("there is no such classifier; teach one first")
        body = lessons.classifier_path(number).read_bytes()
        return attachment(body, f"figures-{number}.safetensors", "application/octet-stream")

    return routes
