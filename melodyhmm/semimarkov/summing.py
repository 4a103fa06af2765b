"""The enhanced Viterbi algorithm of Pikrakis and Theodoridis, as a function of plain tensors.

The symbols are signed whole numbers, such as the differences of a pitch curve. A glitch like ``+1 0 -1`` should cancel,
and a slide like ``+1 +1`` should count as ``+2``. So a state may emit its symbols one by one, or emit their sum.
The paper calls the score of the first δ, and that of the second δ̂. G is the largest symbol.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from melodyhmm.semimarkov.lattices import SummingModel, best_paths, full_lattice
from melodyhmm.semimarkov.logspace import widest_float
from melodyhmm.semimarkov.observations import whole_numbers
from melodyhmm.semimarkov.recursions.frames.operators import define_operator
from melodyhmm.semimarkov.recursions.summing.paths import Paths
from melodyhmm.semimarkov.recursions.trellis import Segmentation, padded_segmentations


def summing_viterbi(
    symbols: Tensor,
    emissions: Tensor,
    transitions: Tensor,
    durations: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    initial: Tensor | None = None,
    *,
    final: Tensor | None = None,
    free_start: bool = False,
) -> list[Segmentation]:
    """Find each sequence's best path, where a state may emit the sum of its symbols in place of the symbols.

    These are equations 4 to 7 of Pikrakis and Theodoridis, "A Novel HMM Approach to Melody Spotting in Raw Audio
    Recordings", in logarithms. State j follows state i, and spans the τ symbols ``d[t - τ:t]``::

        δ(t, i, τ, j) = a(t - τ, i) + A[i, j] + p[j, τ] + Σ B[j, d[s]]      (5)
        δ̂(t, i, τ, j) = a(t - τ, i) + A[i, j] + p[j, τ] + B[j, Σ d[s]]      (6) and (7)
        a(t, j) = the largest δ or δ̂, over i and τ                          (4)

    A path's first segment has ``initial[j]`` in place of the first two terms, and its last adds ``final[j]``. A sum
    outside ``-G..G`` has no δ̂. Equation 6 is the case of a state that emits only zeros. The paper lets no state follow
    itself; here that is up to the diagonal of ``transitions``.

    All the tables are log potentials, which need not be normalised; ``-inf`` forbids. They lie on the device of
    ``symbols``, and are added up in float64. The result has no gradient.

    This works under ``torch.compile(fullgraph=True)``, as ``viterbi`` does.

    Args:
        symbols: d, ``[batch, frames]`` integers in ``-G..G``. The padding may hold any integers.
        emissions: B, ``[states, 2 G + 1]``. Column ``G + x`` is for the symbol x.
        transitions: A, ``[states, states]``, from row to column.
        durations: p, ``[states, longest]``. Column ``τ - 1`` is for τ frames.
        lengths: ``[batch]`` frames in each sequence; by default all of them.
        initial: ``[states]`` potentials of a path's first state; by default zero.
        final: ``[states]`` potentials of a path's last state; by default zero.
        free_start: whether a path may begin at any frame. It always ends with its sequence.

    Returns:
        A ``Segmentation`` for each sequence, on the CPU. Its ``summed`` is true for the segments where δ̂ beat δ. A
        sequence with no path, such as an empty one, has the score ``-inf`` and no segments.

    Example:
        A note, a move of two steps up, and another note. The first note has a glitch, and the move is a slide.

        >>> import torch
        >>> G = 2
        >>> emissions = torch.eye(2 * G + 1)[[G, G + 2, G]].log()
        >>> transitions = torch.ones(2).diag(1).log()  # left to right
        >>> durations = torch.zeros(3, 6)
        >>> durations[1, 2:] = -torch.inf  # the move takes one frame or two
        >>> symbols = torch.tensor([[0, 1, -1, 0, 1, 1, 0, 0]])
        >>> (path,) = summing_viterbi(symbols, emissions, transitions, durations)
        >>> path.durations.tolist(), path.summed.tolist()
        ([4, 2, 2], [True, True, False])
    """
    if not isinstance(symbols, Tensor) or symbols.dim() != 2 or not _holds_integers(symbols):
        raise ValueError(f"symbols must be integers of shape [batch, frames], not {_describe(symbols)}")
    batch, frames = symbols.shape

    _check_table("emissions", emissions, {"states": None, "2 G + 1": None}, symbols.device)
    states, alphabet = emissions.shape
    if alphabet % 2 == 0:
        raise ValueError(f"emissions must have 2 G + 1 columns, for the symbols -G..G, not {alphabet}")
    if initial is None:
        initial = emissions.new_zeros(states)
    if final is None:
        final = emissions.new_zeros(states)
    _check_table("transitions", transitions, {"from": states, "to": states}, symbols.device)
    _check_table("durations", durations, {"states": states, "longest": None}, symbols.device)
    _check_table("initial", initial, {"states": states}, symbols.device)
    _check_table("final", final, {"states": states}, symbols.device)

    if lengths is None:
        lengths = torch.full((batch,), frames)
    lengths = torch.as_tensor(lengths, device=symbols.device)
    if lengths.shape != (batch,):
        raise ValueError(f"lengths must have shape [{batch}], one for each sequence, not {list(lengths.shape)}")
    if batch == 0:
        return []

    tables = [table.detach() for table in (initial, transitions, emissions, durations, final)]
    if torch.compiler.is_compiling():
        scores, counts, segments = torch.ops.melodyhmm.summing_viterbi(symbols, lengths, tables, bool(free_start))
        return padded_segmentations(scores, counts, segments)
    return _decode(symbols, lengths, tables, bool(free_start)).segmentations()


def _holds_integers(values: Tensor) -> bool:
    return not (values.is_floating_point() or values.is_complex() or values.dtype == torch.bool)


def _describe(value: object) -> str:
    """Describe an argument's type and shape, for an error message."""
    if isinstance(value, Tensor):
        return f"{value.dtype} of shape {list(value.shape)}"
    return f"a {type(value).__name__}"


