"""Measure recordings: the tuning and the scale of each, or how the pitch moves in each note or labelled segment."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from melodyhmm.analysis.contours import movement_of
from melodyhmm.analysis.scales import degrees_of, histogram_of, tonic_of
from melodyhmm.errors import InputError, suggestion
from melodyhmm.features.notes.tuning import tuning_of
from melodyhmm.io.files import PathLike, expand
from melodyhmm.io.labels.finding import find_labels
from melodyhmm.io.labels.label import stretches
from melodyhmm.io.labels.notes import pitch_in
from melodyhmm.io.typed import name_pitch
from melodyhmm.io.voices import end_to_end
from melodyhmm.output.notes import Contours, Scales
from melodyhmm.results.findings import PitchCurve, Provenance
from melodyhmm.results.notes import Contour, Scale
from melodyhmm.store.listing import Listing
from melodyhmm.store.recordings import Recording
from melodyhmm.store.workspace import Workspace
from melodyhmm.tasks.transcribe import HeardRecording, NoteSettings, hear_all, recordings_with_sound, whole_curve

_UNITS = ("recording", "note", "label")
_EDGE_SECONDS = 0.03  # at each end of a note, where the tracker still hears its neighbour
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MeasureSettings:
    """What is measured.

    Attributes:
        per: One of ``_UNITS``, each of which gets a row.
        tonic: For recordings, a note's name or a MIDI number near the degree from which cents count.
        labels: For labels, their folder, if they do not lie beside the recordings.
        tier: Their tier, in files that have several.
    """

    per: str = "recording"
    tonic: str | float | None = None
    labels: PathLike | None = None
    tier: int | str | None = None

    def __post_init__(self) -> None:
        if self.per not in _UNITS:
            raise InputError(f"per cannot be {self.per!r}{suggestion(str(self.per), _UNITS, list_all=True)}")
        if self.per != "label" and (self.labels is not None or self.tier is not None):
            raise InputError("labels= and tier= say which segments to measure, so give per=label too")
        if self.per != "recording" and self.tonic is not None:
            raise InputError("tonic= is for a recording's scale, so leave out per=")
        self.tonic_pitch()  # a bad one must be refused before any indexing

    def tonic_pitch(self) -> float | None:
        """Read ``tonic`` as a MIDI number."""
        try:
            return None if self.tonic is None else pitch_in(str(self.tonic))
        except InputError as error:
            raise InputError(f"tonic: {error}") from None


def measure(
    listing: Listing, wanted: MeasureSettings, settings: NoteSettings, workspace: Workspace
) -> Scales | Contours:
    """Measure the recordings of a listing."""
    if wanted.per == "label":
        return _of_labels(listing, wanted)
    if settings.weights:  # measures are of what sounded, however a teacher writes it
        settings = replace(settings, weights=settings.weights._replace(transposition=0.0))
    heard, skipped = hear_all(listing, settings, workspace)
    with_notes = [each for each in heard if len(each.notes.probabilities)]
    if wanted.per == "note":
        return Contours([contour for each in with_notes for contour in _of_notes(each)], skipped)
    return Scales(_scales(with_notes, wanted.tonic_pitch()), skipped)


def _scales(heard: list[HeardRecording], named_tonic: float | None) -> Iterator[Scale]:
    """Yield each recording's scale, and then, if there are several, that of them all with their tonics together."""
    from_tonics = []
    all_seconds: Counter[int] = Counter()
    for recording, (voice, _), curve in heard:
        tonic = tonic_of(voice, named_tonic)
        from_tonics.append(voice._replace(pitches=voice.pitches - tonic))
        histogram = histogram_of(curve.pitch - tonic, curve.step)
        all_seconds.update(histogram)
        tuning = tuning_of(voice)
        a4 = round(440 * 2 ** (tuning / 12), 1)
        yield Scale(recording.name, round(100 * tuning), a4, round(tonic, 2), degrees_of(from_tonics[-1]), histogram)
    if len(heard) > 1:
        together = end_to_end(from_tonics)
        histogram = {cents: round(all_seconds[cents], 3) for cents in sorted(all_seconds)}
        yield Scale(None, None, None, None, degrees_of(together), histogram)


def _of_notes(heard: HeardRecording) -> Iterator[Contour]:
    starts, ends, pitches = (column.tolist() for column in heard.notes.voice)
    names = [name_pitch(pitch) for pitch in pitches]
    return _contours(heard.recording, heard.curve, zip(starts, ends, names, strict=True), _EDGE_SECONDS)


def _of_labels(listing: Listing, wanted: MeasureSettings) -> Contours:
    """Measure the labelled segments of each recording, or raise ``InputError`` if no recording has any."""
    recordings, written = recordings_with_sound(listing)
    by_path = {recording.source: recording for recording in recordings if isinstance(recording.source, Path)}
    folder = None if wanted.labels is None else expand(wanted.labels)
    tier = None if wanted.tier is None else str(wanted.tier)
    files = find_labels(_root_of(listing), list(by_path), folder, tier)
    if not files:
        raise InputError("per=label: no recording has labels; put them beside the recordings, or give labels=FOLDER")
    contours = Contours((), [*listing.skipped, *written])
    for path, file in files.items():
        segments = sorted((label.start, label.end, label.text) for label in stretches(file.labels))
        contours += _contours(by_path[path], whole_curve(by_path[path]), segments, edge_seconds=0.0)
    if len(files) < len(recordings):
        logger.warning("%d of the %d recordings have no labels", len(recordings) - len(files), len(recordings))
    return contours


def _root_of(listing: Listing) -> Path:
    """Find the absolute path of the one folder or file that a listing was made of, or raise ``InputError``."""
    first = listing.recordings[0]
    if not listing.roots and len(listing.recordings) == 1 and isinstance(first.source, Path):
        return first.source
    is_one_folder = len(listing.roots) == 1 and all(name.startswith(listing.roots[0]) for name in listing.by_name)
    if is_one_folder and isinstance(first.source, Path):
        depth = len(Path(listing.inside(first.name)).parts)
        return first.source.parents[depth - 1]
    raise InputError("per=label needs a collection that is one file or one folder, in which labels can be found")


def _contours(
    recording: Recording, curve: PitchCurve, segments: Iterable[tuple[float, float, str]], edge_seconds: float
) -> Iterator[Contour]:
    """Measure each start, end and label, without ``edge_seconds`` at either end if it is long enough to spare them."""
    provenance = Provenance(recording.source)
    for start, end, label in segments:
        edge = min(edge_seconds, (end - start) / 6)
        frames = slice(math.ceil((start + edge) / curve.step), math.floor((end - edge) / curve.step) + 1)
        movement = movement_of(curve.pitch[frames], curve.step)
        yield Contour(recording.name, round(start, 3), round(end, 3), label, *movement, _provenance=provenance)
