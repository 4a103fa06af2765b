"""Run a network on sequences of different lengths, so that padding neither changes a result nor costs much time."""

import inspect
from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from melodyhmm.semimarkov.observations import frames_inside, whole_numbers
from melodyhmm.semimarkov.parameters import as_tensor

_MOST_PADDING = 2  # a sequence is padded to at most so many times its own length


def similar_lengths(sequences: Sequence[Tensor]) -> list[list[int]]:
    """Group the sequences' indices so that each group can be padded to one length with little waste."""
    lengths = [len(sequence) for sequence in sequences]
    groups: list[list[int]] = []
    width = 0
    for number in sorted(range(len(lengths)), key=lengths.__getitem__, reverse=True):
        if not groups or _MOST_PADDING * lengths[number] < width:
            groups.append([])
            width = lengths[number]
        groups[-1].append(number)
    return groups


def pad(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Pad ``[frames, ...]`` sequences with zeros, and return the ``[batch, frames, ...]`` tensor and their lengths.

    Torch's own ``pad_sequence`` copies the whole batch's gradient once for each sequence.
    """
    counts = [len(sequence) for sequence in sequences]
    lengths = torch.tensor(counts, device=sequences[0].device)
    width = max(counts)
    if min(counts) == width:
        return torch.stack(list(sequences)), lengths
    frames = torch.cat(list(sequences))
    zeros = frames.new_zeros(len(counts), width, *frames.shape[1:])
    return zeros.index_put((frames_inside(lengths, width),), frames), lengths


def run_network(network: nn.Module, sequences: Sequence[Tensor]) -> dict[int, Tensor]:
    """Return the network's ``[frames, columns]`` output for each sequence that is not empty, by its index.

    A network whose ``forward`` has an argument named ``lengths`` gets padded batches with their lengths. Any other
    could mistake padding for data, so it gets only sequences of one length at a time.
    """
    takes_lengths = _takes_lengths(network)
    groups = similar_lengths(sequences) if takes_lengths else _equal_lengths(sequences, range(len(sequences)))
    outputs: dict[int, Tensor] = {}
    while groups:
        group = groups.pop()
        if not len(sequences[group[0]]):
            continue
        rows = _run_batch(network, [sequences[number] for number in group], takes_lengths)
        if rows is None:  # try the group again, in batches that have no padding
            groups += _equal_lengths(sequences, group)
        else:
            outputs.update(zip(group, rows, strict=True))
    return outputs


def _takes_lengths(network: nn.Module) -> bool:
    """Check whether the network's ``forward`` has an argument named ``lengths``.

    A wrapper, such as that of ``torch.compile``, passes any keywords on to its one child, so the child is asked.
    """
    try:
        parameters = inspect.signature(network.forward).parameters
    except ValueError:  # a scripted module has no signature
        return False
    if "lengths" in parameters:
        return True
    kinds = [parameter.kind for parameter in parameters.values()]
    children = list(network.children())
    is_wrapper = kinds == [inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD] and len(children) == 1
    return is_wrapper and _takes_lengths(children[0])


def _equal_lengths(sequences: Sequence[Tensor], numbers: Iterable[int]) -> list[list[int]]:
    """Group the indices ``numbers`` by the length of their sequences, so that no group needs padding."""
    by_length: dict[int, list[int]] = defaultdict(list)
    for number in numbers:
        by_length[len(sequences[number])].append(number)
    return list(by_length.values())


def _run_batch(network: nn.Module, sequences: Sequence[Tensor], takes_lengths: bool) -> Sequence[Tensor] | None:
    """Run the network once, and cut the padding off each row of its output.

    Returns each sequence's ``[frames, columns]`` output. Returns ``None`` if the padding cannot be found, because the
    network has a stride (it changes the number of frames) and does not say how long each row is.
    """
    padded, lengths = pad(sequences)
    output = network(padded, lengths=lengths) if takes_lengths else network(padded)
    output_lengths = None
    if takes_lengths and isinstance(output, tuple) and len(output) == 2:
        output, output_lengths = output
    if not isinstance(output, Tensor) or output.dim() != 3 or len(output) != len(sequences):
        given = list(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(f"the network must give [{len(sequences)}, frames, columns] potentials, not {given}")

    width = output.shape[1]
    if output_lengths is not None:
        counts = as_tensor(output_lengths).to(output.device)
        if counts.shape != lengths.shape:
            raise ValueError(f"the network must give {len(sequences)} lengths, not {list(counts.shape)}")
        lengths = whole_numbers(counts, "the network's lengths", 0, width)
    elif all(len(sequence) == padded.shape[1] for sequence in sequences):
        return output.unbind()
    elif width != padded.shape[1]:
        return None
    return output[frames_inside(lengths, width)].split(lengths.tolist())
