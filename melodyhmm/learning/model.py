"""A trained pattern classifier, and its file."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from melodyhmm.features.analyser import Analyser
from melodyhmm.io.files import PathLike
from melodyhmm.io.stored import Stored, read_stored, reporting_damage, write_stored
from melodyhmm.io.typed import format_notes
from melodyhmm.learning import storing
from melodyhmm.learning.committee import THRESHOLD, Committee
from melodyhmm.learning.legacy import read_old_committee, version_of
from melodyhmm.learning.networks import NetworkMaker
from melodyhmm.melody import Melody
from melodyhmm.queries import ClassMelody, Queryable, melodies_for
from melodyhmm.results.predictions import Predictions
from melodyhmm.runtime.devices import in_float32
from melodyhmm.store.folder import DEFAULT
from melodyhmm.store.workspace import open_workspace
from melodyhmm.trainers import Report

KIND = "classifier"
logger = logging.getLogger(__name__)


@dataclasses.dataclass(eq=False, repr=False)
class Classifier(Queryable):
    """Tells figures apart. ``melodyhmm.train`` and ``melodyhmm.load`` make one.

    ``predict`` labels clips. As the query of ``melodyhmm.label`` it labels whole recordings, and as that of
    ``melodyhmm.search`` it ranks the stretches that are most like each class.
    """

    _committee: Committee
    report: Report = dataclasses.field(default_factory=Report)
    _old_file: Stored | None = None  # what it was read from, if that is of an earlier format, in which it stays

    def __repr__(self) -> str:
        return f"Classifier(labels={self.labels})"

    @property
    def labels(self) -> list[str]:
        return self._committee.labels

    @property
    def patterns(self) -> dict[str, str]:
        """Each class's learned notes and lengths, as typed notes. It is empty if the classes have no pitch."""
        if not self._committee.has_notes:
            return {}
        return {melody.name: format_notes(melody) for melody in self._committee.melodies()}

    def predict(
        self,
        clips: Any,
        *,
        threshold: float = THRESHOLD,
        index: PathLike | None = DEFAULT,
        device: str = "auto",
        workers: int | None = None,
    ) -> Predictions:
        """Give each clip its best class.

        Args:
            clips: a file, a folder, ``(samples, rate)`` or a list of those; each is one clip of up to 120 seconds.
            threshold: a clip is a ``match`` unless a smaller share of its class's own clips would differ as much.
            index, device, workers: as for ``melodyhmm.search``.

        Example:
            >>> [(clip.file, clip.label) for clip in classifier.predict("new_clips/")]
        """
        with open_workspace(index, device, workers) as workspace:
            return self._committee.predict(clips, workspace, threshold)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file at ``path``, all at once or not at all. ``melodyhmm.load`` reads it."""
        stored = self._old_file or storing.as_stored(self._committee)
        write_stored(path, KIND, stored, version_of(stored))

    def _as_melodies(self) -> list[Melody]:
        """Give each class's notes. Without shapes, scores do not compare between places, so only notes are sought."""
        melodies = self._committee.melodies()
        if not self._committee.shapes:
            return melodies
        return [ClassMelody(melody.name, melody.notes, classifier=self) for melody in melodies]


def committee_of(classifier: Queryable) -> Committee:
    """Give the models inside a classifier, which are no part of the public class."""
    assert isinstance(classifier, Classifier)
    return classifier._committee


@in_float32()
def load_classifier(path: PathLike, tracker: Analyser | None = None, network: NetworkMaker | None = None) -> Classifier:
    """Read a classifier of any format version.

    ``tracker`` and ``network`` are used only if it was trained with the user's own, and must then be the same.
    """
    stored = read_stored(path, KIND)
    with reporting_damage(path):
        if version_of(stored) < storing.VERSION:
            return Classifier(read_old_committee(path, stored, tracker), _old_file=stored)
        return Classifier(storing.read_committee(path, stored, tracker, network))


def class_queries(path: Path, tracker: Analyser, network: NetworkMaker | None = None) -> list[Melody]:
    """Make one query for each class of a saved classifier. Its notes can be searched for even without its own parts."""
    try:
        return melodies_for(load_classifier(path, tracker, network))
    except storing.OwnPartMissing as error:
        stored = read_stored(path, KIND)
        if "frontend" not in stored.details:
            raise
        logger.warning("only the classes' notes are searched for: %s", error)
    scorers = storing.read_pitch_scorers(stored)
    return Committee(storing.read_labels(stored), tracker, scorers, weights={}).melodies()
