"""Looking a file's features up in the index by its content, and putting newly extracted ones there.

The index is the folder in which features are cached. One file's features there are an *entry*, and its *place* is the
pack (a file of many entries) and the entry's number in it. A ``Known`` is a file's row in its collection's catalogue,
with its digest, its length, and whether it holds notes (``midi``) or audio.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from melodyhmm.errors import FileError
from melodyhmm.features.analyser import Analyser, Features, forerunner_of
from melodyhmm.features.note_tables import problems_in
from melodyhmm.io.audio import Source
from melodyhmm.io.pieces import format_of
from melodyhmm.io.samples import Samples
from melodyhmm.runtime.devices import Placement
from melodyhmm.store.catalogues import Known, content_key, signature_of
from melodyhmm.store.folder import NOTE_FEATURES, EntryPlace, Index
from melodyhmm.store.memo import Memo
from melodyhmm.store.packs import DamagedEntry, Entries

_REFUSALS = f"refused-{NOTE_FEATURES}"  # the kind of entry that says why a file of notes is over a limit
_QUICKLY_REFUSED_BYTES = 1 << 14  # up to this size, a file's refusal is not worth an entry


@dataclass(frozen=True)
class Maker:
    """What a collection's recordings share: how their features are made, and where they are kept.

    Attributes:
        analyser: Makes the features of audio.
        index: Keeps features on disk.
        placement: Chooses the device on which a worker runs the analyser.
        kinds: The index's names for the features of audio and of notes, so that ``kinds[midi]`` is a recording's.
        memo: Keeps in memory what searches derive from the features.
        older: The name of an earlier analyser's features, which stand in for missing ones of audio.
    """

    analyser: Analyser
    index: Index
    placement: Placement
    kinds: tuple[str, str]
    memo: Memo
    older: str | None = None

    @classmethod
    def of(cls, analyser: Analyser, index: Index, placement: Placement, memo: Memo | None = None) -> "Maker":
        """Build the ``Maker`` for an analyser's features. Without a ``memo``, nothing is kept in memory."""
        return cls(analyser, index, placement, (analyser.fingerprint, NOTE_FEATURES), memo or Memo())

    def accepting_older(self) -> "Maker":
        """Return a copy that also accepts features from the analyser that this one superseded, if there is one."""
        forerunner = forerunner_of(self.analyser)
        return replace(self, older=forerunner.fingerprint if forerunner else None)

    def find(self, known: Known, afresh: bool = False) -> EntryPlace | None:
        """Find a file's entry in the index. With ``afresh``, the index's folder is listed again first."""
        place = self.index.find(self.kinds[known.midi], known.digest, afresh)
        if place is None and self.older and not known.midi:
            return self.index.find(self.older, known.digest, afresh)
        return place


@dataclass
class PreparedFile:
    """What a worker has found out about one recording, and where the recording's features are.

    Attributes:
        known: The recording's row for the catalogue.
        place: The features' place in the index, if they are there.
        features: The features themselves, if they have been extracted and are not in the index.
        extracted: Whether the features had to be extracted.
        unsaved: Why the index could not keep the features, if it could not.
    """

    known: Known
    place: EntryPlace | None = None
    features: Features | None = None
    extracted: bool = False
    unsaved: str | None = None


def look_up(maker: Maker, source: Source, name: str, afresh: bool) -> PreparedFile | FileError:
    """Identify a recording by its content, and find its features in the index.

    Args:
        maker: Says which features are wanted, and from which index.
        source: The recording's file or samples.
        name: What errors call the recording.
        afresh: Whether to ignore the features that the index has.

    Returns:
        An error if the file cannot be read, or is known to be over a limit. If the features have yet to be extracted,
        the result has no ``place``, and its ``known`` has no length.
    """
    if isinstance(source, Samples):
        return PreparedFile(Known(signature=(0, 0, 0), digest=b"", midi=False, seconds=0.0))
    try:
        known = Known(signature_of(source), content_key(source), midi=bool(format_of(source)), seconds=0.0)
    except FileError as error:
        return error

    place = None if afresh else maker.find(known)
    if place:
        with suppress(DamagedEntry):
            return PreparedFile(_completed_from_entry(maker.index, known, place), place)
    if known.midi:
        reason = _earlier_refusal(maker.index, known.digest)
        if reason is not None:
            return FileError(name, reason)
    return PreparedFile(known)


def completed(known: Known, features: Features) -> Known:
    """Fill in a file's row from its features: its length, and why any of its tunes could not be read."""
    problems = problems_in(features) if known.midi else ()
    return known._replace(seconds=features["seconds"].item(), problems=problems)


def _completed_from_entry(index: Index, known: Known, place: EntryPlace) -> Known:
    """Complete a file's row from its entry in the index, of which only the small arrays are read."""
    path, entry = place
    pack = index.pack(path)
    # The array "about" has the titles of a file's tunes, and the problems with them.
    names = ("seconds", "about") if known.midi else ("seconds",)
    return completed(known, {name: pack.read(entry, name) for name in names})


def remember_refusal(index: Index, known: Known, reason: str) -> None:
    """Record in the index why a large file of notes was refused, if the ``reason`` is that it exceeds a size limit.

    A score may show that it is over a limit only when most of it has been read, which is too slow to do every time.
    """
    size, _, _ = known.signature
    if known.midi and size > _QUICKLY_REFUSED_BYTES and "the limit is" in reason:
        text = np.frombuffer(reason.encode(errors="replace"), np.uint8)
        with suppress(FileError):
            index.store(_REFUSALS, [Entries.of(known.digest, {"reason": text})])


def _earlier_refusal(index: Index, digest: bytes) -> str | None:
    """Return the reason that ``remember_refusal`` recorded for a content, if there is one."""
    place = index.contents(_REFUSALS).get(digest)
    if place is None:
        return None
    path, entry = place
    try:
        return index.pack(path).read(entry, "reason").tobytes().decode()
    except DamagedEntry:
        return None


def store_extracted(maker: Maker, batch: list[PreparedFile]) -> None:
    """Move newly extracted features into the index, and give each member of ``batch`` its ``place`` there."""
    for midi in (False, True):
        alike = [prepared for prepared in batch if prepared.known.midi == midi]
        if alike:
            _store_one_kind(maker.index, maker.kinds[midi], alike)


def _store_one_kind(index: Index, kind: str, batch: list[PreparedFile]) -> None:
    """Store features of one kind in the index, or else in its temporary folder. If both fail, they stay in memory.

    Each member of ``batch`` gets its ``place`` if a write succeeds, and the reason in ``unsaved`` if one fails.
    """
    entries = {}  # by digest, so that copies of one file share an entry
    for prepared in batch:
        digest = prepared.known.digest
        entries[digest] = Entries.of(digest, prepared.features or {})

    for in_spare in (False, True):
        try:
            places = index.store(kind, list(entries.values()), in_spare)
        except FileError as error:
            for prepared in batch:
                prepared.unsaved = prepared.unsaved or error.reason
            continue
        for prepared in batch:
            prepared.place = places[prepared.known.digest]
            prepared.features = None
        return
