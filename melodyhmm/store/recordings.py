"""A file of a collection, and its features: read from the index, or extracted and put there."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Analyser, Features, Tracker
from melodyhmm.features.note_tables import NoteParts, note_table, problems_in
from melodyhmm.features.parts import AudioPart, InMemory, Part
from melodyhmm.io.audio import Samples, Source, stream_audio
from melodyhmm.io.pieces import format_of, read_pieces
from melodyhmm.io.pitch_tracks import is_pitch_track, read_pitch_track
from melodyhmm.runtime.devices import Placement
from melodyhmm.runtime.executors import until_cancelled
from melodyhmm.store.catalogues import Known, content_key, signature_of
from melodyhmm.store.folder import NOTE_FEATURES, Index, Place
from melodyhmm.store.memo import Memo
from melodyhmm.store.packs import DamagedEntry, Entries
from melodyhmm.store.upkeep import PACK_BYTES

IN_MEMORY_NAME = "<samples>"
_RECORDINGS_ON_A_GPU = 256  # at a time
_REFUSALS, _WORTH_REFUSING_ONCE = f"refused-{NOTE_FEATURES}", 1 << 14  # bytes
_repairs = threading.Lock()


def extract(
    sources: Sequence[tuple[Source, bool]], analyser: Analyser, device: torch.device, cores: int
) -> list[Features | FileError]:
    """Each source comes with whether it holds notes. The others are analysed together."""
    streams = [until_cancelled(stream_audio(source, analyser.sample_rate)) for source, midi in sources if not midi]
    heard = iter(analyser.run_many(streams, device, cores) if streams else ())
    return [
        _notes_of(source) if midi and isinstance(source, Path) else _with_given_pitch(source, next(heard), analyser)
        for source, midi in sources
    ]


def _with_given_pitch(source: Source, heard: Features | FileError, analyser: Analyser) -> Features | FileError:
    """A pitch track's other features are those of its tone, but its pitch is kept exactly."""
    if (
        isinstance(heard, FileError)
        or "pitch" not in heard
        or not (isinstance(source, Path) and is_pitch_track(source))
    ):
        return heard
    try:
        times = np.arange(len(heard["pitch"])) * analyser.frame_seconds
        return heard | {"pitch": read_pitch_track(source).at(times).astype(np.float32)}
    except FileError as error:
        return error


def _notes_of(path: Path) -> Features | FileError:
    try:
        return note_table(read_pieces(path))
    except FileError as error:
        return error


@dataclass(frozen=True)
class Maker:
    """What a collection's recordings share.

    ``kinds`` names the features of audio, and of notes. Those of the ``older`` kind stand in for missing ones of audio.
    """

    analyser: Analyser
    index: Index
    placement: Placement
    kinds: tuple[str, str]
    memo: Memo
    older: str | None = None

    @classmethod
    def of(cls, analyser: Analyser, index: Index, placement: Placement, memo: Memo | None = None) -> "Maker":
        return cls(analyser, index, placement, (analyser.fingerprint, NOTE_FEATURES), memo or Memo())

    def accepting_older(self) -> "Maker":
        forerunner = self.analyser._forerunner
        return replace(self, older=forerunner.fingerprint if forerunner else None)

    def find(self, known: Known, afresh: bool = False) -> Place | None:
        place = self.index.find(self.kinds[known.midi], known.digest, afresh)
        return self.index.find(self.older, known.digest, afresh) if self.older and not (place or known.midi) else place


@dataclass
class Prepared:
    """A recording's features are at a ``place`` in the index, or else in memory."""

    known: Known
    place: Place | None = None
    features: Features | None = None
    extracted: bool = False
    unsaved: str | None = None  # why the index could not keep them


