"""A file of a collection, and its features: read from the index, or extracted when they are missing or damaged.

The index is the folder in which features are cached. One file's features there are an *entry*, and a *pack* is a file
of many entries. An entry's *place* is ``(path of its pack, its number in the pack)``.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Analyser, Features, Tracker
from melodyhmm.features.note_tables import NoteParts, note_table
from melodyhmm.features.parts import AudioPart, InMemory, Part
from melodyhmm.io.audio import Source, stream_audio
from melodyhmm.io.pieces import read_pieces
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track
from melodyhmm.io.samples import Samples
from melodyhmm.runtime.executors import until_cancelled
from melodyhmm.store.catalogues import Known, signature_of
from melodyhmm.store.folder import EntryPlace
from melodyhmm.store.maker import Maker, PreparedFile, completed, look_up, remember_refusal, store_extracted
from melodyhmm.store.merging import PACK_BYTES
from melodyhmm.store.packs import DamagedEntry, Entries

IN_MEMORY_NAME = "<samples>"
_RECORDINGS_ON_A_GPU = 256  # this many are analysed together, so that short ones fill the GPU's batches
_MOST_REPAIRS = 2  # the most times that one read repairs an entry before it gives up
_DAMAGED_AGAIN = "its entry in the index is damaged again and again"
_repair_lock = threading.Lock()


@dataclass(eq=False, slots=True)
class Recording:
    """One member of a collection: an audio file, a MIDI file or score, or samples in memory.

    Attributes:
        name: The path as the user gave it, or a name such as ``<samples>``.
        origin: The absolute path, so that any worker can open it, or the samples.
        maker: How the features are made, and where they are kept.
        known: The content key, kind and length, once they have been found out.
        place: The features' place in the index, if they are there.
        features: The features themselves, if they are kept in memory and not in the index.
    """

    name: str
    origin: str | Samples
    maker: Maker
    known: Known | None = None
    place: EntryPlace | None = None
    features: Features | None = field(default=None, repr=False)

    @property
    def source(self) -> Source:
        """The file or the samples, as ``stream_audio`` takes them."""
        return Path(self.origin) if isinstance(self.origin, str) else self.origin

    @property
    def analyser(self) -> Analyser:
        return self.maker.analyser

    @property
    def midi(self) -> bool:
        """Whether the recording is known to hold notes, as MIDI or as a score."""
        return self.known is not None and self.known.midi

    @property
    def seconds(self) -> float:
        """The length, or 0 while it is unknown."""
        return self.known.seconds if self.known else 0.0

    @property
    def has_older_features(self) -> bool:
        """Whether the recording's features were made by an earlier release's analyser."""
        if not self.maker.older or not self.place:
            return False
        pack_path, _ = self.place
        return self.maker.older in pack_path  # a pack's folder is named after its kind of features

    def prepare(self, afresh: bool = False) -> "Recording":
        """Find or extract the features, and give this recording back. Raise ``FileError`` if the file cannot be used.

        With ``afresh``, the features are extracted even if the index has them.
        """
        (outcome,) = prepare_batch([self], afresh=afresh)
        if isinstance(outcome, FileError):
            raise outcome
        self.adopt(outcome)
        return self

    def adopt(self, prepared: PreparedFile) -> None:
        """Take over what ``prepare_batch`` has found out about this recording, perhaps in another process."""
        self.known = prepared.known
        # Other threads may be reading, so the features come before the place goes.
        self.features = prepared.features
        self.place = prepared.place

    def parts(self) -> Sequence[Part]:
        """Return the parts that a model searches separately: the whole of an audio file, or each track of notes."""
        if self.midi:
            return NoteParts(*note_tables([self]))
        store = _RepairingStore(self) if self.features is None else InMemory(self.features)
        return [AudioPart(store, self.seconds, self.analyser.frame_seconds, dynamics=has_dynamics(self))]

    def repair(self, damaged: EntryPlace | None) -> None:
        """Get the features back after a read at the place ``damaged`` has failed.

        The entry may only have moved, because packs were merged or another process wrote it anew. Then its new place is
        taken. Otherwise the features are extracted again.
        """
        assert self.known is not None
        with _repair_lock:
            if self.place != damaged:  # another thread has repaired it
                return
            moved = self.maker.find(self.known, afresh=True)
            if moved in (None, damaged):
                self.prepare(afresh=True)
            else:
                self.place = moved


def prepare_batch(
    recordings: Sequence[Recording], cores: int = 1, afresh: bool = False
) -> list[PreparedFile | FileError]:
    """Find or extract the features of each recording, and put the new ones into the index together.

    Args:
        recordings: Recordings of one ``maker``. They are not changed.
        cores: The number of threads that the analyser may use.
        afresh: Whether to extract features even if the index has them.

    Returns:
        For each recording, where its features are, or why it cannot be used.
    """
    maker = recordings[0].maker
    group_size = _RECORDINGS_ON_A_GPU if maker.placement.here().type == "cuda" else 1
    outcomes = []
    unstored = []
    unstored_bytes = 0
    for first in until_cancelled(range(0, len(recordings), group_size)):
        for outcome in _prepare_group(recordings[first : first + group_size], cores, afresh):
            outcomes.append(outcome)
            # Samples in memory have no digest, and stay out of the index.
            if isinstance(outcome, PreparedFile) and outcome.features is not None and outcome.known.digest:
                unstored.append(outcome)
                unstored_bytes += sum(rows.nbytes for rows in outcome.features.values())
        if unstored_bytes > PACK_BYTES:
            store_extracted(maker, unstored)
            unstored = []
            unstored_bytes = 0
    store_extracted(maker, unstored)
    return outcomes


def _prepare_group(recordings: Sequence[Recording], cores: int, afresh: bool) -> list[PreparedFile | FileError]:
    """Look each recording up in the index, and extract the features of the missing ones together, into memory."""
    maker = recordings[0].maker
    outcomes = [look_up(recording.maker, recording.source, recording.name, afresh) for recording in recordings]
    missing = {
        number: outcome.known
        for number, outcome in enumerate(outcomes)
        if isinstance(outcome, PreparedFile) and not outcome.place
    }
    if not missing:
        return outcomes

    def extract_on(device: torch.device, sources: list[tuple[Source, bool]]) -> list[Features | FileError]:
        return extract(sources, maker.analyser, device, cores)

    sources = [(recordings[number].source, known.midi) for number, known in missing.items()]
    extracted = maker.placement.run(extract_on, sources)
    for (number, known), features in zip(missing.items(), extracted, strict=True):
        if isinstance(features, FileError):
            remember_refusal(maker.index, known, features.reason)
            outcomes[number] = features
            continue
        try:
            _require_unchanged(recordings[number], known)
            outcomes[number] = PreparedFile(completed(known, features), features=features, extracted=True)
        except FileError as error:
            outcomes[number] = error
    return outcomes


def _require_unchanged(recording: Recording, known: Known) -> None:
    """Raise ``FileError`` if a file has changed since its digest was taken, as its features may not match that."""
    if isinstance(recording.origin, str) and signature_of(recording.origin) != known.signature:
        raise FileError(recording.name, "it changed while it was being read")


def extract(
    sources: Sequence[tuple[Source, bool]], analyser: Analyser, device: torch.device, cores: int
) -> list[Features | FileError]:
    """Compute the features of each source, or say why it cannot be used.

    Args:
        sources: Each file or samples, with whether it holds notes.
        analyser: Analyses all the sources of audio together.
        device: Where the analyser runs.
        cores: The number of threads that the analyser may use.
    """
    streams = [until_cancelled(stream_audio(source, analyser.sample_rate)) for source, midi in sources if not midi]
    analysed = iter(analyser.run_many(streams, device, cores) if streams else ())
    results: list[Features | FileError] = []
    for source, midi in sources:
        try:
            if midi and isinstance(source, Path):
                results.append(note_table(read_pieces(source)))
            else:
                results.append(_with_given_pitch(source, next(analysed), analyser))
        except FileError as error:
            results.append(error)
    return results


def _with_given_pitch(source: Source, analysed: Features | FileError, analyser: Analyser) -> Features | FileError:
    """For a pitch track, replace the estimated pitch among its features with the exact pitch from its file.

    A pitch track is analysed as a synthesised tone, as if it were audio. Any other result is returned unchanged.
    """
    if isinstance(analysed, FileError) or "pitch" not in analysed:
        return analysed
    if not isinstance(source, Path) or not is_pitch_track(source):
        return analysed
    times = np.arange(len(analysed["pitch"])) * analyser.frame_seconds
    pitch = read_pitch_track(source).at(times).astype(np.float32)
    return analysed | {"pitch": pitch}


def has_dynamics(recording: Recording) -> bool:
    """Check whether a recording is real audio, and so has a loudness of its own."""
    return not (recording.midi or is_pitch_track(recording.name))


def note_tables(recordings: Sequence[Recording]) -> tuple[Features, dict[str, NDArray]]:
    """Read the tables of many MIDI files and scores, as ``NoteParts`` takes them.

    Returns:
        Each table, with the rows of all the files end to end, and for each table the files' numbers of rows.
    """
    batches = []
    for _, neighbours in groupby(recordings, _pack_path_of):
        batches.extend(_read_entries(list(neighbours)))
    entries = Entries.joined(batches)
    return entries.arrays, entries.counts


def _pack_path_of(recording: Recording) -> str | None:
    place = recording.place
    return place[0] if place else None


def _read_entries(neighbours: list[Recording], repairs_left: int = _MOST_REPAIRS) -> list[Entries]:
    """Read all the features of some recordings, and repair any entry that is damaged.

    Args:
        neighbours: Recordings whose entries lie in one pack, or whose features are all in memory.
        repairs_left: How many more times a single recording may be repaired before ``FileError`` is raised.

    Returns:
        Batches of entries that, end to end, have the recordings in order.
    """
    first = neighbours[0]
    place = first.place
    if place is None:
        return [Entries.of(b"", recording.features or {}) for recording in neighbours]
    pack_path, _ = place
    try:
        pack = first.maker.index.pack(pack_path)
        return [pack.take([recording.place[1] for recording in neighbours if recording.place])]
    except DamagedEntry:
        if len(neighbours) > 1:  # one by one, so that only the damaged entries are repaired
            return [batch for recording in neighbours for batch in _read_entries([recording])]
        if not repairs_left:
            raise FileError(first.name, _DAMAGED_AGAIN) from None
        first.repair(place)
        return _read_entries(neighbours, repairs_left - 1)


class _RepairingStore:
    """The ``FeatureStore`` of an indexed recording. It follows an entry that moves, and repairs one that is damaged."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._names: frozenset[str] = frozenset()

    def has(self, name: str) -> bool:
        """Check whether the entry has the feature called ``name``."""
        if not self._names:
            self.read("seconds")  # every entry has this, and any read learns the names
        return name in self._names

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        """Copy out the rows ``[first:last]`` of a feature."""
        return self.peek(name, first, last).copy()

    def peek(self, name: str, first: int, last: int | None) -> NDArray:
        """Return the rows ``[first:last]`` of a feature as a view, which must be neither changed nor kept."""
        recording = self._recording
        if name == "pitch" and not isinstance(recording.analyser, Tracker) and not self.has(name):
            raise FileError(recording.name, "this needs a pitch curve, which the model lacks; choose another model=")
        for _ in range(_MOST_REPAIRS + 1):
            place = recording.place
            if place is None:  # the index could not keep a repair
                features = recording.features or {}
                self._names = frozenset(features)
                return features[name][first:last]
            pack_path, entry = place
            try:
                pack = recording.maker.index.pack(pack_path)
                self._names = pack.names
                return pack.read(entry, name, first, last)
            except DamagedEntry:
                recording.repair(place)
        raise FileError(recording.name, _DAMAGED_AGAIN)
