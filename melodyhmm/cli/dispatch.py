"""From a request to one command, or to a sweep of many."""

from omegaconf import OmegaConf

from melodyhmm.cli.arguments import Request
from melodyhmm.cli.running import run_command
from melodyhmm.cli.terminal import emit, logging_to_terminal
from melodyhmm.config import as_override, compose
from melodyhmm.config.composing import sweep_of
from melodyhmm.config.defaults import complete
from melodyhmm.config.idle_keys import warn_of_idle_keys


def dispatch(request: Request) -> None:
    """Carry out a request, with the package's warnings shown on standard error."""
    with logging_to_terminal():
        request = _with_experiments_sweep(request)
        if request.multirun:
            from melodyhmm.cli.multirun import sweep  # it imports numpy, which a usage error need not wait for

            sweep(request)
        else:
            _run_once(request)


def _with_experiments_sweep(request: Request) -> Request:
    """Turn a request into a sweep if its experiment is one. A key that was typed keeps the values that were typed."""
    experiment = dict(request.settings).get("experiment")
    if experiment is None or request.show_config:
        return request
    swept = sweep_of(request.command, experiment, request.config_dir)
    if not swept:
        return request
    added = [(key, values) for key, values in swept.items() if key not in request.typed_keys]
    return request._replace(settings=[*request.settings, *added], multirun=True)


def _run_once(request: Request) -> None:
    """Compose the request's config and run its command, or with ``--cfg job`` only print the config."""
    overrides = [key if text is None else as_override(key, text) for key, text in request.settings]
    config = compose(request.command, overrides, request.config_dir)
    if request.show_config:
        emit(OmegaConf.to_yaml(complete(config)), None)
        return
    warn_of_idle_keys(request.command, [config], request.typed_keys)
    run_command(request.command, config)
