"""Name the features that the learned reranker weighs, and hold the numbers that define them.

Most features compare one note with the two channels of the salience, the onsets or the pitch curve, and are then
averaged over the candidate's notes. The names are those in a file of coefficients. The numbers are constants because
they are compiled into kernels, and any change to one needs a new fit.

*Salience* says how strongly each half-semitone *band* is heard in each frame. Its channel ``lead`` follows the leading
voice, and ``voices`` has the notes of all voices. The *onsets* are the strength of note attacks on each semitone, in
*pooled* frames that last ``CHROMA_FRAMES`` frames each.
"""

from melodyhmm.features.bands import BANDS_PER_OCTAVE, BANDS_PER_SEMITONE
from melodyhmm.features.salience import CHANNELS

_OF_A_CHANNEL = (
    "level",  # the mean salience at the note's pitch
    "over_semitone",  # how far `level` exceeds the stronger of the pitches a semitone away
    "over_fifth",  # how far `level` exceeds the strongest other pitch within a fifth
    "arrival",  # how much the salience at this pitch rose since the last note of another pitch
    "departure",  # how much the salience at this pitch falls at the next note of another pitch
    "over_tone",  # how far `level` exceeds the stronger of the pitches a whole tone away
    "gap",  # how far `level` lies under each frame's strongest pitch, on average
    "presence",  # the mean salience at this pitch in the seconds around the candidate
    "octave",  # the salience an octave away
    "wavering",  # how much `level` would rise if each frame could use the band to either side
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
    "tempo_distance",  # the distance from the written tempo
    "tempo_changed",  # the same, up to CHANGED_TEMPO
    "pace_distance",  # for a query without a tempo, the distance from that at which its notes have a typical length
    "haste",  # how much shorter than HASTY_SECONDS the notes are
    "tempo_spread",  # the standard deviation of the notes' tempos
    "tempo_jumps",  # the mean change of tempo from note to note
    "unevenness",  # the same as `tempo_spread`, for a query without a rhythm
)

FEATURES = (
    *_OF_A_NOTE,
    *(f"worst.{name}" for name in _WORST_NAMES),
    *(f"unweighted.{name}" for name in _UNWEIGHTED_NAMES),
    "score",  # the aligner's score
    *_OF_TIMING,
    "found_in_voices",  # 1 if the candidate comes from that channel, and 0 if from the lead
    "log_notes",  # the log of the number of equally weighted notes that would say as much
)

# Intervals, in bands.
SEMITONE = BANDS_PER_SEMITONE
TONE = 2 * BANDS_PER_SEMITONE
FIFTH = 7 * BANDS_PER_SEMITONE
ABOVE = 3  # salience at least so far above a note belongs to another voice
PAD = BANDS_PER_OCTAVE  # empty bands added at each end of the pitch axis, so every note has an octave to either side

PEAK_RATE = 0.4  # the weight of the newest frame in the moving average whose greatest value is `peak`
CROWDING_UNIT = 8  # `crowding` is divided by this, which brings it to about unit size

FULL_ONSET = 255  # the stored value of the strongest onset
ONSET_REACH = 2  # an onset within so many pooled frames of a note's start is the note's own
ONSET_BESIDE = 4  # an onset within so many semitones of a note is near its pitch

OUT_OF_TUNE = 0.6  # a frame that is so many semitones off is not in tune at all
WORST_ERROR = 3  # `pitch_error` reaches its limit of 1 at so many semitones
UNVOICED_ERROR = 0.7  # the `pitch_error` of a note that has no pitch at all
WORST_SHARPNESS = 2  # a frame that is so many semitones off counts as wholly sharp or flat in `interval_error`

CHANGED_TEMPO = 0.4  # the cap on `tempo_changed`, in octaves
HASTY_SECONDS = 0.16  # a shorter note has so few frames that it fits anything
