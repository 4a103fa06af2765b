"""Cross-validation, and the report that says which examples went wrong.

The clips are dealt into *folds*. Each in turn is *held out*, and judged by a classifier that is trained on the rest.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import printable
from melodyhmm.evaluation.metrics import classification_figures
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.committee import Committee
from melodyhmm.learning.examples import Examples
from melodyhmm.output.figures import confusion_table
from melodyhmm.output.text import as_table, clock
from melodyhmm.results.examples import Mistake
from melodyhmm.results.findings import Finding, PitchCurve, Provenance
from melodyhmm.trainers import Report

_CLEAR_LEAD = 30.0  # nats; a clip that fits another class so much better than its own looks mislabelled
_MISTAKES_LISTED = 20  # in the terminal, so that they fit on a screen
_EXAMPLES_PLAYED = 3  # of each class, so that they fit in a row of the page
_CLIPS_AT_ONCE = 64  # this bounds the memory of classifying
_OBJECTIVE = "log probability a clip, with the prior"


class Verdict(NamedTuple):
    """What a classifier says of a clip that it never saw.

    Attributes:
        label: The class that the user gave the clip.
        clip: The clip.
        predicted: The class that fits best, or ``None`` if none fits.
        lead: The nats by which the predicted class beats the given one. It is infinite if either has no score.
        match: Whether the clip seems to belong to the predicted class at all.
    """

    label: str
    clip: Clip
    predicted: str | None
    lead: float
    match: bool


def folds_of(examples: Examples, folds: int, seed: int) -> Iterator[tuple[Examples, list[tuple[str, Clip]]]]:
    """Yield, for each fold, the examples that are kept, and the clips that are held out, with their classes.

    A recording's clips stay together. If all are from one, it is cut into runs of time. A class is never held out
    whole, and a fold that would hold out nothing is skipped. The kept recordings lose the labels that are held out.
    """
    if not folds:
        return
    clips = [(label, clip) for label, members in examples.clips.items() for clip in members]
    sizes = np.array([len(members) for members in examples.clips.values()])
    classes = np.repeat(np.arange(len(sizes)), sizes)
    groups = _groups([clip for _, clip in clips], folds)
    fold_of_clip = _deal(groups, classes, folds, seed)
    for fold in range(folds):
        is_in_fold = fold_of_clip == fold
        has_clips_left = np.bincount(classes[is_in_fold], minlength=len(sizes)) < sizes
        is_held = is_in_fold & has_clips_left[classes]
        if not is_held.any():
            continue
        kept: dict[str, list[Clip]] = {label: [] for label in examples.clips}
        for number in np.flatnonzero(~is_held):
            label, clip = clips[number]
            kept[label].append(clip)
        held = [clips[number] for number in np.flatnonzero(is_held)]
        yield examples.with_only(kept), held


def _groups(clips: Sequence[Clip], folds: int) -> list[list[int]]:
    """List the numbers of the clips that must stay together. A lone group is cut into a run of time for each fold."""
    groups: dict[object, list[int]] = {}
    for number, clip in enumerate(clips):
        groups.setdefault(clip.group or number, []).append(number)
    if len(groups) > 1:
        return list(groups.values())
    in_time = np.argsort([clip.start for clip in clips])
    return [run.tolist() for run in np.array_split(in_time, folds)]


def _deal(groups: list[list[int]], classes: NDArray, folds: int, seed: int) -> NDArray:
    """Choose each clip's fold, so that every class is spread evenly. ``classes`` and the result are ``[clips]``.

    The largest groups go first. Each goes to the fold that has the least of its classes, or else the fewest clips.
    """
    shuffled = [groups[number] for number in np.random.default_rng(seed).permutation(len(groups))]
    counts = np.zeros((folds, classes.max() + 1), int)
    fold_of_clip = np.full(len(classes), -1)
    for group in sorted(shuffled, key=len, reverse=True):
        own_classes = classes[group]
        fold = np.lexsort((counts.sum(1), counts[:, own_classes].sum(1)))[0]
        fold_of_clip[group] = fold
        np.add.at(counts[fold], own_classes, 1)
    return fold_of_clip


def verdicts_on(committee: Committee, held: Sequence[tuple[str, Clip]], device: torch.device) -> list[Verdict]:
    """Classify clips that were held out of a committee's training. Each comes with the class that it was given."""
    verdicts = []
    for first in range(0, len(held), _CLIPS_AT_ONCE):
        batch = held[first : first + _CLIPS_AT_ONCE]
        predictions = committee.label_clips([clip for _, clip in batch], device)
        for (label, clip), prediction in zip(batch, predictions, strict=True):
            best_score = prediction.scores.get(prediction.label or "")
            given_score = prediction.scores.get(label)
            lead = np.inf if best_score is None or given_score is None else best_score - given_score
            verdicts.append(Verdict(label, clip, prediction.label, lead, bool(prediction.match)))
    return verdicts


