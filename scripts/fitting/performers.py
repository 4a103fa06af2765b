"""Read labelled performers, and mark their recordings as a person would. The benchmarks use this too.

A *performer* is a folder with ``train/`` and ``test/``, each of which has completely labelled recordings.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import melodyhmm
from melodyhmm.evaluation.judging import NEAR_OVERLAP
from melodyhmm.io.labels.owners import REGISTER_FILE
from melodyhmm.learning.examples import Layout, read_labelled
from melodyhmm.results.segments import Segment
from melodyhmm.spans import Annotation, overlap

Settings = Mapping[str, Any]  # keys of `melodyhmm train`
FIRST_MARKS = 3  # of each class
_MACHINE_KEYS = ("index", "device", "workers")


def settings_of(overrides: Iterable[str]) -> dict[str, Any]:
    """Turn words such as ``steps=2`` into the keywords of a Python call, with whole numbers as such."""
    pairs = (word.split("=", 1) for word in overrides)
    return {key: int(text) if text.isdecimal() else text for key, text in pairs}


def machine_settings(settings: Settings) -> dict[str, Any]:
    """Keep those settings of a training that every other call takes too."""
    return {key: settings[key] for key in _MACHINE_KEYS if key in settings}


def performers_in(folders: Iterable[Path]) -> list[Path]:
    """List the performers in some folders, each of which is a performer or has one in each subfolder."""
    performers = []
    for folder in folders:
        found = [path for path in (folder, *sorted(folder.glob("*/"))) if (path / "train").is_dir()]
        if not found:
            raise SystemExit(f"{folder} has no performer, with train/ and test/")
        performers += found
    return performers


def read_truth(folder: Path) -> list[Annotation]:
    """Read the labels of all the recordings in a folder."""
    by_recording = read_labelled(folder, Layout())
    return [Annotation(str(path), row.start, row.end, row.text) for path, rows in by_recording.items() for row in rows]


def as_annotations(segments: Iterable[Segment]) -> list[Annotation]:
    return [Annotation(segment.file, segment.start, segment.end, segment.label) for segment in segments]


class Marker:
    """Stands in for a person who marks recordings in the web page, and who always agrees with their true labels.

    Args:
        labelled: A folder of completely labelled recordings, which have different names.
        scratch: An empty folder, in which ``recordings`` and ``marks`` are made.

    Attributes:
        recordings: A folder of links to the recordings, without their label files.
        marks: The folder of marks, in the format 1.
        truth: The labels, as labels of those links.
    """

    def __init__(self, labelled: Path, scratch: Path) -> None:
        self.recordings = scratch / "recordings"
        self.marks = scratch / "marks"
        self.recordings.mkdir()
        self.marks.mkdir()
        (self.marks / REGISTER_FILE).write_text('{"version": 1}')
        self._written: set[Annotation] = set()
        self.truth: list[Annotation] = []
        for recording, labels in read_labelled(labelled, Layout()).items():
            link = self.recordings / recording.name
            link.symlink_to(recording.absolute())
            self.truth += [Annotation(str(link), row.start, row.end, row.text) for row in labels]

    def mark_a_few(self, seed: int = 0) -> None:
        """Draw ``FIRST_MARKS`` labels of each class at random, and mark them as right."""
        random = np.random.default_rng(seed)
        for name in sorted({true.label for true in self.truth}):
            alike = [true for true in self.truth if true.label == name]
            for number in random.permutation(len(alike))[:FIRST_MARKS]:
                self._write(alike[number], is_right=True)

    def answer(self, segments: Sequence[Segment]) -> None:
        """Where a segment lies near a figure, correct it to that figure and mark it as right. Else it is wrong."""
        for segment in as_annotations(segments):
            in_file = [true for true in self.truth if true.file == segment.file]
            nearest = max(in_file, key=partial(overlap, segment), default=None)
            if nearest and overlap(segment, nearest) >= NEAR_OVERLAP:
                self._write(nearest, is_right=True)
            else:
                self._write(segment, is_right=False)

    def train(self, settings: Settings) -> melodyhmm.Classifier:
        """Train on the marks so far, with all the rest of the recordings as unknown."""
        return melodyhmm.train(self.recordings, labels=self.marks, unlabelled="unknown", **settings)

    def _write(self, mark: Annotation, is_right: bool) -> None:
        if mark in self._written:
            return
        self._written.add(mark)
        suffix = ".txt" if is_right else ".wrong"
        with (self.marks / (Path(mark.file).name + suffix)).open("a", encoding="utf-8") as file:
            print(mark.start, mark.end, mark.label, sep="\t", file=file)
