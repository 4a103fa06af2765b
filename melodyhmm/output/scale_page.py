"""Scales as one HTML page: each recording's histogram of pitch with its degrees marked, and a table of them."""

import numpy as np

from melodyhmm.output.notes import Scales
from melodyhmm.output.page import image, page, text
from melodyhmm.output.pictures import encode_png, new_figure
from melodyhmm.output.tables import degree_table, scale_heading
from melodyhmm.results.notes import Scale

_SIZE_INCHES = (8.0, 2.6)
_SHOWN_SHARE = 0.99  # of the time; the rest lies far out, and is mostly the tracker's slips
_MARGIN_CENTS = 100


def scale_page(scales: Scales) -> str:
    """Write the page. The scale of all the recordings together comes first."""
    body = [] if scales else ["<p>No notes were heard.</p>"]
    for scale in sorted(scales, key=lambda scale: scale.file is not None):
        picture = "<p>There is no pitch curve to draw.</p>"  # a low solo can have notes without one
        if scale.histogram:
            picture = image(_histogram_png(scale), "The time at each pitch, with the scale's degrees")
        table = f"<pre>{degree_table(scale)}</pre>"
        body.append(f"<article><h3>{text(scale_heading(scale))}</h3>{picture}{table}</article>")
    return page(body, scales.skipped)


def _histogram_png(scale: Scale) -> bytes:
    """Draw the histogram, with a line at each degree in every octave."""
    cents, seconds = np.array(list(scale.histogram.items())).T
    outside = (1 - _SHOWN_SHARE) / 2
    low, high = np.interp((outside, 1 - outside), seconds.cumsum() / seconds.sum(), cents)
    low, high = low - _MARGIN_CENTS, high + _MARGIN_CENTS
    figure, axes = new_figure(_SIZE_INCHES)
    axes.bar(cents, seconds, width=10, color="#1c7ed6")
    for degree in scale.degrees:
        places = np.arange(degree.cents + 1200 * np.ceil((low - degree.cents) / 1200), high, 1200)
        for place in places:
            axes.axvline(place, color="#e8590c", lw=0.8)
            axes.text(place, 1.02, str(degree.cents), transform=axes.get_xaxis_transform(), ha="center", size=7)
    axes.set(xlim=(low, high), xlabel="cents above the tonic", ylabel="seconds")
    return encode_png(figure)