@dataclass(eq=False, slots=True)
class Recording:
    """``name`` is the path as the user gave it. A file's ``origin`` is absolute, so that any worker can open it."""

    name: str
    origin: str | Samples
    maker: Maker
    known: Known | None = None
    place: Place | None = None
    features: Features | None = field(default=None, repr=False)

    @property
    def source(self) -> Source:
        return Path(self.origin) if isinstance(self.origin, str) else self.origin

    @property
    def analyser(self) -> Analyser:
        return self.maker.analyser

    @property
    def midi(self) -> bool:
        return self.known is not None and self.known.midi

    @property
    def seconds(self) -> float:
        return self.known.seconds if self.known else 0.0

    @property
    def has_older_features(self) -> bool:
        older = self.maker.older
        return bool(older and self.place and older in self.place[0])

    def prepare(self, afresh: bool = False) -> "Recording":
        """Make sure that the features exist. Raises ``FileError`` if the file cannot be used."""
        if isinstance(outcome := prepare_batch([self], afresh=afresh)[0], FileError):
            raise outcome
        # Other threads may be reading, so the features come before the place goes.
        self.known, self.features, self.place = outcome.known, outcome.features, outcome.place
        return self

    def parts(self) -> Sequence[Part]:
        if self.midi:
            return note_parts([self])
        store = _RepairingStore(self) if self.features is None else InMemory(self.features)
        return [AudioPart(store, self.seconds, self.analyser.frame_seconds)]

    def repair(self, damaged: Place | None) -> None:
        """Find the entry where a merge or another process has put it, or else extract it again."""
        assert self.known is not None
        with _repairs:
            if self.place == damaged:
                moved = self.maker.find(self.known, afresh=True)
                if moved in (None, damaged):
                    self.prepare(afresh=True)
                else:
                    self.place = moved


def prepare_batch(recordings: Sequence[Recording], cores: int = 1, afresh: bool = False) -> list[Prepared | FileError]:
    """Find or extract each one's features. The new ones go into the index together."""
    maker, outcomes = recordings[0].maker, list[Prepared | FileError]()
    unstored, size = list[Prepared](), 0
    group_size = _RECORDINGS_ON_A_GPU if maker.placement.here().type == "cuda" else 1
    for at in until_cancelled(range(0, len(recordings), group_size)):
        outcomes += (group := _prepare(recordings[at : at + group_size], cores, afresh))
        new = [
            outcome for outcome in group if isinstance(outcome, Prepared) and outcome.extracted and outcome.known.digest
        ]
        unstored += new
        if (
            size := size + sum(rows.nbytes for outcome in new for rows in (outcome.features or {}).values())
        ) > PACK_BYTES:
            _store(maker, unstored)
            unstored, size = [], 0
    _store(maker, unstored)
    return outcomes


def _prepare(recordings: Sequence[Recording], cores: int, afresh: bool) -> list[Prepared | FileError]:
    outcomes, maker = [_look_up(recording, afresh) for recording in recordings], recordings[0].maker
    missing = {
        at: outcome for at, outcome in enumerate(outcomes) if isinstance(outcome, Prepared) and not outcome.place
    }
    sources = [(recordings[at].source, outcome.known.midi) for at, outcome in missing.items()]
    found = (
        maker.placement.run(lambda device, unread: extract(unread, maker.analyser, device, cores), sources)
        if sources
        else []
    )
    for (at, prepared), features in zip(missing.items(), found, strict=True):
        try:
            if isinstance(features, FileError):
                if prepared.known.midi and prepared.known.signature[0] > _WORTH_REFUSING_ONCE:
                    _remember_refusal(maker.index, prepared.known.digest, features.reason)
                raise features
            if isinstance(path := recordings[at].origin, str) and signature_of(path) != prepared.known.signature:
                raise FileError(recordings[at].name, "it changed while it was being read")
            outcomes[at] = Prepared(_completed(prepared.known, features), None, features, extracted=True)
        except FileError as error:
            outcomes[at] = error
    return outcomes


