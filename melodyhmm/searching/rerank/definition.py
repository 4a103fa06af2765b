"""The reranker's features and strips for a batch of candidates, in torch. It defines what their kernels give."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE, FRAME_SECONDS, WIDE_BANDS
from melodyhmm.features.salience import CHROMA_FRAMES, FULL_NIBBLE
from melodyhmm.searching.candidates import BAND, DETUNED, END, PITCH, START, WEIGHT, WRITTEN
from melodyhmm.searching.rerank.features import ALSO_UNWEIGHTED, ALSO_WORST, FIFTH, ONSET_BESIDE, ONSET_REACH, PAD
from melodyhmm.searching.rerank.strips import NEAR, OUTSIDE_FRAMES, PRESENCE_STEP, SLICES


@dataclass
class Heard:
    """The recording around each candidate, from its frame ``origins`` on, and silent beyond its ``lengths``."""

    views: Tensor  # [candidates, frames, WIDE_BANDS]
    onsets: Tensor  # [candidates, frames / CHROMA_FRAMES, semitones]
    pitch: Tensor  # [candidates, frames]
    origins: Tensor
    lengths: Tensor
    given: Tensor  # [candidates, notes, DETUNED + 1], padded with NaN

    @cached_property
    def real(self) -> Tensor:
        return self.given[..., START].isfinite()

    @cached_property
    def notes(self) -> Tensor:
        """The padding repeats the last note."""
        places = self.places.minimum(self.real.sum(1, keepdim=True) - 1)
        return self.given.take_along_dim(places[..., None], 1)

    @cached_property
    def places(self) -> Tensor:
        return torch.arange(self.given.shape[1], device=self.given.device)

    @cached_property
    def bands(self) -> Tensor:
        return self.notes[..., BAND].long()

    @cached_property
    def spans(self) -> Tensor:
        return (self.notes[..., START : END + 1] / FRAME_SECONDS).round().long() - self.origins[:, None, None]

    @cached_property
    def channels(self) -> Tensor:
        """``[candidates, frames, 2, bands]``, with ``PAD`` empty bands at each end."""
        return F.pad(torch.stack((self.views >> 4, self.views & FULL_NIBBLE), 2), (PAD, PAD))

    @cached_property
    def _running(self) -> Tensor:
        return F.pad(self.channels.cumsum(1, dtype=torch.int32), (0, 0, 0, 0, 1, 0))

    def sums(self, firsts: Tensor, lasts: Tensor) -> Tensor:
        """``[candidates, ...]`` frames, to ``[candidates, ..., 2, bands]``."""
        each = torch.arange(len(firsts), device=firsts.device).view(-1, *(1,) * (firsts.dim() - 1))
        before, after = (self._running[each, times.clamp(0, self.views.shape[1])] for times in (firsts, lasts))
        return after - before

    def track(self, offset: int = 0) -> Tensor:
        """``[candidates, notes, 2, frames]``: the salience at each note's band."""
        each = torch.arange(len(self.bands), device=self.bands.device)[:, None]
        return self.channels[each, :, :, self.bands + PAD + offset].transpose(2, 3)

    @cached_property
    def onset_tracks(self) -> Tensor:
        """``[candidates, notes, 3, pooled frames]``: the strongest on each note's pitch, beside it, and anywhere."""
        each, reach = torch.arange(len(self.bands), device=self.bands.device)[:, None, None], ONSET_BESIDE
        semitones = ((self.bands - 1) // BANDS_PER_SEMITONE)[..., None] + torch.arange(
            2 * reach + 2, device=each.device
        )
        near = F.pad(self.onsets, (reach + 1, reach + 1))[each, :, semitones + 1]
        own, beside = near[:, :, reach:-reach].amax(2), near[:, :, :reach].amax(2).maximum(near[:, :, -reach:].amax(2))
        return torch.stack((own, beside, self.onsets.amax(2)[:, None].expand_as(own)), 2)

    @cached_property
    def sharpness(self) -> Tensor:
        """``[candidates, notes, frames]``: semitones from each note to the pitch curve."""
        return self.pitch.double()[:, None] - (self.notes[..., PITCH] + self.notes[..., DETUNED])[..., None]

    def mean(self, by_note: Tensor) -> Tensor:
        return (by_note * self.real).sum(1) / self.real.sum(1)


