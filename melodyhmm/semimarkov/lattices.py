"""Decode sequences of signed symbols with a variable-duration HMM. This is the one way into ``recursions/summing``.

A state of this model scores a segment's symbols either one by one (δ in the papers) or by their sum (δ̂). A ``Lattice``
is a batch of sequences, cut at the boundaries where a segment may start or end. A pruned one has fewer boundaries.

Cut the sequences into a ``Lattice``, describe the model as a ``SummingModel``, and call ``best_paths`` or
``occurrences``. Both give ``Paths``, which stay on the lattice's device, and whose ``counts`` serve re-estimation.

``summing_viterbi`` and ``VDHMM`` are the public forms of this. The melody models come here for what those leave out:
pruned lattices, several tempos at once, float32, and states that may not emit a sum.
"""

from collections.abc import Callable, Sequence
from functools import partial

from melodyhmm.runtime.devices import how_many_fit, in_batches
from melodyhmm.semimarkov.recursions.summing.decoder import decode
from melodyhmm.semimarkov.recursions.summing.lattice import Lattice, boundary_rules, build_lattice, full_lattice
from melodyhmm.semimarkov.recursions.summing.paths import Counts, Paths, join_paths, trace_best, trace_occurrences
from melodyhmm.semimarkov.recursions.summing.tables import SummingModel, SummingTrellis

__all__ = [
    "Counts",
    "Lattice",
    "Paths",
    "SummingModel",
    "best_paths",
    "boundary_rules",
    "build_lattice",
    "full_lattice",
    "occurrences",
]

_LARGEST_POINTER = 2**15 - 1  # the most states, and the most frames in a state: the CPU's back-pointers have 16 bits
_CPU_BYTES = 16 << 20  # the memory that the trellis of one batch may take on a CPU
_BYTES_FOR_A_CPU_CELL = 16  # a cell is one variant (such as a tempo) of one state at one boundary
_BYTES_FOR_A_GPU_CELL = 512  # larger, because the torch definition may run there, and holds every length at once


def best_paths(model: SummingModel, lattice: Lattice) -> Paths:
    """Find, for each sequence, the best path that reaches its end."""
    return _decode_in_batches(model, lattice, trace_best)


def occurrences(model: SummingModel, lattice: Lattice, most: int, floor: float) -> Paths:
    """Find up to ``most`` paths in each sequence that end anywhere, score above ``floor``, and hardly overlap.

    ``floor`` is a log score. A sequence's paths come best first, and one is dropped if it shares more than 40% of the
    shorter of the two with a better one. Give the model ``free_start`` for them to begin anywhere too.
    """
    return _decode_in_batches(model, lattice, partial(trace_occurrences, most=most, floor=floor))


def _decode_in_batches(
    model: SummingModel, lattice: Lattice, read_paths: Callable[[SummingModel, Lattice, SummingTrellis], Paths]
) -> Paths:
    """Run the recursion on as many sequences at a time as fit in memory, and gather what ``read_paths`` finds."""
    states, longest, variants = model.durations.shape
    sequences, boundaries = lattice.times.shape
    if max(states, longest) > _LARGEST_POINTER:
        raise ValueError(
            f"a VDHMM can have up to {_LARGEST_POINTER} states, and longest can be up to {_LARGEST_POINTER}"
        )
    if sequences == 0:
        raise ValueError("observations must hold at least one sequence")

    device = lattice.times.device
    bytes_for_a_cell = _BYTES_FOR_A_CPU_CELL if device.type == "cpu" else _BYTES_FOR_A_GPU_CELL
    batch_size = how_many_fit(device, boundaries * states * variants * bytes_for_a_cell, _CPU_BYTES)

    def decode_rows(rows: Sequence[int]) -> Paths:
        batch = lattice.rows(rows[0], rows[-1] + 1)
        paths = read_paths(model, batch, decode(model, batch))
        return paths._replace(rows=paths.rows + rows[0])

    return join_paths(list(in_batches(decode_rows, range(sequences), batch_size)))
