"""From a classifier's examples to its labeller."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from melodyhmm.learning.augmenting import Material
from melodyhmm.learning.clips import Clip, has_dynamics, leading_part
from melodyhmm.learning.curves import clip_curve, resampled
from melodyhmm.learning.examples import Examples
from melodyhmm.learning.labeller import LONGEST_FRAMES, Labeller, recording_curve
from melodyhmm.learning.material import joined, labelled, medley
from melodyhmm.learning.network_training import Learning, fit_frame_network
from melodyhmm.learning.networks import STEPS_A_FRAME, FrameNetwork
from melodyhmm.store.recordings import Recording

_STEPS_A_FIGURE = 52  # in the median one
_STEP_GRID, _FINEST_STEP = 0.005, 0.01  # seconds
_MEDLEY_EXAMPLES = 150  # a medley of few clips takes as long to learn as so many
_FEW_LABELS = 8  # a class, in recordings; with fewer, their surroundings would be learned by heart


@dataclass(frozen=True)
class LabellerPlan:
    """Its frames are as fine as its figures are short, so ornaments and whole tunes take the same networks."""

    pieces: list[Material]
    classes: int
    step: float
    dynamics: bool
    from_clips: bool
    networks: int
    steps: int
    seed: int

    @classmethod
    def of(cls, examples: Examples, learning: Learning, seed: int) -> "LabellerPlan":
        names, clips = (
            list(examples.clips),
            [(at, c) for at, members in enumerate(examples.clips.values()) for c in members],
        )
        lengths = [clip.end - clip.start for _, clip in clips]
        usual, long = np.quantile(lengths, (0.5, 0.98)).tolist()
        step = max(usual / _STEPS_A_FIGURE, long / LONGEST_FRAMES / STEPS_A_FRAME)
        step = max(_FINEST_STEP, round(round(step / _STEP_GRID) * _STEP_GRID, 3))
        complete = [(own.recording, own.labels) for own in examples.recordings if own.complete]
        pieces = [
            labelled(
                _curve(recording, step),
                [(names.index(n), round(a / step), round(b / step)) for n, a, b in rows],
                len(names),
            )
            for recording, rows in complete
        ]
        from_clips = sum(len(rows) for _, rows in complete) < _FEW_LABELS * len(names)
        in_recordings = {recording.name for recording, _ in complete}
        background = [_curve(recording, step) for recording in examples.background]
        if loose := [
            (kind, _alone(clip, step)) for kind, clip in clips if from_clips or clip.name not in in_recordings
        ]:
            pieces.append(medley(loose, [curve for curve in background if curve.shape[1]], len(names), seed))
        else:
            pieces += [labelled(curve, [], len(names)) for curve in background]
        networks = min(1, learning.frame_networks) if from_clips else learning.frame_networks
        pieces = [piece for piece in pieces if len(piece.classes)]
        steps = learning.steps_for(
            max(len(clips), _MEDLEY_EXAMPLES * from_clips), 0 if loose else examples.labelled_seconds
        )
        return cls(pieces, len(names), step, examples.dynamics, from_clips, networks, steps, seed)

    def jobs(self) -> list[Callable[[torch.device], FrameNetwork]]:
        fit = partial(fit_frame_network, joined(self.pieces), self.classes, self.steps)
        return [partial(fit, seed=1000 * self.seed + at) for at in range(self.networks)]

    def labeller(self, networks: list[FrameNetwork]) -> Labeller:
        return Labeller.counted(networks, self.pieces, self.classes, self.step, self.dynamics, self.from_clips)


def _curve(recording: Recording, step: float) -> torch.Tensor:
    part = leading_part(recording)
    return recording_curve(part, 0, part.seconds, step, has_dynamics(recording))


def _alone(clip: Clip, step: float) -> torch.Tensor:
    curve = clip_curve(clip.rows, clip.row_seconds)[0]
    return resampled(curve, max(STEPS_A_FRAME, round(curve.shape[1] * clip.row_seconds / step)))
