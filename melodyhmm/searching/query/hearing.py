"""Hear the notes of a recorded query.

No one transcription suits singers, players and bells alike. So a recording is heard in several ways, which are all
searched for. Each such *hearing* is a ``Voice``.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from melodyhmm.features.analyser import Features, Tracker
from melodyhmm.features.notes.repairs import foreground, in_one_register, without_octave_slips, without_repeats
from melodyhmm.features.notes.transcriber import USUAL_FINENESS, Performance, transcribe, transcribe_at_each
from melodyhmm.features.parts import InMemory
from melodyhmm.io.samples import Samples
from melodyhmm.io.voices import Voice
from melodyhmm.searching.query.attacks import as_attacked, find_attacks, is_solo
from melodyhmm.searching.query.duet import duet_curves
from melodyhmm.searching.query.echo import without_echo
from melodyhmm.searching.query.speech import talkiness, without_talk
from melodyhmm.searching.query.strikes import dying_share, struck_notes


@dataclass(frozen=True)
class _HearingSettings:
    """The hand-set numbers that tell what kind of sound a query is, and where it has clicks."""

    # Neighbouring notes that are fewer semitones apart are one.
    coarse_same_note: float = 0.8  # which tolerates a singer's wobble
    fine_same_note: float = 0.5  # which keeps a step that is sung too small

    # Most instruments pass one of these two tests, and no singer does.
    steady_speed: float = 3.0  # a pitch that moves by fewer semitones a second is at rest
    steady_share: float = 0.6  # first test: the pitch is at rest in more than this share of the voiced frames
    on_pitch_semitones: float = 0.15  # a frame that is nearer than this to its note is on pitch
    on_pitch_share: float = 0.8  # second test: more than this share of the voiced frames are on pitch

    # These are shares of the voiced frames in which the sound is dying away.
    perhaps_struck: float = 0.56  # from this share up, the recording is also heard as struck notes, like a bell's
    surely_struck: float = 0.66  # above this share, that hearing is the likeliest

    leftover_seconds: float = 0.09  # a first note that ends so soon after a cut belongs to the music before it

    block_seconds: float = 0.01  # clicks are looked for in the peaks of blocks so long
    click_blocks: int = 12  # a click is briefer than this
    click_context_blocks: int = 48  # a block's surroundings are so many blocks to either side
    click_ratio: float = 2.0  # a click is louder than so many times its surroundings, and is turned down to that


_SETTINGS = _HearingSettings()


def hear(samples: NDArray, tracker: Tracker, device: torch.device, wanted: slice = slice(None)) -> list[Voice]:
    """Cut a recording into notes in several ways, and list those with the likeliest first.

    Args:
        samples: The recording, as float32 at the tracker's sample rate.
        tracker: What finds its pitch curve.
        device: Where the tracker runs.
        wanted: The samples whose notes are wanted. The others are only context.

    Returns:
        The hearings, with times in seconds from the first sample. Any of them may have no notes.
    """
    samples = without_clicks(samples, tracker.sample_rate)
    features = tracker.run([samples], device)
    hearings, is_played_solo = _hearings(samples, features, tracker, wanted)
    dry_samples = without_echo(samples, tracker.sample_rate)
    # An echo would pass for a second voice, and so would a solo's notes that ring on.
    if dry_samples is None and not is_played_solo:
        hearings += _hearings_of_duet(samples, features, tracker, wanted)
    if dry_samples is not None:
        dry_hearings, _ = _hearings(dry_samples, tracker.run([dry_samples], device), tracker, wanted)
        # A machine repeats itself as exactly as an echo does, so the echo may be false. Taking out a false echo adds
        # notes, so the hearings without it come first only if they have no more notes.
        if len(dry_hearings[0].starts) <= len(hearings[0].starts):
            hearings = [*dry_hearings, hearings[0]]
        else:
            hearings = [*hearings, dry_hearings[0]]
    repaired = in_one_register(hearings[0])
    if repaired is not None:
        hearings.append(repaired)
    return hearings


def _hearings(samples: NDArray, features: Features, tracker: Tracker, wanted: slice) -> tuple[list[Voice], bool]:
    """Hear one version of a recording in several ways, given the tracker's features of it.

    It is always transcribed both coarsely and finely. The coarse notes come first for a wavering pitch, such as a
    singer's, and the fine ones for a steady pitch. Those of a steady solo are corrected by its attacks.

    Returns:
        The hearings, the likeliest first; and whether it is a solo on an instrument.
    """
    is_wanted = _wanted_frames(samples, features, tracker, wanted)
    curve = _curve_of_tune(samples, features, tracker, is_wanted)
    usual, finest = transcribe_at_each(_performance(samples, features, tracker, curve), (USUAL_FINENESS, 1.0))
    coarse = _notes_to_match(usual.voice, _SETTINGS.coarse_same_note)
    fine = _notes_to_match(finest.voice, _SETTINGS.fine_same_note)
    if not _is_steady(curve, fine, tracker.frame_seconds):
        return [coarse, fine], False

    attacks = find_attacks(features, is_wanted)
    is_played_solo = is_solo(finest.voice, attacks)
    if is_played_solo:
        fine = without_repeats(as_attacked(finest.voice, attacks), _SETTINGS.fine_same_note)
    fine = _without_leftover(fine, is_wanted.argmax() * tracker.frame_seconds)
    return _with_strikes([fine, coarse], samples, features, ~np.isnan(curve)), is_played_solo


def _without_leftover(voice: Voice, cut_seconds: float) -> Voice:
    """Drop a first note that is only the end of one which sounded before the passage was cut, at ``cut_seconds``."""
    if len(voice.starts) > 1 and voice.starts[1] - cut_seconds < _SETTINGS.leftover_seconds:
        return voice.pick(slice(1, None))
    return voice


def _with_strikes(hearings: list[Voice], samples: NDArray, features: Features, is_voiced: NDArray) -> list[Voice]:
    """Add a hearing with one note for each strike, if a steady sound keeps dying away as bells do.

    The tracker's pitch wanders among a bell's partials. ``is_voiced`` is ``[frames]``, true where the tune has a pitch.
    """
    dying = dying_share(features, is_voiced)
    if dying < _SETTINGS.perhaps_struck:
        return hearings
    place = 0 if dying > _SETTINGS.surely_struck else 1
    return [*hearings[:place], struck_notes(features, is_voiced, samples), *hearings[place:]]


def _hearings_of_duet(samples: NDArray, features: Features, tracker: Tracker, wanted: slice) -> list[Voice]:
    """List a hearing of each voice, if the recording has two at once. Either of them may have the tune."""
    hearings = []
    for curve in duet_curves(features, _wanted_frames(samples, features, tracker, wanted)):
        curve_of_tune = foreground(curve, features["loudness"])
        heard = transcribe(_performance(samples, features, tracker, curve_of_tune))
        hearings.append(_notes_to_match(heard.voice, _SETTINGS.coarse_same_note))
    return hearings


def _performance(samples: NDArray, features: Features, tracker: Tracker, curve: NDArray) -> Performance:
    """Gather what the transcriber needs to cut one pitch ``curve`` of a recording into notes."""
    sound = Samples(samples[None], tracker.sample_rate)
    seconds = len(samples) / tracker.sample_rate
    return Performance(InMemory(features), tracker.frame_seconds, seconds, sound=sound, curve=curve)


def _notes_to_match(voice: Voice, same_note: float) -> Voice:
    """Mend slips by an octave, and join neighbours that are fewer than ``same_note`` semitones apart."""
    return without_repeats(without_octave_slips(voice), same_note)


def _curve_of_tune(samples: NDArray, features: Features, tracker: Tracker, is_wanted: NDArray) -> NDArray:
    """Return the pitch curve with NaN outside the wanted frames, in quiet sounds and in talk."""
    curve = np.where(is_wanted, features["pitch"], np.nan)
    curve = foreground(curve, features["loudness"])
    talk_scores = talkiness(samples, tracker.sample_rate, curve, tracker.hop)
    return without_talk(curve, talk_scores, tracker.frame_seconds)


def _wanted_frames(samples: NDArray, features: Features, tracker: Tracker, wanted: slice) -> NDArray:
    """Mark the tracker's frames whose centres lie among the ``wanted`` samples."""
    first, last, _ = wanted.indices(len(samples))
    frame_centres = np.arange(len(features["pitch"])) * tracker.hop
    return (first <= frame_centres) & (frame_centres <= last)


