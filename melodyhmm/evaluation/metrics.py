"""The figures (metrics) that the papers report, with their 95% intervals.

A query's ranked hits are judged right or wrong (``verdicts``), out of ``total`` right answers. Ranks count from 1, and
a right answer that is not in the list counts as never found. Each figure is a mean over queries.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 2000  # for an interval
_SIGN_FLIPS = 9999  # for a p value
_RECALL_STEPS = np.linspace(0, 1, 11)
_WORST_LISTED = 5  # how many of the worst queries are named
_ROUNDING = 1e-9  # the tolerance in comparing two sums that should be equal


class Judged(NamedTuple):
    """Whether each of one query's hits is right, in order of rank; and how many right answers there are."""

    verdicts: Sequence[bool]
    total: int

    @property
    def ranks(self) -> list[int]:
        """The ranks of the right hits."""
        return [rank for rank, right in enumerate(self.verdicts, 1) if right]

    def average_precision(self) -> float:
        """Compute the mean, over all right answers, of the precision at each one's rank. A missing one adds zero."""
        return sum(found / rank for found, rank in enumerate(self.ranks, 1)) / self.total

    def coverage(self) -> int:
        """Count the wrong hits above the last right one. If a right answer is missing, count all the wrong hits."""
        ranks = self.ranks
        if len(ranks) == self.total:
            return ranks[-1] - self.total
        return len(self.verdicts) - len(ranks)

    def figure_of_merit(self, hours: float) -> float:
        """Compute NIST's figure of merit: the percentage found, averaged over 1 to 10 false alarms an hour.

        A collection of T ``hours`` allows 10T false alarms. If p_i is the percentage of the right answers that rank
        above the i-th wrong hit, the figure is (p_1 + ... + p_N + a p_(N+1)) / 10T. N is 10T rounded to a whole number,
        and a = 10T - N.
        """
        allowed = 10 * hours
        whole = max(0, math.ceil(allowed - 0.5))  # N
        found_so_far = np.cumsum(self.verdicts, dtype=int)
        before_alarm = [found for found, right in zip(found_so_far, self.verdicts, strict=True) if not right]
        before_alarm += [len(self.ranks)] * (whole + 1)  # where the hits run out, nothing more is found
        percentages = 100 * np.array(before_alarm[: whole + 1]) / self.total
        return float(percentages[:whole].sum() + (allowed - whole) * percentages[whole]) / allowed

    def precision_curve(self) -> list[float]:
        """Return, for each tenth of recall, the best precision at that recall or beyond."""
        points = [(found / self.total, found / rank) for found, rank in enumerate(self.ranks, 1)]
        curve = []
        for step in _RECALL_STEPS:
            beyond = [precision for recall, precision in points if recall >= step - _ROUNDING]
            curve.append(max(beyond, default=0.0))
        return curve

    def raw_precision_curve(self) -> list[float]:
        """Return, for each tenth of recall, the precision at the rank where recall first reaches it."""
        ranks = self.ranks
        curve = []
        for step in _RECALL_STEPS:
            needed = max(1, math.ceil(step * self.total - _ROUNDING))
            curve.append(needed / ranks[needed - 1] if needed <= len(ranks) else 0.0)
        return curve

    def figures(self, hours: float) -> dict[str, float]:
        """Compute this query's score for each figure, whose mean over the queries is reported.

        ``hours`` is the collection's length, which only the figure of merit needs.
        """
        first = self.ranks[0] if self.ranks else math.inf
        return {
            "map": self.average_precision(),
            "mrr": 1 / first,
            **{f"top{k}": float(first <= k) for k in (1, 3, 6, 10)},
            "r_precision": sum(self.verdicts[: self.total]) / self.total,
            "recall": len(self.ranks) / self.total,
            "one_error": float(first > 1),
            "coverage": self.coverage(),
            "fom": self.figure_of_merit(hours),
        }


