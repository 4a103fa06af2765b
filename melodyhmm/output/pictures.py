"""Pictures of hits. They use matplotlib's objects and not pyplot, so they need no screen and are safe in threads."""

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
from melodyhmm.io.pieces import Contents, read_piece
from melodyhmm.io.typed import name_pitch
from melodyhmm.io.voices import Voice, voice_of
from melodyhmm.melody import Melody
from melodyhmm.output.excerpts import excerpts
from melodyhmm.output.page import colour
from melodyhmm.output.performance import in_query_terms
from melodyhmm.results.hit import PlainHit

MARGIN_SECONDS = 0.75
SIZE_INCHES, OVERLAY_INCHES = (8.0, 2.2), (8.0, 3.0)
_WIDEST_DRAWN_STEP, _MOST_IN_A_LEGEND = 5, 10  # semitones; hits


def _salience(hit: PlainHit, samples: NDArray | None) -> NDArray:
    """The channel in which the hit was found, from ``MARGIN_SECONDS`` before the hit, or from the file's start."""
    if hit.track is not None and isinstance(source := hit._origin, Path):
        span = (hit.start - MARGIN_SECONDS, hit.end + MARGIN_SECONDS)
        first, last = (round(max(0, time) / bands.FRAME_SECONDS) for time in span)
        parts = NoteParts(note_table(Contents([read_piece(source, hit._piece)], [])))
        return np.max([part.channel(LEAD, first, last) // (1 if part.track == hit.track else 3) for part in parts], 0)
    samples = excerpts([hit], bands.SAMPLE_RATE, MARGIN_SECONDS)[0] if samples is None else samples
    return unpack(RealVoicesSalience(hold=0).run([samples])["views"], hit._channel)


def plot_hit(hit: PlainHit, axes: Axes | None = None, samples: NDArray | None = None) -> Axes:
    """``samples``, if the caller has them, are the hit's at ``bands.SAMPLE_RATE`` with ``MARGIN_SECONDS``."""
    axes = axes or _new_axes(SIZE_INCHES)
    salience, start = _salience(hit, samples), max(0.0, hit.start - MARGIN_SECONDS)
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
    """Without the ``query``, the first hit's notes stand for it."""
    axes, written = axes or _new_axes(OVERLAY_INCHES), _written(hits[0], query)
    for start, end, pitch in zip(*written, strict=True):
        axes.add_patch(Rectangle((start, pitch - 0.5), end - start, 1, fc="#dee2e6", ec="white"))
    for at, hit in enumerate(hits):
        seconds, pitches = in_query_terms(hit, written)
        pitches[1:][np.abs(np.diff(pitches)) > _WIDEST_DRAWN_STEP] = np.nan
        axes.plot(seconds, pitches, color=colour(at), lw=1.2, ls="-" if hit.match else ":", label=f"#{hit.rank}")
    if len(hits) <= _MOST_IN_A_LEGEND:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    axes.set_xlim(written.starts[0], written.ends[-1])
    axes.set_ylim(written.pitches.min() - 3, written.pitches.max() + 3)
    return _labelled(axes)


def _written(first: PlainHit, query: Melody | None) -> Voice:
    if query is not None:
        starts, ends, pitches = voice_of(replace(query, has_tempo=True))
        return Voice(starts + query.offset, ends + query.offset, pitches)
    notes = np.array(first.notes or [(first.start, first.end, 60.0)])
    span = (first.start, first.end)
    places = span if first.query_end is None else (first.query_start or 0.0, first.query_end)
    times = np.interp(notes[:, :2], span, places)
    return Voice(times[:, 0], times[:, 1], notes[:, 2] - (first.transposition or 0))


def _new_axes(size: tuple[float, float]) -> Axes:
    from matplotlib import pyplot  # a notebook shows only the figures that pyplot knows

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _labelled(axes: Axes) -> Axes:
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda pitch, _: name_pitch(pitch)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: f"{seconds:g} s"))
    axes.tick_params(colors="#495057", length=2)
    for spine in axes.spines.values():
        spine.set_color("#ced4da")
    return axes


def new_figure(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(size, layout="constrained")
    return figure, figure.add_subplot()


def encode_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def hit_png(hit: PlainHit, samples: NDArray | None = None, size: tuple[float, float] = SIZE_INCHES) -> bytes:
    figure, axes = new_figure(size)
    plot_hit(hit, axes, samples)
    return encode_png(figure)


def overlay_png(hits: Sequence[PlainHit], query: Melody | None, size: tuple[float, float] = OVERLAY_INCHES) -> bytes:
    figure, axes = new_figure(size)
    plot_overlay(hits, query, axes)
    return encode_png(figure)
