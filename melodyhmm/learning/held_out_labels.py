"""Measuring how well each class is found, on labels that the networks were not trained on.

Unknown music says nothing about whether a figure that is found there is right. So a false alarm counts only where the
truth is known: on a label of another class, or in music that is completely labelled.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from melodyhmm.evaluation.judging import RIGHT_OVERLAP
from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import FrameSpan, decode
from melodyhmm.learning.holding_out import Folds
from melodyhmm.learning.labeller import by_frame
from melodyhmm.semimarkov import SemiMarkovCRF


class ClassResult(NamedTuple):
    """How one class did on held-out labels.

    Attributes:
        held_out: The number of its labels that were held out.
        found: Those of them that got a segment of the class, which overlaps them by half of their union.
        false_alarms: The segments of the class that lie where it is known not to be.
        taken_for: The class that most of its other labels were taken for, if any was.
    """

    held_out: int
    found: int
    false_alarms: int
    taken_for: str | None


def decode_excerpt(decoder: SemiMarkovCRF, corpus: Corpus, heard: Tensor, first: int, last: int) -> list[FrameSpan]:
    """Decode what was heard in the corpus between two frames, and give the figures in the corpus's frames."""
    sounding = by_frame(corpus.inputs.sounding(corpus.values_of(first, last)))
    return [guess.span.moved(first) for guess in decode(decoder, heard[first:last], sounding).guesses]


def class_results(decoder: SemiMarkovCRF, folds: Folds, heard: Tensor, names: Sequence[str]) -> dict[str, ClassResult]:
    """Judge each class by what ``HeldOut.hear`` gave. ``names`` has the classes in the order of their kinds."""
    corpus = folds.corpus
    held_out: Counter[int] = Counter()
    false_alarms: Counter[int] = Counter()
    taken_for: list[Counter[int]] = [Counter() for _ in names]
    are_held_out = folds.held_out_examples()
    for first, last in corpus.excerpts:
        labels = [span for span in corpus.labels if first <= span.first < last]
        if not labels and not corpus.complete[first:last].any():
            continue
        segments = decode_excerpt(decoder, corpus, heard, first, last)
        for label in are_held_out.intersection(labels):
            held_out[label.kind] += 1
            taken_for[label.kind].update({segment.kind for segment in segments if _coincide(segment, label)})
        false_alarms.update(segment.kind for segment in segments if _is_false_alarm(segment, labels, corpus))

    results = {}
    for kind, name in enumerate(names):
        found = taken_for[kind].pop(kind, 0)
        rival = names[taken_for[kind].most_common(1)[0][0]] if taken_for[kind] else None
        results[name] = ClassResult(held_out[kind], found, false_alarms[kind], rival)
    return results


def _coincide(one: FrameSpan, other: FrameSpan) -> bool:
    shared = min(one.last, other.last) - max(one.first, other.first)
    union = max(one.last, other.last) - min(one.first, other.first)
    return shared >= RIGHT_OVERLAP * union


def _is_false_alarm(segment: FrameSpan, labels: Sequence[FrameSpan], corpus: Corpus) -> bool:
    kinds_there = {label.kind for label in labels if _coincide(segment, label)}
    if kinds_there:
        return segment.kind not in kinds_there
    return bool(corpus.complete[segment.first : segment.last].all())
