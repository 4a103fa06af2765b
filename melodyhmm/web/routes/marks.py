"""The routes that read and change marks. A change is on disk when its answer comes."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from melodyhmm.io.labels.marked import Mark, Marked, TimeRange
from melodyhmm.web.library import Library
from melodyhmm.web.queries import Name, as_file
from melodyhmm.web.routes.parameters import AnyFile, File
from melodyhmm.web.transfers import Body, json_response
from melodyhmm.workbench import importing
from melodyhmm.workbench.heard_warnings import collecting_warnings
from melodyhmm.workbench.marking import MarkChange, MarkingStep

Tier = Annotated[str | None, Query(max_length=200, description="The tier or column, in files that have several.")]


class MarkBody(BaseModel):
    start: float
    end: float
    label: str
    right: bool


class ChangeBody(BaseModel):
    old: MarkBody | None = None
    new: MarkBody | None = None


class FileChangeBody(ChangeBody):
    file: str


class ChangesBody(BaseModel):
    changes: list[FileChangeBody] = Field(max_length=20_000)


class CompleteBody(BaseModel):
    start: float
    end: float
    complete: bool = True


def _mark_of(body: MarkBody | None) -> Mark | None:
    return None if body is None else Mark(body.start, body.end, body.label, body.right)


def _marks_response(marked: Marked) -> Response:
    marks = [mark._asdict() for mark in marked.marks]
    return json_response({"marks": marks, "complete": [stretch._asdict() for stretch in marked.complete]})


def _step_response(step: MarkingStep) -> Response:
    """List the marks that a step added and removed, each with its file."""
    added = []
    removed = []
    for recording, (before, after) in step.revisions.items():
        file = {"file": recording.name}
        added += [file | mark._asdict() for mark in sorted(set(after.marks) - set(before.marks))]
        removed += [file | mark._asdict() for mark in sorted(set(before.marks) - set(after.marks))]
    return json_response({"added": added, "removed": removed})


def mark_routes(library: Library) -> APIRouter:
    """Make the routes that read, change and import marks, and that undo and redo any change."""
    routes = APIRouter(prefix="/api")

    @routes.get("/file/marks")
    def marks(file: File) -> Response:
        """Its marks and its complete stretches, in order of time."""
        return _marks_response(library.workbench.marking.of(library.known_files(), library.recording(file)))

    @routes.put("/file/marks")
    def change_mark(file: File, change: ChangeBody) -> Response:
        """Put ``new`` in the place of ``old``; either may be null."""
        wanted = MarkChange(library.one_line(file), _mark_of(change.old), _mark_of(change.new))
        library.workbench.change_mark(library.known_files(), wanted)
        return marks(file)

    @routes.put("/file/complete")
    def set_complete(file: File, stretch: CompleteBody) -> Response:
        """Say that every figure in a stretch has its mark, or take that back."""
        times = TimeRange(stretch.start, stretch.end)
        library.workbench.marking.set_complete(library.known_files(), library.one_line(file), times, stretch.complete)
        return marks(file)

    @routes.patch("/marks")
    def change_marks(body: ChangesBody) -> Response:
        """Make changes in any files, as one step. If one is refused, none is made."""
        recordings = {file: library.one_line(file) for file in {change.file for change in body.changes}}
        changes = [MarkChange(recordings[own.file], _mark_of(own.old), _mark_of(own.new)) for own in body.changes]
        return _step_response(library.workbench.marking.change_marks(library.known_files(), changes))

    @routes.post("/marks/import")
    def import_labels(
        body: Body, name: Name = "", file: AnyFile = None, tier: Tier = None, complete: bool = False
    ) -> Response:
        """Make right marks of the label file called ``name`` in the body; or with no name, of those in the collection.

        The file is that of the recording ``file``, or else of the one that it is named after. With ``complete``, each
        recording is taken as completely marked.
        """
        files = library.files()
        marking = library.workbench.marking
        with collecting_warnings() as warnings:
            if name or body:
                recording = library.one_line(file or importing.recording_for(files, name).name)
                with as_file(name, body) as path:
                    labels = importing.labels_in_file(path, recording, tier)
                    imported = importing.import_labels(marking, files, labels, complete)
                warnings[:] = [warning.replace(str(path), Path(name).name) for warning in warnings]
            else:
                labels = importing.labels_in_collection(files, tier)
                imported = importing.import_labels(marking, files, labels, complete)
        return json_response(imported._asdict() | {"warnings": warnings})

    @routes.post("/undo")
    def undo() -> Response:
        """Take back the latest change to the marks or the figures."""
        return _step_response(library.workbench.marking.undo(library.known_files()))

    @routes.post("/redo")
    def redo() -> Response:
        """Make the change again that was last taken back."""
        return _step_response(library.workbench.marking.redo(library.known_files()))

    return routes
