"""The figures that the papers report.

A query's ranked hits are judged right or wrong (``verdicts``), out of ``total`` right answers. Ranks count from 1, and
a right answer that is not in the list counts as never found. Each figure is a mean over queries.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from melodyhmm.output.text import as_table

_RESAMPLES, _FLIPS = 2000, 9999
_RECALL_STEPS = np.linspace(0, 1, 11)


class Judged(NamedTuple):
    verdicts: Sequence[bool]
    total: int

    @property
    def ranks(self) -> list[int]:
        return [rank for rank, right in enumerate(self.verdicts, 1) if right]

    def average_precision(self) -> float:
        return sum(found / rank for found, rank in enumerate(self.ranks, 1)) / self.total

    def coverage(self) -> int:
        """The wrong hits to pass before every right one is seen: all of them, if a right one is missing."""
        ranks = self.ranks
        return ranks[-1] - self.total if len(ranks) == self.total else len(self.verdicts) - len(ranks)

    def figure_of_merit(self, hours: float) -> float:
        """NIST's: the percentage found before each false alarm, averaged over 1 to 10 false alarms an hour."""
        allowed = 10 * hours
        whole = max(0, math.ceil(allowed - 0.5))
        found_so_far = np.cumsum(self.verdicts, dtype=int)
        before_alarm = [found for found, right in zip(found_so_far, self.verdicts, strict=True) if not right]
        percentages = 100 * np.array((before_alarm + [len(self.ranks)] * (whole + 1))[: whole + 1]) / self.total
        return float(percentages[:whole].sum() + (allowed - whole) * percentages[whole]) / allowed

    def precision_curve(self) -> list[float]:
        """The best precision at each tenth of recall or beyond."""
        points = [(found / self.total, found / rank) for found, rank in enumerate(self.ranks, 1)]
        return [
            max((precision for recall, precision in points if recall >= step - 1e-9), default=0.0)
            for step in _RECALL_STEPS
        ]

    def raw_precision_curve(self) -> list[float]:
        """Not interpolated: the precision at the rank where recall first reaches each tenth."""
        ranks, needed = self.ranks, (max(1, math.ceil(step * self.total - 1e-9)) for step in _RECALL_STEPS)
        return [found / ranks[found - 1] if found <= len(ranks) else 0.0 for found in needed]

    def figures(self, hours: float) -> dict[str, float]:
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
    """The 95% percentile interval of the mean."""
    rng = np.random.default_rng(seed)
    means = [rng.choice(values, len(values)).mean() for _ in range(_RESAMPLES)]
    return np.percentile(means, (2.5, 97.5)).round(3).tolist()


def figures_of(scores: dict[str, dict[str, float]], seed: int) -> dict[str, Any]:
    """Each figure's mean and interval, from its score for each query or other item; and those scores."""
    scores = {name: items for name, items in scores.items() if items}
    means = {name: round(float(np.mean(list(items.values()))), 3) for name, items in scores.items()}
    intervals = {name: bootstrap_interval(list(items.values()), seed) for name, items in scores.items()}
    each = {name: {item: round(float(score), 4) for item, score in items.items()} for name, items in scores.items()}
    return means | {"intervals": intervals, "each": each}


def paired_test(scores: dict[str, float], baseline: dict[str, float], seed: int) -> dict[str, Any] | None:
    """The mean gain over ``baseline`` on the items of both, its 95% interval, and a two-sided p by flipping signs."""
    if not len(gains := np.array([score - baseline[item] for item, score in scores.items() if item in baseline])):
        return None
    rng, changed = np.random.default_rng(seed), gains[gains != 0]
    as_far = sum(abs(rng.choice((-1, 1), len(changed)) @ changed) >= abs(changed.sum()) - 1e-9 for _ in range(_FLIPS))
    p = round(float(as_far + 1) / (_FLIPS + 1), 4)
    return {"gain": round(float(gains.mean()), 3), "interval": bootstrap_interval(gains.tolist(), seed), "p": p}


def search_figures(judged: dict[str, Judged], hours: float, seed: int) -> dict[str, Any]:
    rows = {query: verdicts.figures(hours) for query, verdicts in judged.items()}
    columns = {name: {query: row[name] for query, row in rows.items()} for name in next(iter(rows.values()))}
    worst = sorted((query for query in rows if rows[query]["map"] < 1), key=lambda query: rows[query]["map"])[:5]
    return {
        "queries": len(judged),
        **figures_of(columns, seed),
        "worst": {query: round(rows[query]["map"], 3) for query in worst},
        "precision_at_recall": np.mean([verdicts.precision_curve() for verdicts in judged.values()], 0)
        .round(3)
        .tolist(),
        "raw_precision_at_recall": np.mean([verdicts.raw_precision_curve() for verdicts in judged.values()], 0)
        .round(3)
        .tolist(),
    }


def classification_figures(labels: Sequence[str], pairs: Sequence[tuple[str, str | None]], seed: int) -> dict[str, Any]:
    """From each clip's true and predicted label. ``confusion[i][j]`` counts class ``i`` taken for class ``j``."""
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


def confusion_table(figures: dict[str, Any]) -> str:
    numbers = [str(number) for number in range(1, len(figures["labels"]) + 1)]
    rows = [
        (number, label, *(count or "." for count in row))
        for number, label, row in zip(numbers, figures["labels"], figures["confusion"], strict=True)
    ]
    return as_table(("", "true \\ predicted", *numbers), rows, left=(1,))