def bootstrap_interval(values: Sequence[float], seed: int) -> list[float]:
    """Return the 95% percentile interval of the mean, by resampling the values."""
    rng = np.random.default_rng(seed)
    means = [rng.choice(values, len(values)).mean() for _ in range(_RESAMPLES)]
    return np.percentile(means, (2.5, 97.5)).round(3).tolist()


def figures_of(scores: dict[str, dict[str, float]], seed: int) -> dict[str, Any]:
    """Average each figure's ``scores``, which are by figure and then by item. A figure with no items is left out.

    Returns:
        Each figure's mean under its own name, its 95% interval under ``intervals``, and its scores under ``each``.
    """
    means = {}
    intervals = {}
    each = {}
    for name, by_item in scores.items():
        if by_item:
            values = list(by_item.values())
            means[name] = round(float(np.mean(values)), 3)
            intervals[name] = bootstrap_interval(values, seed)
            each[name] = {item: round(float(score), 4) for item, score in by_item.items()}
    return means | {"intervals": intervals, "each": each}


def paired_test(scores: dict[str, float], baseline: dict[str, float], seed: int) -> dict[str, Any] | None:
    """Compare two runs on the items that both have, or return ``None`` if they share none.

    Returns:
        The mean ``gain`` over the baseline, its 95% ``interval``, and a two-sided ``p`` from flipping the gains' signs.
    """
    gains = np.array([score - baseline[item] for item, score in scores.items() if item in baseline])
    if not len(gains):
        return None
    rng = np.random.default_rng(seed)
    changed = gains[gains != 0]
    flipped_sums = np.array([rng.choice((-1, 1), len(changed)) @ changed for _ in range(_SIGN_FLIPS)])
    as_far = np.count_nonzero(np.abs(flipped_sums) >= abs(changed.sum()) - _ROUNDING)
    p = round(float(as_far + 1) / (_SIGN_FLIPS + 1), 4)
    return {"gain": round(float(gains.mean()), 3), "interval": bootstrap_interval(gains.tolist(), seed), "p": p}


def search_figures(judged: dict[str, Judged], hours: float, seed: int) -> dict[str, Any]:
    """Sum up a search of so many ``hours`` of music: its figures, its worst queries and its curves of precision."""
    scores: dict[str, dict[str, float]] = {}
    for query, verdicts in judged.items():
        for name, score in verdicts.figures(hours).items():
            scores.setdefault(name, {})[query] = score
    precisions = scores["map"]
    imperfect = [query for query in judged if precisions[query] < 1]
    worst = sorted(imperfect, key=lambda query: precisions[query])[:_WORST_LISTED]
    return {
        "queries": len(judged),
        **figures_of(scores, seed),
        "worst": {query: round(precisions[query], 3) for query in worst},
        "precision_at_recall": _mean_curve([verdicts.precision_curve() for verdicts in judged.values()]),
        "raw_precision_at_recall": _mean_curve([verdicts.raw_precision_curve() for verdicts in judged.values()]),
    }


def _mean_curve(curves: list[list[float]]) -> list[float]:
    return np.mean(curves, axis=0).round(3).tolist()


def classification_figures(labels: Sequence[str], pairs: Sequence[tuple[str, str | None]], seed: int) -> dict[str, Any]:
    """Sum up a classification, from each clip's true and predicted label. No prediction counts as a wrong one.

    ``confusion[i][j]`` counts the clips of class ``i`` that were taken for class ``j``.
    """
    confusion = np.zeros((len(labels), len(labels)), int)
    for true, predicted in pairs:
        if predicted is not None:
            confusion[labels.index(true), labels.index(predicted)] += 1
    right = [float(true == predicted) for true, predicted in pairs]
    return {
        "accuracy": round(float(np.mean(right)), 3),
        "unlabelled": sum(predicted is None for _, predicted in pairs),
        "intervals": {"accuracy": bootstrap_interval(right, seed)},
        "labels": list(labels),
        "confusion": confusion.tolist(),
    }
