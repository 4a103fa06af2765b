"""Speech in which each syllable's consonants and vowel are known, so that a note can begin exactly with its vowel.

The speech is of two kinds. Flite (Black and Lenzo, 2001; Debian's ``flite``) says made-up syllables, and tells when each
phone ends. In the recorded speech of ``scripts.fetch_sound``, the vowels are found by their level.
"""

import pickle
import subprocess
import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import find_peaks

from melodyhmm.features.bands import SAMPLE_RATE
from scripts.rendering.recorded import samples_of
from scripts.rendering.sing import smooth
from scripts.rendering.vocode import BIN_HZ, NATS_PER_DECIBEL, SPEECH_RATE, Speaker, speaker_of, speakers

_FLITE_VOICES = ("awb", "rms", "slt", "kal16")
_UTTERANCES = 70  # of each voice
_SYLLABLES_AN_UTTERANCE = 14
# Voiced consonants come twice, since they are the ones that hide a note's start.
_CONSONANTS = ("m", "n", "l", "r", "w", "y", "d", "m", "n", "l", "r", "d", "b", "g", "v", "z", "dh", "jh",
               "s", "s", "sh", "f", "t", "t", "k", "p", "ch", "hh", "")  # fmt: skip
_VOWELS = ("aa", "aa", "ah", "ae", "eh", "ey", "iy", "iy", "ih", "ow", "ao", "uw", "er", "ay", "aw")
_SUNG_CODAS = ("m", "n", "ng", "l", "r")  # a note goes on through these
_SILENT_CODAS = ("s", "t", "k", "p", "d", "z")
_SHORTEST_VOWEL = 4  # frames
_LONGEST_CONSONANT = 14  # frames


class Syllable(NamedTuple):
    """The frames of speech at which a syllable's parts begin and end."""

    first: float
    vowel_start: float
    vowel_end: float
    note_end: float  # after any consonant that can be sung
    last: float


class Talker(NamedTuple):
    """One person's analysed speech, with its syllables in the order in which they were said."""

    speech: Speaker
    syllables: list[Syllable]


@cache
def talkers(sound: Path) -> tuple[list[Talker], list[Talker]]:
    """Return Flite's voices, and the recorded ones. They are analysed once, and kept in ``sound``."""
    kept = sound / "talkers.pickle"
    if not kept.exists():
        made = [_flite_talker(voice, np.random.default_rng(seed)) for seed, voice in enumerate(_FLITE_VOICES)]
        recorded = [Talker(speech, _found_syllables(speech)) for speech in speakers(sound)]
        kept.write_bytes(pickle.dumps((made, recorded)))
    return pickle.loads(kept.read_bytes())


def _flite_talker(voice: str, rng: Generator) -> Talker:
    """Have one of Flite's voices say many utterances, and keep the syllables whose vowels came out voiced."""
    pieces: list[NDArray] = []
    syllables = []
    for _ in range(_UTTERANCES):
        text = _made_up_syllables(rng)
        samples, phone_ends = _said(voice, [phone for syllable in text for phone in syllable if phone])
        first_frame = sum(map(len, pieces)) / SAMPLE_RATE * SPEECH_RATE
        edges = iter(first_frame + SPEECH_RATE * phone_ends)
        last = next(edges)  # the end of the opening pause
        for consonant, _, coda in text:
            first = last
            vowel_start = next(edges) if consonant else first
            vowel_end = next(edges)
            last = next(edges) if coda else vowel_end
            syllables.append(Syllable(first, vowel_start, vowel_end, last if coda in _SUNG_CODAS else vowel_end, last))
        pieces.append(samples)
    speech = speaker_of(np.concatenate(pieces))
    return Talker(speech, [syllable for syllable in syllables if _has_voiced_vowel(speech, syllable)])


def _made_up_syllables(rng: Generator) -> list[tuple[str, str, str]]:
    """Draw an utterance's consonants, vowels and codas: a hum, a few syllables again and again, or all different."""
    kind = rng.choice(("hum", "repeated", "varied"), p=(0.08, 0.47, 0.45))
    if kind == "hum":
        return [(str(rng.choice(("", "hh"))), "m", "")] * _SYLLABLES_AN_UTTERANCE
    coda_share = rng.choice((0.0, 0.15, 0.4))
    inventory = []
    for _ in range(rng.integers(1, 5) if kind == "repeated" else 3 * _SYLLABLES_AN_UTTERANCE):
        coda = str(rng.choice(_SUNG_CODAS + _SILENT_CODAS)) if rng.random() < coda_share else ""
        inventory.append((str(rng.choice(_CONSONANTS)), str(rng.choice(_VOWELS)), coda))
    return [inventory[number] for number in rng.integers(len(inventory), size=_SYLLABLES_AN_UTTERANCE)]


def _said(voice: str, phones: list[str]) -> tuple[NDArray, NDArray]:
    """Say the phones between two pauses. Return the samples, and the second at which each pause and phone ends."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "said.wav")
        command = ["flite", "-voice", voice, "-psdur", "-p", " ".join(["pau", *phones, "pau"]), "-o", str(path)]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        return samples_of(path), np.array([float(entry.partition(":")[2]) for entry in printed.split()])


def _has_voiced_vowel(speech: Speaker, syllable: Syllable) -> bool:
    middle = speech.tremor[round(syllable.vowel_start) + 2 : round(syllable.vowel_end) - 1]
    return len(middle) >= 2 and not np.isnan(middle).any()


def _found_syllables(speech: Speaker) -> list[Syllable]:
    """Find syllables by the peaks of the level above 400 Hz, where vowels are loud and nasals are not."""
    band = (BIN_HZ > 400) & (BIN_HZ < 3500)
    decibels = smooth(np.log(np.exp(speech.envelope[:, band]).sum(1)), 0.02) / NATS_PER_DECIBEL
    is_voiced = ~np.isnan(speech.tremor)
    peaks, _ = find_peaks(decibels, height=np.percentile(decibels, 95) - 16, prominence=4)
    dips = [left + int(decibels[left:right].argmin()) for left, right in pairwise(peaks)]
    syllables = []
    for first, peak, last in zip(dips, peaks[1:], dips[1:], strict=False):
        # A vowel reaches down the slopes to either side of its peak, for half of their depth but at most 9 dB.
        floors = np.maximum(decibels[peak] - 9, (decibels[peak] + decibels[[first, last]]) / 2)
        start = end = peak
        while start > first and is_voiced[start - 1] and decibels[start - 1] > floors[0]:
            start -= 1
        while end < last and is_voiced[end] and decibels[end] > floors[1]:
            end += 1
        if end - start >= _SHORTEST_VOWEL:
            first_kept = max(first, start - _LONGEST_CONSONANT)
            syllables.append(Syllable(first_kept, start, end - 1, end - 1, min(last, end + _LONGEST_CONSONANT)))
    return syllables
