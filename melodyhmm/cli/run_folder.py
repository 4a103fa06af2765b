"""The record of a training or an evaluation: its config, versions, figures and plots."""

import json
import logging
import platform
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from melodyhmm import __version__
from melodyhmm.config import value
from melodyhmm.config.defaults import complete
from melodyhmm.errors import FileError, printable
from melodyhmm.io.files import check_can_hold, encode_text, make_folder, read_text, write_atomically
from melodyhmm.output.text import as_csv

FIGURES_FILE = "figures.json"
JOB_FILE = "job.json"  # a run leaves this file only if it is one job of a sweep
_DEFAULT_PARENT = "outputs"
logger = logging.getLogger(__name__)


def new_run_path(parent: str) -> Path:
    """Return the path ``parent/DATE/TIME``, or if that is taken, the first free one of ``TIME-2``, ``TIME-3``, ..."""
    first_choice = Path(parent, datetime.now().strftime("%Y-%m-%d/%H-%M-%S"))
    path = first_choice
    number = 1
    while path.exists():
        number += 1
        path = first_choice.with_name(f"{first_choice.name}-{number}")
    return path


class RunFolder:
    """The folder that ``run_dir=`` names.

    It is checked before the work, and made only after it, so that a failed run leaves nothing.
    """

    def __init__(self, config: DictConfig) -> None:
        self._config = config
        self._location = value(config, "run_dir")
        if self.is_wanted:
            check_can_hold(_DEFAULT_PARENT if self._location == "auto" else self._location)

    @property
    def is_wanted(self) -> bool:
        """Whether the run is to be recorded at all. With ``run_dir=null`` it is not."""
        return self._location is not None

    def record(
        self,
        figures: dict[str, Any],
        curves: dict[str, list[float]] | None = None,
        objective: str = "",
        page: str | None = None,
    ) -> None:
        """Make the folder, and write the run's files in it.

        Args:
            figures: what the run measured.
            curves: a training's objective after each iteration, for each class.
            objective: the name of that objective.
            page: a training's report, as HTML.
        """
        if not self.is_wanted:
            return
        location = new_run_path(_DEFAULT_PARENT) if self._location == "auto" else self._location
        folder = make_folder(location)
        files = {
            "config.yaml": OmegaConf.to_yaml(complete(self._config), resolve=True).encode(),
            "run.json": _json_file({"seed": self._config.seed, "versions": _versions()}),
            FIGURES_FILE: _json_file(figures),
        }
        if figures.get("each"):
            files["scores.csv"] = _scores_file(figures["each"])
        if page:
            files["report.html"] = encode_text(page, is_csv=False)
        files |= _plots(figures, curves, objective)
        for name, data in files.items():
            write_atomically(folder / name, data)
        logger.info("the config, figures and plots are in %s", printable(str(folder)))


def _versions() -> dict[str, str]:
    """Return the versions on which a run's figures may depend."""
    return {
        "melodyhmm": __version__,
        "python": platform.python_version(),
        "torch": version("torch"),
        "numba": version("numba"),
    }


def _json_file(values: dict[str, Any]) -> bytes:
    return json.dumps(values, indent=2).encode()


def _scores_file(scores: dict[str, dict[str, float]]) -> bytes:
    """Write CSV with a row for each query or other item, from the ``scores`` by figure and then by item."""
    items = dict.fromkeys(item for by_item in scores.values() for item in by_item)
    rows = []
    for item in items:
        cells = [by_item.get(item) for by_item in scores.values()]
        rows.append([item, *cells])
    return encode_text(as_csv([["item", *scores], *rows]), is_csv=True)


def _plots(figures: dict[str, Any], curves: dict[str, list[float]] | None, objective: str) -> dict[str, bytes]:
    """Draw each plot for which the run has the values, and return the PNG files by their names."""
    from melodyhmm.output import charts  # matplotlib is slow to import

    plots = {}
    if curves:
        plots["likelihood.png"] = charts.curves_png(curves, objective)
    if "confusion" in figures:
        plots["confusion.png"] = charts.confusion_png(figures["labels"], figures["confusion"])
    if "precision_at_recall" in figures:
        interpolated = figures["precision_at_recall"]
        raw = figures["raw_precision_at_recall"]
        plots["precision_recall.png"] = charts.precision_recall_png(interpolated, raw)
    return plots


def read_figures(folder: Path) -> dict[str, Any]:
    """Read the figures that a run recorded in its folder."""
    try:
        figures = json.loads(read_text(folder / FIGURES_FILE))
    except ValueError:  # a `FileError` is one too
        figures = None
    if not isinstance(figures, dict):
        raise FileError(folder, f"not a run's folder: it has no {FIGURES_FILE} that can be read")
    return figures
