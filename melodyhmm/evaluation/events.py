"""Event F1, for labelled recordings.

A segment is right if it and an unclaimed label of its class, in its file, overlap by half of their union. Segments
claim in order of time. Intervals come from resampling half minutes, since neighbouring figures err together.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.evaluation.sets import RIGHT_OVERLAP, shared_span
from melodyhmm.output.text import as_table

_BLOCK_SECONDS, _RESAMPLES = 30.0, 1000
_RIGHT, _FOUND, _LABELLED = range(3)


class Event(NamedTuple):
    file: str
    start: float
    end: float
    label: str


def verdicts(found: Sequence[Event], truth: Sequence[Event]) -> list[bool]:
    """Whether each of those ``found`` is right."""
    return [claimed is not None for claimed in _claims(found, truth)]


def _claims(found: Sequence[Event], truth: Sequence[Event]) -> list[Event | None]:
    unclaimed, claims = dict[tuple[str, str], list[Event]](), []
    for event in truth:
        unclaimed.setdefault((event.file, event.label), []).append(event)
    for event in found:
        rivals = unclaimed.get((event.file, event.label), [])
        if claimed := next((label for label in rivals if shared_span(event[1:3], label[1:3]) >= RIGHT_OVERLAP), None):
            rivals.remove(claimed)
        claims.append(claimed)
    return claims


def _f1(counts: NDArray) -> NDArray:
    """NaN where nothing was found or labelled."""
    totals = counts[..., _FOUND] + counts[..., _LABELLED]
    return np.where(totals > 0, 2 * counts[..., _RIGHT] / totals.clip(1), np.nan)


def event_figures(found: Sequence[Event], truth: Sequence[Event], seed: int) -> dict[str, Any]:
    """Over all events, and under ``classes`` for each class. ``truth`` must not be empty."""
    labels = sorted({event.label for event in (*found, *truth)})
    blocks: dict[tuple[str, float], NDArray] = {}
    claims = _claims(found, truth)
    # A right segment counts in its label's block, or a resampled F1 could pass 1.
    placed = [claimed or event for event, claimed in zip(found, claims, strict=True)]
    for column, events in ((_RIGHT, list(filter(None, claims))), (_FOUND, placed), (_LABELLED, truth)):
        for event in events:
            block = blocks.setdefault((event.file, event.start // _BLOCK_SECONDS), np.zeros((len(labels), 3), int))
            block[labels.index(event.label), column] += 1
    counts = np.array(list(blocks.values()))
    weights = np.random.default_rng(seed).multinomial(len(counts), np.full(len(counts), 1 / len(counts)), _RESAMPLES)
    totals, resampled = counts.sum(0), np.tensordot(weights, counts, 1)

    def figures(total: NDArray) -> dict[str, Any]:
        shares = {
            "precision": total[_RIGHT] / max(1, total[_FOUND]),
            "recall": total[_RIGHT] / max(1, total[_LABELLED]),
        }
        rounded = {name: round(float(share), 3) for name, share in ({"f1": _f1(total)} | shares).items()}
        return {"labelled": int(total[_LABELLED]), "segments": int(total[_FOUND])} | rounded

    def interval(samples: NDArray) -> list[float]:
        return np.nanpercentile(_f1(samples), (2.5, 97.5)).round(3).tolist()

    classes = {label: figures(totals[at]) | {"interval": interval(resampled[:, at])} for at, label in enumerate(labels)}
    return figures(totals.sum(0)) | {"intervals": {"f1": interval(resampled.sum(1))}, "classes": classes}


def class_table(classes: dict[str, dict[str, Any]]) -> str:
    names = ("labelled", "segments", "precision", "recall", "f1")
    rows = [
        (label, *(row[name] for name in names), "{:g} to {:g}".format(*row["interval"]))
        for label, row in classes.items()
    ]
    return as_table(("class", *names, "95% interval"), rows, left=(0, 6))