def _look_up(recording: Recording, afresh: bool) -> Prepared | FileError:
    """If the index lacks the content, the result has no ``place`` and no length."""
    if isinstance(source := recording.source, Samples):
        return Prepared(Known((0, 0, 0), b"", False, 0.0))
    try:
        known, maker = Known(signature_of(source), content_key(source), bool(format_of(source)), 0.0), recording.maker
    except FileError as error:
        return error
    if not afresh and (place := maker.find(known)):
        with suppress(DamagedEntry):
            pack, names = maker.index.pack(place[0]), ("seconds", "about") if known.midi else ("seconds",)
            return Prepared(_completed(known, {name: pack.read(place[1], name) for name in names}), place)
    if known.midi and (place := maker.index.contents(_REFUSALS).get(known.digest)):
        with suppress(DamagedEntry):
            return FileError(recording.name, maker.index.pack(place[0]).read(place[1], "reason").tobytes().decode())
    return Prepared(known)


def _remember_refusal(index: Index, digest: bytes, reason: str) -> None:
    """A score may show that it is over a limit only when most of it has been read."""
    if "the limit is" in reason:
        with suppress(FileError):
            index.store(
                _REFUSALS, [Entries.of(digest, {"reason": np.frombuffer(reason.encode(errors="replace"), np.uint8)})]
            )


def _completed(known: Known, features: Features) -> Known:
    return known._replace(seconds=features["seconds"].item(), problems=problems_in(features) if known.midi else ())


def _store(maker: Maker, batch: list[Prepared]) -> None:
    for midi in {prepared.known.midi for prepared in batch}:
        alike = [prepared for prepared in batch if prepared.known.midi == midi]
        entries = {
            prepared.known.digest: Entries.of(prepared.known.digest, prepared.features or {}) for prepared in alike
        }
        for in_spare in (False, True):
            try:
                places = maker.index.store(maker.kinds[midi], list(entries.values()), in_spare)
            except FileError as error:
                for prepared in alike:
                    prepared.unsaved = prepared.unsaved or error.reason
            else:
                for prepared in alike:
                    prepared.place, prepared.features = places[prepared.known.digest], None
                break


def note_parts(recordings: Sequence[Recording]) -> NoteParts:
    """The parts of MIDI files and scores."""
    return NoteParts(*note_tables(recordings))


def note_tables(recordings: Sequence[Recording]) -> tuple[Features, dict[str, NDArray]]:
    """As ``NoteParts`` takes them. Neighbours in a pack are read together."""
    runs = groupby(recordings, lambda recording: recording.place and recording.place[0])
    return Entries.joined([batch for _, run in runs for batch in _whole_entries(list(run))])[1:]


def _whole_entries(run: list[Recording], repairs: int = 2) -> list[Entries]:
    if (place := run[0].place) is None:
        return [Entries.of(b"", recording.features or {}) for recording in run]
    try:
        return [run[0].maker.index.pack(place[0]).take([recording.place[1] for recording in run if recording.place])]
    except DamagedEntry:
        if len(run) > 1:
            return [batch for recording in run for batch in _whole_entries([recording])]
        if not repairs:
            raise FileError(run[0].name, "its entry in the index is damaged again and again") from None
        run[0].repair(place)
        return _whole_entries(run, repairs - 1)


class _RepairingStore:
    """Reads a recording's entry, wherever it has moved, and extracts it again if it is damaged."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._names = recording, frozenset[str]()

    def has(self, name: str) -> bool:
        if not self._names:
            self.read("seconds")
        return name in self._names

    def read(self, name: str, first: int = 0, last: int | None = None) -> NDArray:
        return self.peek(name, first, last).copy()

    def peek(self, name: str, first: int, last: int | None) -> NDArray:
        recording = self._recording
        if name == "pitch" and not isinstance(recording.analyser, Tracker) and not self.has(name):
            raise FileError(recording.name, "this needs a pitch curve, which the model lacks; choose another model=")
        for _ in range(3):
            if (place := recording.place) is None:
                self._names = frozenset(features := recording.features or {})
                return features[name][first:last]
            try:
                self._names = (pack := recording.maker.index.pack(place[0])).names
                return pack.read(place[1], name, first, last)
            except DamagedEntry:
                recording.repair(place)
        raise FileError(recording.name, "its entry in the index is damaged again and again")
