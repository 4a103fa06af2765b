"""Notes to samples with FluidSynth.

On Debian: ``fluidsynth``, ``fluid-soundfont-gm``, ``timgm6mb-soundfont`` and ``musescore-general-soundfont-small``.
"""

import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
from numpy.typing import NDArray

from scripts.rendering.compose import Played

SOUND_FONTS = tuple(
    Path("/usr/share/sounds", name)
    for name in ("sf2/FluidR3_GM.sf2", "sf2/TimGM6mb.sf2", "sf3/MuseScore_General_Lite.sf3")
)
DRUM_CHANNEL = 9
_TICKS_PER_SECOND = 1000
_BEND_PER_SEMITONE = 4096


class Score:
    """MIDI events at times in seconds."""

    def __init__(self) -> None:
        self._events: list[tuple[float, mido.Message]] = []

    def add(self, time: float, kind: str, **fields: int) -> None:
        self._events.append((time, mido.Message(kind, **fields)))

    def play(self, channel: int, program: int, notes: list[Played], offset: float = 0.0) -> None:
        self.add(offset, "program_change", channel=channel, program=program)
        for note in notes:
            self.add(offset + note.start, "note_on", channel=channel, note=note.pitch, velocity=note.velocity)
            self.add(offset + max(note.start + 0.01, note.end - 0.002), "note_off", channel=channel, note=note.pitch)

    def bend(self, channel: int, time: float, semitones: float) -> None:
        self.add(time, "pitchwheel", channel=channel, pitch=int(np.clip(semitones * _BEND_PER_SEMITONE, -8192, 8191)))

    def silence(self, time: float) -> None:
        for channel in range(16):
            self.add(time, "control_change", channel=channel, control=120, value=0)

    def render(self, seconds: float, rate: int, font: Path = SOUND_FONTS[0], reverb: bool = False) -> NDArray:
        """Mono float32 samples, exactly ``seconds`` long."""
        self.silence(seconds)
        track, now = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=1_000_000)]), 0
        for time, message in sorted(self._events, key=lambda event: event[0]):
            tick = round(time * _TICKS_PER_SECOND)
            track.append(message.copy(time=tick - now, skip_checks=True))
            now = tick
        with tempfile.TemporaryDirectory() as folder:
            midi, raw = Path(folder, "in.mid"), Path(folder, "out.raw")
            mido.MidiFile(tracks=[track], ticks_per_beat=_TICKS_PER_SECOND).save(midi)
            options = ["-niq", "-R", str(int(reverb)), "-C", "0", "-r", str(rate), "-T", "raw", "-O", "float"]
            subprocess.run(["fluidsynth", *options, "-F", raw, font, midi], check=True, capture_output=True)
            samples = np.fromfile(raw, np.float32).reshape(-1, 2).mean(1)
        count = round(seconds * rate)
        return np.pad(samples, (0, max(0, count - len(samples))))[:count]
