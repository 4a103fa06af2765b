"""Write the figures (metrics) of an evaluation, a training or a comparison, for the terminal, as CSV or as a page."""

from collections.abc import Sequence
from typing import Any

from melodyhmm.output.page import page, text
from melodyhmm.output.text import as_csv, as_table
from melodyhmm.results.figures import ComparedRun, Comparison, Measurement, TrainingSummary, single_numbers


def measurement_table(measurement: Measurement) -> str:
    """Write a row for each figure, and then whichever it has of classes, worst queries and a confusion matrix."""
    figures = measurement.figures
    intervals = {name: _interval(ends) for name, ends in figures["intervals"].items()}
    rows = [(name, figure, intervals.get(name)) for name, figure in single_numbers(figures).items()]
    tables = [as_table(("figure", "value", "95% interval"), rows, left=(0, 2))]
    if "classes" in figures:
        tables.append(_class_table(figures["classes"]))
    if figures.get("worst"):
        tables.append(as_table(("worst queries", "average precision"), figures["worst"].items(), left=(0,)))
    if "confusion" in figures:
        tables.append(confusion_table(figures))
    return "\n".join(tables)


def _interval(ends: Sequence[float]) -> str:
    low, high = ends
    return f"{low:g} to {high:g}"


def _class_table(classes: dict[str, dict[str, Any]]) -> str:
    """Write a row for each class, with its counts, its figures and the interval of its F1."""
    names = ("labelled", "segments", "precision", "recall", "f1")
    rows = []
    for label, figures in classes.items():
        cells = [figures[name] for name in names]
        rows.append((label, *cells, _interval(figures["interval"])))
    return as_table(("class", *names, "95% interval"), rows, left=(0, 6))


def confusion_table(figures: dict[str, Any]) -> str:
    """Write the confusion matrix for the terminal. Its columns go by the classes' numbers, and a zero is a dot."""
    numbers = [str(number) for number in range(1, len(figures["labels"]) + 1)]
    rows = []
    for number, label, counts in zip(numbers, figures["labels"], figures["confusion"], strict=True):
        cells = [count or "." for count in counts]
        rows.append((number, label, *cells))
    return as_table(("", "true \\ predicted", *numbers), rows, left=(1,))


def measurement_csv(measurement: Measurement) -> str:
    """Write the figures that are single numbers as one row, under their names."""
    numbers = single_numbers(measurement.figures)
    return as_csv([list(numbers), list(numbers.values())])


def summary_text(summary: TrainingSummary) -> str:
    """Return a training's report as its trainer wrote it for the terminal."""
    return summary.text


def summary_page(summary: TrainingSummary) -> str:
    """Return a training's own page. For a trainer that makes none, put its text on a plain one."""
    if summary.page:
        return summary.page
    return page(f"<p>{text(line)}</p>" for line in summary.text.splitlines())


def comparison_table(comparison: Comparison) -> str:
    """Write a row for each run, with only its headline figures."""
    header, rows = _in_columns([_headline_cells(run, comparison.headline) for run in comparison.runs])
    text_columns = range(len(comparison.runs[0].about))
    return as_table(header, rows, left=text_columns)


def _headline_cells(run: ComparedRun, headline: Sequence[str]) -> dict[str, Any]:
    """Return the cells of a run's row by their headings. A figure's interval stands in brackets after it."""
    cells = dict(run.about)
    for name, figure in run.figures.items():
        if name not in headline:
            continue
        if name in run.intervals:
            cells[name] = f"{figure:g} ({_interval(run.intervals[name])})"
        else:
            cells[name] = figure
    return cells


def comparison_csv(comparison: Comparison) -> str:
    """Write a row for each run, with all of its figures and the ends of their intervals."""
    header, rows = _in_columns([run.to_dict() for run in comparison.runs])
    return as_csv([header, *rows])


def _in_columns(records: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[Any]]]:
    """Return a header with every key of the records, and a row for each record, with ``None`` where it lacks a key."""
    header = list(dict.fromkeys(name for record in records for name in record))
    rows = []
    for record in records:
        rows.append([record.get(name) for name in header])
    return header, rows
