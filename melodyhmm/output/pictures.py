"""Pictures of hits. They use matplotlib's objects and not pyplot, so they need no screen and are safe in threads."""

import io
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
from melodyhmm.output.excerpts import excerpts
from melodyhmm.results.hit import PlainHit

MARGIN_SECONDS = 0.75
SIZE_INCHES = (8.0, 2.2)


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
    if axes is None:
        from matplotlib import pyplot  # a notebook shows only the figures that pyplot knows

        axes = pyplot.subplots(figsize=SIZE_INCHES, layout="constrained")[1]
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
