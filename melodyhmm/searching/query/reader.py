"""Read whatever a user gives as a query, and turn it into melodies.

A query may be typed notes, pasted ABC, a MIDI file or a score, a recording, a folder of such files, a hit of an earlier
search, a classifier, a ``Melody``, or a list of any of these.
"""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch

from melodyhmm.errors import FileError, InputError, printable
from melodyhmm.features.analyser import Tracker
from melodyhmm.features.salience import LEAD
from melodyhmm.io.audio import Source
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
from melodyhmm.searching.query.recorded import FEWEST_HEARD_NOTES, hear_melody
from melodyhmm.store.listing import sources_of
from melodyhmm.store.recordings import IN_MEMORY_NAME

_LARGEST_TEXT = 1 << 20  # bytes in a file of typed notes
_LOOKS_LIKE_PATH = re.compile(
    r"""
    ^[.~]?[/\\]               # it starts as a path does
    | \.[a-z][a-z0-9]{1,10}$  # or ends in a suffix
    | ^[^\s:,]*[/\\]          # or has a slash in its first word, where a note could have one only after its colon
    """,
    re.IGNORECASE | re.VERBOSE,
)
Read = tuple[list[Melody], list[FileError]]  # the melodies, and the files or tunes that were skipped
logger = logging.getLogger(__name__)


