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
    comparison = compare_runs(_read_jobs(command, folder), config.get("seed", 0))
    write_atomically(folder / "comparison.csv", write(comparison, "csv").encode())
    deliver(comparison, _table_destination(command, config))
    print(f"every run, and comparison.csv, is in {printable(str(folder))}", file=sys.stderr)


def _table_destination(command: str, config: DictConfig) -> Destination:
    """Choose where the table goes. For most commands, ``format=`` and ``output=`` were for each job's own result."""
    if command == "evaluate":
        return Destination.of(config)
    if command == "train" and config.format == "json":  # its output= names each job's model
        return Destination("json")
    return Destination()


def _read_jobs(command: str, folder: Path) -> list[RecordedRun]:
    """Read what each job of a sweep left, in the order of their numbers. If none succeeded, raise the first error."""
    job_folders = [path.parent for path in folder.glob(f"*/{JOB_FILE}")]
    if not job_folders:
        raise InputError("the launcher ran no jobs")
    job_folders.sort(key=lambda path: (len(path.name), path.name))  # so that 10 follows 9
    runs = [_read_job(command, job_folder) for job_folder in job_folders]
    if all("error" in run.about for run in runs):
        raise InputError(runs[0].about["error"])
    return runs


def _read_job(command: str, folder: Path) -> RecordedRun:
    """Read one job's figures, and describe it by its settings and by its error or the path of its result."""
    record = json.loads((folder / JOB_FILE).read_text())
    about = record["settings"]
    if "error" in record:
        return RecordedRun(about | {"error": record["error"]}, {})
    figures = read_figures(folder) if (folder / FIGURES_FILE).exists() else {}
    if "inputs" in figures:
        # Where `inputs` is swept, the row must still say which run asked for `auto`.
        column = "inputs_read" if "inputs" in about else "inputs"
        about[column] = figures["inputs"]
    if command != "evaluate":  # its figures are its result
        about["result"] = record["result"]
    return RecordedRun(about, figures)
