"""Measure how alike whole tunes are, and find the groups that they fall into.

Tunes are aligned by ``align.drift``. A section of one tune is its *pattern*, and the notes of all the tunes, end to
end, are its *reference*.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.align.drift.aligner import align
from melodyhmm.align.drift.sequences import QueryNotes, Reference, Tolerances
from melodyhmm.align.notes import HEARD, stretch_as_pattern
from melodyhmm.analysis.lines import Lines
from melodyhmm.analysis.tuning import RELATING
from melodyhmm.io.voices import Voice
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import Pool, until_cancelled

_TUNES_A_TASK = 32


def similarities(lines: Lines, placement: Placement, pool: Pool) -> NDArray:
    """Measure the share of each two tunes' notes that align, in any key and at any tempo, with the pool's workers.

    Each part of ``lines`` is a tune. The result is a symmetric ``[tunes, tunes]`` table, from 0 to 1.
    """
    count = len(lines.pieces)
    tasks = np.split(np.arange(count), range(_TUNES_A_TASK, count, _TUNES_A_TASK))
    work = partial(placement.run, partial(_score_tunes, lines))
    scores = np.zeros((count, count), np.float32)
    for tunes, rows in pool.as_finished("Comparing", work, tasks):
        scores[tunes] = rows
    return _as_similarities(scores)


def similarities_to_first(tunes: Sequence[Voice], placement: Placement) -> NDArray:
    """Measure how alike the first of a few tunes is to each other one, ``with_neighbours``, as ``[tunes - 1]``.

    The work is done in the calling thread, so it can be one task of a pool.
    """
    lines = Lines.of(tunes, range(len(tunes)), HEARD)
    scores = placement.run(partial(_score_tunes, lines), np.arange(len(tunes)))
    return with_neighbours(_as_similarities(scores))[0, 1:]


def _as_similarities(scores: NDArray) -> NDArray:
    """Divide each two tunes' scores in each other by their scores in themselves, as ``[tunes, tunes]``."""
    full_scores = scores.diagonal().clip(min=RELATING.least_full_score)
    table = ((scores + scores.T) / (full_scores[:, None] + full_scores)).clip(0, 1)
    np.fill_diagonal(table, 1)
    return table


def _score_tunes(lines: Lines, device: torch.device, tunes: NDArray) -> NDArray:
    """Score some tunes against every tune, as ``[tunes, all tunes]``.

    A tune is cut into sections. Each section adds its best score anywhere in the other tune, less what luck would
    reach.
    """
    starts, ends, _ = lines.line.notes
    edges = lines.line.edges
    references = lines.reference_windows(RELATING.section_notes, device)
    tolerances = lines.accuracy.tolerances(has_tempo=False)
    rewards = np.zeros(len(lines))
    scores = np.zeros((len(tunes), len(edges) - 1), np.float32)
    for row, tune in enumerate(until_cancelled(tunes)):
        first = edges[tune]
        last = edges[tune + 1]
        lengths = np.diff(starts[first:last], append=ends[last - 1])
        rewards[first:last] = lines.accuracy.rewards(lengths)
        section_count = math.ceil((last - first) / RELATING.section_notes)
        for section in np.array_split(np.arange(first, last), section_count):
            pattern = stretch_as_pattern(lines.line.reference, section[0], section[-1] + 1, rewards, lines.accuracy)
            at_each_note = _best_endings(pattern, references, tolerances, len(lines), device)
            in_each_tune = np.maximum.reduceat(at_each_note, edges[:-1])
            scores[row] += (in_each_tune - RELATING.luck).clip(min=0)
    return scores