def _is_steady(curve: NDArray, notes: Voice, frame_seconds: float) -> bool:
    """Tell whether the pitch is as steady as an instrument's.

    It is if it seldom moves or, in quick playing, seldom lies between its notes.
    """
    moves = np.abs(np.diff(curve))
    resting_count = np.count_nonzero(moves < _SETTINGS.steady_speed * frame_seconds)
    if resting_count > _SETTINGS.steady_share * np.count_nonzero(~np.isnan(moves)):
        return True
    voiced = np.flatnonzero(~np.isnan(curve))
    notes_begun = notes.starts.searchsorted(voiced * frame_seconds, "right")
    latest_pitches = np.r_[np.inf, notes.pitches][notes_begun]  # no frame before the first note is on pitch
    on_pitch_count = np.count_nonzero(np.abs(curve[voiced] - latest_pitches) < _SETTINGS.on_pitch_semitones)
    return bool(on_pitch_count > _SETTINGS.on_pitch_share * len(voiced))


def without_clicks(samples: NDArray, rate: int) -> NDArray:
    """Turn down brief loud clicks, such as knocks on the microphone, and return the samples.

    The trackers' networks measure each sound against the loudest one near it, and would miss the notes around a click.
    """
    block_size = round(_SETTINGS.block_seconds * rate)
    filling = block_size - len(samples) % block_size
    peaks = np.abs(np.pad(samples, (0, filling))).reshape(-1, block_size).max(1)

    # The level around a block is the `click_blocks`-th highest peak there, which a click is too brief to raise.
    context = _SETTINGS.click_context_blocks
    rank = -_SETTINGS.click_blocks
    surroundings = sliding_window_view(np.pad(peaks, context), 2 * context + 1)
    limits = _SETTINGS.click_ratio * np.partition(surroundings, rank, axis=1)[:, rank] + 1e-12

    gains = limits / np.maximum(peaks, limits)
    # The blocks to either side are turned down too, so that the interpolated gain is low all through the click.
    gains = sliding_window_view(np.pad(gains, 1, mode="edge"), 3).min(1)
    if gains.min() == 1:
        return samples
    block_centres = (np.arange(len(gains)) + 0.5) * block_size
    return samples * np.interp(np.arange(len(samples)), block_centres, gains).astype(np.float32)
