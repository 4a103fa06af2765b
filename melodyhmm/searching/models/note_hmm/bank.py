"""Define the bank of *units*: a left-to-right HMM of three emitting states for each note, and one for silence.

The unit for silence is called the *rest*.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from melodyhmm.errors import FileError
from melodyhmm.features.note_features import NoteFeatures, observations_by_file
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.semimarkov import GaussianEmissions

KIND = "note_hmm"
STATES = 3
# An untrained unit has these factors on its states' deviations: in its first and last frames, a neighbour still sounds.
_TEMPLATE_SPREADS = (1.4, 1.0, 1.4)
# An untrained unit stays in each state with these probabilities, so most of a note is its middle.
_TEMPLATE_STAYS = (0.3, 0.85, 0.3)


@dataclasses.dataclass
class NoteBank:
    """The HMMs of a range of notes. Unit ``u`` is the pitch ``lowest + u``, and the last unit is the rest.

    Args:
        features: what the units observe.
        lowest: the MIDI number of the first unit.
        emissions: the Gaussians of all the states. Those of unit ``u`` are from ``STATES * u`` on.
        stay: ``[states]``, the probability of each self-transition.
        by_file: whether a spectrum is normalised by the file's loudest frame, and not by itself.
    """

    features: NoteFeatures
    lowest: int
    emissions: GaussianEmissions
    stay: Tensor
    by_file: bool = False

    @classmethod
    def from_templates(cls, features: NoteFeatures, lowest: int, highest: int, by_file: bool = False) -> "NoteBank":
        """Make an untrained bank, in which each note from ``lowest`` to ``highest`` is a plain tone."""
        unit_means, unit_stds = features.templates(torch.arange(lowest, highest + 1.0))
        units = len(unit_means)
        mean = unit_means.repeat_interleave(STATES, 0)
        spreads = torch.tensor(_TEMPLATE_SPREADS).repeat(units)
        std = unit_stds.repeat_interleave(STATES, 0) * spreads[:, None]
        stay = torch.tensor(_TEMPLATE_STAYS).repeat(units)
        return cls(features, lowest, GaussianEmissions(mean, std, features.min_std), stay, by_file)

    @classmethod
    def load(cls, path: PathLike, features: NoteFeatures) -> "NoteBank":
        """Read a bank that ``save`` wrote. Raise ``FileError`` if it is damaged, or was trained on other features."""
        details, arrays = read_stored(path, KIND)
        trained_on = details.get("features")
        if trained_on != _describe(features):
            raise FileError(path, f"it was trained on other features, {trained_on}; choose the same features=")
        with reporting_damage(path):
            emissions = GaussianEmissions(arrays["mean"], arrays["std"], features.min_std)
            stay = torch.from_numpy(arrays["stay"])
            if stay.shape != (len(emissions.mean),) or len(stay) % STATES:
                raise ValueError("its tables do not fit together")
            return cls(features, int(details["lowest"]), emissions, stay, bool(details.get("by_file")))

    def save(self, path: PathLike) -> None:
        """Write the bank to a file. Only one that is normalised ``by_file`` needs version 2 of the format."""
        tables = {"mean": self.emissions.mean, "std": self.emissions.std, "stay": self.stay}
        arrays = {name: table.detach().cpu().numpy() for name, table in tables.items()}
        details = {"features": _describe(self.features), "lowest": self.lowest, "by_file": self.by_file}
        write_stored(path, KIND, Stored(details, arrays), version=2 if self.by_file else 1)

    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        """Turn a recording's stored arrays into the ``[frames, features]`` vectors that the states emit."""
        if self.by_file:
            return observations_by_file(self.features, observed, level)
        return self.features.observations(observed, level)

    @property
    def rest(self) -> int:
        """The unit of the rest, which is also the number of notes."""
        return len(self.stay) // STATES - 1

    def states_of(self, units: Sequence[int]) -> Tensor:
        """List the states of those units, in order."""
        first_states = STATES * torch.tensor(units)
        return (first_states[:, None] + torch.arange(STATES)).flatten()

    def transitions(self, units: Sequence[int], arcs: Tensor) -> Tensor:
        """Join copies of units into one HMM, and return its ``[states, states]`` log transitions on the CPU.

        Args:
            units: the unit of each copy.
            arcs: ``[copies, copies]``, the log weight of going on from the end of one copy to the start of another.
        """
        stay = self.stay.cpu()[self.states_of(units)]
        log_leave = (1 - stay).log()
        first_states = slice(0, None, STATES)
        last_states = slice(STATES - 1, None, STATES)

        transitions = torch.full((len(stay), len(stay)), -torch.inf)
        transitions.diagonal().copy_(stay.log())
        transitions.diagonal(1).copy_(log_leave[:-1])
        # This also replaces the step from each copy's last state to the next copy's first.
        transitions[last_states, first_states] = log_leave[last_states, None] + arcs
        return transitions


def at_state(values: Tensor, state: int) -> Tensor:
    """Expand a log weight for each unit into one for each state, ``[units * STATES]``.

    Each unit's weight goes to its state number ``state``. Its other states get minus infinity.
    """
    table = torch.full((len(values), STATES), -torch.inf)
    table[:, state] = values
    return table.flatten()


def _describe(features: NoteFeatures) -> dict[str, Any]:
    """Return the features' class name and settings. A saved bank keeps them, so that ``load`` can refuse others."""
    return {"name": type(features).__name__, **vars(features)}
