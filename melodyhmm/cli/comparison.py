"""Put runs side by side, with a paired test of each against the first run of the same set.

A *figure* is a metric, such as ``map``. An *item* is a query, a clip or another thing that has its own score for one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from melodyhmm.evaluation.metrics import paired_test
from melodyhmm.results.figures import ComparedRun, Comparison, single_numbers

_MAIN_FIGURES = ("map", "accuracy", "f1", "named", "recall")  # the first of these that the baseline has is tested
_OTHER_HEADLINES = (
    "mrr",
    "top1",
    "top10",
    "fom",
    "left",
    "precision",
    "fitness",
    "held_out_f1",
    "search_seconds",
    "train_seconds",
)


class RecordedRun(NamedTuple):
    """A run, as it is read back from its folder."""

    about: dict[str, Any]  # the settings or the folder that tell it from the others, and any error
    figures: dict[str, Any]  # empty if it failed, or if its command measures nothing

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """The score of each query or other item, by the figure that is their mean and then by the item."""
        return self.figures.get("each", {})

    def may_share_set_with(self, other: "RecordedRun") -> bool:
        """Check whether two runs' sets have one truth. A run from an earlier release has no record to deny that."""
        own = self.figures.get("truth")
        theirs = other.figures.get("truth")
        return own is None or theirs is None or own == theirs


def scored_items(run: RecordedRun) -> set[tuple[str, str]]:
    """Return the ``(figure, item)`` pairs for which a run has a score."""
    return {(figure, item) for figure, by_item in run.scores.items() for item in by_item}


def compare_runs(runs: Sequence[RecordedRun], seed: int) -> Comparison:
    """Tabulate each run's figures, and test its main one against its baseline's, item by item.

    A run's baseline is the first run of the same set that has scores for single items, and the main figure is the first
    of ``_MAIN_FIGURES`` that the baseline has. Each later run that shares items with it gets two more figures: the gain
    with its interval (``map_gain``, if the main figure is ``map``), and the ``p`` of the paired test.
    """
    rows = []
    for position, run in enumerate(runs):
        figures = single_numbers(run.figures)
        intervals = dict(run.figures.get("intervals", {}))
        baseline_scores = _baseline_scores(run, runs[:position])
        tested = next((name for name in _MAIN_FIGURES if name in baseline_scores), None)
        if tested is not None:
            test = paired_test(run.scores.get(tested, {}), baseline_scores[tested], seed)
            if test:
                figures[f"{tested}_gain"] = test["gain"]
                figures["p"] = test["p"]
                intervals[f"{tested}_gain"] = test["interval"]
        rows.append(ComparedRun(run.about, figures, intervals))
    gains = [f"{name}_gain" for name in _MAIN_FIGURES]
    return Comparison(rows, headline=(*_MAIN_FIGURES, *_OTHER_HEADLINES, *gains, "p"))


def _baseline_scores(run: RecordedRun, earlier_runs: Sequence[RecordedRun]) -> dict[str, dict[str, float]]:
    """Return the scores of the first of the earlier runs that has any for this run's set, or else none."""
    for earlier in earlier_runs:
        if earlier.scores and earlier.may_share_set_with(run):
            return earlier.scores
    return {}
