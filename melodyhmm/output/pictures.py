"""Pictures of hits. They use matplotlib's objects and not pyplot, so they need no screen and are safe in threads.

*Salience* is the strength of each pitch in each frame. It is the background of a hit's picture.
"""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from melodyhmm.features import bands
from melodyhmm.features.bands import FULL_SALIENCE
from melodyhmm.features.note_tables import NoteParts, note_table
from melodyhmm.features.salience import LEAD, unpack
from melodyhmm.features.trackers.voices.tracker import RealVoicesSalience
from melodyhmm.io.pieces import Contents, Piece, read_piece
from melodyhmm.io.typed import name_pitch
from melodyhmm.io.voices import Voice, voice_of
from melodyhmm.melody import Melody
from melodyhmm.output.curves import WIDEST_DRAWN_STEP, colour
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.performance import in_query_terms
from melodyhmm.results.findings import provenance_of
from melodyhmm.results.hit import PlainHit

MARGIN_SECONDS = 0.75  # how much a hit's picture shows before it and after it
SIZE_INCHES = (8.0, 2.2)
OVERLAY_INCHES = (8.0, 3.0)
_MOST_IN_A_LEGEND = 10  # with more hits than this, the legend is left out
_OTHER_TRACKS_DIMMED = 3  # the salience of the tracks that a hit is not in is divided by this


def _salience(hit: PlainHit, samples: NDArray | None) -> NDArray:
    """Compute the pitch salience around a hit, ``[frames, bands]``, with a margin as far as the file has one.

    For audio it is the channel of the salience in which the hit was found, computed from ``samples`` or else from the
    file. For written notes it is drawn from the notes.
    """
    provenance = provenance_of(hit)
    if hit.track is not None and isinstance(provenance.source, Path):
        return _salience_of_notes(hit, read_piece(provenance.source, provenance.piece))
    if samples is None:
        samples = excerpts([hit], bands.SAMPLE_RATE, MARGIN_SECONDS)[0]
    features = RealVoicesSalience(hold=0).run([samples])
    return unpack(features["views"], provenance.channel)


def _salience_of_notes(hit: PlainHit, piece: Piece) -> NDArray:
    """Draw a piece's tracks around a hit as salience, with the hit's own track the brightest."""
    first = round(max(0, hit.start - MARGIN_SECONDS) / bands.FRAME_SECONDS)
    last = round(max(0, hit.end + MARGIN_SECONDS) / bands.FRAME_SECONDS)
    layers = []
    for part in NoteParts(note_table(Contents([piece], []))):
        layer = part.channel(LEAD, first, last)
        layers.append(layer if part.track == hit.track else layer // _OTHER_TRACKS_DIMMED)
    return np.max(layers, 0)


def plot_hit(hit: PlainHit, axes: Axes | None = None, samples: NDArray | None = None) -> Axes:
    """Draw the pitch salience around a hit, with a box for each of its notes.

    A caller that has the hit's ``samples``, at ``bands.SAMPLE_RATE`` and with ``MARGIN_SECONDS``, spares a decoding.
    """
    axes = axes or _new_axes(SIZE_INCHES)
    salience = _salience(hit, samples)
    start = max(0.0, hit.start - MARGIN_SECONDS)
    low = bands.LOWEST_WIDE_PITCH - 0.5 / bands.BANDS_PER_SEMITONE
    high = low + bands.WIDE_BANDS / bands.BANDS_PER_SEMITONE
    extent = (start, start + len(salience) * bands.FRAME_SECONDS, low, high)
    axes.imshow(
        salience.T,
        cmap="Blues",
        vmin=0.2 * FULL_SALIENCE,
        vmax=1.1 * FULL_SALIENCE,
        origin="lower",
        aspect="auto",
        extent=extent,
    )
    for note in hit.notes:
        axes.add_patch(
            Rectangle((note.start, note.pitch - 0.7), note.end - note.start, 1.4, fill=False, ec="#e8590c", lw=1.5)
        )
    if pitches := [note.pitch for note in hit.notes]:
        axes.set_ylim(min(pitches) - 4, max(pitches) + 4)
    return _labelled(axes)


def plot_overlay(hits: Sequence[PlainHit], query: Melody | None, axes: Axes | None = None) -> Axes:
    """Draw the hits' pitch curves over the notes of their query. If that is unknown, the first hit stands for it."""
    axes = axes or _new_axes(OVERLAY_INCHES)
    written = _notes_of_hit(hits[0]) if query is None else _notes_of_query(query)
    for start, end, pitch in zip(*written, strict=True):
        axes.add_patch(Rectangle((start, pitch - 0.5), end - start, 1, fc="#dee2e6", ec="white"))
    for number, hit in enumerate(hits):
        seconds, pitches = in_query_terms(hit, written)
        after_a_leap = 1 + np.flatnonzero(np.abs(np.diff(pitches)) > WIDEST_DRAWN_STEP)
        pitches[after_a_leap] = np.nan  # which breaks the line there
        axes.plot(seconds, pitches, color=colour(number), lw=1.2, ls="-" if hit.match else ":", label=f"#{hit.rank}")
    if len(hits) <= _MOST_IN_A_LEGEND:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    axes.set_xlim(written.starts[0], written.ends[-1])
    axes.set_ylim(written.pitches.min() - 3, written.pitches.max() + 3)
    return _labelled(axes)


def _notes_of_query(query: Melody) -> Voice:
    """Return a query's notes with their lengths as written, at their times in the query's file."""
    starts, ends, pitches = voice_of(replace(query, has_tempo=True))
    return Voice(starts + query.offset, ends + query.offset, pitches)


def _notes_of_hit(hit: PlainHit) -> Voice:
    """Move a hit's notes back into the time and the key of its query. One with no notes is drawn as a middle C."""
    notes = np.array(hit.notes or [(hit.start, hit.end, 60.0)])  # a row for each note: start, end and pitch
    played = (hit.start, hit.end)
    written = played if hit.query_end is None else (hit.query_start or 0.0, hit.query_end)
    times = np.interp(notes[:, :2], played, written)
    return Voice(times[:, 0], times[:, 1], notes[:, 2] - (hit.transposition or 0))


def _new_axes(size: tuple[float, float]) -> Axes:
    from matplotlib import pyplot  # a notebook shows only the figures that pyplot knows

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _labelled(axes: Axes) -> Axes:
    """Mark the axes with note names and seconds, in quiet colours."""
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda pitch, _: name_pitch(pitch)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g} s"))
    axes.tick_params(colors="#495057", length=2)
    for spine in axes.spines.values():
        spine.set_color("#ced4da")
    return axes


def new_figure(size: tuple[float, float]) -> tuple[Figure, Axes]:
    """Make a figure of so many inches with one pair of axes, which pyplot does not know."""
    figure = Figure(size, layout="constrained")
    return figure, figure.add_subplot()


def encode_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def hit_png(hit: PlainHit, samples: NDArray | None = None, size: tuple[float, float] = SIZE_INCHES) -> bytes:
    """Render ``plot_hit`` as a PNG file of ``size`` inches."""
    figure, axes = new_figure(size)
    plot_hit(hit, axes, samples)
    return encode_png(figure)


def overlay_png(hits: Sequence[PlainHit], query: Melody | None, size: tuple[float, float] = OVERLAY_INCHES) -> bytes:
    """Render ``plot_overlay`` as a PNG file of ``size`` inches."""
    figure, axes = new_figure(size)
    plot_overlay(hits, query, axes)
    return encode_png(figure)
