"""Making a lesson: training a classifier on the marks, or taking one that is given, and labelling every recording.

Teaching reads the marks once, at its start, and never writes one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import xxhash

from melodyhmm.config import compose
from melodyhmm.errors import InputError
from melodyhmm.io.files import make_folder
from melodyhmm.io.labels.marked import Marked
from melodyhmm.jobs import trainer_for
from melodyhmm.learning.examples import marked_examples
from melodyhmm.learning.model import Classifier, committee_of, load_classifier
from melodyhmm.learning.trainer import ClassifierTrainer
from melodyhmm.open_collection import OpenCollection
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks import label as labelling
from melodyhmm.workbench.background import BackgroundJob
from melodyhmm.workbench.heard_warnings import collecting_warnings
from melodyhmm.workbench.lessons import FigureTrial, Lesson, Lessons, StoredProposal
from melodyhmm.workbench.marking import Marking, labels_in
from melodyhmm.workbench.served_files import ServedFiles, content_key


def marks_digest(marked: Mapping[Recording, Marked]) -> str:
    """Hash all the marks, so that the page can tell whether they have changed since a lesson."""
    rows = sorted((content_key(recording), own) for recording, own in marked.items() if own != Marked())
    return xxhash.xxh3_64_hexdigest(ascii(rows).encode())


def page_trainer(collection: OpenCollection) -> ClassifierTrainer:
    """Build the trainer that the server's config describes. Users' copies of older configs get the default one."""
    config = collection.setup.config
    trainer = trainer_for(config if "trainer" in config else compose("serve", []), collection.setup.pitch_tracker)
    if not isinstance(trainer, ClassifierTrainer):
        raise InputError("trainer: the page can only train a classifier; leave trainer= out")
    return trainer


@dataclass(frozen=True)
class Teaching:
    """Starts the jobs that end in a new lesson."""

    collection: OpenCollection
    marking: Marking
    lessons: Lessons

    def train(self, files: ServedFiles) -> BackgroundJob:
        """Start training on the marks and on all the recordings, and then labelling those."""
        marked = self.marking.of_all(files).whole()
        if not any(mark.right for own in marked.values() for mark in own.marks):
            raise InputError("there is nothing to learn from yet; open a recording, and mark three of each figure")
        return BackgroundJob(self.collection, partial(self._train, page_trainer(self.collection), files))

    def label_again(self) -> BackgroundJob:
        """Start labelling with the latest lesson's classifier, as after new recordings have come."""
        lesson = self.lessons.latest()
        if lesson is None:
            raise InputError("there is no classifier yet; teach one, or give one as the request's body")
        classifier = self.load(self.lessons.classifier_path(lesson.classifier))
        return BackgroundJob(self.collection, partial(self._label, classifier, lesson))

    def label_with(self, classifier: Classifier) -> BackgroundJob:
        """Start labelling with a classifier from elsewhere. Its classes become figures."""
        labelling.classifier_of(classifier, self.collection.setup.tracker)  # it refuses one that cannot label
        classes = self.marking.numbers_of(classifier.labels)
        lesson = Lesson(self._save(classifier), None, classes, trials=[], marks_digest=None, proposals={}, warnings=[])
        return BackgroundJob(self.collection, partial(self._label, classifier, lesson))

    def load(self, path: Path) -> Classifier:
        """Read a saved classifier, with the user's own tracker and network if the server was given any."""
        setup = self.collection.setup
        return load_classifier(path, setup.tracker, setup.network)

    def _train(self, trainer: ClassifierTrainer, files: ServedFiles, workspace: Workspace) -> None:
        """Train a classifier on the marks as they are now, keep it, and go on to label with it."""
        with collecting_warnings() as warnings:
            with self.marking.unchanging():
                marks = self.marking.marks.label_files(files.root, files.paths)
                marked = self.marking.of_all(files).whole()
                numbers = self.marking.numbers_of(labels_in(marked.values()))
            listing = self.collection.listing(trainer.tracker)
            recordings, _ = labelling.without_books(listing)
            classifier = trainer.train_on(marked_examples(list(recordings.values()), marks), workspace)

        figures = classifier.report.figures
        trials = []
        for name, result in figures.get("held_out", {}).items():
            trials.append(FigureTrial(numbers[name], **result | {"taken_for": numbers.get(result["taken_for"])}))
        classes = {name: numbers[name] for name in classifier.labels}
        lesson = Lesson(
            self._save(classifier), figures.get("inputs"), classes, trials, marks_digest(marked), {}, warnings
        )
        self._label(classifier, lesson, workspace)

    def _save(self, classifier: Classifier) -> int:
        """Keep a classifier under the next number, and return that."""
        with self.marking.unchanging():
            number = max(self.lessons.classifiers(), default=0) + 1
            path = self.lessons.classifier_path(number)
            make_folder(path.parent)
            classifier.save(path)
        return number

    def _label(self, classifier: Classifier, lesson: Lesson, workspace: Workspace) -> None:
        """Give a lesson its proposals, even the least probable, which the review asks about; and keep it."""
        committee = committee_of(classifier)
        model = self.collection.setup.model
        listing = self.collection.listing(labelling.analyser_for(committee, model))
        segments = labelling.label(committee, "", listing, model, 0.0, workspace)

        by_name: dict[str, list[StoredProposal]] = {recording.name: [] for recording in listing.recordings}
        for segment in segments:
            figure = lesson.classes[segment.label]
            by_name[segment.file].append(StoredProposal(segment.start, segment.end, figure, segment.probability))
        proposals = {content_key(listing.by_name[name]): own for name, own in by_name.items()}
        failed = [f"not labelled: {problem}" for problem in segments.skipped if problem.file in by_name]
        self.lessons.keep(lesson._replace(proposals=proposals, warnings=list(dict.fromkeys(lesson.warnings + failed))))