@dataclass
class QueryReader:
    """The reader of one task's queries.

    Attributes:
        tracker: finds the pitch of a recorded query.
        device: where the tracker runs.
        bpm: the tempo of typed notes, if it is known.
        classes: returns the melodies of a saved classifier. It is passed in, since the package ``searching`` does not
            import ``learning``.
        check: raises an ``InputError`` for a melody that the model cannot look for.
        passage: the stretch to take from each query.
        track: the number or the name of the track to take from a MIDI file or a score.
        used: which of the settings ``bpm`` and ``query_track`` have applied to some query so far.
    """

    tracker: Tracker
    device: torch.device
    bpm: float | None
    classes: Callable[[Path], list[Melody]]
    check: Callable[[Melody], object]
    passage: Passage = WHOLE
    track: int | str | None = None
    used: set[str] = field(default_factory=set)

    def idle_keys(self) -> dict[str, str]:
        """Return the settings that were given but have applied to no query so far, each mapped to the reason why."""
        reasons = {}
        if self.bpm is not None and "bpm" not in self.used:
            reasons["bpm"] = "it is the tempo of typed notes, and no query is typed"
        if self.track is not None and "query_track" not in self.used:
            reasons["query_track"] = "no query is a MIDI file or a score"
        return reasons

    def melodies_of(self, query: Any) -> Read:
        """Read a query, or a list of queries.

        Returns:
            The melodies, renamed where needed so that no two share a name, and an error for each file or tune that was
            skipped.
        """
        melodies, skipped = self._read(query)
        return _named_apart(melodies), skipped

    def played_at(self, hit: PlainHit) -> Melody:
        """Make a melody of the passage that a hit points to, in the hit's own track or voice."""
        name = f"{hit.file}, {clock(hit.start)} to {clock(hit.end)}"
        provenance = provenance_of(hit)
        try:
            melody = self._notes_at(hit)
        except FileError:
            raise
        except InputError as error:
            raise InputError(f"{printable(name)}: {error}") from None
        return replace(melody, name=name, source=provenance.source, piece=provenance.piece)

    def _read(self, query: Any) -> Read:
        """Choose the reader for this kind of query, and return its melodies and the errors of what was skipped."""
        if isinstance(query, Melody):
            self.used |= {"bpm", "query_track"}  # these settings had their chance when the melody was read
            return [self._checked(self._cut(query), "query")], []
        if isinstance(query, PlainHit | Queryable):
            if self.passage != WHOLE:
                raise InputError("a hit or a classifier has no passages: leave out query_start and query_end")
            melodies = [self.played_at(query)] if isinstance(query, PlainHit) else melodies_for(query)
            return [self._checked(melody, melody.name) for melody in melodies], []
        if isinstance(query, str) and holds_abc(query):
            return self._read_abc(query)
        if isinstance(query, str) and _is_typed(query):
            return [self._read_typed(query)], []
        # A sequence that begins with an array is not a list of queries, but the pair (samples, rate).
        if isinstance(query, list | tuple) and query and not hasattr(query[0], "shape"):
            return self._read_each(query)
        source = next(sources_of(query))
        if isinstance(source, Path):
            return self._read_files(source)
        melody = replace(self._hear(source, IN_MEMORY_NAME, self.passage), source=source)
        return [self._checked(melody, "query")], []

    def _read_each(self, queries: Sequence[Any]) -> Read:
        """Read each query of a list, and join their melodies and their errors."""
        melodies = []
        skipped = []
        for query in queries:
            found, problems = self._read(query)
            melodies += found
            skipped += problems
        return melodies, skipped

    def _read_files(self, location: Path) -> Read:
        """Read a file, or every file in a folder. Those that fail are skipped with a warning, unless all do."""
        files, skipped = find_media(location, also=(".txt", ".safetensors"))
        melodies = []
        for path in files:
            try:
                found, problems = self._read_file(path)
                melodies += [replace(melody, source=path) for melody in found]
                skipped += problems
            except InputError as error:
                skipped.append(error if isinstance(error, FileError) else FileError(path, str(error)))
        if not melodies:
            raise skipped[0]
        for problem in skipped:
            logger.warning("skipped %s", problem)
        return melodies, skipped

    def _read_file(self, path: Path) -> Read:
        """Read a saved classifier, a MIDI file or a score, a text file of typed notes, or else a recording."""
        if path.suffix.lower() == ".safetensors":
            if self.passage != WHOLE:
                raise InputError("a classifier has no passages: leave out query_start and query_end")
            melodies = self.classes(path)
        elif format_of(path):
            return self._read_written(read_pieces(path), str(path))
        elif path.suffix.lower() == ".txt":
            self.used.add("bpm")
            melody = parse_notes(read_text(path, _LARGEST_TEXT), self.bpm, str(path))
            melodies = [self._cut(melody)]
        else:
            melodies = [self._hear(path, str(path), self.passage)]
        return [self._checked(melody, None) for melody in melodies], []

    def _read_abc(self, text: str) -> Read:
        """Read the tunes in pasted ABC. A single tune is named by its title."""
        try:
            contents = parse_scores(text.encode(errors="replace"), "ABC")
            is_single = len(contents.pieces) + len(contents.problems) == 1
            title = contents.pieces[0].title if is_single else None
            return self._read_written(contents, title or "ABC")
        except InputError as error:
            raise InputError(f"query: as ABC: {error}") from None

    def _read_typed(self, text: str) -> Melody:
        """Parse typed notes. If a single word fails to parse, the error adds that no file has that name either."""
        self.used.add("bpm")
        try:
            melody = parse_notes(text, self.bpm)
            return self._checked(self._cut(melody), None)
        except InputError as error:
            if re.fullmatch(r"[^\s,:]+", text.strip()):
                name = printable(text[:200])
                raise InputError(f"query: there is no file named '{name}', and as notes: {error}") from None
            raise InputError(f"query: {error}") from None

    def _read_written(self, contents: Contents, name: str) -> Read:
        """Take the tune of each piece in a MIDI file or a score, and return those melodies and the errors of the rest.

        A tune that the model cannot look for is skipped. If that leaves none, the last one's error is raised.
        """
        self.used.add("query_track")
        found, problems = melodies_in(contents, name, self.passage, self.track)
        melodies: list[Melody] = []
        skipped = [FileError(name, problem) for problem in problems]
        for melody in found:
            try:
                melodies.append(self._checked(melody, None))
            except InputError as error:
                if melody is found[-1] and not melodies:
                    raise
                skipped.append(FileError(melody.name, str(error)))
        return melodies, skipped

    def _notes_at(self, hit: PlainHit) -> Melody:
        """Make a melody of the notes in a hit's passage.

        A hit in the leading voice is read or heard afresh from its file. That would not find an inner voice, so a hit
        in one keeps the notes that the search gave it, unless it is in a recording and has too few of them.
        """
        passage = Passage(hit.start, hit.end)
        provenance = provenance_of(hit)
        leads = provenance.channel == LEAD
        if hit.track is not None and isinstance(provenance.source, Path):
            if leads:
                return tune_in(read_piece(provenance.source, provenance.piece), hit.file, passage, hit.track)
        elif leads or len(hit.notes) < FEWEST_HEARD_NOTES:
            return self._hear(provenance.source, hit.file, passage)
        starts, ends, pitches = np.array(hit.notes).T
        return melody_of(hit.file, Voice(starts, ends, pitches))

    def _hear(self, source: Source, name: str, passage: Passage) -> Melody:
        return hear_melody(source, name, passage, self.tracker, self.device)

    def _checked(self, melody: Melody, name: str | None) -> Melody:
        """Return the melody if the model can look for it, or else raise ``InputError`` with any ``name`` in front."""
        try:
            self.check(melody)
        except InputError as error:
            raise InputError(f"{name}: {error}" if name else str(error)) from None
        return melody

    def _cut(self, melody: Melody) -> Melody:
        """Cut a melody to ``passage``: keep the notes whose middles lie in it, without rests at either end."""
        if self.passage == WHOLE:
            return melody
        self.passage.check(melody.seconds)
        edges = np.cumsum([0, *(note.seconds for note in melody.notes)])
        middles = (edges[:-1] + edges[1:]) / 2
        first, last = middles.searchsorted([self.passage.start, self.passage.end]).tolist()
        # If no note lies in the passage, the `[0]` leaves a single note, which `Melody` refuses as too few.
        sounding = [number for number in range(first, last) if melody.notes[number].pitches] or [0]
        return melody.excerpt(sounding[0], sounding[-1] + 1, float(edges[sounding[0]]))


def _is_typed(text: str) -> bool:
    """Check whether text should be read as typed notes, and not as a path.

    It is a path if such a file exists, or if it looks like a path and has fewer than two bar lines.
    """
    if text and os.path.lexists(expand(text)):
        return False
    has_bar_lines = text.count("|") > 1
    return has_bar_lines or not _LOOKS_LIKE_PATH.search(text.strip())


def _named_apart(melodies: list[Melody]) -> list[Melody]:
    """Rename melodies that share a name, since results are told apart by their query's name.

    Samples in memory are numbered from 0, as in a collection. Any other name gets "(2)", "(3)" and so on.
    """
    counts = Counter(melody.name for melody in melodies)
    taken = set(counts)
    seen: Counter[str] = Counter()
    named = []
    for melody in melodies:
        name = melody.name
        earlier = seen[name]
        seen[name] += 1
        if name == IN_MEMORY_NAME and counts[name] > 1:
            name = f"<samples {earlier}>"
        elif earlier:
            numbered = (f"{melody.name} ({number})" for number in count(earlier + 1))
            name = next(candidate for candidate in numbered if candidate not in taken)
            taken.add(name)
        named.append(melody if name == melody.name else replace(melody, name=name))
    return named
