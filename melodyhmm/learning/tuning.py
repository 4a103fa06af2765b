"""The hand-set numbers of training the networks. Saved classifiers do not depend on them.

They were chosen on the sets ``chant``, ``bowed`` and ``finch``, as ``docs/figures.md`` says.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TeachingTuning:
    """A weight counts against that of a label, which is 1. A length is a multiple of the median example's."""

    # A batch, and the standard deviations by which it varies.
    batch_rows: int = 12
    batch_frames: int = 192
    tempo: float = 0.2  # of its log, from row to row
    rubato: float = 0.2  # the same, within a row
    intervals: float = 0.15  # of the log of their size
    least_key: float = 0.3  # semitones, from row to row; more if the examples of a class differ in register
    drift: float = 0.12  # the same, within a row

    # Splicing.
    fewest_splices: int = 800
    surroundings: float = 1.2  # the longest stretch of its own recording that a label keeps on each side
    scrap_lengths: tuple[float, float] = (0.3, 3.7)  # of the other music between two examples
    made_up: float = 0.1  # the share of that music which is made up, even where there are recordings
    made_up_weight: float = 0.3
    longest_fragment: float = 0.35  # the share of an example that made-up music may quote; more would be an example
    scrap_key: float = 2.0  # semitones, the deviation of a clip's or a fragment's mean pitch from the music's
    clips_alone: float = 0.6  # the share of loose clips that are played between pauses
    spliced_labels: int = 12  # complete labels are spliced as if there were no more than so many a class

    # The first fit, which takes unknown music as none, but only faintly.
    unknown_weight: float = 0.03
    unknown_scrap_weight: float = 0.05
    first_music_share: float = 0.25  # of a batch
    trial_steps: int = 100  # of the networks by which the inputs are chosen

    # Learning from the labeller's own guesses.
    least_unknown: float = 10.0  # the length of unknown music, with less of which there are no rounds
    rounds: int = 4
    networks_in_a_round: int = 2
    round_steps: int = 140  # few, or the networks learn by heart that the figures without marks are none
    round_share: float = 0.35  # of the final networks' steps, if that is more
    music_share: float = 0.75  # of a batch
    kept_guesses: tuple[float, float] = (0.5, 1.0)  # the surest share of each class's, in the first and last rounds
    surely_none: float = 0.6  # the least probability at which a frame is taught as none
    none_scrap_weight: float = 0.09  # low, since the figures that a round has missed lie there

    # Networks that know few marks find too few figures, so their guesses are decoded leniently.
    lenient_marks: tuple[float, float] = (3.0, 13.0)  # the marks a class at which it is full, and at which it ends
    first_figure_reward: float = 0.17  # nats a frame, in the first round
    figure_reward: float = 0.03  # the same in the later rounds
    boundary_discount: float = 0.3  # the share that is taken off a boundary's logit, which is nearly always a cost


TUNING = TeachingTuning()
