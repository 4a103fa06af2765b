"""Sorting the command line's words into a command, its settings and its options, before Hydra sees them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from melodyhmm import __version__
from melodyhmm.cli.help import COMMAND_HELP, OVERVIEW
from melodyhmm.errors import InputError, printable, suggestion

_OPTIONS = ("--help", "--version", "--multirun", "--config-dir", "--cfg")


class Request(NamedTuple):  # not a dataclass, whose import would be a quarter of the time of `--help`
    """What a command line asks for.

    Attributes:
        command: the name of the command, such as ``search``.
        settings: each key with its value, as they were typed. A deletion (``~key``) has ``None`` for a value.
        multirun: whether to run every combination of the values that commas separate.
        config_dir: the absolute path of a further folder of configs.
        show_config: whether to print the config, and not run the command.
    """

    command: str
    settings: list[tuple[str, str | None]]
    multirun: bool = False
    config_dir: str | None = None
    show_config: bool = False

    @property
    def typed_keys(self) -> list[str]:
        """The keys of the settings, with any ``+`` or ``~`` that was typed before them."""
        return [key for key, _ in self.settings]


def parse(arguments: Sequence[str]) -> Request | str:
    """Read a command line. If it asks for help or for the version, return the text to print in place of a request."""
    if not arguments:
        raise InputError(f"give a command: {', '.join(COMMAND_HELP)}; see melodyhmm --help")
    command = arguments[0]
    if "--version" in arguments:
        return f"melodyhmm {__version__}"
    if command == "help" or "-h" in arguments or "--help" in arguments:
        return _help_page(arguments)
    if command not in COMMAND_HELP:
        raise InputError(f"there is no command '{printable(command)}'{suggestion(command, COMMAND_HELP)}")
    return _read_request(command, arguments[1:])


def _help_page(arguments: Sequence[str]) -> str:
    """Return the page of the first command that is named anywhere in the line, or else the overview."""
    for word in arguments:
        if word in COMMAND_HELP:
            return COMMAND_HELP[word]
    return OVERVIEW


def _read_request(command: str, arguments: Sequence[str]) -> Request:
    """Read the words that follow the command. An option's value may follow an equals sign, or be the next word."""
    request = Request(command, settings=[])
    words = iter(arguments)
    for word in words:
        key, equals, text = word.partition("=")
        if word in ("-m", "--multirun"):
            request = request._replace(multirun=True)
        elif key in ("-cd", "--config-dir"):
            folder = text if equals else next(words, "")
            request = request._replace(config_dir=_config_folder(folder))
        elif key in ("-c", "--cfg"):
            which_config = text if equals else next(words, "job")
            if which_config != "job":
                raise InputError("write --cfg job")
            request = request._replace(show_config=True)
        elif word.startswith("-"):
            raise _unknown_option(key)
        elif equals:
            request.settings.append((key, text))
        elif word.startswith("~"):
            request.settings.append((key, None))
        else:
            advice = 'put quotes round a value with spaces, as in query="G4 A4"'
            raise InputError(f"'{printable(word)}' is not key=value; {advice}")
    return request


def _config_folder(typed: str) -> str:
    """Return the absolute path of the folder that ``--config-dir`` names, or refuse one that is not there."""
    folder = Path(typed).expanduser()
    if not typed or not folder.is_dir():
        raise InputError(f"--config-dir: '{printable(typed)}' is not a folder")
    return str(folder.absolute())


def _unknown_option(option: str) -> InputError:
    """Make the error for an option that does not exist. One that is no misspelling was probably meant as a setting."""
    hint = suggestion(option, _OPTIONS, list_all=False)
    if not hint:
        hint = f"; write settings as {printable(option.lstrip('-'))}=VALUE"
    return InputError(f"there is no option {printable(option)}{hint}")
