"""Runs side by side: their figures with intervals, and a paired test of each against the first."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from melodyhmm.cli.run_folder import scalars
from melodyhmm.evaluation.metrics import paired_test
from melodyhmm.output.text import as_csv, as_json, as_table

_TESTED = ("map", "accuracy", "f1", "named", "recall")  # the first that a run has
_HEADLINE = (*_TESTED, "mrr", "top1", "top10", "fom", "left", "precision", "fitness", "search_seconds", "train_seconds")


class Run(NamedTuple):
    about: dict[str, Any]  # what tells it from the others, and any error
    figures: dict[str, Any]


def comparison(runs: Sequence[Run], seed: int) -> dict[str, str]:
    """In each value of ``format=``."""
    first = next((run for run in runs if run.figures.get("each")), None)
    tested = next((name for name in _TESTED if first and name in first.figures["each"]), None)
    rows, shown = [], []
    for run in runs:
        figures, intervals, test = scalars(run.figures), dict(run.figures.get("intervals", {})), None
        if first and run is not first and (scores := run.figures.get("each", {}).get(tested)):
            test = paired_test(scores, first.figures["each"][tested], seed)
        if test:
            figures |= {f"{tested}_gain": test["gain"], "p": test["p"]}
            intervals[f"{tested}_gain"] = test["interval"]
        ends = {
            f"{name}_{end}": at
            for name, both in intervals.items()
            for end, at in zip(("low", "high"), both, strict=True)
        }
        rows.append(run.about | figures | ends)
        headline = {name: figure for name, figure in figures.items() if name in (*_HEADLINE, f"{tested}_gain", "p")}
        wide = {n: "{:g} ({:g} to {:g})".format(headline[n], *intervals[n]) for n in headline if n in intervals}
        shown.append(run.about | headline | wide)
    table = _as_rows(shown)
    return {
        "table": as_table(table[0], table[1:], left=range(len(runs[0].about))),
        "csv": as_csv(_as_rows(rows)),
        "json": as_json({"runs": rows}),
    }


def _as_rows(rows: Sequence[dict[str, Any]]) -> list[list[Any]]:
    """Under a header."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return [columns, *([row.get(name) for name in columns] for row in rows)]
