"""What the reranker reads of a candidate: its notes against both channels, the onsets and the pitch curve."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import BYTE_LANES, add_bytes, greater_bytes, greatest_byte, load, splat_like, store
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN

_IN_A_CHANNEL = (
    "level",  # the mean salience at the note's pitch
    "over_semitone",  # its lead over the pitches a semitone away
    "over_fifth",  # and over all others within a fifth
    "arrival",  # how much the salience at this pitch rose since the note before
    "departure",  # and falls at the next
    "over_tone",
    "gap",  # to each frame's best pitch
    "presence",  # of this pitch in the seconds around the candidate
    "octave",  # the salience an octave away
    "wavering",  # what the bands beside would add
    "peak",  # the best moment, which an ornament does not lower
    "crowding",  # all salience within a fifth
)
_OF_ONSETS = ("onset", "onset_again", "onset_beside", "onset_anywhere")
_OF_A_NOTE = (
    *(f"{channel}.{name}" for channel in CHANNELS for name in _IN_A_CHANNEL),
    *_OF_ONSETS,
    *("unvoiced", "pitch_error", "in_tune", "interval_error", "covered"),
)
_FIRST_ONSET = len(CHANNELS) * len(_IN_A_CHANNEL)
_FIRST_PITCH = _FIRST_ONSET + len(_OF_ONSETS)
ALSO_WORST = (
    *(channel * len(_IN_A_CHANNEL) + at for channel in range(len(CHANNELS)) for at in range(5)),
    _FIRST_ONSET,
)
ALSO_UNWEIGHTED = (0, 1, len(_IN_A_CHANNEL))  # so that the reranker can choose how much short notes count
_OF_THE_WHOLE = ("score", "tempo_distance", "tempo_changed", "pace_distance", "haste")
_OF_RHYTHM = ("tempo_spread", "tempo_jumps", "unevenness")
FEATURES = (
    *_OF_A_NOTE,
    *(f"worst.{_OF_A_NOTE[at]}" for at in ALSO_WORST),
    *(f"unweighted.{_OF_A_NOTE[at]}" for at in ALSO_UNWEIGHTED),
    *_OF_THE_WHOLE,
    *_OF_RHYTHM,
    "found_in_voices",
    "log_notes",  # of the number of equal notes that would say as much
)
FIFTH = 7 * BANDS_PER_SEMITONE
PAD = BANDS_PER_OCTAVE  # empty bands at each end of a profile
ONSET_REACH = 2  # pooled frames
ONSET_BESIDE = 4  # semitones
_FRAMES_IN_A_BYTE = 255 // FULL_NIBBLE  # whose sum fits there
_LAST_VECTOR = WIDE_BANDS - BYTE_LANES  # three cover a frame
_NOTE_FEATURES, _CHANNEL_FEATURES = len(_OF_A_NOTE), len(_IN_A_CHANNEL)


@kernel()
def features_of(
    packed: NDArray,
    onsets: NDArray,
    pitch: NDArray,
    notes: NDArray,
    origin: int,
    query: tuple[bool, bool, float],
    score: float,
    in_voices: bool,
) -> NDArray:
    """The arrays start at frame ``origin`` of the recording. A note's frames beyond their ends count as silent."""
    spans = np.rint(notes[:, START : END + 1] / FRAME_SECONDS).astype(np.int64) - origin
    bands, by_note = notes[:, BAND].astype(np.int64), np.zeros((len(notes), _NOTE_FEATURES))
    _weigh_channel(packed, 4, spans, bands, by_note[:, :_CHANNEL_FEATURES])
    covered = _weigh_channel(packed, 0, spans, bands, by_note[:, _CHANNEL_FEATURES:])
    for note in range(len(notes)):
        _weigh_onsets(onsets, spans[note], bands[note], by_note[note, _FIRST_ONSET:])
        _weigh_pitch(pitch, spans[note], notes[note, PITCH] + notes[note, DETUNED], by_note[note, _FIRST_PITCH:])
    # A singer who has drifted from the key still sings the intervals.
    by_note[1:, -2], by_note[0, -2] = np.minimum(np.abs(np.diff(by_note[:, -2].copy())), 1), 0
    by_note[:, -1] = covered
    weights = notes[:, WEIGHT] / notes[:, WEIGHT].sum()
    features = list((by_note * weights[:, None]).sum(0))
    for column in ALSO_WORST:
        features.append(np.sort(by_note[:, column])[: max(1, len(notes) // 4)].mean())
    for column in ALSO_UNWEIGHTED:
        features.append(by_note[:, column].mean())
    features.append(score)
    features.extend(_timing(notes, *query))
    features.extend((1.0 * in_voices, -np.log((weights**2).sum())))
    return np.array(features, np.float32)


@kernel()
def _weigh_channel(packed: NDArray, shift: int, spans: NDArray, bands: NDArray, out: NDArray) -> NDArray:
    """Fill in ``_IN_A_CHANNEL`` from the bits at ``shift``. Gives the strongest salience above each note too."""
    channel = np.empty(packed.shape, np.uint8)  # of which only the notes' frames are filled in
    first, last = min(max(0, spans.min()), len(packed)), max(0, spans.max())
    nibbles, stored = channel[first:last].reshape(-1), packed[first:last].reshape(-1)
    for at in range(len(stored)):
        nibbles[at] = stored[at] >> np.uint8(4) if shift else stored[at] & np.uint8(FULL_NIBBLE)
    (profiles, bests), above = _profiles(channel, spans), np.empty(len(spans))
    for note, band in enumerate(bands):
        first, last, frames = max(0, spans[note, 0]), min(len(channel), spans[note, 1]), spans[note, 1] - spans[note, 0]
        profile, at = profiles[note], band + PAD
        level, row = profile[at], out[note]
        blurred = peak = recent = 0.0
        for t in range(first, last):
            blurred += max(channel[t, max(0, band - 1)], channel[t, band], channel[t, min(band + 1, WIDE_BANDS - 1)])
            recent += 0.4 * (channel[t, band] - recent)
            peak = max(peak, recent)
        around = 0
        for t in range(0, len(packed), 2):
            around += packed[t, band] >> shift & FULL_NIBBLE
        before, after = _other_pitch(bands, note, -1), _other_pitch(bands, note, 1)
        row[0] = level
        row[1] = level - max(profile[at - 2], profile[at + 2])
        row[2] = level - max(greatest(profile, at - FIFTH, at - 1), greatest(profile, at + 2, at + FIFTH + 1))
        row[3] = level - profiles[before, at] if before >= 0 else level / 2
        row[4] = level - profiles[after, at] if after >= 0 else level / 2
        row[5] = level - max(profile[at - 4], profile[at + 4])
        row[6] = bests[note] / frames / FULL_NIBBLE - level
        row[7] = around / max(1, len(channel) // 2) / FULL_NIBBLE
        row[8] = max(profile[at - BANDS_PER_OCTAVE], profile[at + BANDS_PER_OCTAVE])
        row[9] = blurred / frames / FULL_NIBBLE - level
        row[10] = peak / FULL_NIBBLE
        row[11] = profile[at - FIFTH : at + FIFTH + 1].sum() / 8
        above[note] = greatest(profile, at + 3, len(profile))
    return above


@kernel()
def _profiles(channel: NDArray, spans: NDArray) -> tuple[NDArray, NDArray]:
    """Each note's mean salience in every band, from 0 to 1, and the sum of its frames' greatest."""
    profiles, bests = np.zeros((len(spans), WIDE_BANDS + 2 * PAD), np.float32), np.zeros(len(spans))
    sums, zero = np.empty(WIDE_BANDS, np.uint8), splat_like(0, channel)
    for note in range(len(spans)):
        profile, share = profiles[note, PAD:], np.float32(1 / FULL_NIBBLE / (spans[note, 1] - spans[note, 0]))
        last = min(len(channel), spans[note, 1])
        for first in range(max(0, spans[note, 0]), last, _FRAMES_IN_A_BYTE):
            lows = middles = highs = zero
            for at in range(first * WIDE_BANDS, min(last, first + _FRAMES_IN_A_BYTE) * WIDE_BANDS, WIDE_BANDS):
                low, middle, high = load(channel, at), load(channel, at + BYTE_LANES), load(channel, at + _LAST_VECTOR)
                lows, middles, highs = add_bytes(lows, low), add_bytes(middles, middle), add_bytes(highs, high)
                bests[note] += greatest_byte(greater_bytes(greater_bytes(low, middle), high))
            store(sums, 0, lows)
            store(sums, BYTE_LANES, middles)
            store(sums, _LAST_VECTOR, highs)
            for band in range(WIDE_BANDS):
                profile[band] += sums[band] * share
    return profiles, bests


@kernel(fastmath=True)
def greatest(levels: NDArray, first: int, last: int) -> Any:
    """``levels[first:last].max(initial=0)``, in a form that is compiled to vectors."""
    top = levels.dtype.type(0)
    for at in range(np.uint64(first), np.uint64(last)):
        top = max(top, levels[at])
    return top


@kernel()
def _other_pitch(bands: NDArray, note: int, step: int) -> int:
    """The nearest note in that direction with another pitch, or -1."""
    other = note
    while 0 <= other < len(bands) and bands[other] == bands[note]:
        other += step
    return other if other < len(bands) else -1


@kernel()
def _weigh_onsets(onsets: NDArray, span: NDArray, band: int, out: NDArray) -> None:
    """A right note begins with an onset on its pitch, and has no other on or near its pitch while it lasts."""
    first, last = span[0] // CHROMA_FRAMES, min(len(onsets), span[1] // CHROMA_FRAMES)
    at_pitch, _, anywhere = strongest_onsets(onsets, first - ONSET_REACH, first + ONSET_REACH + 1, band)
    again, beside, _ = strongest_onsets(onsets, first + ONSET_REACH + 1, last - 1, band)
    out[0], out[1], out[2], out[3] = np.sqrt(at_pitch / 255), again / 255, beside / 255, anywhere / 255


@kernel()
def strongest_onsets(onsets: NDArray, first: int, last: int, band: int) -> tuple[int, int, int]:
    """In those pooled frames: on the band's pitch, beside it, and anywhere."""
    low, high = max(0, band - 1) // BANDS_PER_SEMITONE, min(WIDE_BANDS - 1, band + 1) // BANDS_PER_SEMITONE + 1
    width, lows = onsets.shape[1], splat_like(0, onsets)
    own, beside, highs = 0, 0, lows
    for t in range(max(0, first), min(len(onsets), last)):
        lows = greater_bytes(lows, load(onsets, t * width))  # two vectors cover a frame
        highs = greater_bytes(highs, load(onsets, (t + 1) * width - BYTE_LANES))
        for semitone in range(max(0, low - ONSET_BESIDE), min(width, high + ONSET_BESIDE)):
            if low <= semitone < high:
                own = max(own, onsets[t, semitone])
            else:
                beside = max(beside, onsets[t, semitone])
    return own, beside, greatest_byte(greater_bytes(lows, highs))


@kernel()
def _weigh_pitch(pitch: NDArray, span: NDArray, wanted: float, out: NDArray) -> None:
    """The pitch curve is finer than the bands. Octaves are forgiven. The last value is how sharp the note is."""
    voiced, error, in_tune, sharp = 0, 0.0, 0.0, 0.0
    for t in range(max(0, span[0]), min(len(pitch), span[1])):
        if not np.isnan(pitch[t]):
            signed = pitch[t] - wanted - 12 * np.rint((pitch[t] - wanted) / 12)
            semitones, sharp = abs(signed), sharp + min(max(signed / 2, -1), 1)
            voiced, error, in_tune = voiced + 1, error + min(semitones / 3, 1), in_tune + max(0, 1 - semitones / 0.6)
    frames = span[1] - span[0]
    out[0], out[1], out[2] = 1 - voiced / frames, error / voiced if voiced else 0.7, in_tune / frames
    out[3] = sharp / max(1, voiced)


@kernel()
def _timing(notes: NDArray, has_tempo: bool, has_rhythm: bool, pace: float) -> list[float]:
    """The tempo's and the rhythm's features. Each is zero for a query that it says nothing about."""
    played = notes[:, END] - notes[:, START]
    octaves = np.log2(played / notes[:, WRITTEN])
    distance = abs(np.log2(played.sum() / notes[:, WRITTEN].sum() / pace))
    jumps = np.abs(np.diff(octaves)).sum() / len(notes)
    haste = np.maximum(0, np.log2(0.16 / played)).mean()  # a few frames fit anything
    tempo = [distance * has_tempo, min(distance, 0.4) * has_tempo, distance * (not has_tempo), haste]
    return tempo + [octaves.std() * has_rhythm, jumps * has_rhythm, octaves.std() * (not has_rhythm)]  # noqa: RUF005
