"""Lay out the strips that the reranker's network reads: for each note, the salience around its own pitch.

A strip is a row of bytes, each of which stands for a value from 0 to 1. It has ``SLICES`` slices of time, of which the
first lies before the note and the last after it, and then a few facts about the note. A slice has these columns:

- For the lead, and then for the voices: the mean salience of each band within ``NEAR`` of the note's; the greatest of
  the other bands within a fifth, below and above; the greatest beyond a fifth, below and above; the octave below and
  above; the bands of the notes before and after; and the sum of all bands within a fifth.
- The strongest onset on the note's pitch, beside it, and anywhere.
- The shares of the pitch curve that are voiced and that are in tune, how sharp it is, and how much it wavers.

The facts about the note are:

- Its length, how much longer it is than the candidate's tempo would make it, and its pitch.
- Whether it is the first, whether it is the last, and the seconds of rest after it.
- For the note before, and then for the note after: the interval to it, that interval's size, and whether it is none.
- The mean salience at its pitch in the seconds around, in the lead and in the voices.
- Whether the query has a rhythm, whether it was heard, and whether the candidate was found among the voices.

The network has learned this layout, so any change to it or to a number here needs a new network.
"""

SLICES = 7
INNER_SLICES = SLICES - 2  # among which the note's own frames are shared out
OUTSIDE_FRAMES = 6  # in the first slice, and in the last
NEAR = 4  # bands to either side of the note's, which have a column each

CHANNEL_COLUMNS = 2 * NEAR + 10
FIRST_ONSET_COLUMN = 2 * CHANNEL_COLUMNS
FIRST_PITCH_COLUMN = FIRST_ONSET_COLUMN + 3
SLICE_COLUMNS = FIRST_PITCH_COLUMN + 4
NOTE_COLUMNS = 17
COLUMNS = SLICES * SLICE_COLUMNS + NOTE_COLUMNS

FULL_CROWDING = 16  # bands of full salience within a fifth, which fill their column
SAME_NOTE = 1.5  # semitones; a frame that is further from the note belongs to another, and is neither sharp nor flat
FULL_WAVERING = 0.4  # semitones from one frame to the next, which fill their column
LEAP = 1  # semitones from one frame to the next, from which the curve moves to another note and does not waver
ONE_SECOND = 0.6  # the value for a note of that length
LENGTH_OCTAVES = 7  # of a note's length, that its column spans
PRESENCE_STEP = 5  # frames between those that are sampled for the salience in the seconds around
