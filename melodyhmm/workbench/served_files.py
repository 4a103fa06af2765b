"""The served collection's recordings at one time, and the ways in which a request may spell their names."""

import re
from functools import cached_property
from pathlib import Path

from melodyhmm.errors import Conflict, Unknown, printable
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording

_NOT_UTF_8 = re.compile("[\udc80-\udcff]")  # how Python carries the bytes of a name that are not UTF-8


def content_key(recording: Recording) -> str:
    """Name a recording by its bytes, so that it is known again after it has been renamed, and not after a change."""
    assert recording.known is not None
    return recording.known.digest.hex()


class ServedFiles:
    """A listing, with the ``root`` at which it was found: the collection's folder, or its only file."""

    def __init__(self, root: Path, listing: Listing) -> None:
        self.root = root
        self.listing = listing

    @cached_property
    def paths(self) -> list[Path]:
        """The recordings' paths, by which the folder of marks knows them."""
        return [Path(recording.name) for recording in self.listing.recordings]

    @cached_property
    def by_path(self) -> dict[Path, Recording]:
        return dict(zip(self.paths, self.listing.recordings, strict=True))

    def named(self, file: str) -> Recording:
        """Look a request's name up among the recordings', or raise ``Unknown``. Such a name is never opened."""
        if file in self.listing.by_name:
            return self.listing.by_name[file]
        alike = self._by_other_spelling.get(file, [])
        if len(alike) != 1:
            raise Unknown("the collection has no such file")
        return alike[0]

    def successor_of(self, earlier: Recording) -> Recording:
        """Find a recording of an earlier listing, under its name or a new one, or raise ``Conflict``."""
        namesake = self.listing.by_name.get(earlier.name)
        if namesake and content_key(namesake) == content_key(earlier):
            return namesake
        alike = [recording for recording in self.listing.recordings if content_key(recording) == content_key(earlier)]
        if len(alike) != 1:
            raise Conflict(f"{printable(earlier.name)} has gone or changed since; put it back, and try again")
        return alike[0]

    @cached_property
    def _by_other_spelling(self) -> dict[str, list[Recording]]:
        """Spell each name that is not UTF-8 as it arrives in a URL, and as the page writes it, with ``\\xe9``."""
        spellings: dict[str, list[Recording]] = {}
        for recording in self.listing.recordings:
            if _NOT_UTF_8.search(recording.name):
                raw = recording.name.encode("utf-8", "surrogateescape")
                replaced = {raw.decode("utf-8", "replace"), _NOT_UTF_8.sub("\ufffd", recording.name)}
                for spelling in (*replaced, raw.decode("utf-8", "backslashreplace")):
                    spellings.setdefault(spelling, []).append(recording)
        return spellings
