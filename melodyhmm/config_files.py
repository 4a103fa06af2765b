"""Where the shipped configs lie, and what they offer. The help pages ask too, so this does without Hydra."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
CONFIG_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def choices(group: str) -> list[str]:
    """List the values that a config group, such as ``model`` or ``tracker``, can have: the names of its YAML files."""
    return sorted(path.stem for path in (CONFIG_FOLDER / group).glob("*.yaml"))
