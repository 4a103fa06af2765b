"""Compute the strips of a batch of candidates in torch.

A *strip* is the row of bytes that the reranker's network reads for one note. It describes ``SLICES`` *slices* of time
(one before the note, several within it and one after), and then the note itself. ``rerank.strips`` lists the columns.
Each is scaled to lie from 0 to 1 and clipped, with 0.5 standing for zero in a signed one.

*Salience* says how strongly each half-semitone *band* is heard in each frame, in two channels: the leading voice, and
all voices. Throughout, ``firsts`` and ``lasts`` are ``[candidates, notes, SLICES]``: each slice's first frame, and the
one after its last.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.bands import BANDS_PER_OCTAVE, WIDE_BANDS
from melodyhmm.features.salience import CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.searching.candidates import END, START, WRITTEN
from melodyhmm.searching.rerank.definition.excerpts import (
    CandidateExcerpts,
    centre_on_notes,
    frames_between,
    greatest_beyond,
    greatest_within_fifth,
    sum_within_fifth,
)
from melodyhmm.searching.rerank.features import FIFTH, FULL_ONSET, OUT_OF_TUNE, PAD
from melodyhmm.searching.rerank.strips import (
    FULL_CROWDING,
    FULL_WAVERING,
    INNER_SLICES,
    LEAP,
    LENGTH_OCTAVES,
    NEAR,
    ONE_SECOND,
    OUTSIDE_FRAMES,
    PRESENCE_STEP,
    SAME_NOTE,
)


def batch_strips(excerpts: CandidateExcerpts, kinds: Tensor) -> Tensor:
    """Compute a strip for each of the candidates' notes, as ``[candidates, notes, COLUMNS]`` bytes.

    Args:
        excerpts: the candidates' notes, and the recording around them.
        kinds: ``[candidates, 3]`` flags of 0 or 1: whether the query has a rhythm, whether the query came from a
            recording, and whether the candidate was found in the channel of all voices and not in the lead.
    """
    firsts, lasts = _frames_of_slices(excerpts.spans)
    salience = _salience_columns(excerpts, firsts, lasts)
    onsets = _onset_columns(excerpts, firsts, lasts)
    pitch_curve = _pitch_curve_columns(excerpts, firsts, lasts)
    slices = torch.cat((salience.flatten(3), onsets, pitch_curve), 3)
    strips = torch.cat((slices.flatten(2), _note_facts(excerpts, kinds)), 2)
    return (strips.float().clamp(0, 1) * 255).byte()


def _frames_of_slices(spans: Tensor) -> tuple[Tensor, Tensor]:
    """Return the frames at which each slice starts and ends, as ``[candidates, notes, SLICES]``. None is empty."""
    starts = spans[..., :1]
    ends = spans[..., 1:]
    cuts = starts + (ends - starts) * torch.arange(INNER_SLICES + 1, device=spans.device) // INNER_SLICES
    firsts = torch.cat((starts - OUTSIDE_FRAMES, cuts), 2)
    lasts = torch.cat((cuts, ends + OUTSIDE_FRAMES), 2)
    return firsts, lasts.maximum(firsts + 1)


def _neighbouring_bands(excerpts: CandidateExcerpts) -> tuple[Tensor, Tensor]:
    """Return the bands of the notes before and after each note, each as ``[candidates, notes]``.

    The first and the last note have their own band in place of the missing neighbour's.
    """
    numbers = excerpts.note_numbers
    before = excerpts.bands[:, (numbers - 1).clamp(min=0)]
    after = excerpts.bands[:, (numbers + 1).clamp(max=len(numbers) - 1)]
    return before, after


def _salience_columns(excerpts: CandidateExcerpts, firsts: Tensor, lasts: Tensor) -> Tensor:
    """Compute each slice's columns of the salience, as ``[candidates, notes, SLICES, 2, CHANNEL_COLUMNS]``.

    In order, they are: each band within ``NEAR`` of the note's; the strongest other band within a fifth, below and
    above; the strongest beyond a fifth, below and above; the octave below and above; the bands of the notes before and
    after; and the sum within a fifth. All are means over the slice's frames.
    """
    sums = excerpts.sum_frames(firsts, lasts)
    centred = centre_on_notes(sums, excerpts.bands)
    columns = [centred[..., offset] for offset in range(-NEAR, NEAR + 1)]
    columns += greatest_within_fifth(centred, NEAR + 1)
    columns.append(greatest_beyond(sums, excerpts.bands, -FIFTH - 1))
    columns.append(greatest_beyond(sums, excerpts.bands, FIFTH + 1))
    columns.append(centred[..., -BANDS_PER_OCTAVE])
    columns.append(centred[..., BANDS_PER_OCTAVE])
    for bands in _neighbouring_bands(excerpts):
        columns.append(sums.take_along_dim(bands[..., None, None, None] + PAD, 4)[..., 0])
    columns.append(sum_within_fifth(centred) / FULL_CROWDING)
    share = 1 / FULL_NIBBLE / (lasts - firsts).double()[..., None, None]  # turns a sum into a mean from 0 to 1
    return torch.stack(columns, 4) * share


def _onset_columns(excerpts: CandidateExcerpts, firsts: Tensor, lasts: Tensor) -> Tensor:
    """Compute each slice's columns of the onsets, as ``[candidates, notes, SLICES, 3]``.

    They are the strongest onset on the note's pitch, beside it, and anywhere. The first two are square roots.
    """
    onsets = excerpts.onsets_at_notes[:, :, None]
    inside = frames_between(firsts // CHROMA_FRAMES, (lasts + 1) // CHROMA_FRAMES, onsets.shape[4])
    strongest = (onsets * inside[..., None, :]).amax(4).double() / FULL_ONSET
    own, beside, anywhere = strongest.unbind(3)
    return torch.stack((own.sqrt(), beside.sqrt(), anywhere), 3)


def _pitch_curve_columns(excerpts: CandidateExcerpts, firsts: Tensor, lasts: Tensor) -> Tensor:
    """Compute each slice's columns of the pitch curve, as ``[candidates, notes, SLICES, 4]``.

    They are the share of the frames that are voiced, the share that are in tune, the mean sharpness, and the mean step
    from frame to frame (the wavering).
    """
    deviations = excerpts.deviations
    steps = excerpts.pitch.diff(prepend=excerpts.pitch[:, :1]).abs().double()[:, None]
    by_frame = (
        deviations.isfinite(),
        (1 - deviations.abs() / OUT_OF_TUNE).clamp(min=0).nan_to_num(),
        deviations.where(deviations.abs() < SAME_NOTE, 0),
        steps.clamp(max=FULL_WAVERING).where(steps < LEAP, 0).expand_as(deviations),
    )
    frame_count = deviations.shape[2]
    running = F.pad(torch.stack(by_frame).cumsum(3), (1, 0))
    before = running.take_along_dim(firsts.clamp(0, frame_count)[None], 3)
    after = running.take_along_dim(lasts.clamp(0, frame_count)[None], 3)
    voiced, in_tune, sharpness, wavering = after - before

    frames = lasts - firsts
    voiced_frames = voiced.clamp(min=1)
    columns = (
        voiced / frames,
        in_tune / frames,
        0.5 + sharpness / voiced_frames / (2 * SAME_NOTE),
        wavering / voiced_frames / FULL_WAVERING,
    )
    return torch.stack(columns, 3)


def _note_facts(excerpts: CandidateExcerpts, kinds: Tensor) -> Tensor:
    """Compute the columns that follow each note's slices, as ``[candidates, notes, NOTE_COLUMNS]``.

    In order, they are: the note's length, lengthening and pitch; whether it is the first and whether the last; the rest
    after it; three columns on the interval to each neighbour; its presence in each channel; and the flags in ``kinds``.
    """
    notes = excerpts.notes
    bands = excerpts.bands
    played = notes[..., END] - notes[..., START]
    tempos = (played / notes[..., WRITTEN]).log2()
    has_rhythm = kinds[:, :1]
    # Lengthening is how many octaves longer a note is than the candidate's mean tempo would make it.
    lengthening = (tempos - excerpts.mean_over_notes(tempos)[:, None]) * has_rhythm
    is_first = (excerpts.note_numbers == 0).expand_as(bands)
    is_last = ~F.pad(excerpts.is_note[:, 1:], (0, 1))
    rest_after = (notes[..., START].roll(-1, 1) - notes[..., END]) * ~is_last
    columns = [
        ONE_SECOND + played.log2() / LENGTH_OCTAVES,
        0.5 + lengthening / 2,
        bands.double() / WIDE_BANDS,
        is_first,
        is_last,
        rest_after,
    ]
    for neighbours, has_none in zip(_neighbouring_bands(excerpts), (is_first, is_last), strict=True):
        interval = (neighbours - bands).double()
        columns += [0.5 + interval / (2 * FIFTH), interval.abs() / FIFTH, ~has_none & (interval == 0)]

    # Presence is the mean salience at the note's pitch over the whole excerpt, in each channel.
    sampled_frames = -(-excerpts.lengths // PRESENCE_STEP)[:, None, None]
    presence_sums = excerpts.salience_at_notes()[..., ::PRESENCE_STEP].sum(3)
    presence = presence_sums.double() / FULL_NIBBLE / sampled_frames.clamp(min=1)
    return torch.cat((torch.stack(columns, 2), presence, kinds[:, None].expand(-1, bands.shape[1], -1)), 2)
