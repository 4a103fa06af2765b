"""The values of ``inputs=``, and the inputs that each stands for with a given set of examples."""

import numpy as np

from melodyhmm.errors import InputError, printable
from melodyhmm.learning import pinned
from melodyhmm.learning.clips import Clip
from melodyhmm.learning.examples import Examples
from melodyhmm.learning.inputs.base import STEPS_A_FRAME, Input, Inputs
from melodyhmm.learning.inputs.files import FileInput, features_file
from melodyhmm.learning.inputs.mel import MelInput
from melodyhmm.learning.inputs.pitch import PitchInput
from melodyhmm.store.recordings import has_dynamics

CHOICES = ("auto", "pitch", "mel", "pitch_mel", "files")
KINDS: dict[str, type[Input]] = {kind.name: kind for kind in (PitchInput, MelInput, FileInput)}

_STEPS_A_FIGURE = 52  # in the median one, so that ornaments and whole tunes suit the same network
_FINEST_STEP = 0.004  # seconds
_FINEST_PITCH_STEP = 0.01  # seconds, which is half of the tracker's own step


def candidates(choice: str, examples: Examples) -> list[Inputs]:
    """List the inputs that a value of ``inputs=`` allows. Those that carry over best to new performers come first.

    Raises:
        InputError: If the pitch is all that there is to read, and a class has none.
    """
    names = _possible(examples) if choice == "auto" else [choice]
    if names == ["pitch"]:
        require_pitch(examples)
    clips = [clip for own in examples.clips.values() for clip in own]
    kinds = {kind for name in names for kind in name.split("_")}
    parts: dict[str, Input] = {"pitch": PitchInput(examples.dynamics)}
    if "mel" in kinds:
        parts["mel"] = MelInput.suiting(clips)
    if "files" in kinds:
        parts["files"] = FileInput.suiting(clips)
    step = _step_for(clips, _FINEST_PITCH_STEP if kinds == {"pitch"} else _FINEST_STEP)
    return [Inputs(tuple(parts[kind] for kind in name.split("_")), step) for name in names]


def require_pitch(examples: Examples) -> None:
    """Raise ``InputError`` if a class has no example with any pitch in it."""
    for label, clips in examples.clips.items():
        if all(np.isnan(clip.pitch).all() for clip in clips):
            problem = "it has no pitch, or one too high or too low for the tracker; for audio, try inputs=mel"
            raise InputError(f"class {printable(label)}: {problem}")


def _possible(examples: Examples) -> list[str]:
    """Name the inputs that all the examples have. Any other recording is left out if it lacks the chosen one."""
    recordings = {clip.recording for clips in examples.clips.values() for clip in clips if clip.recording}
    names = ["pitch"]
    if all(map(has_dynamics, recordings)):
        names += ["mel", "pitch_mel"]
    if all(map(features_file, recordings)):
        names.append("files")
    return names


def _step_for(clips: list[Clip], finest: float) -> float:
    """Choose the step, in whole milliseconds, that is as fine as the figures are short."""
    usual, long = np.quantile([clip.end - clip.start for clip in clips], (0.5, 0.98))
    fitting_the_long = long / pinned.LONGEST_FRAMES / STEPS_A_FRAME
    return round(float(max(usual / _STEPS_A_FIGURE, fitting_the_long, finest)), 3)
