"""The base class of ``SemiMarkovModel``, ``VDHMM`` and ``SemiMarkovCRF``: how states begin, follow and end."""

from typing import Self

import torch
from torch import Tensor, nn

from melodyhmm.io.files import PathLike
from melodyhmm.semimarkov import saving
from melodyhmm.semimarkov.logspace import normalise
from melodyhmm.semimarkov.observations import Lengths, Observations, PaddedBatch, read_batch
from melodyhmm.semimarkov.parameters import LogTables, Values, log_of


class StateChain(LogTables):
    """The initial, transition and final tables of a model, and its saving and loading.

    Args:
        initial: ``[states]`` probabilities of the first state.
        transitions: ``[states, states]`` probabilities, from row to column.
        durations: The model's durations. They are only checked here, for their number of states.
        final: ``[states]`` weights of the last state, or ``None`` if any state may be the last.
    """

    initial_logits: Tensor
    transition_logits: Tensor
    log_final: Tensor

    def __init__(self, initial: Values, transitions: Values, durations: nn.Module, final: Values | None) -> None:
        super().__init__()
        self._add_table("initial_logits", log_of(initial, "initial", 1))
        self._add_table("transition_logits", log_of(transitions, "transitions", 2))
        if final is None:
            final = torch.ones_like(self.initial_logits)
        self.register_buffer("log_final", log_of(final, "final", 1))

        states = len(self.initial_logits)
        with torch.no_grad():
            sizes = (*self.transition_logits.shape, len(durations()), len(self.log_final))
        if set(sizes) != {states}:
            raise ValueError(f"initial has {states} states, but transitions, durations and final have sizes {sizes}")

    @property
    def initial(self) -> Tensor:
        """The ``[states]`` probabilities of the first state."""
        log_initial, _, _ = self._log_moves()
        return log_initial.exp()

    @property
    def transitions(self) -> Tensor:
        """The ``[states, states]`` probabilities of moving from a row's state to a column's."""
        _, log_transitions, _ = self._log_moves()
        return log_transitions.exp()

    @property
    def _final(self) -> Tensor:
        """The constructor's ``final``, which ``saving`` reads under this name."""
        return self.log_final.exp()

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, all at once or not at all."""
        saving.save(self, self._kind(), path)

    @classmethod
    def load(cls, path: PathLike, durations: nn.Module | None = None, emissions: nn.Module | None = None) -> Self:
        """Read a model that ``save`` wrote, on the CPU.

        If its ``durations`` or ``emissions`` were of a class of your own, give an object of that class to be filled.
        """
        return saving.load(cls, cls._kind(), path, {"durations": durations, "emissions": emissions})

    @classmethod
    def _kind(cls) -> type:
        """Return the public model class, such as ``VDHMM``, that this class is or extends. Saved files name it."""
        return next(base for base in cls.__mro__ if StateChain in base.__bases__)

    def _log_moves(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the model's three tables of states, in log space.

        Returns:
            The ``[states]`` log probabilities of the first state, the ``[states, states]`` ones of the transitions, and
            the ``[states]`` log weights of the last state, which are not normalised.
        """
        log_initial = normalise(self._table("initial_logits"))
        log_transitions = normalise(self._table("transition_logits"))
        return log_initial, log_transitions, self.log_final

    def _float_type(self) -> torch.dtype:
        """Return the type in which Python's own floats are read: float64 if the model has it, else torch's default."""
        is_double = any(parameter.dtype == torch.float64 for parameter in self.parameters())
        return torch.float64 if is_double else torch.get_default_dtype()

    def _batch(self, observations: Observations, lengths: Lengths) -> PaddedBatch:
        """Check a user's sequences, and gather them into one batch on the model's device."""
        return read_batch(observations, lengths, self.log_final.device, self._float_type())
