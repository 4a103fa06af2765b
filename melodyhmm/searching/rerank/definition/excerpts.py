"""Hold the recording around each of a batch of candidates, with the views of it that features and strips share.

*Salience* says how strongly each half-semitone *band* is heard in each frame. It has two *channels*: the *lead* follows
the leading voice, and the *voices* has the notes of all voices. A *profile* has a value of salience for each band, with
``PAD`` empty bands at each end. A *centred* profile is rotated so that a note's own band is at index 0. Onsets come in
*pooled* frames, which last ``CHROMA_FRAMES`` frames each.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.bands import BANDS_PER_SEMITONE, FRAME_SECONDS
from melodyhmm.features.salience import FULL_NIBBLE
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START
from melodyhmm.searching.rerank.features import FIFTH, ONSET_BESIDE, PAD


@dataclass
class CandidateExcerpts:
    """An excerpt of the recording around each candidate, and the candidate's notes.

    Attributes:
        packed: ``[candidates, frames, WIDE_BANDS]`` salience, with the lead in each byte's high bits and the voices in
            its low.
        onsets: ``[candidates, frames / CHROMA_FRAMES, semitones]``, from 0 to 255.
        pitch: ``[candidates, frames]``, the pitch curve in semitones. It is NaN where nothing is voiced.
        origins: ``[candidates]``, the frame of the recording at which each excerpt begins.
        lengths: ``[candidates]``, the frames in each excerpt. Beyond them, it is padded with silence.
        padded_notes: ``[candidates, notes, DETUNED + 1]``, padded with NaN.
    """

    packed: Tensor
    onsets: Tensor
    pitch: Tensor
    origins: Tensor
    lengths: Tensor
    padded_notes: Tensor

    @cached_property
    def candidate_numbers(self) -> Tensor:
        return torch.arange(len(self.padded_notes), device=self.padded_notes.device)

    @cached_property
    def note_numbers(self) -> Tensor:
        return torch.arange(self.padded_notes.shape[1], device=self.padded_notes.device)

    @cached_property
    def is_note(self) -> Tensor:
        """Mark the notes that are not padding, as ``[candidates, notes]``."""
        return self.padded_notes[..., START].isfinite()

    @cached_property
    def notes(self) -> Tensor:
        """The notes with each candidate's last one repeated as padding, so that every value is finite."""
        last_notes = self.is_note.sum(1, keepdim=True) - 1
        sources = self.note_numbers.minimum(last_notes)
        return self.padded_notes.take_along_dim(sources[..., None], 1)

    @cached_property
    def bands(self) -> Tensor:
        """Each note's band of the salience, as ``[candidates, notes]``."""
        return self.notes[..., BAND].long()

    @cached_property
    def spans(self) -> Tensor:
        """The frames of its excerpt at which each note starts and ends, as ``[candidates, notes, 2]``."""
        frames = (self.notes[..., START : END + 1] / FRAME_SECONDS).round().long()
        return frames - self.origins[:, None, None]

    @cached_property
    def channels(self) -> Tensor:
        """Unpack the salience into a profile for each channel, as ``[candidates, frames, 2, bands]``."""
        unpacked = torch.stack((self.packed >> 4, self.packed & FULL_NIBBLE), 2)
        return F.pad(unpacked, (PAD, PAD))

    @cached_property
    def _running_sums(self) -> Tensor:
        """The sums of ``channels`` over all earlier frames, as ``[candidates, frames + 1, 2, bands]``."""
        return F.pad(self.channels.cumsum(1, dtype=torch.int32), (0, 0, 0, 0, 1, 0))

    def sum_frames(self, firsts: Tensor, lasts: Tensor) -> Tensor:
        """Sum the profiles over ``[candidates, ...]`` ranges of frames, and return ``[candidates, ..., 2, bands]``."""
        frame_count = self.packed.shape[1]
        candidates = _with_axes(self.candidate_numbers, firsts.dim())
        before = self._running_sums[candidates, firsts.clamp(0, frame_count)]
        after = self._running_sums[candidates, lasts.clamp(0, frame_count)]
        return after - before

    def salience_at_notes(self, offset: int = 0) -> Tensor:
        """Return the salience ``offset`` bands above each note in all frames, as ``[candidates, notes, 2, frames]``."""
        candidates = self.candidate_numbers[:, None]
        return self.channels[candidates, :, :, self.bands + PAD + offset].transpose(2, 3)

    @cached_property
    def onsets_at_notes(self) -> Tensor:
        """The strongest onset on each note's pitch, beside it, and anywhere, in all pooled frames.

        The shape is ``[candidates, notes, 3, pooled frames]``. A note's pitch is the two semitones that the bands
        beside its own lie in.
        """
        lower_semitones = (self.bands - 1) // BANDS_PER_SEMITONE
        padded = F.pad(self.onsets, (ONSET_BESIDE + 1, ONSET_BESIDE + 1))
        offsets = torch.arange(2 * ONSET_BESIDE + 2, device=padded.device)
        # Along axis 2 lie ONSET_BESIDE semitones below the note, its own two, and ONSET_BESIDE above.
        near = padded[self.candidate_numbers[:, None, None], :, lower_semitones[..., None] + offsets + 1]

        own = near[:, :, ONSET_BESIDE:-ONSET_BESIDE].amax(2)
        below = near[:, :, :ONSET_BESIDE].amax(2)
        above = near[:, :, -ONSET_BESIDE:].amax(2)
        anywhere = self.onsets.amax(2)[:, None].expand_as(own)
        return torch.stack((own, below.maximum(above), anywhere), 2)

    @cached_property
    def deviations(self) -> Tensor:
        """The semitones by which the pitch curve lies above each note, as ``[candidates, notes, frames]``."""
        wanted = self.notes[..., PITCH] + self.notes[..., DETUNED]
        return self.pitch.double()[:, None] - wanted[..., None]

    def mean_over_notes(self, by_note: Tensor) -> Tensor:
        """Average ``[candidates, notes]`` values over each candidate's notes, without the padding."""
        return (by_note * self.is_note).sum(1) / self.is_note.sum(1)


