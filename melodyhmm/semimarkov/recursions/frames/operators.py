"""The frame recursion as custom operators, so that autograd and ``torch.compile`` can use its kernels.

The kernels give values and first derivatives. Anything more comes from differentiating the ``definition``: the gradient
of the marginals, higher derivatives, forward mode and the transforms of ``torch.func``.

An operator takes the tensors of ``Potentials`` as a list, and then those of ``Extents``. ``alpha`` and ``enter`` are
the forward pass's tables, which the backward pass reads. ``weights`` is the gradient that autograd passes back.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from melodyhmm.semimarkov.recursions.frames import definition, inference
from melodyhmm.semimarkov.recursions.frames.potentials import Extents, Potentials
from melodyhmm.semimarkov.recursions.trellis import PathSegments, Segmentation, padded_segmentations

Gradients = tuple[list[Tensor], None, None]  # for an operator's tables, lengths and reaches


def log_partition(tables: Potentials, extents: Extents) -> Tensor:
    """Sum the scores of all paths through each sequence, and return ``[batch]`` differentiable log sums."""
    if _is_transformed(tables):
        return definition.log_partition(tables, extents)
    scores, _, _ = torch.ops.melodyhmm.forward(list(tables), *extents)
    return scores


def marginals(tables: Potentials, extents: Extents) -> Tensor:
    """Return the differentiable probability of each state in each frame, ``[batch, frames, states]``."""
    if _is_transformed(tables):
        return _defined_marginals(tables, extents)
    return torch.ops.melodyhmm.marginals(list(tables), *extents)


def expected_counts(tables: Potentials, extents: Extents) -> tuple[Tensor, Potentials]:
    """Return the ``[batch]`` log sums, and how often all paths use each potential. Neither has a gradient."""
    constants = [table.detach() for table in tables]
    scores, alpha, enter = torch.ops.melodyhmm.forward(constants, *extents)
    counts = torch.ops.melodyhmm.backward(constants, *extents, alpha, enter, torch.ones_like(scores))
    return scores, Potentials(*counts)


def best_segments(tables: Potentials, extents: Extents) -> tuple[Tensor, PathSegments]:
    """Return the ``[batch]`` scores and the segments of the best paths. This is no operator, and cannot be compiled."""
    return inference.best_paths(*_unpack([table.detach() for table in tables], *extents))


def best_paths(tables: Potentials, extents: Extents, offsets: Tensor) -> list[Segmentation]:
    """Find each sequence's best path, add the ``[batch]`` ``offsets`` to their scores, and bring them to the CPU."""
    if torch.compiler.is_compiling() or _is_transformed(tables):
        scores, counts, padded = torch.ops.melodyhmm.best_paths([table.detach() for table in tables], *extents)
        return padded_segmentations(scores + offsets, counts, padded)
    scores, segments = best_segments(tables, extents)
    paths = zip((scores + offsets).tolist(), segments.by_path(len(scores)), strict=True)
    return [Segmentation(score, *columns) for score, columns in paths]


def define_operator(name: str, implementation: Callable[..., Any], fake: Callable[..., Any]) -> None:
    """Register ``torch.ops.melodyhmm.<name>`` for all devices, with a ``fake`` that gives the shapes of its results.

    ``torch.library.custom_op`` does the same, but its first call imports the compiler, which takes over a second.
    """
    full_name = f"melodyhmm::{name}"
    torch.library.define(full_name, torch.library.infer_schema(implementation, mutates_args=()))
    torch.library.impl(full_name, "default", implementation)
    torch.library.register_fake(full_name, fake)


def _is_transformed(tensors: Sequence[Tensor]) -> bool:
    """Check whether ``torch.func`` or forward-mode differentiation is at work. Only the definition can serve them."""
    try:
        if torch._C._are_functorch_transforms_active():
            return True
        if torch.compiler.is_compiling():
            return False
        if any(map(torch._C._functorch.is_legacy_batchedtensor, tensors)):
            return True
    except AttributeError:  # torch has no public way to ask, and the definition is right in any case
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def _defined_marginals(tables: Potentials, extents: Extents) -> Tensor:
    """Compute the marginals from the definition, in a way that can be differentiated and transformed further."""

    def total(frames: Tensor) -> Tensor:
        return definition.log_partition(tables._replace(frames=frames), extents).sum()

    return torch.func.grad(total)(tables.frames)


# The implementations. Their results are contiguous, as the fakes promise.


def _unpack(tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor) -> tuple[Potentials, Extents]:
    """Name an operator's arguments, and lay them out as the kernels read them."""
    potentials = Potentials(*(table.contiguous() for table in tables))
    return potentials, Extents(lengths.contiguous(), reaches.contiguous())


