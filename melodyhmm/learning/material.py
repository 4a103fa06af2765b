"""What a frame network learns from: labelled recordings as they are, and a medley that is made of clips."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from melodyhmm.learning.augmenting import NONE, Material
from melodyhmm.learning.curves import PITCH, VOICED, resampled, silence, without_dynamics
from melodyhmm.learning.networks import STEPS_A_FRAME

_FEWEST_IN_A_MEDLEY, _TURNS = 300, 2  # clips; and how often each is played, at least
_KEY_SEMITONES = 2.0  # the deviation of a clip's mean pitch from that of the music around it
_TOUCHING, _PAUSED = 0.2, 0.3  # the shares of clips that follow another at once, and of edges with a pause
_LONGEST_SCRAP = 0.35  # of a clip; more of it would be an example


def labelled(curve: Tensor, labels: Sequence[tuple[int, int, int]], classes: int) -> Material:
    """``labels`` are rows of class, first step and end step. Where two overlap, the later one counts."""
    kinds, numbers = torch.full((curve.shape[1],), classes), torch.full((curve.shape[1],), NONE)
    for number, (kind, first, last) in enumerate(labels):
        kinds[first:last], numbers[first:last] = kind, number
    return Material(curve, kinds, numbers)


def joined(pieces: Sequence[Material]) -> Material:
    """Each piece's labels get numbers of their own."""
    numbers, used = [], 0
    for piece in pieces:
        numbers.append(piece.labels.where(piece.labels == NONE, piece.labels + used))
        used += int(piece.labels.max()) + 1
    curves, classes, _ = zip(*pieces, strict=True)
    return Material(torch.cat(curves, 1), torch.cat(classes), torch.cat(numbers))


def segments_of(material: Material, classes: int) -> list[tuple[int, int, int]]:
    """Rows of state, first frame and end frame. State ``classes + 1 + k`` is none after class ``k``."""
    kinds, numbers = (row[STEPS_A_FRAME - 1 :: STEPS_A_FRAME] for row in (material.classes, material.labels))
    edges, rows = [0, *(numbers.diff().nonzero()[:, 0] + 1).tolist(), len(kinds)], list[tuple[int, int, int]]()
    for first, last in zip(edges, edges[1:] if len(kinds) else [], strict=False):
        kind = int(kinds[first])
        rows.append((classes + 1 + rows[-1][0] if kind == classes and rows else kind, first, last))
    return rows


def medley(clips: Sequence[tuple[int, Tensor]], background: Sequence[Tensor], classes: int, seed: int) -> Material:
    """Clips of each class in random order and keys. Between them come pauses, and music that is none of the classes."""
    rng, pieces = np.random.default_rng(seed), list[Material]()
    curves, turns = [curve for _, curve in clips], max(_TURNS, -(-_FEWEST_IN_A_MEDLEY // len(clips)))
    usual = int(np.median([curve.shape[1] for curve in curves]))
    for at in np.concatenate([rng.permutation(len(clips)) for _ in range(turns)]).tolist():
        kind, curve = clips[at]
        pieces.append(labelled(_transposed(curve, rng), [(kind, 0, curve.shape[1])], classes))
        if rng.random() > _TOUCHING:
            other = _other_music(curves, background, int(usual * rng.uniform(0.2, 2.5)) + 2, rng)
            pauses = [silence(int(usual * rng.exponential(0.3) * (rng.random() < _PAUSED))) for _ in range(2)]
            between = [pauses[0], other, pauses[1]] if rng.random() > _PAUSED / 2 else [silence(other.shape[1])]
            pieces.append(labelled(torch.cat(between, 1), [], classes))
    whole = joined(pieces)
    # A recording's pitch is bridged over its pauses, so the medley's must be too.
    steps, voiced = np.arange(len(whole.classes)), whole.curve[VOICED].numpy() > 0
    whole.curve[PITCH] = torch.from_numpy(np.interp(steps, steps[voiced], whole.curve[PITCH].numpy()[voiced]))
    return whole


def _transposed(curve: Tensor, rng: Generator) -> Tensor:
    return curve + torch.tensor([rng.normal(0, _KEY_SEMITONES), 0, 0, 0], dtype=curve.dtype)[:, None]


def _other_music(clips: Sequence[Tensor], background: Sequence[Tensor], steps: int, rng: Generator) -> Tensor:
    """The user's own, or scraps of the clips, or random notes."""
    if background and rng.random() < 0.7:
        curve = background[int(rng.integers(len(background)))]
        first = rng.integers(max(1, curve.shape[1] - steps))
        return curve[:, first : first + steps]
    pieces, left, of_notes, pitch = [], steps, rng.random() < 0.4, rng.normal(0, _KEY_SEMITONES)
    while left > 0:
        clip = clips[int(rng.integers(len(clips)))]
        length = int(clip.shape[1] * rng.uniform(0.05, _LONGEST_SCRAP)) + 1
        first = rng.integers(clip.shape[1] - length + 1)
        scrap = resampled(clip[:, first : first + length], max(1, round(length * 2 ** rng.normal(0, 0.4)))).clone()
        pitch = 0.7 * pitch + rng.normal(0, 2.5)
        scrap[PITCH] = pitch + (scrap[PITCH] - scrap[PITCH].mean()) * int(rng.choice((-1, 1))) * (not of_notes)
        pieces.append(without_dynamics(scrap) if of_notes and rng.random() < 0.2 else scrap)
        left -= scrap.shape[1]
    return torch.cat(pieces, 1)
