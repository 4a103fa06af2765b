"""Run a model's stages one by one for trial searches, and keep the trials for later fits."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from melodyhmm.config import as_override, compose
from melodyhmm.melody import Melody
from melodyhmm.open_collection import OpenCollection
from melodyhmm.runtime.devices import CPU
from melodyhmm.searching import ranking
from melodyhmm.searching.candidates import Candidates
from melodyhmm.searching.models.base import StagedModel
from melodyhmm.searching.pipeline import retrieve
from melodyhmm.searching.query.reader import QueryReader
from melodyhmm.searching.rerank.evidence import RerankerInputs, gather_evidence
from melodyhmm.searching.sharing import open_parts, recording_number
from melodyhmm.searching.stages import Batch, SearchOptions
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace


@dataclass
class TrialSearcher:
    """A model, with the workers and the index that it searches with, and the reader of its queries."""

    model: StagedModel
    workspace: Workspace
    reader: QueryReader

    def index(self, location: Any) -> Listing:
        """List the files at a location, and give them the features of the model's tracker."""
        return self.workspace.collection(location, self.model.tracker)

    def examine(
        self,
        melodies: Sequence[Melody],
        recordings: Sequence[Recording],
        shortlist: int | None = None,
        hours: float | None = None,
    ) -> Iterator[tuple[Candidates, RerankerInputs]]:
        """Search audio up to the reranker. Yield each melody's aligned candidates, and what that would read of them.

        Args:
            melodies: what to look for.
            recordings: where to look. The candidates' column ``part`` holds positions in this list.
            shortlist: how many candidates of each channel to keep, if fewer than the model would.
            hours: the length of the collection that the stages are told of, if not the true one.
        """
        pipeline = self.model.pipeline(midi=False)
        assert pipeline and pipeline.aligner
        numbered = dict(enumerate(recordings))
        options = SearchOptions(1, CPU, hours=hours or sum(recording.seconds for recording in recordings) / 3600)
        retrieved = retrieve(pipeline, melodies, numbered, options, self.workspace.pool).candidates.to(CPU)
        if shortlist:
            retrieved = ranking.shortlist(retrieved, shortlist, shortlist)
        retrieved = retrieved.where(part=recording_number(retrieved.part))

        batch = Batch(dict(enumerate(melodies)), open_parts(numbered).parts, options)
        for number, melody in enumerate(melodies):
            aligned = pipeline.aligner.align(batch, retrieved[retrieved.query == number])
            yield aligned, gather_evidence(melody, batch.parts, aligned)


@contextmanager
def open_searcher(overrides: Sequence[str], work: Path) -> Iterator[TrialSearcher]:
    """Start the model and the workers that these overrides of ``search`` choose, with an index in ``work``."""
    config = compose("search", [*overrides, as_override("index", work / "index")])
    with OpenCollection(None, config) as music, music.working():
        yield TrialSearcher(music.setup.model, music.workspace, music.reader())


def load_or_make(path: Path, make: Callable[[], Iterable[Any]]) -> list[Any]:
    """Give the trials that an earlier run stored at ``path``. If there are none, ``make`` them and store them first."""
    if not path.exists():
        path.write_bytes(pickle.dumps(list(make())))
    return pickle.loads(path.read_bytes())
