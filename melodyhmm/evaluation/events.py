"""Event F1, for labelled recordings.

A segment that was found is right if it and a true label of its class, in its file, overlap by half of their union. It
then *claims* that label, which no later segment can use. Segments claim in the order given, which should be that of
time. The 95% intervals come from resampling blocks of half a minute, since neighbouring events err together.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.evaluation.judging import RIGHT_OVERLAP
from melodyhmm.spans import Annotation, overlap

_BLOCK_SECONDS = 30.0
_RESAMPLES = 1000
_RIGHT, _FOUND, _LABELLED = range(3)  # the last axis of a table of counts


def verdicts(found: Sequence[Annotation], truth: Sequence[Annotation]) -> list[bool]:
    """Check whether each of the segments that were ``found`` is right."""
    return [claimed is not None for claimed in _claims(found, truth)]


def _claims(found: Sequence[Annotation], truth: Sequence[Annotation]) -> list[Annotation | None]:
    """Return the true label that each segment claims, or ``None`` for a wrong segment."""
    unclaimed: dict[tuple[str, str], list[Annotation]] = {}
    for true in truth:
        unclaimed.setdefault((true.file, true.label), []).append(true)
    claims = []
    for segment in found:
        alike = unclaimed.get((segment.file, segment.label), [])
        claimed = next((true for true in alike if overlap(segment, true) >= RIGHT_OVERLAP), None)
        if claimed:
            alike.remove(claimed)
        claims.append(claimed)
    return claims


def event_figures(found: Sequence[Annotation], truth: Sequence[Annotation], seed: int) -> dict[str, Any]:
    """Compute F1, precision and recall over all events, and under ``classes`` for each class.

    Each F1 has a 95% bootstrap interval, drawn with ``seed``. ``truth`` must not be empty.
    """
    labels = sorted({event.label for event in (*found, *truth)})
    counts = _counts_by_block(found, truth, labels)
    blocks = len(counts)
    times_drawn = np.random.default_rng(seed).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    resampled = np.tensordot(times_drawn, counts, 1)  # [resamples, classes, 3]
    totals = counts.sum(0)
    classes = {
        label: _figures(totals[number]) | {"interval": _f1_interval(resampled[:, number])}
        for number, label in enumerate(labels)
    }
    return _figures(totals.sum(0)) | {"intervals": {"f1": _f1_interval(resampled.sum(1))}, "classes": classes}


def _counts_by_block(found: Sequence[Annotation], truth: Sequence[Annotation], labels: list[str]) -> NDArray:
    """Count the right segments, all segments and the labels in each half minute: ``[blocks, classes, 3]``."""
    claims = _claims(found, truth)
    right = [claimed for claimed in claims if claimed]
    # A right segment counts in its label's block, or a resampled F1 could pass 1.
    placed = [claimed or segment for segment, claimed in zip(found, claims, strict=True)]
    blocks: dict[tuple[str, float], NDArray] = {}
    for column, events in ((_RIGHT, right), (_FOUND, placed), (_LABELLED, truth)):
        for event in events:
            block = blocks.setdefault((event.file, event.start // _BLOCK_SECONDS), np.zeros((len(labels), 3), int))
            block[labels.index(event.label), column] += 1
    return np.array(list(blocks.values()))


def _f1(counts: NDArray) -> NDArray:
    """Return F1 from ``[..., 3]`` counts. It is NaN where nothing was found or labelled."""
    totals = counts[..., _FOUND] + counts[..., _LABELLED]
    return np.where(totals > 0, 2 * counts[..., _RIGHT] / totals.clip(1), np.nan)


def _f1_interval(resampled: NDArray) -> list[float]:
    """Return the 95% percentile interval of F1, from the ``[resamples, 3]`` counts."""
    return np.nanpercentile(_f1(resampled), (2.5, 97.5)).round(3).tolist()


def _figures(counts: NDArray) -> dict[str, Any]:
    """Compute the figures from three counts: the right segments, all the segments found, and the true labels."""
    right, found, labelled = counts.tolist()
    return {
        "labelled": labelled,
        "segments": found,
        "f1": round(float(_f1(counts)), 3),
        "precision": round(right / max(1, found), 3),
        "recall": round(right / max(1, labelled), 3),
    }
