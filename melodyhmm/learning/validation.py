"""Cross-validation, and the report that says which examples went wrong."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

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

_CLEAR_LEAD = 30.0  # nats, over the class that a clip was given
_MISTAKES_LISTED, _EXAMPLES_PLAYED = 20, 3
_CLIPS_AT_ONCE = 64


class Verdict(NamedTuple):
    """On a clip, from a classifier that never saw it."""

    label: str
    clip: Clip
    predicted: str | None
    lead: float  # nats, of the predicted class over the given one
    match: bool


def folds_of(examples: Examples, folds: int, seed: int) -> Iterator[tuple[Examples, list[tuple[str, Clip]]]]:
    """For each fold, the examples that are kept, and the clips that are held out, with their classes.

    A recording's clips stay together. If all are from one, it is cut into runs of time. A class is never held out
    whole.
    """
    clips = [(label, clip) for label, members in examples.clips.items() for clip in members]
    groups: dict[object, list[int]] = {}
    for at, (_, clip) in enumerate(clips):
        groups.setdefault(clip.group or at, []).append(at)
    runs = list(groups.values())
    if len(runs) == 1 and folds:
        runs = [run.tolist() for run in np.array_split(np.argsort([clip.start for _, clip in clips]), folds)]
    kinds = np.array([list(examples.clips).index(label) for label, _ in clips])
    counts, fold_of = np.zeros((folds, len(examples.clips)), int), np.full(len(clips), -1)
    # The largest go first, each to the fold that has the least of its classes.
    for run in sorted((runs[at] for at in np.random.default_rng(seed).permutation(len(runs))), key=len, reverse=True):
        if folds and run:
            fold_of[run] = fold = np.lexsort((counts.sum(1), counts[:, kinds[run]].sum(1)))[0]
            np.add.at(counts[fold], kinds[run], 1)
    for fold in range(folds):
        if (is_held := (fold_of == fold) & (counts[fold] < counts.sum(0))[kinds]).any():
            kept: dict[str, list[Clip]] = {label: [] for label in examples.clips}
            for label, clip in (clips[at] for at in np.flatnonzero(~is_held)):
                kept[label].append(clip)
            yield examples._replace(clips=kept), [clips[at] for at in np.flatnonzero(is_held)]


def verdicts_on(committee: Committee, held: Sequence[tuple[str, Clip]], device: torch.device) -> list[Verdict]:
    verdicts = []
    for batch in (held[at : at + _CLIPS_AT_ONCE] for at in range(0, len(held), _CLIPS_AT_ONCE)):
        for (label, clip), found in zip(batch, committee.label_clips([clip for _, clip in batch], device), strict=True):
            best, given = (found.scores.get(name or "") for name in (found.label, label))
            lead = np.inf if best is None or given is None else best - given
            verdicts.append(Verdict(label, clip, found.label, lead, bool(found.match)))
    return verdicts


def _example(clip: Clip) -> Finding:
    provenance = Provenance(clip.source, curve=PitchCurve(clip.start, clip.row_seconds, clip.rows[0]))
    return Finding(clip.name, round(clip.start, 3), round(clip.end, 3), _provenance=provenance)


def report_of(
    examples: Examples, patterns: dict[str, str], verdicts: list[Verdict], curves: dict[str, list[float]], seed: int
) -> Report:
    figures: dict[str, Any] = {
        "classes": len(patterns),
        "clips": sum(map(len, examples.clips.values())),
        "patterns": patterns,
    }
    text = "".join(f"{printable(label)}: {notes}\n" for label, notes in patterns.items())
    wrong = sorted((v for v in verdicts if v.predicted != v.label), key=lambda v: (not v.match, -v.lead))
    mistakes = [Mistake(_example(v.clip), v.label, v.predicted, v.match and v.lead > _CLEAR_LEAD) for v in wrong]
    if verdicts:
        figures |= classification_figures(list(patterns), [(v.label, v.predicted) for v in verdicts], seed)
        figures["mistakes"] = [mistake.to_dict() for mistake in mistakes]
        text += f"\nCross-validated accuracy: {figures['accuracy']:.3f}\n\n{confusion_table(figures)}"
        text += _mistakes_table(mistakes) if mistakes else ""
    doubted = {(v.clip.name, v.clip.start) for v in wrong}
    typical = {
        label: [_example(clip) for clip in sorted(clips, key=lambda c: (c.name, c.start) in doubted)[:_EXAMPLES_PLAYED]]
        for label, clips in examples.clips.items()
    }
    return Report(
        text, figures, curves, "log probability a clip, with the prior", partial(_page, text, typical, mistakes)
    )


def _mistakes_table(mistakes: list[Mistake]) -> str:
    rows = [
        (m.label, m.predicted or "(none fits)", "yes" if m.suspect else "", clock(m.example.start), m.example.file)
        for m in mistakes[:_MISTAKES_LISTED]
    ]
    more = f"and {len(mistakes) - len(rows)} more, in figures.json and report.html\n" * (len(mistakes) > len(rows))
    table = as_table(("labelled", "taken for", "looks mislabelled", "start", "file"), rows, left=(0, 1, 2, 4))
    return f"\nExamples that it gets wrong when they are held out:\n\n{table}{more}"


def _page(text: str, typical: dict[str, list[Finding]], mistakes: list[Mistake]) -> str:
    from melodyhmm.output.training_page import training_page

    return training_page(text, typical, mistakes)
