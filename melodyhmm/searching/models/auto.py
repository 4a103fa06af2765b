"""The most accurate model for each kind of file."""

from copy import copy
from dataclasses import dataclass

from melodyhmm.melody import Melody
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.stages import Pipeline


@dataclass(kw_only=True)
class Auto(StagedModel):
    audio: StagedModel
    midi: StagedModel
    as_written: bool = False  # true looks only for the whole query, in the octaves typed

    def pipeline(self, midi: bool) -> Pipeline | None:
        model = copy(self.midi if midi else self.audio)
        model.tracker = self.tracker  # the one that made the features, which a caller may have replaced
        return model.pipeline(midi)

    def check(self, melody: Melody) -> None:
        self.audio.check(melody)
        self.midi.check(melody)

    @property
    def scores_by_rarity(self) -> bool:
        return True