def _during(firsts: Tensor, lasts: Tensor, size: int) -> Tensor:
    times = torch.arange(size, device=firsts.device)
    return (times >= firsts[..., None]) & (times < lasts[..., None])


def _relative(profiles: Tensor, bands: Tensor) -> Tensor:
    """``[candidates, notes, ..., bands]``, turned so that place ``i`` is ``i`` bands above the note's, either way."""
    size = profiles.shape[-1]
    places = bands.view(*bands.shape, *(1,) * (profiles.dim() - 2)) + PAD + torch.arange(size, device=bands.device)
    return profiles.take_along_dim(places % size, -1)


def _beyond(profiles: Tensor, bands: Tensor, distance: int) -> Tensor:
    """The greatest of all bands that lie at least so far above the note's, or below it if that is negative."""
    offsets = torch.arange(profiles.shape[-1], device=bands.device) - PAD - bands[..., None]
    chosen = offsets >= distance if distance > 0 else offsets <= distance
    return (profiles * chosen.view(*bands.shape, *(1,) * (profiles.dim() - 3), -1)).amax(-1)


def _within_fifth(turned: Tensor, nearest: int) -> tuple[Tensor, Tensor]:
    return turned[..., -FIFTH : 1 - nearest].amax(-1), turned[..., nearest : FIFTH + 1].amax(-1)


def _crowding(turned: Tensor) -> Tensor:
    return turned[..., -FIFTH:].sum(-1) + turned[..., : FIFTH + 1].sum(-1)


