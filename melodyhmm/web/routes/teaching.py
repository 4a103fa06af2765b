"""The routes that start, watch and stop the job which makes a lesson. Each answers with the job's status."""

from functools import partial

from fastapi import APIRouter, Response

from melodyhmm.web.library import Library
from melodyhmm.web.queries import Name, as_file
from melodyhmm.web.transfers import Body, json_response


def teaching_routes(library: Library) -> APIRouter:
    """Make the routes of the one background job. A request that starts it does not wait for its end."""
    routes = APIRouter(prefix="/api")

    @routes.get("/teaching")
    def status() -> Response:
        """Whether the job is idle, running, done, stopped or failed, and how far it has come."""
        return json_response(library.workbench.job_status())

    @routes.post("/teaching")
    def teach() -> Response:
        """Start training on the marks and the whole collection, and then labelling every recording."""
        workbench = library.workbench
        workbench.start(partial(workbench.teaching.train, library.files()))
        return status()

    @routes.post("/labelling")
    def label_all(body: Body, name: Name = "upload") -> Response:
        """Start labelling every recording, with the classifier in the body or else with the latest."""
        workbench = library.workbench
        library.files()  # takes a look, so that recordings which have just come are labelled too
        if body:
            with as_file(name, body) as path:
                classifier = workbench.teaching.load(path)
            workbench.start(partial(workbench.teaching.label_with, classifier))
        else:
            workbench.start(workbench.teaching.label_again)
        return status()

    @routes.delete("/teaching")
    def stop() -> Response:
        """Stop the job. The classifier and the proposals from before it stay."""
        library.workbench.stop()
        return status()

    return routes
