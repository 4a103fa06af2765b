"""The end of a sweep: reading what its jobs left, and writing them side by side."""

import json
import sys
from pathlib import Path

from omegaconf import DictConfig

from melodyhmm.cli.comparison import RecordedRun, compare_runs
from melodyhmm.cli.delivery import deliver
from melodyhmm.cli.destination import Destination
from melodyhmm.cli.run_folder import FIGURES_FILE, JOB_FILE, read_figures
from melodyhmm.errors import InputError, printable
from melodyhmm.io.files import write_atomically
from melodyhmm.output.formats import write


def summarise(command: str, folder: Path, config: DictConfig) -> None:
    """Save the comparison of the jobs in the sweep's folder, and deliver it. ``config`` is that of the first job."""
    comparison = compare_runs(_read_jobs(folder), config.get("seed", 0))
    write_atomically(folder / "comparison.csv", write(comparison, "csv").encode())
    # For any other command, format= and output= were for each job's own result.
    destination = Destination.of(config) if command == "evaluate" else Destination()
    deliver(comparison, destination)
    print(f"every run, and comparison.csv, is in {printable(str(folder))}", file=sys.stderr)


def _read_jobs(folder: Path) -> list[RecordedRun]:
    """Read what each job of a sweep left, in the order of their numbers. If none succeeded, raise the first error."""
    job_folders = [path.parent for path in folder.glob(f"*/{JOB_FILE}")]
    if not job_folders:
        raise InputError("the launcher ran no jobs")
    job_folders.sort(key=lambda path: (len(path.name), path.name))  # so that 10 follows 9
    runs = [_read_job(job_folder) for job_folder in job_folders]
    if all("error" in run.about for run in runs):
        raise InputError(runs[0].about["error"])
    return runs


def _read_job(folder: Path) -> RecordedRun:
    """Read one job's settings and figures. One that has no figures is described by its error or its result's path."""
    record = json.loads((folder / JOB_FILE).read_text())
    settings = record["settings"]
    if "error" in record:
        return RecordedRun(settings | {"error": record["error"]}, {})
    if (folder / FIGURES_FILE).exists():
        return RecordedRun(settings, read_figures(folder))
    return RecordedRun(settings | {"result": record["result"]}, {})
