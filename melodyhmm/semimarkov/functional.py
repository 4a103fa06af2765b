"""Inference in a semi-Markov model, as functions of tensors.

A *path* cuts a sequence of frames into segments, and gives each segment a state. A segment of state ``s`` from frame
``a`` up to, not including, frame ``b`` scores::

    boundaries[a, s] + durations[s, b - a - 1] + frames[a:b, s].sum()

plus ``transitions[r, s]`` if it follows a segment of state ``r``, or ``initial[s]`` if it is the first. A path's score
is the sum of its segments' scores and ``final`` for its last state. A state may follow itself, and the last segment
ends with its sequence.

All of these tables are log potentials. They need not be normalised, and ``-inf`` forbids a choice. With log
probabilities the model is a hidden semi-Markov model, and with a network's outputs it is a semi-Markov CRF.

=====================  ===============================================================
``log_partition``      The log of the sum of ``exp(score)`` over all paths
``marginals``          The probability of each state in each frame
``viterbi``            The path with the highest score
``expected_counts``    How often all paths use each potential: the E-step of EM
``viterbi_counts``     How often the best paths use each potential
``summing_viterbi``    The best path when a state may emit the sum of its symbols
=====================  ===============================================================

The functions run on the device of their arguments, by numba kernels on a CPU and by Triton kernels on a CUDA device.
All but ``viterbi_counts`` work under ``torch.compile(fullgraph=True)``. Time is proportional to frames × states ×
(longest + states), and memory to frames × states.

The recursions run in float64. Results have the type of ``frames``, except that half precision gives float32.

References:
    S.-Z. Yu, "Hidden semi-Markov models", Artificial Intelligence 174, 2010.

    S. Sarawagi and W. W. Cohen, "Semi-Markov conditional random fields for information extraction", NIPS 2004.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.semimarkov.logspace import widened
from melodyhmm.semimarkov.recursions.frames import operators
from melodyhmm.semimarkov.recursions.frames.counting import PotentialCounts, as_callers_counts, count_segments
from melodyhmm.semimarkov.recursions.frames.preparing import prepare
from melodyhmm.semimarkov.recursions.trellis import Segmentation
from melodyhmm.semimarkov.summing import summing_viterbi

__all__ = [
    "PotentialCounts",
    "expected_counts",
    "log_partition",
    "marginals",
    "segment_probabilities",
    "summing_viterbi",
    "viterbi",
    "viterbi_counts",
]


def log_partition(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    cuts: Tensor | None = None,
    censored: bool = False,
) -> Tensor:
    """Sum the scores of all paths through each sequence, by the forward algorithm.

    The result is log Z, where Z is the sum of ``exp(score)`` over all paths. If the potentials are log probabilities,
    that is the sequence's log likelihood. For a sequence of T frames, with ⊕ for logsumexp::

        enter[0, s] = initial[s]
        enter[t, s] = ⊕ over r of  alpha[t, r] + transitions[r, s]
        alpha[t, s] = ⊕ over a of  enter[a, s] + boundaries[a, s] + durations[s, t - a - 1] + frames[a:t, s].sum()
        log Z       = ⊕ over s of  alpha[T, s] + final[s]

    It is differentiable in every potential, and each gradient is the expected number of times that a path uses that
    potential. Second derivatives and ``torch.func`` work too, but by a much slower loop in torch.

    Args:
        frames: ``[batch, frames, states]``, the score of being in each state in each frame.
        transitions: ``[states, states]``, the score of moving from a row's state to a column's.
        durations: ``[states, longest]``, where column ``d`` scores a segment of ``d + 1`` frames. A single column of
            zeros makes the model an ordinary hidden Markov model.
        lengths: ``[batch]`` integers, the frames in each sequence; by default all. Whatever lies beyond is padding,
            and has no effect even if it is NaN.
        initial: ``[states]``, the score of the first segment's state; by default zeros.
        boundaries: ``[batch, frames, states]``, the score of beginning a segment of each state at each frame; by
            default zeros.
        final: ``[states]``, the score of the last segment's state; by default zeros.
        staying: ``[states]``, which lets states last for any time. Where it is finite, a segment of ``n`` frames has
            the duration score ``durations[s, 0] + (n - 1) * staying[s]``, and the rest of that row of ``durations`` is
            ignored. ``-inf``, the default, leaves a state as it is.
        cuts: ``[batch, frames]`` booleans, true at the frames where a segment must begin. To forbid a segment to begin
            somewhere, set ``boundaries`` to ``-inf`` there.
        censored: Whether a sequence may stop in the middle of a segment, as a recording of a process does. The last
            segment then scores the logsumexp of its duration and all longer ones. ``staying`` must be below zero.

    Returns:
        ``[batch]`` values of log Z. A sequence that is empty or has no path gives ``-inf``, and zero gradients.

    Raises:
        TypeError: If a potential is not a tensor of floats, or ``lengths`` are not integers.
        ValueError: If a shape or a device does not match, a length is out of range, or a potential is NaN or ``+inf``.

    Example:
        With one state that lasts one or two frames, four frames can be cut up in five ways, and three in three.

        >>> frames = torch.zeros(2, 4, 1)
        >>> transitions = torch.zeros(1, 1)
        >>> durations = torch.zeros(1, 2)
        >>> log_partition(frames, transitions, durations, lengths=[4, 3]).exp()
        tensor([5., 3.])
    """
    prepared = prepare(frames, transitions, durations, lengths, initial, boundaries, final, staying, cuts, censored)
    scores = operators.log_partition(prepared.tables, prepared.extents) + prepared.offsets
    return scores.to(prepared.result_type)


def marginals(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    cuts: Tensor | None = None,
    censored: bool = False,
) -> Tensor:
    """Compute the probability of each state in each frame, by the forward-backward algorithm.

    A path has the probability ``exp(score) / Z``, and a marginal is the total of the paths that pass through a state::

        marginals[t, s] = P(frame t is in state s) = ∂ log Z / ∂ frames[t, s]

    The result is differentiable in every potential, so a loss can be put on it. That backward pass is a second
    derivative of log Z. It runs as a loop in torch, which is much slower than the kernels and needs memory in
    proportion to frames × states × (longest + states).

    The arguments and the errors are those of ``log_partition``.

    Returns:
        ``[batch, frames, states]`` probabilities, which sum to one in each frame. They are zero in padding, and in a
        sequence that has no path.

    Example:
        Two states take turns, for one or two frames each, and the first state begins. That leaves three paths through
        three frames, 010, 011 and 001, and here they are equally likely.

        >>> transitions = torch.tensor([[0.0, 1.0], [1.0, 0.0]]).log()
        >>> initial = torch.tensor([1.0, 0.0]).log()
        >>> marginals(torch.zeros(1, 3, 2), transitions, torch.zeros(2, 2), initial=initial)
        tensor([[[1.0000, 0.0000],
                 [0.3333, 0.6667],
                 [0.3333, 0.6667]]])
    """
    prepared = prepare(frames, transitions, durations, lengths, initial, boundaries, final, staying, cuts, censored)
    return operators.marginals(prepared.tables, prepared.extents).to(prepared.result_type)


def viterbi(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    cuts: Tensor | None = None,
    censored: bool = False,
    precise: bool = True,
) -> list[Segmentation]:
    """Find the path with the highest score through each sequence, by the Viterbi algorithm.

    The recursion is that of ``log_partition``, with the maximum for ⊕. Where choices score exactly the same, the
    lower state and then the shorter segment wins, going back from the sequence's end.

    The arguments and the errors are those of ``log_partition``, and there is one more.

    Args:
        precise: Whether to work in float64. ``False`` works in the type of ``frames``, which is faster for float32,
            and is accurate enough for short sequences.

    Returns:
        A ``Segmentation`` for each sequence, with its tensors on the CPU. Its ``score`` is the path's score, as a
        float with no gradient; subtract ``log_partition`` for the path's log probability. A sequence that is empty or
        has no path gives the score ``-inf`` and no segments.

    Example:
        The third frame favours state 1, but a segment must last for at least two frames.

        >>> frames = torch.tensor([[[2.0, 0], [2, 0], [0, 1], [2, 0], [0, 2], [0, 2]]])
        >>> transitions = torch.tensor([[0.0, 1.0], [1.0, 0.0]]).log()
        >>> durations = torch.tensor([0.0, 1, 1, 1]).log().expand(2, 4)
        >>> (path,) = viterbi(frames, transitions, durations)
        >>> path.states, path.durations, path.score
        (tensor([0, 1]), tensor([4, 2]), 10.0)
    """
    prepared = prepare(
        frames, transitions, durations, lengths, initial, boundaries, final, staying, cuts, censored, precise
    )
    return operators.best_paths(prepared.tables, prepared.extents, prepared.offsets)


@torch.no_grad()
def expected_counts(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    cuts: Tensor | None = None,
    censored: bool = False,
) -> PotentialCounts:
    """Count how often a path uses each potential, on average over all paths. This is the E-step of EM.

    One forward-backward pass gives log Z, the marginals, the probability of a boundary at each frame, and the totals
    from which transitions and durations are re-estimated. The counts equal the gradient of the sum of log Z, and have
    no gradient themselves. The arguments and the errors are those of ``log_partition``.

    Returns:
        A named tuple with log Z as ``log_partition``, and a table of counts under the name of each potential.

    Example:
        Of the five ways to cut four frames into segments of one or two, three have a segment that begins at the second
        frame.

        >>> counts = expected_counts(torch.zeros(1, 4, 1), torch.zeros(1, 1), torch.zeros(1, 2))
        >>> counts.boundaries.flatten()
        tensor([1.0000, 0.6000, 0.8000, 0.6000])
    """
    prepared = prepare(frames, transitions, durations, lengths, initial, boundaries, final, staying, cuts, censored)
    scores, counts = operators.expected_counts(prepared.tables, prepared.extents)
    return as_callers_counts(scores, counts, prepared)


@torch.no_grad()
def viterbi_counts(
    frames: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    initial: Tensor | None = None,
    boundaries: Tensor | None = None,
    *,
    final: Tensor | None = None,
    staying: Tensor | None = None,
    cuts: Tensor | None = None,
    censored: bool = False,
) -> PotentialCounts:
    """Count how often the best paths use each potential. Viterbi training takes this in place of the E-step.

    The arguments and the result are those of ``expected_counts``, but ``log_partition`` holds the best paths' scores.
    """
    prepared = prepare(frames, transitions, durations, lengths, initial, boundaries, final, staying, cuts, censored)
    scores, segments = operators.best_segments(prepared.tables, prepared.extents)
    counts = count_segments(segments, prepared)
    return as_callers_counts(scores, counts, prepared)


def segment_probabilities(path: Segmentation, marginals: Tensor) -> Tensor:
    """Compute how sure each segment of a path is: the probability of its state, as a mean over its frames.

    Args:
        path: One sequence's path, from ``viterbi``.
        marginals: The same sequence's ``[frames, states]`` row of ``marginals``.

    Returns:
        ``[segments]`` probabilities, on the CPU.
    """
    running_sums = F.pad(widened(marginals).cumsum(0), (0, 0, 1, 0)).cpu()
    sums = running_sums[path.ends, path.states] - running_sums[path.starts, path.states]
    return (sums / path.durations).clamp(0, 1).to(marginals.dtype)
