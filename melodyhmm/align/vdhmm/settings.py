"""The settings of a class's model. The defaults are the paper's; ``configs/trainer/vdhmm.yaml`` goes further."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from melodyhmm.align.vdhmm.graph import IntervalErrors
from melodyhmm.errors import require_number


@dataclass(frozen=True)
class PatternSettings:
    """What a class's model looks like, and so what is needed to use it again."""

    retune: bool = False
    hysteresis: float = 0.0  # seconds times semitones
    longest_z: float = 2.0  # seconds
    longest_s: float = 0.4
    heavy_tails: bool = False  # Student's t on a log scale, in place of the Gaussian
    min_spread: float = 1.0  # the floor on σ: in symbols, or with heavy tails as a log ratio
    tempo_octaves: float = 0.0  # the hidden tempo's range to either side
    tempo_step: float = 0.2
    errors: IntervalErrors = field(default_factory=lambda: IntervalErrors(one_step=0.05))
    detour: float = 0.05  # the first probability of a skip, of a step back, and of an early end
    shared_s_states: bool = True
    stray_cost: float = 0.0
    note_reward: float = 0.0
    filler_cost: float | None = None  # nats for each second before or after the pattern; None allows none
    steady_edge: float = 0.0  # seconds; a clip is cut to its first and last level that last as long
    longest_repeat: int = 2  # notes that a step back can repeat

    def __post_init__(self) -> None:
        limits = {"hysteresis": (0, 10), "longest_z": (0.05, 60), "longest_s": (0.001, 5), "min_spread": (1e-3, 1000)}
        limits |= {
            "tempo_octaves": (0, 4),
            "tempo_step": (0.05, 2),
            "detour": (0, 1),
            "stray_cost": (0, 1000),
            "note_reward": (0, 100),
            "steady_edge": (0, 10),
        }
        for name, (low, high) in limits.items():
            require_number(f"trainer.settings.{name}", getattr(self, name), low, high)
        require_number("trainer.settings.filler_cost", self.filler_cost or 0, 0, 1000)
        require_number("trainer.settings.longest_repeat", self.longest_repeat, 1, 32, whole=True)

    def tempos(self) -> Tensor:
        either_side = round(self.tempo_octaves / self.tempo_step)
        return 2 ** (torch.arange(-either_side, either_side + 1) * self.tempo_step)
