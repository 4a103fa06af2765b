"""Whatever a user gives as a query, as melodies."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Tracker
from melodyhmm.features.salience import LEAD
from melodyhmm.io.audio import Source, stream_audio
from melodyhmm.io.files import expand, read_text
from melodyhmm.io.folders import find_media
from melodyhmm.io.notation.abc.book import holds_abc
from melodyhmm.io.passage import WHOLE, Passage
from melodyhmm.io.pieces import Contents, format_of, melodies_in, parse_scores, read_piece, read_pieces, tune_in
from melodyhmm.io.typed import parse_notes
from melodyhmm.io.voices import Voice, melody_of
from melodyhmm.melody import Melody
from melodyhmm.output.text import clock
from melodyhmm.queries import Queryable, melodies_for
from melodyhmm.results.findings import provenance_of
from melodyhmm.results.hit import PlainHit
from melodyhmm.runtime.devices import patiently
from melodyhmm.searching.query.hearing import hear
from melodyhmm.store.listing import sources_of
from melodyhmm.store.recordings import IN_MEMORY_NAME

LONGEST_RECORDING_MINUTES = 30
_CONTEXT_SECONDS = 1.0
_LARGEST_TEXT = 1 << 20
_FEWEST_HEARD_NOTES, _NARROWEST_TUNE = 3, 0.8  # semitones
_LOOKS_LIKE_PATH = re.compile(r"^[.~]?[/\\]|\.[a-z][a-z0-9]{1,10}$|^[^\s:,]*[/\\]", re.IGNORECASE)
logger = logging.getLogger(__name__)


@dataclass
class QueryReader:
    """``classes`` gives the melodies of a saved classifier, and ``check`` refuses what the model cannot look for."""

    tracker: Tracker
    device: torch.device
    bpm: float | None
    classes: Callable[[Path], list[Melody]]
    check: Callable[[Melody], object]
    passage: Passage = WHOLE
    track: int | str | None = None
    used: set[str] = field(default_factory=set)  # the keys that some query has had a use for

    def idle_keys(self) -> dict[str, str]:
        """Give the keys that are set, and that no query so far could use, each with the reason."""
        reasons = {}
        if self.bpm is not None and "bpm" not in self.used:
            reasons["bpm"] = "it is the tempo of typed notes, and no query is typed"
        if self.track is not None and "query_track" not in self.used:
            reasons["query_track"] = "no query is a MIDI file or a score"
        return reasons

    def melodies_of(self, query: Any) -> tuple[list[Melody], list[FileError]]:
        """The melodies of any query or list of queries, each with a name of its own, and the files skipped."""
        melodies, skipped = self._read(query)
        return _named_apart(melodies), skipped

    def _read(self, query: Any) -> tuple[list[Melody], list[FileError]]:
        if isinstance(query, Melody):
            self.used |= {"bpm", "query_track"}  # when it was read
            return [self._checked(self._cut(query), "query")], []
        if isinstance(query, PlainHit | Queryable):
            if self.passage != WHOLE:
                raise InputError("a hit or a classifier has no passages: leave out query_start and query_end")
            melodies = [self.played_at(query)] if isinstance(query, PlainHit) else melodies_for(query)
            return [self._checked(melody, melody.name) for melody in melodies], []
        if isinstance(query, str) and holds_abc(query):
            return self.pasted(query)
        if (
            isinstance(query, str)
            and not (query and os.path.lexists(expand(query)))
            and (query.count("|") > 1 or not _LOOKS_LIKE_PATH.search(query.strip()))
        ):
            return [self._typed(query)], []
        if isinstance(query, list | tuple) and query and not hasattr(query[0], "shape"):
            batches = [self._read(item) for item in query]
            melodies = [melody for found, _ in batches for melody in found]
            return melodies, [error for _, errors in batches for error in errors]
        source = next(sources_of(query))
        if not isinstance(source, Path):
            return [self._checked(replace(self.hear(source, IN_MEMORY_NAME), source=source), "query")], []
        files, skipped = find_media(source, also=(".txt", ".safetensors"))
        melodies = []
        for path in files:
            try:
                found, problems = self._from_file(path)
                melodies += [replace(melody, source=path) for melody in found]
                skipped += problems
            except InputError as error:
                skipped.append(error if isinstance(error, FileError) else FileError(path, str(error)))
        if not melodies:
            raise skipped[0]
        for problem in skipped:
            logger.warning("skipped %s", problem)
        return melodies, skipped

    def pasted(self, text: str) -> tuple[list[Melody], list[FileError]]:
        """The tunes in ABC text."""
        try:
            contents = parse_scores(text.encode(errors="replace"), "ABC")
            alone = len(contents.pieces) + len(contents.problems) == 1
            return self._written(contents, (alone and contents.pieces[0].title) or "ABC")
        except InputError as error:
            raise InputError(f"query: as ABC: {error}") from None

    def played_at(self, hit: PlainHit) -> Melody:
        """The passage that a hit points to, in the hit's own track or voice."""
        name = f"{hit.file}, {clock(hit.start)} to {clock(hit.end)}"
        try:
            return replace(
                self._played_at(hit), name=name, source=provenance_of(hit).source, piece=provenance_of(hit).piece
            )
        except FileError:
            raise
        except InputError as error:
            raise InputError(f"{printable(name)}: {error}") from None

    def _played_at(self, hit: PlainHit) -> Melody:
        passage, source = Passage(hit.start, hit.end), provenance_of(hit).source
        if hit.track is not None and isinstance(source, Path):
            if provenance_of(hit).channel == LEAD:
                return tune_in(read_piece(source, provenance_of(hit).piece), hit.file, passage, hit.track)
            return melody_of(hit.file, Voice(*np.array(hit.notes).T))
        if provenance_of(hit).channel == LEAD or len(hit.notes) < _FEWEST_HEARD_NOTES:
            return replace(self, passage=passage).hear(source, hit.file)
        return melody_of(hit.file, Voice(*np.array(hit.notes).T))  # listening afresh would follow the leading voice

    def _checked(self, melody: Melody, name: str | None) -> Melody:
        try:
            self.check(melody)
        except InputError as error:
            raise InputError(f"{name}: {error}" if name else str(error)) from None
        return melody

    def _typed(self, text: str) -> Melody:
        self.used.add("bpm")
        try:
            return self._checked(self._cut(parse_notes(text, self.bpm)), None)
        except InputError as error:
            if text.strip() and not re.search(r"[\s,:]", text.strip()):
                raise InputError(
                    f"query: there is no file named '{printable(text[:200])}', and as notes: {error}"
                ) from None
            raise InputError(f"query: {error}") from None

    def _from_file(self, path: Path) -> tuple[list[Melody], list[FileError]]:
        if path.suffix.lower() == ".safetensors":
            if self.passage != WHOLE:
                raise InputError("a classifier has no passages: leave out query_start and query_end")
            melodies = self.classes(path)
        elif format_of(path):
            return self._written(read_pieces(path), str(path))
        elif path.suffix.lower() == ".txt":
            self.used.add("bpm")
            melodies = [self._cut(parse_notes(read_text(path, _LARGEST_TEXT), self.bpm, str(path)))]
        else:
            melodies = [self.hear(path, str(path))]
        return [self._checked(melody, None) for melody in melodies], []

    def _written(self, contents: Contents, name: str) -> tuple[list[Melody], list[FileError]]:
        self.used.add("query_track")
        found, problems = melodies_in(contents, name, self.passage, self.track)
        melodies, skipped = [], [FileError(name, problem) for problem in problems]
        for melody in found:
            try:
                melodies.append(self._checked(melody, None))
            except InputError as error:
                if melody is found[-1] and not melodies:
                    raise
                skipped.append(FileError(melody.name, str(error)))
        return melodies, skipped

    def _cut(self, melody: Melody) -> Melody:
        """The typed notes whose middles lie in the passage."""
        if self.passage == WHOLE:
            return melody
        self.passage.check(melody.seconds)
        times = np.cumsum([0, *(note.seconds for note in melody.notes)])
        first, last = np.searchsorted((times[:-1] + times[1:]) / 2, self.passage).tolist()
        sounding = [at for at in range(first, last) if melody.notes[at].pitches] or [0]
        return melody.excerpt(sounding[0], sounding[-1] + 1, float(times[sounding[0]]))

    def hear(self, source: Source, name: str) -> Melody:
        """The notes of someone humming, singing, whistling or playing."""
        rate, (start, end) = self.tracker.sample_rate, self.passage
        origin = max(0.0, start - _CONTEXT_SECONDS)
        samples = self._samples(source, origin, end + _CONTEXT_SECONDS)
        wanted = slice(round((start - origin) * rate), round(min((end - origin) * rate, len(samples))))
        melodies = [
            melody_of(name, Voice(starts + origin, ends + origin, pitches), heard=True)
            for starts, ends, pitches in patiently(
                lambda device, audio: hear(audio, self.tracker, device, wanted), self.device, samples
            )
            if len(pitches) >= _FEWEST_HEARD_NOTES and np.ptp(pitches) >= _NARROWEST_TUNE
        ]
        if not melodies:
            raise InputError(f"no tune was heard in the recording: it needs {_FEWEST_HEARD_NOTES} clear notes or more")
        return replace(melodies[0], also_heard=tuple(dict.fromkeys(melodies))[1:])

    def _samples(self, source: Source, start: float, end: float) -> NDArray:
        """Only those between two times are kept, so the file may have any length."""
        rate, kept, taken = self.tracker.sample_rate, list[NDArray](), 0
        first, last = round(start * rate), end * rate
        for block in stream_audio(source, rate):
            if taken + len(block) > first:
                kept.append(block[max(0, first - taken) : round(min(last - taken, len(block)))])
            taken += len(block)
            if min(taken, last) - first > (LONGEST_RECORDING_MINUTES * 60 + 2 * _CONTEXT_SECONDS) * rate:
                limit = f"the limit is {LONGEST_RECORDING_MINUTES} minutes"
                raise InputError(f"too long for a query: {limit}; choose a passage with query_start and query_end")
            if taken >= last:
                break
        self.passage.check(taken / rate)
        return np.concatenate(kept)


def _named_apart(melodies: list[Melody]) -> list[Melody]:
    """Results go by a query's name. Samples are numbered from 0, as in a collection, and any other repeat from 2."""
    counts, seen, named = Counter(melody.name for melody in melodies), Counter[str](), []
    for melody in melodies:
        name, earlier = melody.name, seen[melody.name]
        seen[name] += 1
        if name == IN_MEMORY_NAME and counts[name] > 1:
            name = f"<samples {earlier}>"
        elif earlier:
            name = next(free for at in count(earlier + 1) if (free := f"{name} ({at})") not in counts)
            counts[name] = 1
        named.append(replace(melody, name=name) if name != melody.name else melody)
    return named
