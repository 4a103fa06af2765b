"""Compute the learned reranker's features for a batch of candidates, in torch. ``rerank.features`` defines each.

*Salience* says how strongly each half-semitone *band* is heard in each frame, in two *channels*: the leading voice, and
all voices. A note's *profile* is the mean salience of every band during it, and its *level* is that of its own band. A
*centred* profile is rotated so that the note's own band is at index 0. Onsets come in *pooled* frames, which last
``CHROMA_FRAMES`` frames each.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.bands import BANDS_PER_OCTAVE
from melodyhmm.features.salience import CHANNELS, CHROMA_FRAMES, FULL_NIBBLE, VOICES
from melodyhmm.searching.candidates import END, START, WEIGHT, WRITTEN
from melodyhmm.searching.rerank.definition.excerpts import (
    CandidateExcerpts,
    centre_on_notes,
    frames_between,
    greatest_beyond,
    greatest_within_fifth,
    sum_within_fifth,
)
from melodyhmm.searching.rerank.features import (
    ABOVE,
    ALSO_UNWEIGHTED,
    ALSO_WORST,
    CHANGED_TEMPO,
    CROWDING_UNIT,
    FULL_ONSET,
    HASTY_SECONDS,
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


def batch_features(excerpts: CandidateExcerpts, timings: Tensor, scores: Tensor, in_voices: Tensor) -> Tensor:
    """Compute the candidates' features, as ``[candidates, len(FEATURES)]``.

    Args:
        excerpts: the candidates' notes, and the recording around them.
        timings: ``[candidates, 3]``, the ``has_tempo``, ``has_rhythm`` and ``pace`` of each one's query.
        scores: ``[candidates]``, the aligner's scores.
        in_voices: ``[candidates]``, 1 for those found in the channel of all voices, and 0 for those in the lead.
    """
    of_channels, covered = _channel_features(excerpts)
    groups = (of_channels.flatten(2), _onset_features(excerpts), _pitch_features(excerpts), covered[..., None])
    by_note = torch.cat(groups, 2)

    weights = excerpts.notes[..., WEIGHT] * excerpts.is_note
    weights = weights / weights.sum(1, keepdim=True)
    weighted = (by_note * weights[..., None]).sum(1)
    worst = _mean_of_worst_quarter(excerpts, torch.stack([by_note[..., column] for column in ALSO_WORST], 2))
    unweighted = [excerpts.mean_over_notes(by_note[..., column]) for column in ALSO_UNWEIGHTED]
    # 1 / sum(weights²) is the number of equally weighted notes whose mean would be as reliable.
    log_notes = -weights.square().sum(1).log()
    others = (*unweighted, scores, *_timing_features(excerpts, *timings.T), in_voices, log_notes)
    return torch.cat((weighted, worst, torch.stack(others, 1)), 1).float()


def _mean_of_worst_quarter(excerpts: CandidateExcerpts, by_note: Tensor) -> Tensor:
    """Average each of ``[candidates, notes, columns]`` over the quarter of the notes in which it is lowest."""
    is_note = excerpts.is_note[..., None]
    counts = (is_note.sum(1) // 4).clamp(min=1)
    rising = by_note.where(is_note, torch.inf).sort(1).values
    is_among_worst = excerpts.note_numbers[:, None] < counts[:, None]
    return rising.where(is_among_worst, 0).sum(1) / counts


def _channel_features(excerpts: CandidateExcerpts) -> tuple[Tensor, Tensor]:
    """Compare each note with both channels of the salience.

    Returns:
        The features, as ``[candidates, notes, 2, CHANNEL_FEATURES]``; and the strongest salience of the voices above
        each note, as ``[candidates, notes]``.
    """
    firsts, lasts = excerpts.spans.unbind(2)
    share = 1 / FULL_NIBBLE / (lasts - firsts).double()[..., None]  # turns a sum over a note's frames into a mean
    inside = frames_between(firsts, lasts, excerpts.packed.shape[1])[:, :, None]
    profiles = excerpts.sum_frames(firsts, lasts) * share[..., None]
    centred = centre_on_notes(profiles, excerpts.bands)
    level = centred[..., 0]

    # These three have a value for each frame.
    own_band = excerpts.salience_at_notes()
    blurred = own_band.maximum(excerpts.salience_at_notes(-1)).maximum(excerpts.salience_at_notes(1))
    best_band = excerpts.channels.amax(3).mT[:, None]

    before, after = _nearest_other_pitches(excerpts)
    sampled_frames = (excerpts.lengths // 2).clamp(min=1)[:, None, None]
    columns = (
        level,
        level - _greater_side(centred, SEMITONE),  # over_semitone
        level - torch.maximum(*greatest_within_fifth(centred, SEMITONE)),  # over_fifth
        _lead_over_note(excerpts, profiles, level, before),  # arrival
        _lead_over_note(excerpts, profiles, level, after),  # departure
        level - _greater_side(centred, TONE),  # over_tone
        (best_band * inside).sum(3) * share - level,  # gap
        own_band[..., ::2].sum(3).double() / sampled_frames / FULL_NIBBLE,  # presence
        _greater_side(centred, BANDS_PER_OCTAVE),  # octave
        (blurred * inside).sum(3) * share - level,  # wavering
        _peak_of_moving_average(own_band * inside) / FULL_NIBBLE,  # peak
        sum_within_fifth(centred) / CROWDING_UNIT,  # crowding
    )
    covered = greatest_beyond(profiles, excerpts.bands, ABOVE)[..., CHANNELS.index(VOICES)]
    return torch.stack(columns, 3), covered


def _greater_side(centred: Tensor, distance: int) -> Tensor:
    """Take the greater of the two bands that lie ``distance`` below and above each note."""
    return centred[..., -distance].maximum(centred[..., distance])


def _nearest_other_pitches(excerpts: CandidateExcerpts) -> tuple[Tensor, Tensor]:
    """Find the nearest note of another pitch before each note, and after it.

    Returns:
        Two ``[candidates, notes]`` tensors of note numbers. Where there is no such note, the first has -1 and the
        second the length of the axis of notes.
    """
    numbers = excerpts.note_numbers
    differs = excerpts.bands[:, :, None] != excerpts.bands[:, None]
    before = numbers.where(differs & (numbers < numbers[:, None]), -1).amax(2)
    after = numbers.where(differs & (numbers > numbers[:, None]), len(numbers)).amin(2)
    return before, after


def _lead_over_note(excerpts: CandidateExcerpts, profiles: Tensor, level: Tensor, others: Tensor) -> Tensor:
    """Compute how much more salience each note's pitch has during that note than during another.

    Args:
        excerpts: the candidates' notes.
        profiles: ``[candidates, notes, 2, bands]``, not centred.
        level: ``[candidates, notes, 2]``, each note's own salience in each channel.
        others: ``[candidates, notes]``, the number of the note to compare each with.

    Returns:
        ``[candidates, notes, 2]``. Where ``others`` is out of range, it is half the note's own ``level``.
    """
    in_range = others % len(excerpts.note_numbers)
    during_other = profiles[excerpts.candidate_numbers[:, None], in_range, :, excerpts.bands + PAD]
    return (level - during_other).where((in_range == others)[..., None], level / 2)


def _peak_of_moving_average(salience: Tensor) -> Tensor:
    """Take the greatest value of an exponential moving average along the last axis."""
    frame_count = salience.shape[-1]
    average = PEAK_RATE * salience.double()
    # Each round doubles the frames that the average reaches back. What lies beyond 32 is below rounding.
    for reach in (1, 2, 4, 8, 16):
        average = average + (1 - PEAK_RATE) ** reach * F.pad(average, (reach, 0))[..., :frame_count]
    return average.amax(-1)


def _onset_features(excerpts: CandidateExcerpts) -> Tensor:
    """Compute the four features of the onsets, as ``[candidates, notes, 4]``.

    Each is a strongest onset: on the note's pitch at its start (as a square root), on its pitch while it lasts, beside
    its pitch while it lasts, and on any pitch at its start.
    """
    firsts, lasts = (excerpts.spans // CHROMA_FRAMES).unbind(2)
    pooled_lengths = -(-excerpts.lengths // CHROMA_FRAMES)
    lasts = lasts.minimum(pooled_lengths[:, None])
    own, _, anywhere = _strongest_onsets(excerpts, firsts - ONSET_REACH, firsts + ONSET_REACH + 1).unbind(2)
    again, beside, _ = _strongest_onsets(excerpts, firsts + ONSET_REACH + 1, lasts - 1).unbind(2)
    return torch.stack((own.sqrt(), again, beside, anywhere), 2)


def _strongest_onsets(excerpts: CandidateExcerpts, firsts: Tensor, lasts: Tensor) -> Tensor:
    """Find the strongest onset on each note's pitch, beside it and anywhere, as ``[candidates, notes, 3]`` from 0 to 1.

    ``firsts`` and ``lasts`` are ``[candidates, notes]``, and bound the pooled frames to look in.
    """
    onsets = excerpts.onsets_at_notes
    inside = frames_between(firsts, lasts, onsets.shape[3])[:, :, None]
    return (onsets * inside).amax(3).double() / FULL_ONSET


def _pitch_features(excerpts: CandidateExcerpts) -> Tensor:
    """Compute the four features of the pitch curve, as ``[candidates, notes, 4]``.

    They are ``unvoiced``, ``pitch_error``, ``in_tune`` and ``interval_error``. A pitch that is whole octaves from the
    note's counts as right.
    """
    firsts, lasts = excerpts.spans.unbind(2)
    deviations = excerpts.deviations - 12 * (excerpts.deviations / 12).round()
    counts = frames_between(firsts, lasts, deviations.shape[2]) & deviations.isfinite()
    voiced = counts.sum(2).double()
    error = (deviations.abs() / WORST_ERROR).clamp(max=1).where(counts, 0).sum(2)
    in_tune = (1 - deviations.abs() / OUT_OF_TUNE).clamp(min=0).where(counts, 0).sum(2)
    sharpness = (deviations / WORST_SHARPNESS).clamp(-1, 1).where(counts, 0).sum(2) / voiced.clamp(min=1)

    frames = lasts - firsts
    pitch_error = (error / voiced).where(voiced > 0, UNVOICED_ERROR)
    interval_error = F.pad(sharpness.diff().abs().clamp(max=1), (1, 0))
    return torch.stack((1 - voiced / frames, pitch_error, in_tune / frames, interval_error), 2)


def _timing_features(
    excerpts: CandidateExcerpts, has_tempo: Tensor, has_rhythm: Tensor, pace: Tensor
) -> tuple[Tensor, ...]:
    """Compute the features of the tempo and the rhythm. Each is zero for a query that it says nothing about.

    Args:
        excerpts: the candidates' notes.
        has_tempo, has_rhythm: ``[candidates]``, 1 if the query has one and 0 if not.
        pace: ``[candidates]``, the factor that takes the query's written lengths to its likeliest tempo.

    Returns:
        Seven ``[candidates]`` tensors, in octaves: ``tempo_distance``, ``tempo_changed``, ``pace_distance``, ``haste``,
        ``tempo_spread``, ``tempo_jumps`` and ``unevenness``.
    """
    mean = excerpts.mean_over_notes
    played = excerpts.notes[..., END] - excerpts.notes[..., START]
    written = excerpts.notes[..., WRITTEN]
    tempos = (played / written).log2()
    distance = (mean(played) / mean(written) / pace).log2().abs()
    haste = mean((HASTY_SECONDS / played).log2().clamp(min=0))
    spread = mean((tempos - mean(tempos)[:, None]).square()).sqrt()
    jumps = mean(F.pad(tempos.diff().abs(), (1, 0)))
    return (
        distance * has_tempo,
        distance.clamp(max=CHANGED_TEMPO) * has_tempo,
        distance * (1 - has_tempo),
        haste,
        spread * has_rhythm,
        jumps * has_rhythm,
        spread * (1 - has_rhythm),
    )
