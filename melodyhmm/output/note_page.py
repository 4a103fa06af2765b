"""A transcription as one HTML page. Each line draws the notes over the pitch curve, and plays both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from melodyhmm.features.bands import SAMPLE_RATE
from melodyhmm.io.sound import synthesise
from melodyhmm.io.voices import Voice
from melodyhmm.output.curves import notes_picture
from melodyhmm.output.notes import Transcription, as_voice, by_file
from melodyhmm.output.page import page, player, players, text
from melodyhmm.output.text import clock
from melodyhmm.results.base import context_of
from melodyhmm.results.findings import PitchCurve
from melodyhmm.results.notes import TranscribedNote

_LINE_SECONDS = 10.0
_PICTURE_SIZE = (830, 200)  # pixels
_MOST_PLAYED_LINES = 180  # half an hour, which makes a page of 30 MB


def note_page(transcription: Transcription) -> str:
    """Write the HTML of a page that draws each recording's notes over its pitch curve, line by line.

    The first ``_MOST_PLAYED_LINES`` lines, counted over all the recordings, also get the sound and the notes to play.
    """
    curves = context_of(transcription).curves
    body = []
    line_count = 0
    for file, notes in by_file(transcription).items():
        body.append(f"<h2>{text(file)}</h2>")
        if not notes:
            body.append("<p>No notes were heard.</p>")
            continue
        body.append(f"<p>{len(notes)} notes, tuned {transcription.tunings[file]:+} cents from A4 = 440 Hz.</p>")
        lines = list(_lines(notes, curves[file], played_lines=max(0, _MOST_PLAYED_LINES - line_count)))
        body += lines
        line_count += len(lines)
    if line_count > _MOST_PLAYED_LINES:
        body.insert(0, "<p>Only the first half hour has its sound, to keep this page small.</p>")
    return page(body, transcription.skipped)


def _lines(notes: list[TranscribedNote], curve: PitchCurve, played_lines: int) -> Iterator[str]:
    """Draw each line of a recording that has notes. The first ``played_lines`` get their two players."""
    voice = as_voice(notes)
    seconds = len(curve.pitch) * curve.step
    starts = [start for start in np.arange(0, seconds, _LINE_SECONDS).tolist() if len(_in_line(voice, start).starts)]
    stretches = [replace(notes[0], start=start, end=min(start + _LINE_SECONDS, seconds)) for start in starts]
    recorded = players(stretches[:played_lines])
    for number, stretch in enumerate(stretches):
        shown = _in_line(voice, stretch.start)
        pitch = curve.pitch[round(stretch.start / curve.step) : round(stretch.end / curve.step)]
        from_left = Voice(shown.starts - stretch.start, shown.ends - stretch.start, shown.pitches)
        picture = notes_picture(from_left, pitch, curve.step, _LINE_SECONDS, _PICTURE_SIZE)
        sounds = ""
        if number < played_lines:
            synthesised = player(synthesise([shown], SAMPLE_RATE, stretch.start, stretch.end))
            sounds = _captioned("The recording", recorded[number]) + _captioned("The notes", synthesised)
        heading = f"<h3>{clock(stretch.start)} to {clock(stretch.end)}</h3>"
        yield f'<article>{heading}{picture}<div class="pair">{sounds}</div></article>'


def _in_line(voice: Voice, start: float) -> Voice:
    return voice.pick((voice.ends > start) & (voice.starts < start + _LINE_SECONDS))


def _captioned(caption: str, sound: str) -> str:
    return f"<figure><figcaption>{caption}</figcaption>{sound}</figure>"
