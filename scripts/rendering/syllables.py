"""Speech in which each syllable's consonants and vowel are known, so that a note can begin exactly with its vowel.

The speech is of two kinds. Festival (Taylor, Black and Caley, 1998) says made-up syllables in five languages, and tells
when each phone ends. In the recorded speech of ``scripts.fetch_sound``, the vowels are found by their level.

On Debian: ``festival``, and ``festvox-`` with each of ``kallpc16k``, ``kdlpc16k``, ``us-slt-hts``, ``italp16k``,
``itapc16k``, ``ca-ona-hts``, ``czech-dita``, ``czech-krb``, ``czech-machac``, ``czech-ph``, ``suopuhe-lj`` and
``suopuhe-mv``.
"""

import pickle
import subprocess
import tempfile
from collections.abc import Iterator
from functools import cache
from itertools import groupby, pairwise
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

_FESTIVAL_VOICES = (
    *("kal_diphone", "ked_diphone", "cmu_us_slt_arctic_hts"),  # English
    *("lp_diphone", "pc_diphone", "upc_ca_ona_hts"),  # Italian and Catalan
    *("czech_dita", "czech_krb", "czech_machac", "czech_ph"),
    *("suo_fi_lj_diphone", "hy_fi_mv_diphone"),  # Finnish
)
_UTTERANCES = 50  # of each voice
_SYLLABLES_AN_UTTERANCE = 14
# Voiced consonants come more often, since they are the ones that hide a note's start.
_CONSONANTS = (*"mmmnnlllrrrddjwvbgzssftttkph", "")
_VOWELS = (*"aaaeeiiioou", "ai", "ei", "ou")
_CODAS = "mnnllrstk"
_SUNG_CONSONANTS = "mnNlr"  # a note goes on through a coda whose name begins with one of these
# This has Festival say a text, and print each phone's name, its end in seconds, and "+" for a vowel or "0" for a pause.
_FESTIVAL_SCRIPT = """
(voice_{voice})
(Parameter.set 'Duration_Stretch 1.2)
(set! said (SynthText "{text}"))
(utt.save.wave said "{path}" 'riff)
(define (kind_of phone)
  (if (phone_is_silence (item.name phone)) "0" (if (equal? (item.feat phone 'ph_vc) "+") "+" "-")))
(mapcar (lambda (phone) (format t "%s %f %s\\n" (item.name phone) (item.feat phone 'end) (kind_of phone)))
        (utt.relation.items said 'Segment))
"""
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


class Talkers(NamedTuple):
    made: list[Talker]  # Festival's voices
    humming: list[Talker]  # the same, with their nasals for syllables
    recorded: list[Talker]


class _Phone(NamedTuple):
    """One sound of speech, with its times in frames."""

    name: str
    start: float
    end: float
    kind: str  # "+" for a vowel, "-" for a consonant and "0" for a pause


@cache
def talkers(sound: Path) -> Talkers:
    """Return all the voices. They are analysed once, and kept in ``sound``."""
    kept = sound / "talkers.pickle"
    if not kept.exists():
        everyone = Talkers([], [], [Talker(speech, _found_syllables(speech)) for speech in speakers(sound)])
        for seed, voice in enumerate(_FESTIVAL_VOICES):
            speech, phones = _festival_speech(voice, np.random.default_rng(seed))
            for group, syllables in ((everyone.made, _syllables_in(phones)), (everyone.humming, _nasals_in(phones))):
                group.append(Talker(speech, [each for each in syllables if _has_voiced_vowel(speech, each)]))
        kept.write_bytes(pickle.dumps(everyone))
    return pickle.loads(kept.read_bytes())


def _festival_speech(voice: str, rng: Generator) -> tuple[Speaker, list[_Phone]]:
    """Have one of Festival's voices say many made-up utterances, end to end."""
    pieces: list[NDArray] = []
    phones = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "said.wav")
        for _ in range(_UTTERANCES):
            script = _FESTIVAL_SCRIPT.format(voice=voice, text=_made_up_words(rng), path=path)
            printed = subprocess.run(["festival", "--pipe"], input=script.encode(), check=True, capture_output=True)
            first_frame = start = sum(map(len, pieces)) / SAMPLE_RATE * SPEECH_RATE
            for line in printed.stdout.decode("latin-1").splitlines():
                name, seconds, kind = line.split()
                phones.append(_Phone(name, start, first_frame + SPEECH_RATE * float(seconds), kind))
                start = phones[-1].end
            pieces.append(samples_of(path))
    return speaker_of(np.concatenate(pieces)), phones


def _made_up_words(rng: Generator) -> str:
    """Draw words of one syllable, which are either a few again and again, as in "la la", or all different."""
    coda_share = rng.choice((0.0, 0.1, 0.4))
    words = []
    for _ in range(rng.choice((1, 2, 4, 8, 40))):
        coda = rng.choice(list(_CODAS)) if rng.random() < coda_share else ""
        words.append(f"{rng.choice(_CONSONANTS)}{rng.choice(_VOWELS)}{coda}")
    return " ".join(rng.choice(words, _SYLLABLES_AN_UTTERANCE))


def _syllables_in(phones: list[_Phone]) -> Iterator[Syllable]:
    """Make a syllable of each run of vowels. Of the consonants between two, the last begins the second."""
    runs = [list(run) for _, run in groupby(phones, lambda phone: phone.kind)]
    for before, vowels, after, beyond in zip(runs, runs[1:], runs[2:], runs[3:], strict=False):
        if vowels[0].kind != "+":
            continue
        first = before[-1].start if before[-1].kind == "-" else vowels[0].start
        vowel_end = vowels[-1].end
        coda = after if after[0].kind == "-" else []
        if beyond[0].kind == "+":
            coda = coda[:-1]
        note_end = coda[0].end if coda and coda[0].name[0] in _SUNG_CONSONANTS else vowel_end
        yield Syllable(first, vowels[0].start, vowel_end, note_end, coda[-1].end if coda else vowel_end)


def _nasals_in(phones: list[_Phone]) -> Iterator[Syllable]:
    """Make a hummed syllable of the middle of each "m" and "n"."""
    for phone in phones:
        if phone.name in ("m", "n"):
            yield Syllable(phone.start + 1, phone.start + 1, phone.end - 1, phone.end - 1, phone.end - 1)


def _has_voiced_vowel(speech: Speaker, syllable: Syllable) -> bool:
    middle = speech.tremor[round(syllable.vowel_start) + 1 : round(syllable.vowel_end) - 1]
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
