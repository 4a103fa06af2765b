"""The public object that training a transcriber returns."""

from dataclasses import dataclass, field

from melodyhmm.features.notes.weights import NoteWeights, write_weights
from melodyhmm.io.files import PathLike
from melodyhmm.trainers import Report


@dataclass
class Transcriber:
    """A transcriber that has been taught. Give it, or the file that it saves, to ``transcribe`` as ``transcriber=``.

    Attributes:
        report: how the training went, with ``text`` and ``figures``.
    """

    _weights: NoteWeights = field(repr=False)
    report: Report

    def save(self, path: PathLike) -> None:
        """Write the transcriber to a safetensors file."""
        write_weights(path, self._weights)


def weights_of(transcriber: Transcriber) -> NoteWeights:
    return transcriber._weights
