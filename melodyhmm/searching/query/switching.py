"""Divide a recording's frames between two kinds, such as talk and tune, without switching too often."""

import torch
from numpy.typing import NDArray

from melodyhmm.semimarkov import functional

_CHOSEN = 1  # the state of the frames that are chosen; the others have state 0


def choose_frames(gains: NDArray, switch_costs: NDArray) -> NDArray:
    """Choose the frames that give the greatest sum of their ``gains``, less the cost of each switch in or out.

    ``gains`` and the boolean result are ``[frames]``, and ``switch_costs`` is ``[frames - 1]``.
    """
    frames = torch.zeros(1, len(gains), 2, dtype=torch.float64)
    frames[0, :, _CHOSEN] = torch.from_numpy(gains)
    boundaries = torch.zeros_like(frames)
    boundaries[0, 1:] = -torch.from_numpy(switch_costs)[:, None]
    # The two states alternate, and either may last for any time at no cost.
    transitions = frames.new_zeros(2, 2).fill_diagonal_(-torch.inf)
    durations = frames.new_zeros(2, 1)
    staying = frames.new_zeros(2)
    (path,) = functional.viterbi(frames, transitions, durations, boundaries=boundaries, staying=staying)
    return path.labels.numpy() == _CHOSEN
