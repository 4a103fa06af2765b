"""The record of a training or an evaluation: its config, versions, figures and plots."""

import json
import logging
import platform
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from melodyhmm import __version__
from melodyhmm.config import value
from melodyhmm.config.defaults import complete
from melodyhmm.errors import FileError, printable
from melodyhmm.evaluation.events import class_table
from melodyhmm.evaluation.metrics import confusion_table
from melodyhmm.io.files import check_can_hold, encode_text, make_folder, read_text, write_atomically
from melodyhmm.output.text import as_csv, as_json, as_table

FIGURES_FILE = "figures.json"
logger = logging.getLogger(__name__)


def new_run_path(parent: str) -> Path:
    """``parent/DATE/TIME``, or the next free name after it."""
    path = Path(parent, datetime.now().strftime("%Y-%m-%d/%H-%M-%S"))
    names = (path.with_name(f"{path.name}-{n}") if n > 1 else path for n in range(1, 1 << 20))
    return next(free for free in names if not free.exists())


class RunFolder:
    """Checked before the work, and made only after it, so that a failed run leaves nothing."""

    def __init__(self, config: DictConfig) -> None:
        self.config, self.location = config, value(config, "run_dir")
        if self.location is not None:
            check_can_hold("outputs" if self.location == "auto" else self.location)

    def record(
        self,
        figures: dict[str, Any],
        curves: dict[str, list[float]] | None = None,
        objective: str = "",
        html: str | None = None,
    ) -> None:
        if self.location is None:
            return
        from melodyhmm.output import charts  # matplotlib is slow to import

        folder = make_folder(new_run_path("outputs") if self.location == "auto" else self.location)
        libraries = {name: version(name) for name in ("torch", "numba")}
        versions = {"melodyhmm": __version__, "python": platform.python_version()} | libraries
        files = {
            "config.yaml": OmegaConf.to_yaml(complete(self.config), resolve=True).encode(),
            "run.json": json.dumps({"seed": self.config.seed, "versions": versions}, indent=2).encode(),
            FIGURES_FILE: json.dumps(figures, indent=2).encode(),
        }
        if each := figures.get("each"):
            items = dict.fromkeys(item for scores in each.values() for item in scores)
            rows = ([item, *(scores.get(item) for scores in each.values())] for item in items)
            files["scores.csv"] = encode_text(as_csv([["item", *each], *rows]), is_csv=True)
        if html:
            files["report.html"] = encode_text(html, is_csv=False)
        if curves:
            files["likelihood.png"] = charts.curves_png(curves, objective)
        if "confusion" in figures:
            files["confusion.png"] = charts.confusion_png(figures["labels"], figures["confusion"])
        if "precision_at_recall" in figures:
            files["precision_recall.png"] = charts.precision_recall_png(
                figures["precision_at_recall"], figures["raw_precision_at_recall"]
            )
        for name, data in files.items():
            write_atomically(folder / name, data)
        logger.info("the config, figures and plots are in %s", printable(str(folder)))


def read_figures(folder: Path) -> dict[str, Any]:
    """Those that a run recorded there."""
    with suppress(ValueError):
        if isinstance(figures := json.loads(read_text(folder / FIGURES_FILE)), dict):
            return figures
    raise FileError(folder, f"not a run's folder: it has no {FIGURES_FILE} that can be read")


def scalars(figures: dict[str, Any]) -> dict[str, Any]:
    return {name: figure for name, figure in figures.items() if isinstance(figure, int | float)}


def format_figures(figures: dict[str, Any], style: str) -> str:
    if style != "table":
        return as_json(figures) if style == "json" else as_csv(zip(*scalars(figures).items(), strict=True))
    intervals = {name: f"{low:g} to {high:g}" for name, (low, high) in figures["intervals"].items()}
    rows = [(name, figure, intervals.get(name)) for name, figure in scalars(figures).items()]
    text = as_table(("figure", "value", "95% interval"), rows, left=(0, 2))
    if "classes" in figures:
        text += "\n" + class_table(figures["classes"])
    if figures.get("worst"):
        text += "\n" + as_table(("worst queries", "average precision"), figures["worst"].items(), left=(0,))
    return text + ("\n" + confusion_table(figures) if "confusion" in figures else "")
