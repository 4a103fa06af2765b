"""``--multirun``: Hydra's own sweeper and launchers run the jobs, and their figures end in one table."""

import json
import os
import sys
import traceback
from contextlib import redirect_stdout
from io import StringIO
from itertools import product
from pathlib import Path
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from melodyhmm.cli.arguments import Request
from melodyhmm.cli.comparison import Run, comparison
from melodyhmm.cli.run_folder import FIGURES_FILE, new_run_path, read_figures
from melodyhmm.cli.running import run_command
from melodyhmm.cli.terminal import emit, logging_to_terminal
from melodyhmm.cli.usage import USAGE, check_usage, is_folder_output
from melodyhmm.config.composing import compose_with_overrides
from melodyhmm.config.idle_keys import warn_of_idle_keys
from melodyhmm.config.keys import TEXT_KEYS, as_override, escaped, quoted, value
from melodyhmm.config_files import CONFIG_FOLDER
from melodyhmm.errors import InputError, printable
from melodyhmm.io.files import expand, make_folder, write_atomically

_JOB_FILE = "job.json"


def _choices(key: str, text: str | None) -> list[str]:
    """The overrides that one argument stands for. Text is a sweep only if it is not one thing with commas in it."""
    if text is None:
        return [key]
    if key in TEXT_KEYS:
        pieces = text.split(",")
        could_be_list = key != "query" or all(os.path.lexists(expand(piece)) for piece in pieces)
        is_sweep = could_be_list and not os.path.lexists(expand(text))
        return [as_override(key, piece) for piece in (pieces if is_sweep else [text])]
    try:
        override = OverridesParser.create().parse_override(f"{key}={text}")
        is_listed = override.is_sweep_override() and override.is_discrete_sweep() and "glob(" not in text
        return [f"{key}={choice}" for choice in override.sweep_string_iterator()] if is_listed else [f"{key}={text}"]
    except HydraException as error:
        raise InputError(f"cannot read {printable(key)}={printable(text)}: {str(error).splitlines()[0]}") from None


def sweep(request: Request) -> None:
    if not USAGE[request.command].formats:
        raise InputError(f"{request.command} cannot be swept")
    choices = [_choices(key, text) for key, text in request.settings]
    jobs = [compose_with_overrides(request.command, overrides, request.config_dir) for overrides in product(*choices)]
    configs = [config for config, _ in jobs]
    for at, alternatives in enumerate(choices):
        if any(overrides[at] not in alternatives for _, overrides in jobs):
            choices[at] = [f"++{choice}" for choice in alternatives]
    for config in configs:  # a mistake in the last job should not wait for all the others
        check_usage(request.command, config)
    warn_of_idle_keys(request.command, configs, [key for key, _ in request.settings])
    location = value(configs[0], "run_dir") if "run_dir" in configs[0] else None
    folder = make_folder(new_run_path("multirun") if location in (None, "auto") else location).absolute()
    arguments = [
        ",".join([alternatives[0], *(choice.partition("=")[2] for choice in alternatives[1:])])
        for alternatives in choices
    ]
    arguments += [f"hydra.sweep.dir={quoted(str(folder))}", "hydra/job_logging=none", "hydra/hydra_logging=none"]
    arguments += ["--config-dir", request.config_dir] if request.config_dir else []
    swept = [choice[0].partition("=")[0].lstrip("+") for choice in choices if len(choice) > 1]
    for stale in folder.glob(f"*/{_JOB_FILE}"):
        stale.unlink()
    try:
        # Hydra takes its arguments only from sys.argv, and without the variable it prints errors in its own way.
        with (
            mock.patch.object(sys, "argv", ["melodyhmm", "--multirun", *arguments]),
            mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        ):
            hydra.main(str(CONFIG_FOLDER), request.command, "1.3")(
                lambda config: _job(request.command, swept, config)
            )()
    except HydraException as error:
        raise InputError(printable(str(error).splitlines()[0])) from None
    _summarise(request.command, folder, configs[0])


def _job(command: str, swept: list[str], config: DictConfig) -> None:
    """One job, perhaps in another process. All that it writes goes to its own folder."""
    hydra_config = HydraConfig.get()
    folder, chosen = Path(hydra_config.runtime.output_dir), hydra_config.runtime.choices
    record: dict[str, object] = {
        "settings": {key: chosen[key] if key in chosen else OmegaConf.select(config, key) for key in swept}
    }
    is_named = command != "evaluate" and value(config, "output")
    name = Path(value(config, "output")).name if is_named else f"result.{config.format}"
    ending = os.sep if is_folder_output(config) else ""
    config.output = escaped(str(folder / name) + ending)
    if "run_dir" in config:
        config.run_dir = escaped(str(folder))
    if config.get("clips_to"):
        config.clips_to = escaped(str(folder / "clips"))
    try:
        with logging_to_terminal(), redirect_stdout(StringIO()):
            run_command(command, config)
        record["result"] = value(config, "output")
    except InputError as error:  # the other jobs' figures are still wanted
        record["error"] = str(error)
    except Exception as error:
        record["error"] = printable(f"{type(error).__name__}: {error}"[:300])
        write_atomically(folder / "traceback.txt", traceback.format_exc().encode(errors="backslashreplace"))
    write_atomically(folder / _JOB_FILE, json.dumps(record, default=str).encode())


def _summarise(command: str, folder: Path, config: DictConfig) -> None:
    paths = sorted(folder.glob(f"*/{_JOB_FILE}"), key=lambda path: (len(path.parent.name), path.parent.name))
    jobs, runs = [json.loads(path.read_text()) for path in paths], list[Run]()
    if all("error" in job for job in jobs):
        raise InputError(jobs[0]["error"] if jobs else "the launcher ran no jobs")
    for job, path in zip(jobs, paths, strict=True):
        has_figures = "error" not in job and path.with_name(FIGURES_FILE).exists()
        outcome = {} if has_figures else {key: job[key] for key in ("error", "result") if key in job}
        runs.append(Run(job["settings"] | outcome, read_figures(path.parent) if has_figures else {}))
    texts = comparison(runs, config.get("seed", 0))
    write_atomically(folder / "comparison.csv", texts["csv"].encode())
    is_evaluation = command == "evaluate"
    emit(texts[config.format if is_evaluation else "table"], value(config, "output") if is_evaluation else None)
    print(f"every run, and comparison.csv, is in {printable(str(folder))}", file=sys.stderr)
