"""Predictions in each value of ``format=``."""

from collections.abc import Callable

from melodyhmm.output.text import as_csv, as_json, as_table
from melodyhmm.results.predictions import Predictions

_VERDICTS = {True: "yes", False: "no", None: "unknown"}


def _table(predictions: Predictions) -> str:
    rows = []
    for prediction in predictions:
        ranked = sorted(
            ((score, label) for label, score in prediction.scores.items() if score is not None), reverse=True
        )
        runner_up = (ranked[1][1], f"{ranked[0][0] - ranked[1][0]:.1f}") if len(ranked) > 1 else (None, None)
        rows.append((prediction.label or "(none fits)", _VERDICTS[prediction.match], *runner_up, prediction.file))
    return as_table(("label", "match", "runner-up", "lead", "file"), rows, left=(0, 1, 2, 4))


PREDICTION_WRITERS: dict[str, Callable[[Predictions], str]] = {
    "table": _table,
    "json": lambda predictions: as_json(predictions.to_dict()),
    # `match` comes last, since programs read the scores by their position.
    "csv": lambda found: as_csv(
        [("file", "label", *found[0].scores, "match"), *((p.file, p.label, *p.scores.values(), p.match) for p in found)]
    ),
}
