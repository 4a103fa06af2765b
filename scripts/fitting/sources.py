"""Read the annotated sets that the fits learn from, and vary their queries in the ways that people do."""

from dataclasses import dataclass, replace
from pathlib import Path

from numpy.random import Generator

from melodyhmm.evaluation.judging import Place
from melodyhmm.evaluation.sets import read_search_set
from melodyhmm.melody import Melody, Note
from melodyhmm.store.recordings import Recording
from scripts.fitting.searcher import TrialSearcher


@dataclass
class Source:
    """An annotated set. Sets of one ``group`` share tunes or recordings, so they are left out of a fit together."""

    name: str
    group: str
    melodies: list[Melody]
    truth: dict[str, list[Place]]  # by the name of a melody
    recordings: list[Recording]

    @property
    def is_midi(self) -> bool:
        return self.recordings[0].midi


def read_source(folder: Path, group: str, searcher: TrialSearcher) -> Source:
    """Read the annotated queries in all of a set's folders of queries, and index its recordings."""
    melodies: list[Melody] = []
    truth: dict[str, list[Place]] = {}
    for queries in sorted(folder.glob("queries*")):
        annotated = read_search_set(folder, queries.name)
        readable, _ = searcher.reader.melodies_of(queries)
        melodies += [melody for melody in readable if melody.name in annotated.truth]
        truth |= annotated.truth
    recordings = searcher.index(annotated.collections).require_usable().recordings
    return Source(folder.name, group, melodies, truth, recordings)


def real_music(sound: Path, searcher: TrialSearcher) -> list[Recording]:
    """Index all the music in the folder of ``scripts.fetch_sound`` that is not held out."""
    return searcher.index([sound / "backing", sound / "other"]).recordings


def as_remembered(melody: Melody, rng: Generator) -> Melody:
    """Turn a written query into one of the other forms that people give: with no tempo, with no rhythm, or sung."""
    kind = rng.choice(("no tempo", "no rhythm", "sung"))
    if kind == "no tempo":
        return replace(melody, has_tempo=False)
    if kind == "no rhythm":
        notes = tuple(replace(note, seconds=0.5) for note in melody.notes if note.pitches)
        return replace(melody, notes=notes, has_tempo=False, has_rhythm=False)
    return _as_sung(melody, rng)


def _as_sung(melody: Melody, rng: Generator) -> Melody:
    """Give a melody a singer's own tempo, and errors in the length and the pitch of each note."""
    slowness = 2 ** rng.normal(0, 0.3)
    pitch_error = rng.uniform(0.15, 0.5)  # semitones
    notes = []
    for note in melody.legato(merge_repeated=True).notes:
        seconds = min(10.0, note.seconds * slowness * 2 ** rng.normal(0, 0.15))
        pitch = note.pitches[0] + rng.normal(0, pitch_error)
        notes.append(Note((pitch,), seconds))
    return Melody(melody.name, tuple(notes), heard=True)
