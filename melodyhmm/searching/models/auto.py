"""Define ``model=auto``, which searches each kind of file with the most accurate model for it."""

from copy import copy
from dataclasses import dataclass

from melodyhmm.melody import Melody
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.stages import Pipeline


@dataclass(kw_only=True)
class Auto(StagedModel):
    """A pair of models: ``audio`` searches recordings, and ``midi`` searches MIDI files and scores."""

    audio: StagedModel
    midi: StagedModel
    as_written: bool = False

    def pipeline(self, midi: bool) -> Pipeline | None:
        """Return the stages of the model for that kind of file, with this model's tracker in place of its own."""
        model = copy(self.midi if midi else self.audio)
        model.tracker = self.tracker  # this tracker made the features, and a caller may have replaced it
        return model.pipeline(midi)

    def check(self, melody: Melody) -> None:
        self.audio.check(melody)
        self.midi.check(melody)

    @property
    def scores_by_rarity(self) -> bool:
        return True
