"""Hold the settings of the variable duration HMM that models one class of patterns.

The defaults are those of the pattern classification paper, and ``configs/trainer/vdhmm.yaml`` goes further. A *level*
is a frame's pitch rounded to a step, and a *symbol* is the change of level from one frame to the next. A note is a
*Z-state*, the move to it is an *S-state*, and a *filler* is a state for whatever lies around the pattern.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from melodyhmm.align.vdhmm.graph import IntervalErrors
from melodyhmm.errors import require_number

_RANGES = {  # the lowest and the highest value that each setting may have
    "hysteresis": (0, 10),
    "longest_z": (0.05, 60),
    "longest_s": (0.001, 5),
    "min_spread": (1e-3, 1000),
    "tempo_octaves": (0, 4),
    "tempo_step": (0.05, 2),
    "detour": (0, 1),
    "stray_cost": (0, 1000),
    "note_reward": (0, 100),
    "steady_edge": (0, 10),
}


@dataclass(frozen=True)
class PatternSettings:
    """What a class's model looks like, and so what is needed to use it again. A saved classifier holds these."""

    retune: bool = False  # whether to line the steps up with each clip's own tuning
    hysteresis: float = 0.0  # what a change of level must gain, in seconds times semitones
    longest_z: float = 2.0  # the most seconds in a note
    longest_s: float = 0.4  # the most seconds in a move between notes
    heavy_tails: bool = False  # whether lengths follow Student's t on a log scale, in place of the Gaussian
    min_spread: float = 1.0  # the floor on σ: in symbols, or with heavy tails as a log ratio
    tempo_octaves: float = 0.0  # the hidden tempo's range to either side
    tempo_step: float = 0.2  # the octaves between neighbouring tempos
    errors: IntervalErrors = field(default_factory=lambda: IntervalErrors(one_step=0.05))
    detour: float = 0.05  # the weight, before fitting, of a skip or of a step back; an early end has its square
    shared_s_states: bool = True  # whether a note has one S-state, and not one for each note that can come before
    stray_cost: float = 0.0  # nats that a note pays for being away from its pitch throughout
    note_reward: float = 0.0  # nats that a path gains with each move
    filler_cost: float | None = None  # nats for each second before or after the pattern; None allows none
    steady_edge: float = 0.0  # seconds; a clip is cut to its first and last level that last as long
    longest_repeat: int = 2  # the most notes that a step back can repeat

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            require_number(f"trainer.settings.{name}", getattr(self, name), lowest, highest)
        require_number("trainer.settings.filler_cost", self.filler_cost or 0, 0, 1000)
        require_number("trainer.settings.longest_repeat", self.longest_repeat, 1, 32, whole=True)

    def tempos(self) -> Tensor:
        """List the hidden tempo's values, as factors on the notes' lengths. The middle one is 1."""
        either_side = round(self.tempo_octaves / self.tempo_step)
        octaves = torch.arange(-either_side, either_side + 1) * self.tempo_step
        return 2**octaves
