"""Cut frames into notes and rests, by the best path of a semi-Markov model whose potentials are a network's logits.

The model has three states. A note is an ``ATTACK``, which lasts exactly as long as the shortest note, and then perhaps
a ``SUSTAIN`` of any length. A ``REST`` has any length too. An attack may follow a note directly, so that a repeated
pitch can be two notes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov import functional

# These are the network's logits, in the order of every labeller's: the one class, none of the classes, and a boundary.
NOTE, NO_NOTE, ONSET = range(3)
LOGITS = 3

REST, ATTACK, SUSTAIN = range(3)
_MAY_FOLLOW = ((0.0, 1.0, 0.0), (1.0, 1.0, 1.0), (1.0, 1.0, 0.0))  # from a row's state to a column's

_FINENESSES = (0.0, 0.5, 1.0)
_ONSET_REWARDS = (-3.0, 0.0, 3.0)  # nats for each note, at each of those
_SHORTEST_FRAMES = (5, 3, 2)  # of a note, likewise
# The network spreads an onset over several frames if it cannot place it, as in a slow slide, so its answers are pooled.
_POOLING = (0.1, 0.25, 0.4, 0.5, 0.4, 0.25, 0.1)
_PEAK_REACH = 2  # an onset is the likeliest within so many frames to either side
_SURE_ONSET = 0.7  # an onset above this probability need only be likelier than the two frames beside it
_OFF_PEAK_COST = 3.0  # the least nats for beginning beside the peak, where the network answers to the same onset
_FRAME_WEIGHT = 0.5  # of a frame's log probability, since neighbouring frames say much the same


class FrameAnswers(NamedTuple):
    """What the decoder makes of each frame. All fields are ``[frames]``.

    Attributes:
        in_note: Whether the frame belongs to a note.
        begins: Whether it is a note's first.
        delay: The frames, from -0.5 to 0.5, by which an onset at this frame lies after its centre.
        note_probability: The network's probability that a note sounds.
        onset_probability: Its probability that one begins in this frame or near it.
    """

    in_note: NDArray
    begins: NDArray
    delay: NDArray
    note_probability: NDArray
    onset_probability: NDArray


def decode(logits: Tensor, fineness: float) -> FrameAnswers:
    """Find the likeliest notes in ``[frames, LOGITS]`` logits on the CPU.

    ``fineness`` runs from 0, which keeps only long and clear notes, to 1, which keeps every ornament.
    """
    in_note, outside = logits[:, [NOTE, NO_NOTE]].log_softmax(1).unbind(1)
    onsets = logits[:, ONSET].sigmoid()
    frames = _FRAME_WEIGHT * torch.stack((outside, in_note, in_note), 1)
    boundaries = torch.zeros_like(frames)
    boundaries[:, ATTACK] = onset_scores(onsets, fineness)
    shortest = round(np.interp(fineness, _FINENESSES, _SHORTEST_FRAMES))
    durations = torch.zeros(3, shortest)
    durations[ATTACK, :-1] = -math.inf
    (path,) = functional.viterbi(
        frames[None],
        logits.new_tensor(_MAY_FOLLOW).log(),
        durations,
        boundaries=boundaries[None],
        staying=torch.tensor([0.0, -math.inf, 0.0]),
    )

    begins = np.zeros(len(logits), bool)
    begins[path.starts[path.states == ATTACK].numpy()] = True
    return FrameAnswers(
        in_note=(path.states != REST).repeat_interleave(path.durations).numpy(),
        begins=begins,
        delay=_delays(onsets).numpy(),
        note_probability=in_note.exp().numpy(),
        onset_probability=_near_onset(_pooled(onsets)).numpy(),
    )


def onset_scores(onsets: Tensor, fineness: float) -> Tensor:
    """Score the start of a note at each frame, in nats, from the network's ``[frames]`` probabilities of an onset."""
    pooled = _pooled(onsets)
    # Pooling blurs two close onsets into one, so a sure one needs to beat only its neighbours.
    is_peak = _is_highest(pooled + onsets, _PEAK_REACH) | (_is_highest(onsets, 1) & (onsets > _SURE_ONSET))
    scores = _near_onset(pooled).logit(eps=1e-4) + float(np.interp(fineness, _FINENESSES, _ONSET_REWARDS))
    return scores.where(is_peak, scores.clamp(max=0) - _OFF_PEAK_COST)


def _is_highest(values: Tensor, reach: int) -> Tensor:
    """Mark those of ``[frames]`` values that none exceeds within so many frames to either side."""
    return values == F.max_pool1d(values[None], 2 * reach + 1, 1, reach)[0]


def _pooled(onsets: Tensor) -> Tensor:
    """Add up the answers around each frame, so that a sure onset gives about 1."""
    return F.conv1d(onsets[None], onsets.new_tensor(_POOLING)[None, None], padding="same")[0]


def _near_onset(pooled: Tensor) -> Tensor:
    """Turn pooled answers into probabilities. The square keeps a long, faint answer from counting as an onset."""
    return 1 - torch.exp(-2 * pooled.square())


def _delays(probabilities: Tensor) -> Tensor:
    """Place an onset between frames, by the balance of the ``[frames]`` probabilities to either side of each."""
    padded = F.pad(probabilities, (1, 1))
    return ((padded[2:] - padded[:-2]) / (probabilities + 1e-6)).clamp(-0.5, 0.5)
