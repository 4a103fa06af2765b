"""The most accurate model for each kind of file."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

from melodyhmm.features.parts import Part
from melodyhmm.melody import Melody
from melodyhmm.models.base import Model, SearchOptions
from melodyhmm.results.occurrence import Occurrence


@dataclass(kw_only=True)
class Auto(Model):
    """Two models' raw scores do not compare, so the score is how rare the hit is: ``-log10`` of chance hits an hour."""

    audio: Model
    midi: Model
    as_written: bool = False

    def suited_to(self, midi: bool) -> Model | None:
        model = copy(self.midi if midi else self.audio)
        model.tracker = self.tracker  # the one that made the features, which a caller may have replaced
        return model.suited_to(midi)

    def check(self, melody: Melody) -> None:
        self.audio.check(melody)
        self.midi.check(melody)

    def find(self, melodies: Sequence[Melody], parts: Sequence[Part], options: SearchOptions) -> list[list[Occurrence]]:
        raise TypeError("Auto searches through the models that suited_to() gives")

    def reported_score(self, score: float, log_chance_per_hour: float) -> float:
        return -log_chance_per_hour / math.log(10) if math.isfinite(log_chance_per_hour) else score