def _check_table(name: str, table: Tensor, axes: dict[str, int | None], device: torch.device) -> None:
    """Raise a ``ValueError`` unless ``table`` is a tensor of floats on ``device``, with no empty axis.

    ``axes`` gives the name and the size of each axis. The size ``None`` allows any.
    """
    fits = isinstance(table, Tensor) and table.is_floating_point() and table.dim() == len(axes) and table.numel() > 0
    if fits:
        fits = all(wanted is None or size == wanted for size, wanted in zip(table.shape, axes.values(), strict=True))
    if not fits:
        shape = ", ".join(axis if size is None else str(size) for axis, size in axes.items())
        raise ValueError(f"{name} must be a tensor of floats of shape [{shape}], not {_describe(table)}")
    if table.device != device:
        raise ValueError(f"{name} must be on the device of symbols, {device}, not on {table.device}")


def _decode(symbols: Tensor, lengths: Tensor, tables: list[Tensor], free_start: bool) -> Paths:
    """Check the arguments' values, which a compiler cannot see, and find the best paths.

    ``tables`` holds initial, transitions, emissions, durations and final. ``summing_viterbi`` describes them all.
    """
    for name, table in zip(("initial", "transitions", "emissions", "durations", "final"), tables, strict=True):
        if not table.max() < torch.inf:
            raise ValueError(f"{name} must hold no NaN and no +inf")
    initial, transitions, emissions, durations, final = tables
    model = SummingModel.plain(initial, transitions, emissions, durations, final, free_start)

    frames = symbols.shape[1]
    lengths = whole_numbers(lengths, "lengths", 0, frames)
    is_padding = torch.arange(frames, device=symbols.device) >= lengths[:, None]
    symbols = whole_numbers(symbols.masked_fill(is_padding, 0), "symbols", -model.widest, model.widest)
    return best_paths(model, full_lattice(symbols, lengths))


def _padded_paths(
    symbols: Tensor, lengths: Tensor, tables: list[Tensor], free_start: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Run ``_decode`` as a custom operator, whose results must be tensors of sizes that a compiler can know.

    Returns:
        Each best path's score and its number of segments, both ``[batch]``, and its segments, ``[batch, 4, frames]``
        with padding. The four rows are the states, the starts, the ends, and whether the sum was emitted.
    """
    paths = _decode(symbols, lengths, tables, free_start)
    batch, frames = symbols.shape
    counts, segments = paths.segments.padded(batch, frames, paths.summed.long())
    return paths.scores.contiguous(), counts, segments


def _fake_padded_paths(symbols: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    """Tell the compiler the shapes and the types of what ``_padded_paths`` gives."""
    batch, frames = symbols.shape
    scores = symbols.new_empty(batch, dtype=widest_float(symbols.device))
    counts = symbols.new_empty(batch, dtype=torch.int64)
    return scores, counts, counts.new_empty(batch, 4, frames)


define_operator("summing_viterbi", _padded_paths, _fake_padded_paths)
