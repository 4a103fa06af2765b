"""The command line's words, before Hydra sees them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from melodyhmm import __version__
from melodyhmm.cli.help import COMMAND_HELP, OVERVIEW
from melodyhmm.errors import InputError, printable, suggestion

_OPTIONS = ("--help", "--version", "--multirun", "--config-dir", "--cfg")


class Request(NamedTuple):
    command: str
    settings: list[tuple[str, str | None]]  # key and value, as typed; a deletion (~key) has no value
    multirun: bool
    config_dir: str | None
    show_config: bool


def parse(arguments: Sequence[str]) -> Request | str:
    """A request, or the text to print instead."""
    if not arguments:
        raise InputError(f"give a command: {', '.join(COMMAND_HELP)}; see melodyhmm --help")
    command, words = arguments[0], iter(arguments[1:])
    if "--version" in arguments:
        return f"melodyhmm {__version__}"
    if {"-h", "--help"} & set(arguments) or command == "help":
        return next((COMMAND_HELP[word] for word in arguments if word in COMMAND_HELP), OVERVIEW)
    if command not in COMMAND_HELP:
        raise InputError(f"there is no command '{printable(command)}'{suggestion(command, COMMAND_HELP)}")
    settings, multirun, config_dir, show_config = list[tuple[str, str | None]](), False, None, False
    for word in words:
        key, equals, text = word.partition("=")
        if word in ("-m", "--multirun"):
            multirun = True
        elif key in ("-cd", "--config-dir"):
            config_dir = text if equals else next(words, "")
            if not config_dir or not Path(config_dir).expanduser().is_dir():
                raise InputError(f"--config-dir: '{printable(config_dir)}' is not a folder")
            config_dir = str(Path(config_dir).expanduser().absolute())
        elif key in ("-c", "--cfg"):
            show_config = (text if equals else next(words, "job")) == "job"
            if not show_config:
                raise InputError("write --cfg job")
        elif word.startswith("-"):
            as_setting = f"; write settings as {printable(key.lstrip('-'))}=VALUE"
            hint = suggestion(key, _OPTIONS, list_all=False) or as_setting
            raise InputError(f"there is no option {printable(key)}{hint}")
        elif equals or word.startswith("~"):
            settings.append((key, text if equals else None))
        else:
            raise InputError(
                f"'{printable(word)}' is not key=value; put quotes round a value with spaces, as in query=\"G4 A4\""
            )
    return Request(command, settings, multirun, config_dir, show_config)
