"""What every kind of training has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from melodyhmm.io.files import PathLike
from melodyhmm.store.workspace import Workspace


@dataclass
class Report:
    """How a training went.

    Attributes:
        text: a summary for the terminal.
        figures: the same as values by name, for JSON.
        curves: the objective after each iteration, for each class or other thing that was fitted.
        objective: what the curves measure, as their plot's axis calls it.
        html: a function that makes a page on which the examples can be played, if the trainer has one.
    """

    text: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    objective: str = "log probability"
    html: Callable[[], str] | None = field(default=None, repr=False)


class Trained(Protocol):
    """What a trainer returns: a classifier or a model's weights, with the report of their training."""

    report: Report

    def save(self, path: PathLike) -> None:
        """Write what was learned to a safetensors file."""


class Trainer(ABC):
    """A way of learning from examples. A model that can be trained names its own under ``trainer`` in its config."""

    @abstractmethod
    def train(self, examples: Path, workspace: Workspace) -> Trained:
        """Learn from a folder of examples, or from one labelled recording, with the workspace's index and workers."""
