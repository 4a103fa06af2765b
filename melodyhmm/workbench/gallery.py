"""All occurrences of one figure as small pitch curves, and how far each lies from the usual one."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.parts import Part
from melodyhmm.learning.clips import leading_part
from melodyhmm.spans import Span
from melodyhmm.store.recordings import Recording

POINTS = 48  # in each curve, from the occurrence's start to its end
_FARTHEST = 4.0  # semitones; a point that is farther off counts no more, so that an octave slip is no odd figure
_UNVOICED_COST = 2.0  # semitones, for a point that has no pitch where most occurrences have one
_LENGTH_COST = 1.5  # semitones, for an occurrence that is twice or half as long as the usual one


class Gallery(NamedTuple):
    """The curves of some occurrences, each in semitones from its own median, with NaN where there is no pitch.

    Attributes:
        curves: ``[occurrences, POINTS]``.
        usual: ``[POINTS]``, their median, where at least half of them have a pitch.
        oddness: ``[occurrences]``, each one's mean distance from that in semitones, and a cost for an unusual length.
    """

    curves: NDArray
    usual: NDArray
    oddness: NDArray


def gallery_of(occurrences: Sequence[Span], recording_of: Callable[[str], Recording]) -> Gallery:
    """Read the curves of some occurrences, which are in order of file, and compare them."""
    if not occurrences:
        return Gallery(np.zeros((0, POINTS)), np.full(POINTS, np.nan), np.zeros(0))
    rows = []
    for file, own in groupby(occurrences, key=lambda occurrence: occurrence.file):
        part = leading_part(recording_of(file))
        rows += [_curve(part, occurrence) for occurrence in own]
    curves = np.array(rows)
    has_pitch = ~np.isnan(curves)
    pitched = has_pitch.any(1)
    curves[pitched] -= np.nanmedian(curves[pitched], axis=1, keepdims=True)
    usual = np.full(POINTS, np.nan)
    mostly_voiced = has_pitch.mean(0) >= 0.5
    usual[mostly_voiced] = np.nanmedian(curves[:, mostly_voiced], axis=0)

    distances = np.nan_to_num(np.abs(curves - usual).clip(max=_FARTHEST), nan=_UNVOICED_COST)
    distances[:, np.isnan(usual)] = 0
    octaves = np.log2([max(occurrence.end - occurrence.start, 1e-3) for occurrence in occurrences])
    return Gallery(curves, usual, distances.mean(1) + _LENGTH_COST * np.abs(octaves - np.median(octaves)))


def _curve(part: Part, span: Span) -> NDArray:
    """Sample a span's pitch at ``POINTS`` even steps."""
    first = round(span.start / part.frame_seconds)
    pitch = part.pitch(first, round(span.end / part.frame_seconds) + 1)
    if not len(pitch):
        return np.full(POINTS, np.nan)
    return pitch[np.linspace(0, len(pitch) - 1, POINTS).round().astype(int)].astype(float)
