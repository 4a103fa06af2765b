"""The tables of the ordinary semi-Markov model."""

from typing import NamedTuple

from torch import Tensor


class Potentials(NamedTuple):
    """Everything that scores a path, as log probabilities; or, in the same shapes, how often each is used.

    The recursions take two tables of ``durations``, stacked: the second is for the segment that ends a sequence.
    """

    initial: Tensor  # [states]
    transitions: Tensor  # [states, states], from row to column
    final: Tensor  # [states]
    durations: Tensor  # [states, longest]; column d is for d + 1 frames
    emissions: Tensor  # [batch, frames, states]
