"""Cutting what the networks have heard into segments, with a semi-Markov CRF that is called the *decoder*.

With K classes it has 2K + 1 states: the classes, none of them at a recording's start, and none of them after each
class. So it remembers the last figure across a gap, and can know which figure comes next.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from melodyhmm.learning import pinned
from melodyhmm.semimarkov import LogNormalDurations, SemiMarkovCRF, functional
from melodyhmm.semimarkov.crf import crf_potentials

_TRANSITION_PRIOR = 0.2  # segments, for each transition to a figure
_LENGTH_PRIOR = 2.0  # segments, for which the next number and the mean gap count
_USUAL_SPREAD = 0.35  # the standard deviation of the log of a figure's length
_USUAL_GAP = 2.0  # figures' lengths, until gaps have been seen

# The choice of a segment's edges, on which saved classifiers rely.
_LEAST_MASS = 0.004  # of an edge that is considered
_RIGHT_OVERLAP = 0.5
_SHARPNESS = 20.0  # of the step from wrong to right at that overlap


class FrameSpan(NamedTuple):
    """A stretch of frames, from ``first`` up to but not including ``last``, and the number of its class."""

    kind: int
    first: int
    last: int

    @property
    def frames(self) -> int:
        return self.last - self.first

    def moved(self, frames: int) -> "FrameSpan":
        return FrameSpan(self.kind, self.first + frames, self.last + frames)


class Guess(NamedTuple):
    """A decoded figure.

    Attributes:
        span: Its class and its frames.
        posterior: The decoder's probability that a figure of this class overlaps it by half of their union.
        agreement: The networks' own mean probability of the class in it.
    """

    span: FrameSpan
    posterior: float
    agreement: float


class Decoding(NamedTuple):
    """The figures in order of time, and the ``[frames]`` probabilities of none. Neighbours may overlap a little."""

    guesses: list[Guess]
    none: NDArray


class DecodingWeights(nn.Module):
    """The decoder's network, which weighs what was heard against the transitions and the durations.

    Its four weights are each a ``start`` plus a ``reach`` times a ``change`` that can be fitted. They are:

    - that of the log of a class's share of the teaching, which the transitions would count again;
    - that of a boundary's logit;
    - a reward for each segment, which repays the nats that its duration and its boundary cost;
    - a reward for each frame of a figure.
    """

    SEGMENT_REWARD = 2  # its place among the weights
    start: Tensor
    reach: Tensor
    log_shares: Tensor

    def __init__(self, log_shares: Tensor) -> None:
        """``log_shares`` are as ``Mixture.log_shares`` gives them."""
        super().__init__()
        self.register_buffer("log_shares", log_shares)
        self.register_buffer("start", torch.tensor([0.5, 0.9, 4.2, 0.0]))
        self.register_buffer("reach", torch.tensor([0.7, 0.6, 3.0, 0.3]))
        self.change = nn.Parameter(torch.zeros(4))

    @property
    def weights(self) -> Tensor:
        return self.start + self.reach * self.change

    def forward(self, heard: Tensor) -> Tensor:
        """Turn ``[batch, frames, classes + 2]`` into the potentials of each state, and of a boundary."""
        rarity_weight, boundary_weight, segment_reward, figure_reward = self.weights
        logs = heard[..., :-1].clamp(min=1e-12).log()
        frames = pinned.FRAME_WEIGHT * (logs - rarity_weight * self.log_shares)
        figures = frames[..., :-1] + figure_reward
        nones = frames[..., -1:].expand_as(frames)
        boundaries = boundary_weight * heard[..., -1:] + segment_reward
        return torch.cat((figures, nones, boundaries), 2)


def counted_decoder(
    sequences: Sequence[Sequence[FrameSpan]], singles: Iterable[FrameSpan], log_shares: Tensor
) -> SemiMarkovCRF:
    """Make a decoder with the order and the lengths of some figures.

    Args:
        sequences: Runs of figures between which there are no others. Their order and their gaps are counted.
        singles: Further figures, of which only the lengths are counted.
        log_shares: As ``DecodingWeights`` takes them.
    """
    classes = len(log_shares) - 1
    figures = [span for sequence in sequences for span in sequence] + list(singles)
    pairs = [pair for sequence in sequences for pair in pairwise(sequence)]
    initial = torch.zeros(2 * classes + 1)
    initial[: classes + 1] = 1.0
    decoder = SemiMarkovCRF(
        initial,
        _counted_transitions(pairs, figures, classes),
        _counted_durations(figures, classes),
        DecodingWeights(log_shares),
        background=range(classes, 2 * classes + 1),
    )
    # A gap that ends at each frame with the same chance has these odds of going on.
    decoder.staying_logits.data[classes:] = _mean_gaps(pairs, figures, classes).log()
    return decoder.eval()


def _counted_transitions(
    pairs: Sequence[tuple[FrameSpan, FrameSpan]], figures: Sequence[FrameSpan], classes: int
) -> Tensor:
    """Count the ``[states, states]`` transitions, with a prior that favours the frequent classes a little."""
    frequencies = 1 + np.bincount([span.kind for span in figures], minlength=classes)
    counts = np.zeros((2 * classes + 1, 2 * classes + 1))
    counts[:, :classes] = _TRANSITION_PRIOR * np.sqrt(frequencies / frequencies.mean())
    for kind in range(classes):
        counts[kind, classes + 1 + kind] = 2 * _TRANSITION_PRIOR * classes
    for before, after in pairs:
        state = before.kind
        if after.first > before.last:
            state = classes + 1 + before.kind
            counts[before.kind, state] += 1
        counts[state, after.kind] += 1
    return torch.from_numpy(counts).float()


def _counted_durations(figures: Sequence[FrameSpan], classes: int) -> LogNormalDurations:
    """Fit each class's lengths. The states of none may last for any time, and their entries are not used."""
    kinds = np.array([span.kind for span in figures])
    logs = np.log([span.frames for span in figures])
    medians = np.ones(2 * classes + 1)
    spreads = np.full(2 * classes + 1, _USUAL_SPREAD)
    for kind in range(classes):
        own = logs[kinds == kind] if kind in kinds else logs
        medians[kind] = np.exp(own.mean())
        squares = len(own) * own.var() + _LENGTH_PRIOR * _USUAL_SPREAD**2
        spreads[kind] = math.sqrt(squares / (len(own) - 1 + _LENGTH_PRIOR))
    longest = min(2 * max(span.frames for span in figures) + 2, pinned.LONGEST_FRAMES)
    return LogNormalDurations(medians.tolist(), spreads.tolist(), longest)


