"""The numbers on which saved classifiers rely.

No default of a search reaches them. A change to any of them changes what a saved classifier answers, and so needs a new
format version.
"""

from melodyhmm.align.contours import Leniency, Tolerance
from melodyhmm.align.notes import Accuracy
from melodyhmm.align.tempo import TempoDistribution, TempoMatcher
from melodyhmm.features.quantiser import Quantiser
from melodyhmm.learning.curve_notes import Grain

# From a recording to a clip's pitch curve, and from that to notes.
QUIETEST = 56  # half decibels under the loud frames
GRAIN = Grain(change_cost=0.05, same_note=0.8, shortest_seconds=0.09)

# A clip's notes against the exemplars'.
EXEMPLAR_ACCURACY = Accuracy(
    pitch_error=2.0,
    wrong_pitch=1.5,
    key_drift=0.2,
    length_error=0.9,
    wrong_length=1.4,
    tempo_drift=0.2,
    tempo_error=2.5,
    extra_note=0.3,
    missing_note=0.3,
    weight_exponent=0.3,
    merge_repeated=True,
)
EXEMPLAR_STEPS = 24  # in an octave, so that no pitch is rounded
EXEMPLAR_VERIFIER = TempoMatcher(
    frontend=Quantiser(24),
    tempo=TempoDistribution(octaves=1.2, step=0.2, farthest_move=0.4, move_cost=0.7, start_cost=0.5, haste=0.2),
    weight_exponent=0.5,
    extra_note_bar=0.55,
    all_keys=True,
)
VERIFIED_EXEMPLARS = 40  # matches, for each clip
MOST_NOTES = 500  # of a clip that is aligned with the exemplars

# A clip's curve against the examples' shapes.
LENIENCY = Leniency(
    strict=Tolerance(farthest=1.0, soft=0.3, warp=0.3),
    lenient=Tolerance(farthest=3.0, soft=1.0, warp=0.15),
)
NEAREST_SHAPES = 2  # examples, over which a class's distance is averaged
DISTANCE_FLOOR = 0.02  # added to every distance, so that its logarithm is bounded

# Classes of clear notes, which are labelled by search if they were learned from clips alone.
CLEAR_PITCHES = 3  # the fewest different ones in any class
CLEAR_DISTINCTNESS = 2.5  # spreads, by which the decoys lie further off than the examples

# From a recording to the curves that the networks read. The mean pitch is taken over the longer of two reaches.
CURVE_REACH_SECONDS = 15.0  # to either side
CURVE_REACH_STEPS = 600  # to either side
CURVE_QUIETEST = 40  # half decibels under the mean, below which nothing is voiced
CURVE_WIDEST = 9.5  # semitones from the mean, beyond which a pitch is taken for an octave slip
CURVE_LOUDNESS_UNIT = 20  # half decibels
SILENT = -3  # the lowest loudness, in that unit

# From the networks to segments. Each hearing is a speed, a factor on the intervals, and semitones to add.
TEMPO_HEARINGS = ((1, 1, 0), (0.8, 1, 0), (1.25, 1, 0))
HEARINGS = (*TEMPO_HEARINGS, (1, 0.82, 0), (1, 1.22, 0), (1, 1, -1), (1, 1, 1))
SUREST_HEARINGS = 4  # only so many, the surest, are averaged
# The weight of a frame's log probability is small, since its neighbours say much the same. It is not fitted: labels'
# edges are so uncertain that their likelihood drives it to a third of this, and the best path then misses many figures.
FRAME_WEIGHT = 0.17
LONGEST_FRAMES = 400  # of a segment
WINDOW_FRAMES = 6000  # a long recording is labelled in windows of this length
MARGIN_FRAMES = 500  # of context on each side of a window
