"""The results that measure a model: an evaluation, a training, and a comparison of several runs.

Only the command line makes these, so that it can write them as it writes any other result. They are not public.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from melodyhmm.errors import FileError
from melodyhmm.results.base import Result, import_pandas

if TYPE_CHECKING:
    import pandas


def single_numbers(figures: dict[str, Any]) -> dict[str, float]:
    """Keep the figures that are one number each, and leave out intervals, curves and tables."""
    return {name: figure for name, figure in figures.items() if isinstance(figure, int | float)}


@dataclass(frozen=True)
class Measurement(Result):
    """The figures of one run, by their names. ``docs/experiments.md`` says what each means."""

    figures: dict[str, Any]
    skipped: list[FileError] = field(default_factory=list, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""
        return self.figures

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table of one row, with the figures that are single numbers."""
        return import_pandas().DataFrame([single_numbers(self.figures)])


@dataclass(frozen=True)
class TrainingSummary(Measurement):
    """The figures of a training, with its report for people.

    Attributes:
        text: the report as the terminal shows it.
        page: the report as HTML that plays the examples, if one was made.
    """

    text: str
    page: str | None


@dataclass(frozen=True)
class ComparedRun:
    """One row of a comparison.

    Attributes:
        about: the settings or the folder that tell this run from the others, and its error if it failed.
        figures: its figures that are single numbers, with its gain over the baseline if it was tested.
        intervals: the low and the high end of the 95% interval, for each figure that has one.
    """

    about: dict[str, Any]
    figures: dict[str, float]
    intervals: dict[str, list[float]]

    def to_dict(self) -> dict[str, Any]:
        """Return the row as JSON and CSV have it, with ``NAME_low`` and ``NAME_high`` for each interval."""
        row = dict(self.about)
        for name, figure in self.figures.items():
            # A setting can have a figure's name, as `queries` has. The row cannot be identified without the setting.
            row.setdefault(name, figure)
        for name, (low, high) in self.intervals.items():
            row[f"{name}_low"] = low
            row[f"{name}_high"] = high
        return row


@dataclass(frozen=True)
class Comparison(Result):
    """Several runs side by side. ``headline`` names the few figures for which the terminal has room."""

    runs: list[ComparedRun]
    headline: tuple[str, ...]
    skipped: list[FileError] = field(default_factory=list, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as ``format=json`` writes it."""
        return {"runs": [run.to_dict() for run in self.runs]}

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return a table with a row for each run."""
        return import_pandas().DataFrame(self.to_dict()["runs"])
