"""What a transcriber has learned, and the file in which that is saved."""

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from melodyhmm.features.frame_network import FrameNetwork, seeded
from melodyhmm.features.notes.decoding import LOGITS
from melodyhmm.features.notes.inputs import FEATURES
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored

SHIPPED = Path(__file__).with_name("transcriber.safetensors")
KIND = "transcriber"
_FORMAT_VERSION = 4  # the first that has this kind
_FINE_CHANNELS = 64
_COARSE_CHANNELS = 96


class NoteWeights(NamedTuple):
    """A transcriber's ``network``, and the semitones that it adds to each pitch, as its examples' labels did."""

    network: nn.Module
    transposition: float = 0.0


def untrained_network(seed: int = 0) -> nn.Module:
    """Make a network of the transcriber's shape, in evaluation mode."""
    return seeded(partial(FrameNetwork, FEATURES, LOGITS, _FINE_CHANNELS, _COARSE_CHANNELS), seed).eval()


def write_weights(path: PathLike, weights: NoteWeights) -> None:
    """Save a transcriber, all at once or not at all."""
    arrays = {name: values.numpy() for name, values in weights.network.state_dict().items()}
    write_stored(path, KIND, Stored({"transposition": weights.transposition}, arrays), _FORMAT_VERSION)


def read_weights(path: PathLike) -> NoteWeights:
    """Load a saved transcriber, or raise ``FileError`` if the file is anything else."""
    details, arrays = read_stored(path, KIND)
    network = untrained_network()
    with reporting_damage(path):
        network.load_state_dict({name: torch.tensor(values) for name, values in arrays.items()})
        return NoteWeights(network, float(details["transposition"]))


@cache
def shipped_weights() -> NoteWeights:
    """Return what ``scripts.train_transcriber`` learned. The network is shared, so do not change it."""
    return read_weights(SHIPPED)