def _mean_gaps(pairs: Sequence[tuple[FrameSpan, FrameSpan]], figures: Sequence[FrameSpan], classes: int) -> Tensor:
    """Estimate the frames for which each of the ``[classes + 1]`` states of none lasts."""
    sums = torch.zeros(classes + 1)
    counts = torch.zeros(classes + 1)
    for before, after in pairs:
        if after.first > before.last:
            sums[1 + before.kind] += after.first - before.last
            counts[1 + before.kind] += 1
    usual = _USUAL_GAP * float(np.median([span.frames for span in figures]))
    overall = (sums.sum() + usual) / (counts.sum() + 1)
    return (sums + _LENGTH_PRIOR * overall) / (counts + _LENGTH_PRIOR)


@torch.no_grad()
def decode(decoder: SemiMarkovCRF, heard: Tensor, sounding: NDArray, figure_reward: float = 0.0) -> Decoding:
    """Find the figures on the best path through what was heard, on the decoder's device.

    Args:
        decoder: The decoder.
        heard: ``[frames, classes + 2]``.
        sounding: ``[frames]`` booleans. A figure in which nothing sounds is left out.
        figure_reward: Nats that each frame of a figure earns besides.
    """
    classes = heard.shape[1] - 2
    outputs = decoder.network(heard[None])
    outputs[..., :classes] += figure_reward
    potentials = crf_potentials(decoder, outputs)
    (path,) = functional.viterbi(**potentials)
    counts = functional.expected_counts(**potentials)
    occupied = counts.frames[0].cpu().numpy()
    heads = counts.boundaries[0].cpu().numpy()
    bodies = occupied - heads
    probabilities = heard.cpu().numpy()
    longest = len(decoder.durations.frames)

    guesses = []
    for kind, first, last in zip(path.states.tolist(), path.starts.tolist(), path.ends.tolist(), strict=True):
        if kind < classes and sounding[first:last].any():
            start, end, posterior = best_edges(heads[:, kind], bodies[:, kind], first, last, longest)
            agreement = float(probabilities[start:end, kind].mean())
            guesses.append(Guess(FrameSpan(kind, start, end), posterior, agreement))
    return Decoding(guesses, occupied[:, classes:].sum(1))


def best_edges(heads: NDArray, bodies: NDArray, first: int, last: int, longest: int) -> tuple[int, int, float]:
    """Move a decoded segment's edges to where it most probably overlaps the true one by half of their union.

    A figure's start is often unclear, and then the best path's start lies at one end of what is likely.

    Args:
        heads: ``[frames]``, the probability that a segment of its class begins at each frame.
        bodies: ``[frames]``, the probability that one goes on there.
        first, last: Its edges on the best path.
        longest: The most frames that it can have.

    Returns:
        The first frame, the end frame, and the probability of that overlap.
    """
    occupied = heads + bodies
    anchor = first + int(occupied[first:last].argmax())
    sureness = occupied[anchor]

    # The distributions of how far back the segment that holds the anchor begins, and of how far on it ends.
    following = slice(anchor, anchor + longest)
    leaving = occupied[following] - np.r_[bodies[1:], 0][following]
    back = _nearest_mass(heads[max(0, anchor - longest) : anchor + 1][::-1], sureness)
    on = _nearest_mass(leaving, sureness)
    befores = np.flatnonzero(back >= min(_LEAST_MASS, back.max()))
    afters = np.flatnonzero(on >= min(_LEAST_MASS, on.max()))

    # The end goes to its median. Every start is tried, against every likely pair of true edges.
    after = min(int(np.searchsorted(np.cumsum(on), 0.5)), len(on) - 1)
    tried = np.arange(befores[-1] + 1)[:, None, None]
    shared = np.minimum(tried, befores[:, None]) + np.minimum(after, afters) + 1
    union = np.maximum(tried, befores[:, None]) + np.maximum(after, afters) + 1
    is_right = 1 / (1 + np.exp(-_SHARPNESS * (shared / union - _RIGHT_OVERLAP)))
    chances = (is_right * back[befores, None] * on[afters]).sum((1, 2))
    return anchor - int(chances.argmax()), anchor + after + 1, float(sureness * chances.max())


def _nearest_mass(masses: NDArray, total: float) -> NDArray:
    """Keep the first ``total`` of some masses, as shares of it. The rest belong to other segments of the class."""
    kept = np.minimum(np.cumsum(masses.clip(min=0)), total)
    return np.diff(kept, prepend=0) / total
