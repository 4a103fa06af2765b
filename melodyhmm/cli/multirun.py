"""``--multirun``: Hydra's own sweeper and launchers run the jobs, and their figures end in one table.

Each job has a numbered folder, and leaves a ``job.json`` there with its swept settings and its result or its error.
``sweep_summary`` makes the table from those files, because a launcher may run the jobs in other processes.

An *axis* is the list of overrides that one setting stands for. There is a job for each combination of the axes' values.
"""

import json
import os
import sys
import traceback
from contextlib import redirect_stdout
from io import StringIO
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from melodyhmm.cli.arguments import Request
from melodyhmm.cli.destination import Destination
from melodyhmm.cli.run_folder import JOB_FILE, new_run_path
from melodyhmm.cli.running import quitting_at_once, run_command
from melodyhmm.cli.terminal import logging_to_terminal
from melodyhmm.cli.usage import USAGE, check_usage
from melodyhmm.config.composing import compose_with_overrides
from melodyhmm.config.idle_keys import warn_of_idle_keys
from melodyhmm.config.keys import TEXT_KEYS, as_override, escaped, quoted, value
from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.errors import InputError, printable
from melodyhmm.io.files import expand, make_folder, write_atomically

_LONGEST_ERROR = 300  # characters in the table; `traceback.txt` has the whole

Axis = list[str]  # the overrides that one setting stands for: ["top=1", "top=2"] for top=1,2


def sweep(request: Request) -> None:
    """Run a command for every combination of its settings' values, and write the runs side by side."""
    command = request.command
    if not USAGE[command].formats:
        raise InputError(f"{command} cannot be swept")
    axes = [_axis_of(key, text) for key, text in request.settings]
    configs, axes = _compose_jobs(request, axes)
    for config in configs:  # a mistake in the last job should not wait for all the others
        check_usage(command, config)
    warn_of_idle_keys(command, configs, request.typed_keys)

    folder = _make_sweep_folder(configs[0])
    _launch(request, axes, folder)
    with quitting_at_once():
        from melodyhmm.cli.sweep_summary import summarise  # it imports torch, which a usage error must not wait for
    summarise(command, folder, configs[0])


def _axis_of(key: str, text: str | None) -> Axis:
    """List the overrides that one typed setting stands for. A setting that is not swept stands for one."""
    if text is None:
        return [key]
    if key in TEXT_KEYS:
        return [as_override(key, piece) for piece in _text_values(key, text)]
    try:
        override = OverridesParser.create().parse_override(f"{key}={text}")
        is_listed = override.is_sweep_override() and override.is_discrete_sweep() and "glob(" not in text
        values = list(override.sweep_string_iterator()) if is_listed else [text]
    except HydraException as error:
        raise InputError(f"cannot read {printable(key)}={printable(text)}: {str(error).splitlines()[0]}") from None
    return [f"{key}={choice}" for choice in values]


def _text_values(key: str, text: str) -> list[str]:
    """Split a path or a query at its commas, unless it is one thing with commas in it.

    A file's name may have commas, and so may typed notes. So a query is split only if every piece is a path.
    """
    pieces = text.split(",")
    if key == "query" and not all(_exists(piece) for piece in pieces):
        return [text]
    if _exists(text):
        return [text]
    return pieces


def _exists(typed_path: str) -> bool:
    return os.path.lexists(expand(typed_path))


def _compose_jobs(request: Request, axes: list[Axis]) -> tuple[list[DictConfig], list[Axis]]:
    """Compose the config of every job, and rewrite the axes in the form that Hydra accepts.

    Hydra takes a key that is in no YAML file only after ``++``. If any job needs that, the whole axis gets it.

    Returns:
        The config of each job, and the rewritten axes.
    """
    configs = []
    needs_prefix = set()
    for overrides in product(*axes):
        config, accepted = compose_with_overrides(request.command, overrides, request.config_dir)
        configs.append(config)
        for position, axis in enumerate(axes):
            if accepted[position] not in axis:
                needs_prefix.add(position)
    accepted_axes = list(axes)
    for position in needs_prefix:
        accepted_axes[position] = [f"++{override}" for override in axes[position]]
    return configs, accepted_axes


def _make_sweep_folder(config: DictConfig) -> Path:
    """Make the folder for the jobs' own folders. If an earlier sweep used it, keep that one's jobs out of the table."""
    location = value(config, "run_dir") if "run_dir" in config else None
    if location in (None, "auto"):
        location = new_run_path("multirun")
    folder = make_folder(location).absolute()
    for stale in folder.glob(f"*/{JOB_FILE}"):
        stale.unlink()
    return folder


def _launch(request: Request, axes: list[Axis], folder: Path) -> None:
    """Have Hydra run a job for each combination of the axes, each in a numbered subfolder of ``folder``."""
    command = request.command
    swept_keys = [_key_of(axis) for axis in axes if len(axis) > 1]
    arguments = [_as_sweep_override(axis) for axis in axes]
    arguments += [f"hydra.sweep.dir={quoted(str(folder))}", "hydra/job_logging=none", "hydra/hydra_logging=none"]
    if request.config_dir:
        arguments += ["--config-dir", request.config_dir]

    @hydra.main(config_path=str(CONFIG_FOLDER), config_name=command, version_base="1.3")
    def run_jobs(config: DictConfig) -> None:
        _run_job(command, swept_keys, config)

    try:
        # Hydra takes its arguments only from sys.argv, and without the variable it prints errors in its own way.
        with (
            mock.patch.object(sys, "argv", ["melodyhmm", "--multirun", *arguments]),
            mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            run_jobs()
    except HydraException as error:
        raise InputError(printable(str(error).splitlines()[0])) from None


def _key_of(axis: Axis) -> str:
    return axis[0].partition("=")[0].lstrip("+")


def _as_sweep_override(axis: Axis) -> str:
    """Join an axis into one override in Hydra's notation, such as ``top=1,2``."""
    later_values = [override.partition("=")[2] for override in axis[1:]]
    return ",".join([axis[0], *later_values])


def _run_job(command: str, swept_keys: list[str], config: DictConfig) -> None:
    """Run one job, perhaps in another process, and record how it ended. A job that fails does not stop the others."""
    runtime = HydraConfig.get().runtime
    folder = Path(runtime.output_dir)
    settings = {}
    for key in swept_keys:
        is_group = runtime.choices.get(key) is not None  # such as `model`, whose value in the config is a whole node
        settings[key] = runtime.choices[key] if is_group else OmegaConf.select(config, key)
    _redirect_outputs(command, config, folder)

    record: dict[str, Any] = {"settings": settings}
    try:
        with logging_to_terminal(), redirect_stdout(StringIO()):
            run_command(command, config)
        record["result"] = value(config, "output")
    except InputError as error:
        record["error"] = str(error)
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        record["error"] = printable(message[:_LONGEST_ERROR])
        write_atomically(folder / "traceback.txt", traceback.format_exc().encode(errors="backslashreplace"))
    write_atomically(folder / JOB_FILE, json.dumps(record, default=str).encode())


def _redirect_outputs(command: str, config: DictConfig, folder: Path) -> None:
    """Change a job's config so that all that it writes goes to its own ``folder``."""
    destination = Destination.of(config)
    name = f"result.{config.format}"
    if destination.output and command != "evaluate":  # evaluate's output= is for the table of all the jobs
        name = Path(destination.output).name
    output = str(folder / name)
    if destination.is_folder:
        output += os.sep
    config.output = escaped(output)
    if "run_dir" in config:
        config.run_dir = escaped(str(folder))
    if config.get("clips_to"):
        config.clips_to = escaped(str(folder / "clips"))
