"""Running the jobs of training on the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import torch

from melodyhmm.store.workspace import Workspace

Result = TypeVar("Result")
Job = Callable[[torch.device], Result]


def run_jobs(stage: str, jobs: Sequence[Job[Result]], workspace: Workspace) -> list[Result]:
    """Call each job with a worker's device, report the progress as ``stage``, and return the results in order."""
    work = partial(workspace.placement.run, _run)
    results = {number: result for (number, _), result in workspace.pool.as_finished(stage, work, list(enumerate(jobs)))}
    return [results[number] for number in range(len(jobs))]


def _run(device: torch.device, numbered: tuple[int, Job[Result]]) -> Result:
    _, job = numbered
    return job(device)
