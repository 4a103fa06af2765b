"""Read and count the labelled segments from which a ``SemiMarkovCRF`` learns, and make masks that hold paths to them.

A label is a row of a state, a first frame and an end frame, which is the frame after the last. A *background* state may
last for any time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.observations import whole_numbers
from melodyhmm.semimarkov.parameters import Values, as_tensor

Labels = Sequence[Values]  # for each sequence, rows of state, first frame and end frame

_HEADROOM = 1.5  # the ratio of the default `longest` to the longest labelled segment
_PRIOR_SIGMA = 0.4  # the standard deviation of the log of a duration, before any is seen


class LabelStatistics(NamedTuple):
    """What labels say about the order and the lengths of segments. Every count includes a prior."""

    segments: Tensor  # [states]: the segments of each state
    transitions: Tensor  # [states, states]: how often the column's state begins just where the row's ends
    median: Tensor  # [states]: the geometric mean of the durations, in frames
    sigma: Tensor  # [states]: the standard deviation of their logs
    staying_logits: Tensor  # [states]: the log odds that a segment goes on for one more frame
    longest: int  # a limit on durations, in frames, with room for every segment that is not background


class LabelMasks(NamedTuple):
    """What a path must do, and must not, to agree with the labels of a padded batch."""

    wrong_states: Tensor  # [batch, frames, states]: true for every state but the labelled one
    continued: Tensor  # [batch, frames]: true in a labelled segment after its first frame, where no segment may begin
    cuts: Tensor  # [batch, frames]: true where a segment must begin: at a label's first frame, and after its last


def read_labels(rows: Values, states: int, frames: int) -> Tensor:
    """Check one sequence's labels, and return them as ``[segments, 3]`` int64 on the CPU, in order of time.

    The columns are the state, the first frame and the end frame. ``states`` and ``frames`` are the model's number of
    states and the sequence's length, within which the labels must lie.
    """
    table = as_tensor(rows).cpu() if len(rows) else torch.zeros(0, 3)
    if table.dim() != 2 or table.shape[1] != 3:
        raise ValueError("a sequence's labels must be rows of state, first frame and end frame")
    kinds = whole_numbers(table[:, :1], "a label's state", 0, states - 1)
    spans = whole_numbers(table[:, 1:], "counted in the network's output, a label's frames", 0, frames)
    table = torch.cat((kinds, spans), 1)[spans[:, 0].argsort()]
    _, starts, ends = table.T
    if (ends <= starts).any() or (starts[1:] < ends[:-1]).any():
        raise ValueError("each label must end after its first frame, and must not overlap another")
    return table


def count_labels(labels: Labels, states: int, background: Sequence[int], prior: float) -> LabelStatistics:
    """Count the transitions and summarise the durations in ``labels``, for a model to start from.

    Args:
        labels: For each sequence, its rows of state, first frame and end frame.
        states: The number of states.
        background: The states that may last for any time, whose segments do not affect ``longest``.
        prior: A pseudo-count, in segments, that is added to each count. It is also the weight of ``_PRIOR_SIGMA``.
    """
    tables = [read_labels(rows, states, frames=2**62) for rows in labels]
    if not sum(map(len, tables)):
        raise ValueError("labels must hold at least one segment")

    transitions = torch.full((states, states), float(prior))
    for table in tables:
        kinds, starts, ends = table.T
        touch = starts[1:] == ends[:-1]
        transitions.index_put_((kinds[:-1][touch], kinds[1:][touch]), torch.ones(()), accumulate=True)

    kinds, starts, ends = torch.cat(tables).T
    durations = (ends - starts).float()
    members = F.one_hot(kinds, states).T.float()  # [states, segments]; a product with it sums by state
    counts = members.sum(1)

    # Fit a log-normal to each state's durations. A state with no segments takes the mean over all segments.
    log_durations = durations.log()
    stand_ins = prior * log_durations.mean() * (counts == 0)
    log_median = (members @ log_durations + stand_ins) / counts.masked_fill(counts == 0, prior)
    squares = members @ (log_durations - log_median[kinds]) ** 2
    variances = (squares + prior * _PRIOR_SIGMA**2) / (counts + prior)

    # A segment of n frames stays n - 1 times and leaves once, so the odds of staying are stays to segments.
    stays = members @ durations - counts
    staying_logits = ((stays + prior) / (counts + prior)).log()
    is_background = torch.isin(kinds, torch.tensor(list(background), dtype=torch.int64))
    longest = math.ceil(_HEADROOM * float(durations.masked_fill(is_background, 0).max()) + 1)
    return LabelStatistics(counts + prior, transitions, log_median.exp(), variances.sqrt(), staying_logits, longest)


def label_masks(labels: Labels, lengths: Sequence[int], states: int, device: torch.device) -> LabelMasks:
    """Make the masks that restrict the paths of a padded batch to those that agree with ``labels``.

    ``lengths`` is the number of frames in each sequence. A frame that has no label is left free.
    """
    shape = (len(lengths), max(lengths))
    wrong_states = torch.zeros((*shape, states), dtype=torch.bool)
    continued = torch.zeros(shape, dtype=torch.bool)
    cuts = torch.zeros(shape, dtype=torch.bool)
    for row, (rows, length) in enumerate(zip(labels, lengths, strict=True)):
        for state, start, end in read_labels(rows, states, length).tolist():
            wrong_states[row, start:end] = True
            wrong_states[row, start:end, state] = False
            continued[row, start + 1 : end] = True
            cuts[row, start : end + 1 : end - start] = True  # the start, and the end if there is such a frame
    return LabelMasks(wrong_states.to(device), continued.to(device), cuts.to(device))
