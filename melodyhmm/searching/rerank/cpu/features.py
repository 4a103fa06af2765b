"""Compute one candidate's features with CPU kernels. ``rerank.features`` defines each.

*Salience* says how strongly each half-semitone *band* is heard in each frame. It has two *channels*: the *lead* follows
the leading voice, and the *voices* has the notes of all voices. A note's *profile* is the mean salience of every band
during it, and its *span* is its first frame and the one after its last. Onsets come in *pooled* frames, which last
``CHROMA_FRAMES`` frames each.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.runtime.compiling import kernel
from melodyhmm.runtime.simd import BYTE_LANES, add_bytes, greater_bytes, greatest_byte, load, splat_like, store
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN
from melodyhmm.searching.rerank.features import (
    ABOVE,
    ALSO_UNWEIGHTED,
    ALSO_WORST,
    CHANGED_TEMPO,
    CHANNEL_FEATURES,
    COVERED,
    CROWDING_UNIT,
    FIFTH,
    FIRST_ONSET_FEATURE,
    FIRST_PITCH_FEATURE,
    FULL_ONSET,
    HASTY_SECONDS,
    INTERVAL_ERROR,
    NOTE_FEATURES,
    ONSET_BESIDE,
    ONSET_REACH,
    OUT_OF_TUNE,
    PAD,
    PEAK_RATE,
    SEMITONE,
    TONE,
    UNVOICED_ERROR,
    WORST_ERROR,
    WORST_SHARPNESS,
)

_LEAD_SHIFT = 4  # bits by which a channel lies to the left in a packed byte
_VOICES_SHIFT = 0
_FRAMES_IN_A_BYTE = 255 // FULL_NIBBLE  # the salience of so many frames can be summed in a byte without overflow
_LAST_VECTOR = WIDE_BANDS - BYTE_LANES  # the first band of the last of the three vectors that cover a frame


@kernel()
def features_of(
    packed: NDArray,
    onsets: NDArray,
    pitch: NDArray,
    notes: NDArray,
    origin: int,
    timing: tuple[bool, bool, float],
    score: float,
    in_voices: bool,
) -> NDArray:
    """Compute one candidate's features, in the order of ``FEATURES``.

    Args:
        packed: ``[frames, WIDE_BANDS]`` salience, with the lead in each byte's high bits and the voices in its low.
        onsets: ``[pooled frames, semitones]``, the strength of note attacks, from 0 to 255.
        pitch: ``[frames]``, the pitch curve in semitones; NaN where nothing is voiced.
        notes: ``[notes, DETUNED + 1]``, the aligned notes, with times in the recording's seconds.
        origin: the frame of the recording at which the first three arrays begin.
        timing: the query's ``has_tempo``, ``has_rhythm`` and ``pace``.
        score: the aligner's score.
        in_voices: whether the candidate was found in the voices channel, and not in the lead.
    """
    by_note = _features_by_note(packed, onsets, pitch, notes, origin)
    weights = notes[:, WEIGHT] / notes[:, WEIGHT].sum()
    features = list((by_note * weights[:, None]).sum(0))
    worst_count = max(1, len(notes) // 4)
    for column in ALSO_WORST:
        features.append(np.sort(by_note[:, column])[:worst_count].mean())
    for column in ALSO_UNWEIGHTED:
        features.append(by_note[:, column].mean())
    features.append(score)
    features.extend(_timing_features(notes, *timing))
    features.append(1.0 if in_voices else 0.0)
    # 1 / sum(weights²) is the number of equally weighted notes whose mean would be as reliable.
    features.append(-np.log((weights**2).sum()))
    return np.array(features, np.float32)


@kernel()
def _features_by_note(packed: NDArray, onsets: NDArray, pitch: NDArray, notes: NDArray, origin: int) -> NDArray:
    """Compare each note with the salience, the onsets and the pitch curve, and return ``[notes, NOTE_FEATURES]``.

    The arguments are those of ``features_of``.
    """
    spans = np.rint(notes[:, START : END + 1] / FRAME_SECONDS).astype(np.int64) - origin
    bands = notes[:, BAND].astype(np.int64)
    by_note = np.zeros((len(notes), NOTE_FEATURES))
    _fill_channel_features(packed, _LEAD_SHIFT, spans, bands, by_note[:, :CHANNEL_FEATURES])
    covered = _fill_channel_features(packed, _VOICES_SHIFT, spans, bands, by_note[:, CHANNEL_FEATURES:])
    previous_sharpness = 0.0
    for note in range(len(notes)):
        _fill_onset_features(onsets, spans[note], bands[note], by_note[note, FIRST_ONSET_FEATURE:])
        wanted = notes[note, PITCH] + notes[note, DETUNED]
        sharpness = _fill_pitch_features(pitch, spans[note], wanted, by_note[note, FIRST_PITCH_FEATURE:])
        if note > 0:  # a singer who has drifted from the key still sings the intervals
            by_note[note, INTERVAL_ERROR] = min(abs(sharpness - previous_sharpness), 1.0)
        previous_sharpness = sharpness
        by_note[note, COVERED] = covered[note]
    return by_note


@kernel()
def _fill_channel_features(packed: NDArray, shift: int, spans: NDArray, bands: NDArray, out: NDArray) -> NDArray:
    """Compute the features that compare each note with one channel of the salience.

    Args:
        packed: ``[frames, WIDE_BANDS]``, both channels.
        shift: which channel to read, ``_LEAD_SHIFT`` or ``_VOICES_SHIFT``.
        spans: ``[notes, 2]``, in the frames of ``packed``.
        bands: ``[notes]``, each note's band.
        out: has a row for each note, whose first ``CHANNEL_FEATURES`` columns are filled in.

    Returns:
        ``[notes]``, the strongest mean salience at least ``ABOVE`` bands above each note.
    """
    channel = _unpack_frames(packed, shift, spans.min(), spans.max())
    profiles, best_sums = _profiles(channel, spans)
    above = np.empty(len(spans))
    for note, band in enumerate(bands):
        profile = profiles[note]
        own = band + PAD
        level = profile[own]
        frames = spans[note, 1] - spans[note, 0]
        blurred_sum, peak = _follow_band(channel, spans[note, 0], spans[note, 1], band)
        presence_sum = 0
        for frame in range(0, len(packed), 2):
            presence_sum += packed[frame, band] >> shift & FULL_NIBBLE
        best_below = greatest(profile, own - FIFTH, own - SEMITONE + 1)
        best_above = greatest(profile, own + SEMITONE, own + FIFTH + 1)
        before = _nearest_other_pitch(bands, note, -1)
        after = _nearest_other_pitch(bands, note, 1)

        row = out[note]
        row[0] = level
        row[1] = level - max(profile[own - SEMITONE], profile[own + SEMITONE])  # over_semitone
        row[2] = level - max(best_below, best_above)  # over_fifth
        row[3] = level - profiles[before, own] if before >= 0 else level / 2  # arrival
        row[4] = level - profiles[after, own] if after >= 0 else level / 2  # departure
        row[5] = level - max(profile[own - TONE], profile[own + TONE])  # over_tone
        row[6] = best_sums[note] / frames / FULL_NIBBLE - level  # gap
        row[7] = presence_sum / max(1, len(channel) // 2) / FULL_NIBBLE  # presence
        row[8] = max(profile[own - BANDS_PER_OCTAVE], profile[own + BANDS_PER_OCTAVE])  # octave
        row[9] = blurred_sum / frames / FULL_NIBBLE - level  # wavering
        row[10] = peak / FULL_NIBBLE  # peak
        row[11] = profile[own - FIFTH : own + FIFTH + 1].sum() / CROWDING_UNIT  # crowding
        above[note] = greatest(profile, own + ABOVE, len(profile))
    return above


@kernel()
def _unpack_frames(packed: NDArray, shift: int, first: int, last: int) -> NDArray:
    """Extract one channel from the packed salience: the voices if ``shift`` is 0, and the lead for any other value.

    The result has the shape of ``packed``. Only its frames from ``first`` up to ``last`` are filled in, and the others
    are uninitialised.
    """
    channel = np.empty(packed.shape, np.uint8)
    first = min(max(0, first), len(packed))
    last = max(0, last)
    nibbles = channel[first:last].reshape(-1)
    stored = packed[first:last].reshape(-1)
    for at in range(len(stored)):
        nibbles[at] = stored[at] >> np.uint8(_LEAD_SHIFT) if shift else stored[at] & np.uint8(FULL_NIBBLE)
    return channel


@kernel()
def _follow_band(channel: NDArray, first: int, last: int, band: int) -> tuple[float, float]:
    """Measure the salience at one band over a note's frames, from ``first`` up to ``last``.

    Returns:
        The sum over the frames of the best of that band and its two neighbours; and the peak of an exponential moving
        average of the band itself.
    """
    below = max(0, band - 1)
    above = min(band + 1, WIDE_BANDS - 1)
    blurred_sum = 0.0
    recent = 0.0
    peak = 0.0
    for frame in range(max(0, first), min(len(channel), last)):
        blurred_sum += max(channel[frame, below], channel[frame, band], channel[frame, above])
        recent += PEAK_RATE * (channel[frame, band] - recent)
        peak = max(peak, recent)
    return blurred_sum, peak


@kernel()
def _profiles(channel: NDArray, spans: NDArray) -> tuple[NDArray, NDArray]:
    """Average the salience of every band over each note's frames.

    Returns:
        The means, from 0 to 1, as ``[notes, PAD + WIDE_BANDS + PAD]``; and for each note, the sum over its frames of
        the greatest salience in any band.
    """
    profiles = np.zeros((len(spans), WIDE_BANDS + 2 * PAD), np.float32)
    best_sums = np.zeros(len(spans))
    sums = np.empty(WIDE_BANDS, np.uint8)
    zero = splat_like(0, channel)
    for note in range(len(spans)):
        profile = profiles[note, PAD:]
        share = np.float32(1 / FULL_NIBBLE / (spans[note, 1] - spans[note, 0]))
        end = min(len(channel), spans[note, 1])
        # Frames are summed in vectors of bytes, as many at a time as cannot overflow.
        for first in range(max(0, spans[note, 0]), end, _FRAMES_IN_A_BYTE):
            last = min(end, first + _FRAMES_IN_A_BYTE)
            lows = middles = highs = zero
            for at in range(first * WIDE_BANDS, last * WIDE_BANDS, WIDE_BANDS):
                low = load(channel, at)
                middle = load(channel, at + BYTE_LANES)
                high = load(channel, at + _LAST_VECTOR)
                lows = add_bytes(lows, low)
                middles = add_bytes(middles, middle)
                highs = add_bytes(highs, high)
                best_sums[note] += greatest_byte(greater_bytes(greater_bytes(low, middle), high))
            store(sums, 0, lows)
            store(sums, BYTE_LANES, middles)
            store(sums, _LAST_VECTOR, highs)
            for band in range(WIDE_BANDS):
                profile[band] += sums[band] * share
    return profiles, best_sums


@kernel(fastmath=True)
def greatest(levels: NDArray, first: int, last: int) -> Any:
    """Return ``levels[first:last].max(initial=0)``, by a loop that is compiled to vectors."""
    top = levels.dtype.type(0)
    for at in range(np.uint64(first), np.uint64(last)):
        top = max(top, levels[at])
    return top


@kernel()
def _nearest_other_pitch(bands: NDArray, note: int, step: int) -> int:
    """Find the nearest note in the direction ``step`` that has another pitch. Return -1 if there is none."""
    other = note
    while 0 <= other < len(bands) and bands[other] == bands[note]:
        other += step
    return other if other < len(bands) else -1


@kernel()
def _fill_onset_features(onsets: NDArray, span: NDArray, band: int, out: NDArray) -> None:
    """Write a note's ``onset``, ``onset_again``, ``onset_beside`` and ``onset_anywhere`` at the start of ``out``.

    A right note begins with an onset on its pitch, and has no other on or near its pitch while it lasts.
    """
    first = span[0] // CHROMA_FRAMES
    last = min(len(onsets), span[1] // CHROMA_FRAMES)
    own, _, anywhere = strongest_onsets(onsets, first - ONSET_REACH, first + ONSET_REACH + 1, band)
    again, beside, _ = strongest_onsets(onsets, first + ONSET_REACH + 1, last - 1, band)
    out[0] = np.sqrt(own / FULL_ONSET)
    out[1] = again / FULL_ONSET
    out[2] = beside / FULL_ONSET
    out[3] = anywhere / FULL_ONSET


@kernel()
def strongest_onsets(onsets: NDArray, first: int, last: int, band: int) -> tuple[int, int, int]:
    """Find the strongest onsets in the pooled frames from ``first`` up to ``last``.

    Returns:
        Three strengths from 0 to 255: on the pitch of ``band``, on the ``ONSET_BESIDE`` semitones to either side of it,
            and on any pitch.
    """
    # The band's pitch is the two semitones that its neighbouring bands lie in.
    low = max(0, band - 1) // BANDS_PER_SEMITONE
    high = min(WIDE_BANDS - 1, band + 1) // BANDS_PER_SEMITONE + 1
    width = onsets.shape[1]
    own = 0
    beside = 0
    lows = highs = splat_like(0, onsets)  # two vectors cover a frame
    for frame in range(max(0, first), min(len(onsets), last)):
        lows = greater_bytes(lows, load(onsets, frame * width))
        highs = greater_bytes(highs, load(onsets, (frame + 1) * width - BYTE_LANES))
        for semitone in range(max(0, low - ONSET_BESIDE), min(width, high + ONSET_BESIDE)):
            if low <= semitone < high:
                own = max(own, onsets[frame, semitone])
            else:
                beside = max(beside, onsets[frame, semitone])
    return own, beside, greatest_byte(greater_bytes(lows, highs))


@kernel()
def _fill_pitch_features(pitch: NDArray, span: NDArray, wanted: float, out: NDArray) -> float:
    """Write a note's ``unvoiced``, ``pitch_error`` and ``in_tune`` at the start of ``out``.

    They compare the pitch curve, which is finer than the bands, with the note's ``wanted`` pitch. A pitch that is whole
    octaves from that counts as right.

    Returns:
        The note's mean sharpness, from -1 (flat) to 1 (sharp).
    """
    voiced = 0
    error = 0.0
    in_tune = 0.0
    sharpness = 0.0
    for frame in range(max(0, span[0]), min(len(pitch), span[1])):
        if np.isnan(pitch[frame]):
            continue
        deviation = pitch[frame] - wanted
        deviation -= 12 * np.rint(deviation / 12)
        voiced += 1
        error += min(abs(deviation) / WORST_ERROR, 1)
        in_tune += max(0, 1 - abs(deviation) / OUT_OF_TUNE)
        sharpness += min(max(deviation / WORST_SHARPNESS, -1), 1)
    frames = span[1] - span[0]
    out[0] = 1 - voiced / frames
    out[1] = error / voiced if voiced else UNVOICED_ERROR
    out[2] = in_tune / frames
    return sharpness / max(1, voiced)


@kernel()
def _timing_features(notes: NDArray, has_tempo: bool, has_rhythm: bool, pace: float) -> list[float]:
    """Compute the features of the tempo and the rhythm. Each is zero for a query that it says nothing about.

    ``pace`` is the factor that takes the query's written lengths to its likeliest tempo.

    Returns:
        In octaves: ``tempo_distance``, ``tempo_changed``, ``pace_distance``, ``haste``, ``tempo_spread``,
            ``tempo_jumps`` and ``unevenness``.
    """
    played = notes[:, END] - notes[:, START]
    tempos = np.log2(played / notes[:, WRITTEN])
    distance = abs(np.log2(played.sum() / notes[:, WRITTEN].sum() / pace))
    haste = np.maximum(0, np.log2(HASTY_SECONDS / played)).mean()
    spread = tempos.std()
    jumps = np.abs(np.diff(tempos)).sum() / len(notes)
    return [
        distance if has_tempo else 0.0,
        min(distance, CHANGED_TEMPO) if has_tempo else 0.0,
        0.0 if has_tempo else distance,
        haste,
        spread if has_rhythm else 0.0,
        jumps if has_rhythm else 0.0,
        0.0 if has_rhythm else spread,
    ]
