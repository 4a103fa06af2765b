"""One left-to-right HMM of three emitting states for each note and for the rest."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from melodyhmm.errors import FileError
from melodyhmm.features.note_features import NoteFeatures
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.semimarkov import GaussianEmissions

KIND = "note_hmm"
STATES = 3


@dataclasses.dataclass
class NoteBank:
    """Unit ``u`` is pitch ``lowest + u``, with states from ``STATES * u`` on. The last unit is the rest."""

    features: NoteFeatures
    lowest: int
    emissions: GaussianEmissions
    stay: Tensor  # [states], the probability of each self-transition
    by_file: bool = False  # whether a spectrum is normalised by the file's loudest frame, or by itself

    @classmethod
    def from_templates(cls, features: NoteFeatures, lowest: int, highest: int) -> "NoteBank":
        templates = features.templates(torch.arange(lowest, highest + 1.0))
        mean, std = (table.repeat_interleave(STATES, 0) for table in templates)
        # In a note's first and last frames the note beside it still sounds.
        std = std * torch.tensor([1.4, 1.0, 1.4]).repeat(len(std) // STATES)[:, None]
        return cls(
            features,
            lowest,
            GaussianEmissions(mean, std, features.min_std),
            torch.tensor([0.3, 0.85, 0.3]).repeat(len(std) // STATES),
        )

    @classmethod
    def load(cls, path: PathLike, features: NoteFeatures) -> "NoteBank":
        details, arrays = read_stored(path, KIND)
        if details.get("features") != _describe(features):
            raise FileError(
                path, f"it was trained on other features, {details.get('features')}; choose the same features="
            )
        with reporting_damage(path):
            emissions = GaussianEmissions(arrays["mean"], arrays["std"], features.min_std)
            bank = cls(features, int(details["lowest"]), emissions, torch.from_numpy(arrays["stay"]))
            bank.by_file = bool(details.get("by_file"))
            if bank.stay.shape != (len(emissions.mean),) or len(bank.stay) % STATES:
                raise ValueError("its tables do not fit together")
        return bank

    def save(self, path: PathLike) -> None:
        tables = {"mean": self.emissions.mean, "std": self.emissions.std, "stay": self.stay}
        arrays = {name: table.detach().cpu().numpy() for name, table in tables.items()}
        details = {"features": _describe(self.features), "lowest": self.lowest, "by_file": self.by_file}
        write_stored(path, KIND, Stored(details, arrays), version=2 if self.by_file else 1)

    def observations(self, observed: Tensor, level: Tensor) -> Tensor:
        return (self.features._by_file if self.by_file else self.features.observations)(observed, level)

    @property
    def rest(self) -> int:
        return len(self.stay) // STATES - 1

    def states_of(self, units: Sequence[int]) -> Tensor:
        return (STATES * torch.tensor(units)[:, None] + torch.arange(STATES)).flatten()

    def network(self, units: Sequence[int], arcs: Tensor) -> Tensor:
        """Log transitions between the states of copies of ``units``, given their ``[units, units]`` log weights."""
        stay = self.stay.cpu()[self.states_of(units)]
        inner = (torch.arange(1, len(stay)) % STATES != 0) * (1 - stay[:-1])
        transitions = torch.full((len(stay), len(stay)), -torch.inf)
        transitions.diagonal()[:], transitions.diagonal(1)[:] = stay.log(), inner.log()
        transitions[STATES - 1 :: STATES, ::STATES] = (1 - stay[STATES - 1 :: STATES, None]).log() + arcs
        return transitions


def at_state(values: Tensor, state: int) -> Tensor:
    """``[units]`` log weights as ``[states]`` ones, impossible except at that state of each unit."""
    table = torch.full((len(values), STATES), -torch.inf)
    table[:, state] = values
    return table.flatten()


def _describe(features: NoteFeatures) -> dict:
    return {"name": type(features).__name__, **vars(features)}