def _forward(tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ``[batch]`` log sums over all paths, and the ``[batch, frames + 1, states]`` alpha and enter."""
    return inference.forward(*_unpack(tables, lengths, reaches))


def _backward(
    tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor, alpha: Tensor, enter: Tensor, weights: Tensor
) -> list[Tensor]:
    """Return each table's gradient of the log sums of ``_forward``, weighted by ``[batch]`` ``weights``."""
    potentials, extents = _unpack(tables, lengths, reaches)
    counts = inference.backward(potentials, extents, alpha.contiguous(), enter.contiguous(), weights)
    return [table.contiguous() for table in counts]


def _marginals(tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor) -> Tensor:
    """Return the probability of each state in each frame, ``[batch, frames, states]``, by forward-backward."""
    potentials, extents = _unpack(tables, lengths, reaches)
    scores, alpha, enter = inference.forward(potentials, extents)
    counts = inference.backward(potentials, extents, alpha, enter, torch.ones_like(scores))
    return counts.frames.contiguous()


def _marginals_backward(tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor, weights: Tensor) -> list[Tensor]:
    """Return each table's gradient of the marginals, weighted by ``[batch, frames, states]`` ``weights``."""
    gradients = definition.gradient_of_marginals(*_unpack(tables, lengths, reaches), weights)
    # Autograd may give one tensor for two tables, and an operator's results must not share memory.
    return [gradient.clone(memory_format=torch.contiguous_format) for gradient in gradients]


def _best_paths(tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each best path's score and number of segments, and its padded states, starts and ends.

    The first two are ``[batch]``, and the third is ``[batch, 3, frames]``.
    """
    scores, segments = inference.best_paths(*_unpack(tables, lengths, reaches))
    counts, padded = segments.padded(*reaches.shape)
    return scores, counts, padded


# The fakes, from which the compiler learns the shapes and types of the results.


def _fake_forward(tables: Sequence[Tensor], *_: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    frames = Potentials(*tables).frames
    batch, frame_count, states = frames.shape
    alpha = frames.new_empty(batch, frame_count + 1, states)
    return frames.new_empty(batch), alpha, torch.empty_like(alpha)


def _fake_gradients(tables: Sequence[Tensor], *_: Tensor) -> list[Tensor]:
    return [table.new_empty(table.shape) for table in tables]


def _fake_marginals(tables: Sequence[Tensor], *_: Tensor) -> Tensor:
    frames = Potentials(*tables).frames
    return frames.new_empty(frames.shape)


def _fake_best_paths(tables: Sequence[Tensor], lengths: Tensor, reaches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    batch, frame_count = reaches.shape
    return tables[0].new_empty(batch), lengths.new_empty(batch), lengths.new_empty(batch, 3, frame_count)


# Autograd. Torch passes the arguments of a `setup_context` by these names.


def _save_forward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    """Keep the inputs, alpha and enter: a few numbers for each frame and state, and none for each duration."""
    tables, lengths, reaches = inputs
    _, alpha, enter = output
    ctx.mark_non_differentiable(alpha, enter)
    ctx.save_for_backward(*tables, lengths, reaches, alpha, enter)


def _differentiate_forward(ctx: Any, weights: Tensor, *_: Tensor) -> Gradients:
    """Back-propagate through the ``forward`` operator, by its kernel where that will do, else by the definition."""
    *tables, lengths, reaches, alpha, enter = ctx.saved_tensors
    if _needs_definition(weights):
        return _pull_back(definition.log_partition, tables, Extents(lengths, reaches), weights), None, None
    return torch.ops.melodyhmm.backward(tables, lengths, reaches, alpha, enter, weights), None, None


def _save_marginals(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    tables, lengths, reaches = inputs
    ctx.save_for_backward(*tables, lengths, reaches)


def _differentiate_marginals(ctx: Any, weights: Tensor) -> Gradients:
    """Back-propagate through the ``marginals`` operator, differentiably if a higher derivative may be needed."""
    *tables, lengths, reaches = ctx.saved_tensors
    if _needs_definition(weights):
        return _pull_back(_defined_marginals, tables, Extents(lengths, reaches), weights), None, None
    return torch.ops.melodyhmm.marginals_backward(tables, lengths, reaches, weights), None, None


def _needs_definition(weights: Tensor) -> bool:
    """Check whether this backward pass is itself to be differentiated or batched, which an operator cannot be."""
    return torch.is_grad_enabled() or _is_transformed([weights])


def _pull_back(
    function: Callable[[Potentials, Extents], Tensor], tables: Sequence[Tensor], extents: Extents, weights: Tensor
) -> list[Tensor]:
    """Return the gradient of the weighted sum of ``function`` for each table, as a differentiable result."""

    def of_tables(*leaves: Tensor) -> Tensor:
        return function(Potentials(*leaves), extents)

    pull_back = torch.func.vjp(of_tables, *tables)[1]
    return list(pull_back(weights))


define_operator("forward", _forward, _fake_forward)
define_operator("backward", _backward, _fake_gradients)
define_operator("marginals", _marginals, _fake_marginals)
define_operator("marginals_backward", _marginals_backward, _fake_gradients)
define_operator("best_paths", _best_paths, _fake_best_paths)
torch.library.register_autograd("melodyhmm::forward", _differentiate_forward, setup_context=_save_forward)
torch.library.register_autograd("melodyhmm::marginals", _differentiate_marginals, setup_context=_save_marginals)
