"""A file of a collection, and its features: read from the index, or extracted and put there."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.frontend.analyser import Analyser, Features
from melodyhmm.frontend.note_tables import note_parts, note_table, problems_in
from melodyhmm.frontend.parts import AudioPart, FeatureStore, InMemory, Part
from melodyhmm.io.audio import Samples, Source, stream_audio
from melodyhmm.io.pieces import format_of, read_pieces
from melodyhmm.retrieval.executors import until_cancelled
from melodyhmm.retrieval.index.entries import DamagedEntry, Entry, write_entry
from melodyhmm.retrieval.index.folder import MIDI_FEATURES, Index, Known, Signature, digest_of, signature_of

IN_MEMORY_NAME = "<samples>"


def extract(source: Source, midi: bool, analyser: Analyser, device: torch.device, cores: int) -> Features:
    if midi and isinstance(source, Path):
        return note_table(read_pieces(source))
    return analyser.run(until_cancelled(stream_audio(source, analyser.sample_rate)), device, cores)


def _known(signature: Signature, digest: str, midi: bool, store: FeatureStore) -> Known:
    return Known(signature, digest, midi, store.read("seconds").item(), problems_in(store))


@dataclass(eq=False)
class Recording:
    """``name`` is the path as the user gave it. A file's ``source`` is absolute, so that any worker can open it."""

    name: str
    source: Source
    analyser: Analyser
    index: Index
    device: torch.device
    known: Known | None = None
    extracted: bool = False
    unsaved: str | None = None  # why the index could not keep it
    _features: Features | None = field(default=None, repr=False)
    _midi_parts: list[Part] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_midi_parts": None}

    @property
    def midi(self) -> bool:
        return self.known is not None and self.known.midi

    @property
    def seconds(self) -> float:
        return self.known.seconds if self.known else 0.0

    @property
    def problems(self) -> tuple[str, ...]:
        return self.known.problems if self.known else ()

    def is_current(self) -> bool:
        """Whether the catalogue's row still describes the file, and its entry is there."""
        with suppress(FileError, OSError):
            if isinstance(self.source, Path) and self.known and self.known.signature == signature_of(self.source):
                return self._paths(self.known.digest, self.known.midi)[0].is_file()
        return False

    def prepare(self, afresh: bool = False, cores: int = 1) -> "Recording":
        """Make sure that the features exist. Raises ``FileError`` if the file cannot be used."""
        if isinstance(self.source, Samples):
            self._features, self.extracted = extract(self.source, False, self.analyser, self.device, cores), True
            self.known = Known((0, 0, 0), "", False, self._features["seconds"].item())
            return self
        signature, midi, digest = signature_of(self.source), bool(format_of(self.source)), digest_of(self.source)
        if not afresh:
            with suppress(DamagedEntry):
                self.known = _known(signature, digest, midi, self._open(digest, midi))
                return self
        features = extract(self.source, midi, self.analyser, self.device, cores)
        if signature_of(self.source) != signature:
            raise FileError(self.name, "it changed while it was being read")
        self.known, self.extracted = _known(signature, digest, midi, InMemory(features)), True
        for path in self._paths(digest, midi):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_entry(path, features)
                return self
            except (OSError, FileError) as error:
                self.unsaved = error.reason if isinstance(error, FileError) else f"cannot be written: {error.strerror}"
        self._features = features
        return self

    def parts(self) -> list[Part]:
        if self._midi_parts is None:
            store = _RepairingStore(self) if self._features is None else InMemory(self._features)
            if not self.midi:
                return [AudioPart(store, self.seconds, self.analyser.frame_seconds)]
            self._midi_parts = note_parts(store)
        return self._midi_parts

    def _paths(self, digest: str, midi: bool) -> tuple[Path, Path]:
        return self.index.entry_paths(MIDI_FEATURES if midi else self.analyser.fingerprint, digest)

    def _open(self, digest: str, midi: bool) -> Entry:
        kept, spare = self._paths(digest, midi)
        return Entry(spare if spare.exists() else kept)


class _RepairingStore:
    """Reads a recording's entry, and extracts it again if it turns out to be damaged."""

    _repairs = threading.Lock()

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._entry: Entry | InMemory | None = None

    def has(self, name: str) -> bool:
        if self._entry is None:
            self.read("seconds")
        return bool(self._entry and self._entry.has(name))

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        try:
            self._entry = self._entry or self._opened()
            return self._entry.read(name, first, last)
        except DamagedEntry:
            with self._repairs:
                self._recording.prepare(afresh=True)
            self._entry = self._opened()
            return self._entry.read(name, first, last)

    def _opened(self) -> Entry | InMemory:
        recording = self._recording
        assert recording.known is not None
        if recording._features is not None:
            return InMemory(recording._features)
        return recording._open(recording.known.digest, recording.known.midi)
