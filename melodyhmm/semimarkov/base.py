"""What the two models share: states that follow one another, each for a duration."""

from typing import Self

import torch
from torch import Tensor, nn

from melodyhmm.io.files import PathLike
from melodyhmm.semimarkov import saving
from melodyhmm.semimarkov.logspace import normalise
from melodyhmm.semimarkov.observations import Lengths, Observations, PaddedBatch, read_batch
from melodyhmm.semimarkov.parameters import LogTables, Values, log_of


class StateChain(LogTables):
    initial_logits: Tensor
    transition_logits: Tensor
    log_final: Tensor

    def __init__(self, initial: Values, transitions: Values, durations: nn.Module, final: Values | None) -> None:
        super().__init__()
        self._add_table("initial_logits", log_of(initial, "initial", 1))
        self._add_table("transition_logits", log_of(transitions, "transitions", 2))
        states = len(self.initial_logits)
        final = torch.ones_like(self.initial_logits) if final is None else final
        self.register_buffer("log_final", log_of(final, "final", 1))
        with torch.no_grad():
            sizes = (*self.transition_logits.shape, len(durations()), len(self.log_final))
        if set(sizes) != {states}:
            raise ValueError(f"initial has {states} states, but transitions, durations and final have sizes {sizes}")

    @property
    def initial(self) -> Tensor:
        return self._log_moves()[0].exp()

    @property
    def transitions(self) -> Tensor:
        return self._log_moves()[1].exp()

    @property
    def _final(self) -> Tensor:
        return self.log_final.exp()

    def save(self, path: PathLike) -> None:
        """Write one safetensors file, all at once or not at all."""
        saving.save(self, self._kind(), path)

    @classmethod
    def load(cls, path: PathLike, durations: nn.Module | None = None, emissions: nn.Module | None = None) -> Self:
        """The model that ``save`` wrote, on the CPU. For your own distribution, give an object of it to fill."""
        return saving.load(cls, cls._kind(), path, {"durations": durations, "emissions": emissions})

    @classmethod
    def _kind(cls) -> type:
        """The public model that this is, or extends."""
        return next(base for base in cls.__mro__ if StateChain in base.__bases__)

    def _log_moves(self) -> tuple[Tensor, Tensor, Tensor]:
        """Log initial, transitions and final."""
        return normalise(self._table("initial_logits")), normalise(self._table("transition_logits")), self.log_final

    def _batch(self, observations: Observations, lengths: Lengths) -> PaddedBatch:
        is_double = any(parameter.dtype == torch.float64 for parameter in self.parameters())
        floats = torch.float64 if is_double else torch.get_default_dtype()
        return read_batch(observations, lengths, self.log_final.device, floats)
