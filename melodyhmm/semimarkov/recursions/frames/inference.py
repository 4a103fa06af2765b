"""Inference in the ordinary semi-Markov model, whichever device and kernel do the work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from melodyhmm.runtime.devices import Backend, Trial, backend_for
from melodyhmm.semimarkov.logspace import IMPOSSIBLE, at_least, log_sum, normalise, widest_float
from melodyhmm.semimarkov.recursions.frames import cpu, cpu_sums, definition
from melodyhmm.semimarkov.recursions.frames.potentials import Potentials
from melodyhmm.semimarkov.recursions.tracing.tracer import best_endings, trace
from melodyhmm.semimarkov.recursions.trellis import PathSegments, Segmentation, Trellis


class FrameTrellis:
    """Inference over ``potentials`` for sequences of ``lengths`` (``[batch]``) frames.

    If ``censored``, the last segment may be cut short by the sequence's end. Scores add up over a sequence, so the
    work is in float64. A short sequence can be decoded in its own type, by ``precise=False``.
    """

    def __init__(
        self, potentials: Potentials, lengths: Tensor, censored: bool, precise: bool = True, compiled: bool = True
    ) -> None:
        dtype = widest_float(lengths.device) if precise else potentials.emissions.dtype
        initial, transitions, final, durations, emissions = (table.to(dtype) for table in potentials)
        self.lengths, self.censored, self.compiled = lengths.contiguous(), censored, compiled
        self.backend, self.offsets = backend_for(lengths.device, compiled, TRIAL), emissions.new_zeros(len(lengths))
        if precise:  # an outlier, which every state scores very low, would swallow the digits of all that follows
            peaks = emissions.detach().amax(2).nan_to_num(neginf=0.0)
            inside = torch.arange(peaks.shape[1], device=peaks.device) < lengths[:, None]
            emissions, self.offsets = emissions - peaks[..., None], (peaks * inside).sum(1)
        both = torch.stack((durations, at_least(durations) if censored else durations))
        self.tables = Potentials(*(table.contiguous() for table in (initial, transitions, final, both, emissions)))

    def log_likelihood(self) -> Tensor:
        """The sum over all paths, ``[batch]``; differentiable."""
        if self.backend is not Backend.TORCH and not _is_transformed(self.tables):
            with TRIAL.guarding(self.lengths.device, self.backend):
                return _LogLikelihood.apply(self.backend, self.lengths, *self.tables) + self.offsets
        return definition.log_likelihood(self.tables, self.lengths) + self.offsets

    @torch.no_grad()
    def expected_counts(self) -> tuple[Tensor, Potentials]:
        """The E-step: each sequence's log likelihood, and how often all paths use each potential."""
        if self.backend is not Backend.TORCH:
            with TRIAL.guarding(self.lengths.device, self.backend):
                scores, alpha, enter = _forward(self.backend, self.tables, self.lengths)
                counts = _backward(self.backend, self.tables, self.lengths, alpha, enter, torch.ones_like(scores))
                return scores + self.offsets, self._uncensored(counts)
        scores, counts = definition.expected_counts(self.tables, self.lengths)
        return scores + self.offsets, self._uncensored(counts)

    @torch.no_grad()
    def best_path_counts(self) -> tuple[Tensor, Potentials]:
        """Each sequence's best score, and how often the best paths use each potential."""
        (scores, segments), emissions = self._best_paths(), self.tables.emissions
        moves, spans = segments.moves(emissions.shape[2]).to(scores.dtype), torch.zeros_like(self.tables.durations)
        rows, states, starts, ends = segments
        ones, is_last = scores.new_ones(len(rows)), ends == self.lengths[rows]
        spans.index_put_((is_last.long(), states, ends - starts - 1), ones, accumulate=True)
        changes = emissions.new_zeros(len(emissions), emissions.shape[1] + 1, emissions.shape[2])
        changes.index_put_((rows, starts, states), ones).index_put_((rows, ends, states), -ones, accumulate=True)
        counts = Potentials(moves[-1, :-1], moves[:-1, :-1], moves[:-1, -1], spans, changes.cumsum(1)[:, :-1])
        return scores, self._uncensored(counts)

    @torch.no_grad()
    def decode(self) -> list[Segmentation]:
        scores, segments = self._best_paths()
        paths = segments.by_path(len(scores))
        return [Segmentation(score, *path) for score, path in zip(scores.tolist(), paths, strict=True)]

    @torch.no_grad()
    def viterbi(self) -> Trellis:
        initial, transitions, _, durations, emissions = self.tables
        inputs = (initial, transitions, durations.transpose(1, 2).contiguous(), emissions, self.lengths)
        if self.backend is Backend.TRITON:
            with TRIAL.guarding(self.lengths.device):
                from melodyhmm.semimarkov.recursions.frames import triton

                return triton.viterbi(*inputs)
        if self.backend is not Backend.NUMBA:
            return definition.viterbi(self.tables, self.lengths)
        return Trellis(*_on_cpu(cpu.viterbi_kernel, inputs))

    def _best_paths(self) -> tuple[Tensor, PathSegments]:
        alpha, psi, c = (table[..., None] for table in self.viterbi())
        rows = torch.arange(len(alpha), device=alpha.device)
        scores, endings = best_endings(alpha, self.tables.final[:, None], rows, self.lengths)
        return scores + self.offsets, trace(psi, c, endings, self.compiled)

    def _uncensored(self, counts: Potentials) -> Potentials:
        """One table of durations. A segment that was cut short counts for every duration that it could have had."""
        inner, last = counts.durations
        if self.censored:
            probable, as_long = self.tables.durations
            last = (probable + torch.where(last > 0, last.log() - as_long, IMPOSSIBLE).logcumsumexp(1)).exp()
        return counts._replace(durations=inner + last)


