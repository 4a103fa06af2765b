"""Name the features that the learned reranker weighs, and hold the numbers that define them.

Most features compare one note with the two channels of the salience, the onsets or the pitch curve, and are then
averaged over the candidate's notes. The names are those in a file of coefficients. The numbers are constants because
they are compiled into kernels, and any change to one needs a new fit.
"""

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE
from melodyhmm.features.salience import CHANNELS

_OF_A_CHANNEL = (
    "level",  # the mean salience at the note's pitch
    "over_semitone",  # its lead over the pitches a semitone away
    "over_fifth",  # its lead over all other pitches within a fifth
    "arrival",  # how much the salience at this pitch rose since the note before
    "departure",  # how much it falls at the next note
    "over_tone",  # its lead over the pitches a whole tone away
    "gap",  # how far it lies under each frame's best pitch
    "presence",  # the mean salience at this pitch in the seconds around the candidate
    "octave",  # the salience an octave away
    "wavering",  # what the bands on either side would add
    "peak",  # the salience at the note's best moment, which an ornament does not lower
    "crowding",  # all the salience within a fifth
)
_OF_ONSETS = (
    "onset",  # the strongest onset on the note's pitch at its start
    "onset_again",  # the strongest on its pitch while it lasts
    "onset_beside",  # the strongest near its pitch while it lasts
    "onset_anywhere",  # the strongest on any pitch at its start
)
_OF_THE_PITCH_CURVE = (
    "unvoiced",  # the share of the note that has no pitch
    "pitch_error",  # the mean distance from the note's pitch, in any octave
    "in_tune",  # the share of the note that is in tune
    "interval_error",  # how much sharper or flatter it is than the note before
)
_OF_A_NOTE = (
    *(f"{channel}.{name}" for channel in CHANNELS for name in _OF_A_CHANNEL),
    *_OF_ONSETS,
    *_OF_THE_PITCH_CURVE,
    "covered",  # the strongest salience of any voice above the note
)

# Where the groups lie among a note's features.
CHANNEL_FEATURES = len(_OF_A_CHANNEL)
FIRST_ONSET_FEATURE = _OF_A_NOTE.index(_OF_ONSETS[0])
FIRST_PITCH_FEATURE = _OF_A_NOTE.index(_OF_THE_PITCH_CURVE[0])
INTERVAL_ERROR = _OF_A_NOTE.index("interval_error")
COVERED = _OF_A_NOTE.index("covered")
NOTE_FEATURES = len(_OF_A_NOTE)

# These are also averaged over the quarter of the notes in which they are lowest.
_WORST_NAMES = (*(f"{channel}.{name}" for channel in CHANNELS for name in _OF_A_CHANNEL[:5]), "onset")
ALSO_WORST = tuple(_OF_A_NOTE.index(name) for name in _WORST_NAMES)
# These are also averaged with equal weights, so that the reranker can choose how much short notes count.
_UNWEIGHTED_NAMES = ("lead.level", "lead.over_semitone", "voices.level")
ALSO_UNWEIGHTED = tuple(_OF_A_NOTE.index(name) for name in _UNWEIGHTED_NAMES)

# Each is zero for a query that it says nothing about. Tempos are in octaves.
_OF_TIMING = (
    "tempo_distance",  # from the written tempo
    "tempo_changed",  # the same, up to CHANGED_TEMPO
    "pace_distance",  # from the usual pace, for a query without a tempo
    "haste",  # how much shorter than HASTY_SECONDS the notes are
    "tempo_spread",  # the standard deviation of the notes' tempos
    "tempo_jumps",  # the mean change of tempo from note to note
    "unevenness",  # the same as `tempo_spread`, for a query without a rhythm
)

FEATURES = (
    *_OF_A_NOTE,
    *(f"worst.{name}" for name in _WORST_NAMES),
    *(f"unweighted.{name}" for name in _UNWEIGHTED_NAMES),
    "score",  # the aligner's
    *_OF_TIMING,
    "found_in_voices",  # 1 if the candidate comes from that channel, and 0 if from the lead
    "log_notes",  # the log of the number of equally weighted notes that would say as much
)

# Intervals, in bands.
SEMITONE = BANDS_PER_SEMITONE
TONE = 2 * BANDS_PER_SEMITONE
FIFTH = 7 * BANDS_PER_SEMITONE
ABOVE = 3  # from so far above a note, salience belongs to another voice
PAD = BANDS_PER_OCTAVE  # empty bands at each end of a profile, so that every note has an octave to either side

PEAK_RATE = 0.4  # the weight of the newest frame in the moving average whose greatest value is `peak`
CROWDING_UNIT = 8  # bands of full salience, which bring `crowding` to about unit size

FULL_ONSET = 255  # the stored value of the strongest onset
ONSET_REACH = 2  # pooled frames to either side of a note's start, in which an onset is the note's own
ONSET_BESIDE = 4  # semitones to either side of a note, in which an onset is near its pitch

OUT_OF_TUNE = 0.6  # semitones, from which a frame is not in tune at all
WORST_ERROR = 3  # semitones, from which `pitch_error` is 1
UNVOICED_ERROR = 0.7  # the `pitch_error` of a note that has no pitch at all
WORST_SHARPNESS = 2  # semitones, from which a frame counts as wholly sharp or flat in `interval_error`

CHANGED_TEMPO = 0.4  # octaves
HASTY_SECONDS = 0.16  # a shorter note has so few frames that it fits anything
