"""Fitting a decoder's weights to labels that the networks were not trained on.

On their own labels, networks would seem never to err. The weights are fitted by the likelihood of the held-out labels.
That likelihood sums over all paths, while labelling takes the best one, which misses a figure whose probability is
spread over many edges. So the reward for a segment is then chosen by the event F1.
"""

import copy
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from melodyhmm.evaluation.events import verdicts
from melodyhmm.learning.corpus import Corpus
from melodyhmm.learning.decoding import DecodingWeights, FrameSpan
from melodyhmm.learning.held_out_labels import decode_excerpt
from melodyhmm.learning.work import run_jobs
from melodyhmm.semimarkov import SemiMarkovCRF
from melodyhmm.spans import Annotation
from melodyhmm.store.workspace import Workspace

_PIECE_FRAMES = 250  # the likelihood is that of runs of labels of at least this length
_STEPS = 30
_BATCH = 4  # pieces
_LEARNING_RATE = 0.06  # so no weight can move by more than about its reach
_EXTRA_REWARDS = (0.0, 1.0, 2.0)  # nats a segment, which are tried on top of the fitted reward
_F1_SPREAD = 0.4  # an F1's standard error is about this, divided by the square root of the number of labels
_MOST_JUDGED_FRAMES = 40_000  # which bounds the time


def fitted_decoder(
    decoder: SemiMarkovCRF, corpus: Corpus, heard: Tensor, seed: int, workspace: Workspace
) -> tuple[SemiMarkovCRF, float]:
    """Fit a decoder's weights, and keep them if they label the held-out music better by a standard error.

    Args:
        decoder: Has the counted tables, and the weights to start from.
        corpus: Its completely labelled music is the truth.
        heard: What ``HeldOut.hear`` gives for the corpus.
        seed: Chooses the batches.
        workspace: The workers.

    Returns:
        The better decoder, and its event F1 on the held-out labels.
    """
    runs = corpus.complete_runs()
    likeliest = _likeliest(decoder, heard, runs, seed)
    choices = [decoder, *(_with_extra_reward(likeliest, extra) for extra in _EXTRA_REWARDS)]
    jobs = [partial(_event_f1, choice, corpus, heard) for choice in choices]
    scores = np.array(run_jobs("Fitting the decoder", jobs, workspace))
    standard_error = _F1_SPREAD / np.sqrt(sum(map(len, runs)))
    best = int(scores.argmax()) if scores.max() > scores[0] + standard_error else 0
    return choices[best], float(scores[best])


def _likeliest(decoder: SemiMarkovCRF, heard: Tensor, runs: Sequence[Sequence[FrameSpan]], seed: int) -> SemiMarkovCRF:
    """Fit the weights of a copy of a decoder to the likelihood of runs of labels, and leave its tables as they are."""
    classes = heard.shape[1] - 2
    pieces = [piece for run in runs for piece in _pieces_of(run, len(decoder.durations.frames))]
    fitted = copy.deepcopy(decoder).requires_grad_(False)
    fitted.network.requires_grad_(True)
    if pieces:
        observations = [heard[piece[0].first : piece[-1].last] for piece in pieces]
        labels = [_states_of(piece, classes) for piece in pieces]
        fitted.fit(observations, labels, steps=_STEPS, batch_size=_BATCH, learning_rate=_LEARNING_RATE, seed=seed)
    return fitted


def _pieces_of(run: Sequence[FrameSpan], longest: int) -> list[list[FrameSpan]]:
    """Cut a run of labels into short runs. A label of more than ``longest`` frames has no path, and is left out."""
    pieces: list[list[FrameSpan]] = [[]]
    for span in run:
        if span.frames > longest:
            pieces.append([])
            continue
        pieces[-1].append(span)
        if span.last - pieces[-1][0].first >= _PIECE_FRAMES and len(pieces[-1]) > 1:
            pieces.append([span])
    return [piece for piece in pieces if len(piece) > 1]


def _states_of(piece: Sequence[FrameSpan], classes: int) -> list[FrameSpan]:
    """List a run's segments with the gaps between them, as states, and count their frames from the run's start."""
    segments = [piece[0]]
    for before, after in pairwise(piece):
        if after.first > before.last:
            segments.append(FrameSpan(classes + 1 + before.kind, before.last, after.first))
        segments.append(after)
    return [segment.moved(-piece[0].first) for segment in segments]


def _with_extra_reward(decoder: SemiMarkovCRF, nats: float) -> SemiMarkovCRF:
    changed = copy.deepcopy(decoder)
    assert isinstance(changed.network, DecodingWeights)
    changed.network.start[DecodingWeights.SEGMENT_REWARD] += nats
    return changed


def _event_f1(decoder: SemiMarkovCRF, corpus: Corpus, heard: Tensor, _: torch.device) -> float:
    """Decode what was heard in an even sample of the completely labelled excerpts, on the CPU, and measure the F1."""
    labels = [span for run in corpus.complete_runs() for span in run]
    excerpts = [(first, last) for first, last in corpus.excerpts if corpus.complete[first:last].any()]
    frames = sum(last - first for first, last in excerpts)
    found = []
    truth = []
    for first, last in excerpts[:: max(1, round(frames / _MOST_JUDGED_FRAMES))]:
        spans = decode_excerpt(decoder, corpus, heard, first, last)
        found += [_annotation(span) for span in spans if corpus.complete[span.first]]
        truth += [_annotation(span) for span in labels if first <= span.first < last]
    return 2 * sum(verdicts(found, truth)) / max(1, len(found) + len(truth))


def _annotation(span: FrameSpan) -> Annotation:
    return Annotation("", span.first, span.last, str(span.kind))