class _LogLikelihood(torch.autograd.Function):
    """The kernels, which keep two numbers for each frame and state."""

    @staticmethod
    def forward(context: Any, backend: Backend, lengths: Tensor, *tables: Tensor) -> Tensor:
        scores, alpha, enter = _forward(backend, Potentials(*tables), lengths)
        context.backend = backend
        context.save_for_backward(lengths, alpha, enter, *tables)
        return scores

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (weights,), (lengths, alpha, enter, *tables) = gradients, context.saved_tensors
        # Only the definition's gradient can be differentiated, or batched.
        if not (torch.is_grad_enabled() or _is_transformed([weights])):
            with TRIAL.guarding(lengths.device, context.backend):
                return None, None, *_backward(context.backend, Potentials(*tables), lengths, alpha, enter, weights)
        pull_back = torch.func.vjp(lambda *leaves: definition.log_likelihood(Potentials(*leaves), lengths), *tables)[1]
        return None, None, *pull_back(weights)


def _is_transformed(tensors: Sequence[Tensor]) -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is at work. Only the definition can serve them."""
    try:
        if torch._C._are_functorch_transforms_active():
            return True
        if any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
            return True
    except AttributeError:  # torch has no public way to ask, and the definition is right in any case
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def _forward(backend: Backend, tables: Potentials, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log likelihoods, alpha and enter."""
    alpha, enter = _run(backend, "forward", (*tables[:2], *tables[3:], lengths))
    return log_sum(_endings(alpha, tables, lengths), 1), alpha, enter


def _backward(
    backend: Backend, tables: Potentials, lengths: Tensor, alpha: Tensor, enter: Tensor, weights: Tensor
) -> Potentials:
    """The gradient of the log likelihoods, summed with ``[batch]`` ``weights``."""
    endings = normalise(_endings(alpha, tables, lengths)).exp() * weights[:, None]
    inputs = (tables.transitions, tables.durations, tables.emissions, lengths, alpha, enter, endings)
    initial, transitions, durations, emissions = _run(backend, "backward", inputs)
    return Potentials(initial, transitions, endings.sum(0), durations, emissions)


def _endings(alpha: Tensor, tables: Potentials, lengths: Tensor) -> Tensor:
    return alpha[torch.arange(len(alpha), device=alpha.device), lengths] + tables.final


def _run(backend: Backend, direction: str, inputs: Sequence[Tensor]) -> list[Tensor]:
    if backend is Backend.TRITON:
        from melodyhmm.semimarkov.recursions.frames import triton_sums

        return getattr(triton_sums, direction)(*inputs)
    return _on_cpu(getattr(cpu_sums, direction), inputs)


def _on_cpu(kernel: Any, inputs: Sequence[Tensor]) -> list[Tensor]:
    return [torch.from_numpy(table) for table in kernel(*(tensor.detach().numpy() for tensor in inputs))]


def _trial(device: torch.device, compiled: bool, size: int) -> Sequence[Any]:
    rng, frames = np.random.default_rng(0), 9 * size
    shapes = (3, (3, 3), 3, (3, 5), (2, frames, 3))
    tables = Potentials(*(torch.as_tensor(rng.normal(size=shape), device=device) for shape in shapes))
    trellis = FrameTrellis(tables, torch.tensor([frames, 4], device=device), censored=True, compiled=compiled)
    (scores, counts), (alpha, *pointers) = trellis.expected_counts(), trellis.viterbi()
    return [scores, *counts, *(table[0, 1:] for table in (alpha, *pointers))]


TRIAL = Trial("frames", _trial)