def features(heard: Heard, queries: Tensor, scores: Tensor, in_voices: Tensor) -> Tensor:
    """``[candidates, len(FEATURES)]``. ``queries`` has rows of ``has_tempo``, ``has_rhythm`` and ``pace``."""
    in_channels, covered = _in_channels(heard)
    by_note = torch.cat((in_channels.flatten(2), _of_onsets(heard), _of_pitch(heard), covered[..., None]), 2)
    weights, real = heard.notes[..., WEIGHT] * heard.real, heard.real[..., None]
    weights, worst_count = weights / weights.sum(1, keepdim=True), (real.sum(1) // 4).clamp(min=1)
    ordered = torch.stack([by_note[..., column] for column in ALSO_WORST], 2).where(real, torch.inf).sort(1).values
    worst = ordered.where(heard.places[:, None] < worst_count[:, None], 0).sum(1) / worst_count
    unweighted = (heard.mean(by_note[..., column]) for column in ALSO_UNWEIGHTED)
    rest = (*unweighted, scores, *_timing(heard, *queries.T), in_voices, -weights.square().sum(1).log())
    return torch.cat(((by_note * weights[..., None]).sum(1), worst, torch.stack(rest, 1)), 1).float()


def _in_channels(heard: Heard) -> tuple[Tensor, Tensor]:
    """``[candidates, notes, 2, features of a channel]``, and the voices' strongest salience above each note."""
    (firsts, lasts), bands, size = heard.spans.unbind(2), heard.bands, heard.views.shape[1]
    share, inside = 1 / FULL_NIBBLE / (lasts - firsts).double()[..., None], _during(firsts, lasts, size)[:, :, None]
    profiles, track = heard.sums(firsts, lasts) * share[..., None], heard.track()
    turned = _relative(profiles, bands)
    level, recent = turned[..., 0], 0.4 * (track * inside).double()
    for step in (1, 2, 4, 8, 16):  # a moving average that fades; what lies further back is below rounding
        recent = recent + 0.6**step * F.pad(recent, (step, 0))[..., :size]
    best, blurred = heard.channels.amax(3).mT[:, None], track.maximum(heard.track(-1)).maximum(heard.track(1))
    differs, places = bands[:, :, None] != bands[:, None], heard.places
    before = places.where(differs & (places < places[:, None]), -1).amax(2)
    after = places.where(differs & (places > places[:, None]), len(places)).amin(2)

    def lead_over(others: Tensor) -> Tensor:
        each = torch.arange(len(bands), device=bands.device)[:, None]
        theirs = profiles[each, others % len(places), :, bands + PAD]
        return (level - theirs).where((others % len(places) == others)[..., None], level / 2)

    def either(offset: int) -> Tensor:
        return turned[..., -offset].maximum(turned[..., offset])

    columns = (
        level,
        level - either(2),
        level - torch.maximum(*_within_fifth(turned, 2)),
        lead_over(before),
        lead_over(after),
        level - either(4),
        (best * inside).sum(3) * share - level,
        track[..., ::2].sum(3).double() / (heard.lengths // 2).clamp(min=1)[:, None, None] / FULL_NIBBLE,
        either(BANDS_PER_OCTAVE),
        (blurred * inside).sum(3) * share - level,
        recent.amax(3) / FULL_NIBBLE,
        _crowding(turned) / 8,
    )
    return torch.stack(columns, 3), _beyond(profiles, bands, 3)[..., 1]


def _of_onsets(heard: Heard) -> Tensor:
    (firsts, lasts), tracks = (heard.spans // CHROMA_FRAMES).unbind(2), heard.onset_tracks
    lasts = lasts.minimum(-(-heard.lengths // CHROMA_FRAMES)[:, None])
    times = (firsts - ONSET_REACH, firsts + ONSET_REACH + 1), (firsts + ONSET_REACH + 1, lasts - 1)
    at_start, later = ((tracks * _during(*span, tracks.shape[3])[:, :, None]).amax(3).double() / 255 for span in times)
    return torch.stack((at_start[..., 0].sqrt(), later[..., 0], later[..., 1], at_start[..., 2]), 2)


def _of_pitch(heard: Heard) -> Tensor:
    (firsts, lasts), signed = heard.spans.unbind(2), heard.sharpness - 12 * (heard.sharpness / 12).round()
    sounds = _during(firsts, lasts, signed.shape[2]) & signed.isfinite()
    by_frame = ((signed.abs() / 3).clamp(max=1), (1 - signed.abs() / 0.6).clamp(min=0), (signed / 2).clamp(-1, 1))
    (error, in_tune, sharp), voiced = (values.where(sounds, 0).sum(2) for values in by_frame), sounds.sum(2).double()
    interval = F.pad((sharp / voiced.clamp(min=1)).diff().abs().clamp(max=1), (1, 0))
    frames = lasts - firsts
    return torch.stack((1 - voiced / frames, (error / voiced).where(voiced > 0, 0.7), in_tune / frames, interval), 2)


def _timing(heard: Heard, has_tempo: Tensor, has_rhythm: Tensor, pace: Tensor) -> tuple[Tensor, ...]:
    played, written = heard.notes[..., END] - heard.notes[..., START], heard.notes[..., WRITTEN]
    octaves, distance = (played / written).log2(), (heard.mean(played) / heard.mean(written) / pace).log2().abs()
    spread = heard.mean((octaves - heard.mean(octaves)[:, None]).square()).sqrt()
    jumps, haste = heard.mean(F.pad(octaves.diff().abs(), (1, 0))), heard.mean((0.16 / played).log2().clamp(min=0))
    tempo = (distance * has_tempo, distance.clamp(max=0.4) * has_tempo, distance * (1 - has_tempo), haste)
    return *tempo, spread * has_rhythm, jumps * has_rhythm, spread * (1 - has_rhythm)


def strips(heard: Heard, kinds: Tensor) -> Tensor:
    """``[candidates, notes, COLUMNS]``. ``kinds`` has rows of ``has_rhythm``, ``heard`` and being in the voices."""
    starts, ends = heard.spans[..., :1], heard.spans[..., 1:]
    cuts = starts + (ends - starts) * torch.arange(SLICES - 1, device=ends.device) // (SLICES - 2)
    firsts = torch.cat((starts - OUTSIDE_FRAMES, cuts), 2)
    lasts = torch.cat((cuts, ends + OUTSIDE_FRAMES), 2).maximum(firsts + 1)
    tracks = heard.onset_tracks[:, :, None]
    during = _during(firsts // CHROMA_FRAMES, (lasts + 1) // CHROMA_FRAMES, tracks.shape[4])
    onsets = (tracks * during[..., None, :]).amax(4).double() / 255
    salience, curve = _slices_of_salience(heard, firsts, lasts), _slices_of_the_curve(heard, firsts, lasts)
    slices = torch.cat((salience.flatten(3), onsets[..., :2].sqrt(), onsets[..., 2:], curve), 3)
    return (torch.cat((slices.flatten(2), _of_the_notes(heard, kinds)), 2).float().clamp(0, 1) * 255).byte()


def _neighbours(heard: Heard) -> tuple[Tensor, Tensor]:
    """The bands of the notes before and after. The first and the last note stand in for those that they lack."""
    return tuple(heard.bands[:, (heard.places + step).clamp(0, len(heard.places) - 1)] for step in (-1, 1))  # type: ignore[return-value]


def _slices_of_salience(heard: Heard, firsts: Tensor, lasts: Tensor) -> Tensor:
    sums, bands = heard.sums(firsts, lasts), heard.bands
    turned, share = _relative(sums, bands), 1 / FULL_NIBBLE / (lasts - firsts).double()[..., None, None]
    columns = (
        *(turned[..., offset] for offset in range(-NEAR, NEAR + 1)),
        *_within_fifth(turned, NEAR + 1),
        *(_beyond(sums, bands, distance) for distance in (-FIFTH - 1, FIFTH + 1)),
        *(turned[..., offset] for offset in (-BANDS_PER_OCTAVE, BANDS_PER_OCTAVE)),
        *(sums.take_along_dim(other[..., None, None, None] + PAD, 4)[..., 0] for other in _neighbours(heard)),
        _crowding(turned) / 16,
    )
    return torch.stack(columns, 4) * share


def _slices_of_the_curve(heard: Heard, firsts: Tensor, lasts: Tensor) -> Tensor:
    off, steps = heard.sharpness, heard.pitch.diff(prepend=heard.pitch[:, :1]).abs().double()[:, None]
    wavers = steps.clamp(max=0.4).where(steps < 1, 0).expand_as(off)
    by_frame = (off.isfinite(), (1 - off.abs() / 0.6).clamp(min=0).nan_to_num(), off.where(off.abs() < 1.5, 0), wavers)
    running = F.pad(torch.stack(by_frame).cumsum(3), (1, 0))
    before, after = (running.take_along_dim(times.clamp(0, off.shape[2])[None], 3) for times in (firsts, lasts))
    (voiced, in_tune, sharp, wavering), frames = after - before, lasts - firsts
    sung = voiced.clamp(min=1)
    return torch.stack((voiced / frames, in_tune / frames, 0.5 + sharp / sung / 3, wavering / sung / 0.4), 3)


def _of_the_notes(heard: Heard, kinds: Tensor) -> Tensor:
    notes, bands, played = heard.notes, heard.bands, heard.notes[..., END] - heard.notes[..., START]
    tempo, is_first = (played / notes[..., WRITTEN]).log2(), (heard.places == 0).expand_as(bands)
    late, is_last = (tempo - heard.mean(tempo)[:, None]) * kinds[:, :1], ~F.pad(heard.real[:, 1:], (0, 1))
    columns = [0.6 + played.log2() / 7, 0.5 + late / 2, bands.double() / WIDE_BANDS, is_first, is_last]
    columns.append((notes[..., START].roll(-1, 1) - notes[..., END]) * ~is_last)
    for other, lacks_it in zip(_neighbours(heard), (is_first, is_last), strict=True):
        interval = (other - bands).double()
        columns += [0.5 + interval / (2 * FIFTH), interval.abs() / FIFTH, ~lacks_it & (interval == 0)]
    looks = -(-heard.lengths // PRESENCE_STEP)[:, None, None]
    presence = heard.track()[..., ::PRESENCE_STEP].sum(3).double() / FULL_NIBBLE / looks.clamp(min=1)
    return torch.cat((torch.stack(columns, 2), presence, kinds[:, None].expand(-1, bands.shape[1], -1)), 2)
