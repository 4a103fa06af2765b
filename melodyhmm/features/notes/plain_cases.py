"""Overrule the network where the pitch curve leaves no doubt.

The network learned from recordings, and can be unsure of a curve that is cleaner than any of them. Both functions
change ``[frames, LOGITS]`` logits in place, by a curve of ``[frames]`` MIDI numbers with NaN where there is no pitch.
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

from melodyhmm.features.notes.decoding import NO_NOTE, ONSET

_SHORTEST_GAP_FRAMES = 3
_GAP_NATS = 20.0  # added to the logit of no note in a gap, which is enough to outweigh the network
_STEADY_SEMITONES = 0.15  # two frames that differ by less hold one pitch
_LEAST_STEP = 0.8  # semitones
_WIDEST_STEP = 11.0  # a wider one may be the tracker's slip by an octave
_STEP_LOGIT = 1.0  # the least logit of an onset at a step; beside the step, the least is its negative


def insist_on_gaps(logits: Tensor, pitch: NDArray) -> None:
    """Make a rest of each gap in a pitch track. The network takes a brief one for a tracker's lapse."""
    run = np.ones(_SHORTEST_GAP_FRAMES)
    ends_run = np.convolve(np.isnan(pitch), run) == len(run)
    in_gap = np.convolve(ends_run, run, "valid") > 0
    logits[torch.from_numpy(in_gap), NO_NOTE] += _GAP_NATS


def insist_on_steps(logits: Tensor, pitch: NDArray) -> None:
    """Make an onset likely wherever one held pitch gives way to another, with at most one frame between them."""
    around = sliding_window_view(np.pad(pitch, 2, constant_values=np.nan), 5)
    two_before, before, _, after, two_after = around.T
    is_held = (np.abs(before - two_before) < _STEADY_SEMITONES) & (np.abs(two_after - after) < _STEADY_SEMITONES)
    step = np.abs(after - before)
    at_step = torch.from_numpy(is_held & (step > _LEAST_STEP) & (step < _WIDEST_STEP))
    # The frames to either side are raised a little too, since the network's own onsets are that wide.
    beside_step = at_step.roll(1) | at_step.roll(-1)
    logits[beside_step, ONSET] = logits[beside_step, ONSET].clamp(min=-_STEP_LOGIT)
    logits[at_step, ONSET] = logits[at_step, ONSET].clamp(min=_STEP_LOGIT)
