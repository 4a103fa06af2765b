"""Predictions in each value of ``format=``."""

from collections.abc import Callable

from melodyhmm.output.text import as_csv, as_json, as_table
from melodyhmm.results.predictions import Predictions


def _table(predictions: Predictions) -> str:
    rows = []
    for prediction in predictions:
        ranked = sorted(
            ((score, label) for label, score in prediction.scores.items() if score is not None), reverse=True
        )
        runner_up = (ranked[1][1], f"{ranked[0][0] - ranked[1][0]:.1f}") if len(ranked) > 1 else (None, None)
        rows.append((prediction.label or "(none fits)", *runner_up, prediction.file))
    return as_table(("label", "runner-up", "lead", "file"), rows, left=(0, 1, 3))


PREDICTION_WRITERS: dict[str, Callable[[Predictions], str]] = {
    "table": _table,
    "json": lambda predictions: as_json(predictions.to_dict()),
    "csv": lambda found: as_csv(
        [("file", "label", *found[0].scores), *((p.file, p.label, *p.scores.values()) for p in found)]
    ),
}
