"""The parts of a collection with their notes, from which both discovery and relating start."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from melodyhmm.analysis.lines import notes_of
from melodyhmm.analysis.tuning import RELATING
from melodyhmm.errors import FileError
from melodyhmm.features.parts import Part
from melodyhmm.io.voices import Voice
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording


class Strand(NamedTuple):
    """A part, which is a recording or one track of a piece, with the notes of its leading voice."""

    recording: Recording
    part: Part
    notes: Voice

    @property
    def piece(self) -> tuple[Recording, int]:
        """The file, and the number of the tune in it. The tracks of one piece have the same."""
        return self.recording, self.part.origin.piece


def strands_of(listing: Listing, keep_repeats: bool = False) -> tuple[list[Strand], list[FileError]]:
    """Read the leading notes of every part in a collection. ``keep_repeats`` is as for ``notes_of``.

    Returns:
        The strands that have two notes or more, in order, and an error for each file that could not be read.
    """
    strands = []
    failed = []
    for recording in listing.recordings:
        try:
            strands += [Strand(recording, part, notes_of(part, keep_repeats)) for part in recording.parts()]
        except FileError as error:
            failed.append(FileError(recording.name, error.reason))
    return [strand for strand in strands if len(strand.notes.starts) > 1], failed


def tunes_of(listing: Listing) -> tuple[list[Strand], list[FileError]]:
    """Read one strand for each piece of a collection: the track that most likely has its tune.

    Returns:
        Those strands, in order, and an error for each file that could not be read.
    """
    strands, failed = strands_of(listing)
    tunes = [_tune_among(list(tracks)) for _, tracks in groupby(strands, lambda strand: strand.piece)]
    return tunes, failed


def _tune_among(tracks: list[Strand]) -> Strand:
    """Choose the track with the highest mean pitch, of those with a fair share of the busiest track's notes."""
    most = max(len(track.notes.starts) for track in tracks)
    busy = [track for track in tracks if len(track.notes.starts) >= RELATING.least_note_share * most]
    return max(busy, key=lambda track: np.mean(track.notes.pitches))