def _best_endings(
    pattern: QueryNotes,
    references: list[tuple[int, Reference]],
    tolerances: Tolerances,
    note_count: int,
    device: torch.device,
) -> NDArray:
    """Find the best score of a pattern's alignments that end at each note of the reference.

    Args:
        pattern: The section that is looked for.
        references: The windows of the reference, each with its first note, from ``Lines.reference_windows``.
        tolerances: What errors cost.
        note_count: The notes in the whole reference.
        device: Where the alignment runs.

    Returns:
        ``[note_count]`` scores.
    """
    best = np.zeros(note_count, np.float32)
    for origin, reference in references:
        in_window = align(pattern, reference, tolerances, device)[0].max(axis=0)
        so_far = best[origin : origin + len(in_window)]
        np.maximum(so_far, in_window, out=so_far)
    return best


def with_neighbours(table: NDArray) -> NDArray:
    """Raise each of the ``similarities`` towards the mean similarity of the two tunes' nearest relatives.

    Two variants that have drifted apart are still like each other's relatives. No similarity is lowered.
    """
    tunes = np.arange(len(table))
    direct = table.copy()
    np.fill_diagonal(direct, 0)
    relatives = np.argsort(-direct, axis=1, kind="stable")[:, : RELATING.neighbours]
    # A tune is its own first neighbour, and counts as much as its nearest relative.
    neighbours = np.column_stack((tunes, relatives))
    direct[tunes, tunes] = direct.max(axis=1).clip(min=RELATING.unrelated + RELATING.least_own_weight)
    weights = (np.take_along_axis(direct, neighbours, axis=1) - RELATING.unrelated).clip(min=0)
    weights[:, 1:] *= relatives != tunes[:, None]  # with few relatives, a tune may be among them too
    weights /= weights.sum(axis=1, keepdims=True)

    over_rows = _mean_of_neighbours(direct, neighbours, weights)
    over_both = _mean_of_neighbours(over_rows.T, neighbours, weights).T
    blended = RELATING.direct_share * table + (1 - RELATING.direct_share) * over_both
    raised = np.maximum(table, blended)
    return (raised + raised.T) / 2


def _mean_of_neighbours(table: NDArray, neighbours: NDArray, weights: NDArray) -> NDArray:
    """Replace each tune's row of ``table`` by a weighted mean of its neighbours' rows.

    ``neighbours`` has their numbers. It and ``weights`` are ``[tunes, neighbours]``.
    """
    mean = np.zeros(table.shape, table.dtype)
    for column in range(neighbours.shape[1]):
        mean += weights[:, column, None] * table[neighbours[:, column]]
    return mean


def groups_in(table: NDArray, least: float = RELATING.same_tune) -> list[list[int]]:
    """Group two or more tunes by average linkage, joining the most alike groups until none are alike enough.

    Args:
        table: ``[tunes, tunes]``. Symmetric similarities, which are at most 1.
        least: The least mean similarity between two groups that join.

    Returns:
        The numbers of the tunes in each group, with the largest group first. A tune that is alone is left out.
    """
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    distances = 1 - squareform(table, checks=False).astype(float)
    labels = fcluster(linkage(distances, method="average"), 1 - least, criterion="distance")
    members: dict[int, list[int]] = {}
    for tune, label in enumerate(labels.tolist()):
        members.setdefault(label, []).append(tune)
    groups = [group for group in members.values() if len(group) > 1]
    return sorted(groups, key=lambda group: (-len(group), group))


def settings_among(tunes: Sequence[Voice], titles: Sequence[str], placement: Placement, pool: Pool) -> list[list[int]]:
    """Group the tunes that are *settings* of one tune, which are ways of writing or playing it.

    Tunes of one title need only be relatives. Those of different titles must be nearly the same, since a book may well
    tell two relatives apart. A title alone is not enough: unrelated tunes are often called "Reel" or "Untitled".

    Returns:
        The positions of the tunes in each group, rising. A tune that is alone is left out.
    """
    if len(tunes) < 2:
        return []
    table = similarities(Lines.of(tunes, range(len(tunes)), HEARD), placement, pool)
    names = np.array([title.casefold() for title in titles])
    are_namesakes = names[:, None] == names
    table[are_namesakes & (table >= RELATING.same_tune)] = 1
    return groups_in(table, RELATING.near_copy)
