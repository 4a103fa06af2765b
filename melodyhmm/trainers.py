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
    """``text`` is for the terminal and ``figures`` for JSON. ``curves`` hold the objective of each iteration."""

    text: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    objective: str = "log probability"
    html: Callable[[], str] | None = field(default=None, repr=False)  # makes a page that plays the examples


class Trained(Protocol):
    report: Report

    def save(self, path: PathLike) -> None: ...


class Trainer(ABC):
    @abstractmethod
    def train(self, examples: Path, workspace: Workspace) -> Trained: ...
