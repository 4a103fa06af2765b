"""Test data with known answers."""

import io
import os
import struct
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import torch

from melodyhmm.features.parts import AudioPart, InMemory
from melodyhmm.io.audio import encode_wav
from melodyhmm.searching.models.occurrence import as_occurrences
from melodyhmm.searching.pipeline import run_in_memory
from melodyhmm.searching.ranking import distinct
from melodyhmm.searching.stages import SearchOptions

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
RATE = 16_000
PITCHES = [67, 69, 71, 74, 72, 69, 66, 67]
SECONDS = [0.4, 0.2, 0.2, 0.6, 0.3, 0.3, 0.4, 0.8]
TUNE = "bpm=60 G4:.4 A4:.2 B4:.2 D5:.6 C5:.3 A4:.3 F#4:.4 G4:.8"
OTHER_PITCHES = [60, 67, 63, 70, 62, 65, 58, 64]


def tone(pitches=PITCHES, seconds=SECONDS, before=1.0, after=0.8, rate=RATE, shift=0.0, stretch=1.0):
    pieces = [np.zeros(round(before * rate))]
    for pitch, length in zip(pitches, seconds, strict=True):
        time = np.arange(round(length * stretch * rate)) / rate
        hz = 440 * 2 ** ((pitch + shift - 69) / 12)
        note = sum(np.sin(2 * np.pi * h * hz * time) / h for h in range(1, 7) if h * hz < rate / 2)
        pieces.append(0.3 * note * np.minimum(1, np.minimum(time, time[::-1]) / 0.01))
    return np.concatenate([*pieces, np.zeros(round(after * rate))]).astype(np.float32)


def chorale(inner=PITCHES):
    """Four voices, of which the tenor has the tune an octave down."""
    voices = (
        [79, 78, 79, 81, 84, 81, 81, 79],
        [74, 72, 74, 71, 67, 72, 74, 71],
        np.subtract(inner, 12),
        [40, 38, 43] * 3,
    )
    return sum(tone(voice[:8]) * gain for voice, gain in zip(voices, (0.4, 0.25, 0.25, 0.25), strict=True))


def random_tune(rng, count):
    """Pitches and seconds of a walk on the major scale, mostly by steps, as folk tunes go."""
    degrees = np.abs(
        (np.cumsum(rng.choice([-3, -2, -1, -1, -1, 0, 1, 1, 1, 2, 4], count)) + rng.integers(24)) % 24 - 12
    )
    pitches = rng.integers(52, 64) + 12 * (degrees // 7) + np.array([0, 2, 4, 5, 7, 9, 11])[degrees % 7]
    return pitches.tolist(), (rng.choice([1, 1, 1, 2, 2, 3], count) * rng.uniform(0.17, 0.3)).round(3).tolist()


def babble(rng, seconds):
    """Something like speech: syllables whose pitch glides and sinks through each phrase, with hisses and pauses."""
    pieces = []
    while sum(map(len, pieces)) < seconds * RATE:
        for level in np.linspace(53, 47, rng.integers(4, 12)):
            time = np.arange(round(rng.uniform(0.08, 0.25) * RATE)) / RATE
            pitch = level + rng.normal(0, 1.5) + rng.normal(-5, 15) * time
            phase = 2 * np.pi * np.cumsum(440 * 2 ** ((pitch - 69) / 12)) / RATE
            formant = rng.uniform(2, 6)
            vowel = sum(np.sin(h * phase) / (1 + abs(h - formant)) for h in range(1, 12))
            pieces += [rng.normal(0, 0.02, rng.integers(RATE // 10)), 0.2 * vowel * np.hanning(len(time)) ** 0.5]
        pieces.append(np.zeros(rng.integers(RATE // 5, RATE // 2)))
    return np.concatenate(pieces)[: round(seconds * RATE)].astype(np.float32)


def write_wav(path, samples=None, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(encode_wav(tone() if samples is None else samples, rate))
    return path


def encode(container_format, codec, *tracks, rate=RATE, delay=0.0, title=None):
    """Each track is ``[samples]`` or ``[channels, samples]``. ``delay`` holds back the second half's timestamps."""
    buffer = io.BytesIO()
    with av.open(buffer, "w", container_format) as container:
        tracks = [np.atleast_2d(track).astype(np.float32) for track in tracks]
        layouts = [{1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}[len(track)] for track in tracks]
        streams = [container.add_stream(codec, rate=rate, layout=layout) for layout in layouts]
        for tagged in (container, *streams) if title else ():
            tagged.metadata["title"] = title
        for stream, track, layout in zip(streams, tracks, layouts, strict=True):
            for at in range(0, track.shape[1], 4000):
                frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(track[:, at : at + 4000]), "fltp", layout)
                frame.sample_rate, frame.pts = rate, at + round(delay * rate) * (at >= track.shape[1] // 2)
                container.mux(stream.encode(frame))
            container.mux(stream.encode(None))
    return buffer.getvalue()


def number(value):
    """MIDI's variable-length quantity."""
    groups = [value >> shift & 0x7F for shift in (21, 14, 7, 0) if value >> shift or not shift]
    return bytes([group | 0x80 for group in groups[:-1]] + groups[-1:])


def note_events(pitches=PITCHES, seconds=SECONDS, channel=0, hold=1.0, start=0.0, ticks=1000):
    """(tick, bytes) pairs, at ``ticks`` a second."""
    events = []
    for pitch, length in zip(pitches, seconds, strict=True):
        events.append((round(start * ticks), bytes([0x90 | channel, pitch, 90])))
        events.append((round((start + length * hold) * ticks), bytes([0x80 | channel, pitch, 0])))
        start += length
    return events


def track_chunk(events, end=b"\0\xff\x2f\0"):
    body, now = b"", 0
    for tick, data in sorted(events, key=lambda event: event[0]):
        body, now = body + number(tick - now) + data, tick
    return b"MTrk" + struct.pack(">I", len(body + end)) + body + end


def midi_bytes(*tracks, division=500, count=None):
    chunks = [track if isinstance(track, bytes) else track_chunk(track) for track in tracks or [note_events()]]
    return b"MThd" + struct.pack(">IHHH", 6, 1, len(chunks) if count is None else count, division) + b"".join(chunks)


def curve_part(pitches, seconds, step=0.02, around=(50, 80)):
    """A part whose pitch is known exactly, with a second of another pitch at each end."""
    curve = np.repeat([around[0], *pitches, around[1]], np.round(np.array([1, *seconds, 1]) / step).astype(int))
    return AudioPart(InMemory({"pitch": curve.astype(np.float32)}), len(curve) * step, step)


def find(model, melody, parts, top=5, exact=False):
    pipeline = model.pipeline(midi=False)
    found = run_in_memory(pipeline, [melody], parts, SearchOptions(top, torch.device("cpu"), exact))
    return as_occurrences(distinct(found, top))


def check_in_subprocess(check, **environment):
    """For settings that a library reads only when it is imported."""
    code = f"from {check.__module__} import {check.__name__}; {check.__name__}()"
    subprocess.run([sys.executable, "-c", code], env=os.environ | environment, cwd=ROOT, check=True)


def write_pitch_track(path, pitches):
    """MIDI numbers every 10 ms, NaN where there is none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    hertz = np.nan_to_num(440 * 2 ** ((np.asarray(pitches) - 69) / 12))
    np.savetxt(path, np.column_stack((np.arange(len(hertz)) / 100, hertz)), "%.3f", ",", header="time,hz", comments="")
    return path