def frames_between(firsts: Tensor, lasts: Tensor, frame_count: int) -> Tensor:
    """Mark the frames of each range, along a new last axis of ``frame_count``."""
    frames = torch.arange(frame_count, device=firsts.device)
    return (frames >= firsts[..., None]) & (frames < lasts[..., None])


def centre_on_notes(profiles: Tensor, bands: Tensor) -> Tensor:
    """Rotate ``[candidates, notes, ..., bands]`` profiles, so that index ``i`` is ``i`` bands above each note's own.

    A negative index then reads a band below the note.
    """
    size = profiles.shape[-1]
    sources = _with_axes(bands, profiles.dim()) + PAD + torch.arange(size, device=bands.device)
    return profiles.take_along_dim(sources % size, -1)


def greatest_beyond(profiles: Tensor, bands: Tensor, distance: int) -> Tensor:
    """Take each profile's greatest value at least ``distance`` bands above its note, or below if that is negative.

    ``profiles`` is ``[candidates, notes, ..., bands]`` and not centred. ``bands`` is ``[candidates, notes]``.
    """
    offsets = torch.arange(profiles.shape[-1], device=bands.device) - PAD - _with_axes(bands, profiles.dim())
    is_beyond = offsets >= distance if distance > 0 else offsets <= distance
    return (profiles * is_beyond).amax(-1)


def greatest_within_fifth(centred: Tensor, nearest: int) -> tuple[Tensor, Tensor]:
    """Take each centred profile's greatest value from ``nearest`` bands to a fifth away from its note.

    Returns:
        The greatest below the note, and the greatest above it. Both lack the profiles' last axis.
    """
    below = centred[..., -FIFTH : 1 - nearest].amax(-1)
    above = centred[..., nearest : FIFTH + 1].amax(-1)
    return below, above


def sum_within_fifth(centred: Tensor) -> Tensor:
    """Sum each centred profile from a fifth below its note to a fifth above."""
    return centred[..., -FIFTH:].sum(-1) + centred[..., : FIFTH + 1].sum(-1)


def _with_axes(values: Tensor, axis_count: int) -> Tensor:
    """Add axes of size 1 at the end, until there are ``axis_count``."""
    added = (1,) * (axis_count - values.dim())
    return values.view(*values.shape, *added)