def report_of(
    examples: Examples, patterns: dict[str, str], verdicts: list[Verdict], curves: dict[str, list[float]], seed: int
) -> Report:
    """Write the report of a training, as text, as figures, and as a page that plays the mistakes.

    Args:
        examples: What the classifier was trained on.
        patterns: The learned notes of each class that has any.
        verdicts: Those of cross-validation, or none if it was skipped.
        curves: Each class's objective, by iteration.
        seed: Seeds the interval of the accuracy.
    """
    labels = list(examples.clips)
    clip_count = sum(len(clips) for clips in examples.clips.values())
    figures: dict[str, Any] = {"classes": len(labels), "clips": clip_count, "patterns": patterns}
    text = "".join(_class_line(label, patterns.get(label), len(examples.clips[label])) for label in labels)

    wrong = [verdict for verdict in verdicts if verdict.predicted != verdict.label]
    wrong.sort(key=lambda verdict: (not verdict.match, -verdict.lead))  # the likeliest to be mislabelled come first
    mistakes = [_mistake(verdict) for verdict in wrong]
    if verdicts:
        pairs = [(verdict.label, verdict.predicted) for verdict in verdicts]
        figures |= classification_figures(labels, pairs, seed)
        figures["mistakes"] = [mistake.to_dict() for mistake in mistakes]
        text += f"\nCross-validated accuracy: {figures['accuracy']:.3f}\n\n{confusion_table(figures)}"
    if mistakes:
        text += _mistakes_table(mistakes)
    page = partial(_page, text, _typical_examples(examples, wrong), mistakes)
    return Report(text, figures, curves, _OBJECTIVE, page)


def _class_line(label: str, notes: str | None, clip_count: int) -> str:
    """Describe a class by its notes, or by the number of its examples if it has no notes."""
    if notes is None:
        notes = "1 example" if clip_count == 1 else f"{clip_count} examples"
    return f"{printable(label)}: {notes}\n"


def _example(clip: Clip) -> Finding:
    """Make a clip into a finding that a page can play and draw. With no pitch, its picture is empty."""
    curve = PitchCurve(clip.start, clip.row_seconds, clip.rows[0])
    provenance = Provenance(clip.source, curve=curve)
    return Finding(clip.name, round(clip.start, 3), round(clip.end, 3), _provenance=provenance)


def _mistake(verdict: Verdict) -> Mistake:
    looks_mislabelled = verdict.match and verdict.lead > _CLEAR_LEAD
    return Mistake(_example(verdict.clip), verdict.label, verdict.predicted, looks_mislabelled)


def _typical_examples(examples: Examples, wrong: list[Verdict]) -> dict[str, list[Finding]]:
    """Choose a few examples of each class to play, preferring those that were not classified wrongly."""
    doubted = {(verdict.clip.name, verdict.clip.start) for verdict in wrong}
    typical = {}
    for label, clips in examples.clips.items():
        doubted_last = sorted(clips, key=lambda clip: (clip.name, clip.start) in doubted)
        typical[label] = [_example(clip) for clip in doubted_last[:_EXAMPLES_PLAYED]]
    return typical


def _mistakes_table(mistakes: list[Mistake]) -> str:
    rows = []
    for mistake in mistakes[:_MISTAKES_LISTED]:
        predicted = mistake.predicted or "(none fits)"
        suspect = "yes" if mistake.suspect else ""
        rows.append((mistake.label, predicted, suspect, clock(mistake.example.start), mistake.example.file))
    table = as_table(("labelled", "taken for", "looks mislabelled", "start", "file"), rows, left=(0, 1, 2, 4))
    if len(mistakes) > len(rows):
        table += f"and {len(mistakes) - len(rows)} more, in figures.json and report.html\n"
    return f"\nExamples that it gets wrong when they are held out:\n\n{table}"


def _page(text: str, typical: dict[str, list[Finding]], mistakes: list[Mistake]) -> str:
    from melodyhmm.output.training_page import training_page

    return training_page(text, typical, mistakes)
